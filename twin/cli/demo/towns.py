"""Chooses when the demo's town starts and how far it is from its model, so that it keeps water."""

from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from itertools import chain

import numpy as np

from twin.arrays import Flags
from twin.site.model import Site
from twin_simulators.epanet import EpanetError
from twin_simulators.plant import Character, Plant, Truth

# Some models refill their tanks with nothing to spare, and worn pipes would empty them.
_EVER_CLOSER = Character(), Character(wear=0.03, bias=0.04, wander=0.02)
_EXACT = Character(wear=0.0, bias=0.0, wander=0.0)
_ABSURD = -1000.0  # m: EPANET sucks a cut-off node's demand through a shut link
_WEEK, _HOUR = timedelta(days=7), timedelta(hours=1)
_MOST_NODE_STEPS = 500_000  # of one trial: a few seconds


def model_start(site: Site, now: datetime) -> datetime:
    """Return the model's time 0 in the week of `now`.

    Only then do its tank levels, its pumps and its timed controls fit its patterns.
    """
    today = now.astimezone(site.zone).date()
    monday = datetime.combine(today - timedelta(days=today.weekday()), time(), site.zone)
    return (monday + timedelta(seconds=site.network.times.start_clock)).astimezone(UTC)


def first_evening(site: Site, earliest: datetime) -> datetime:
    """Return the next 21:00. Demand falls from then, so a day plan soon has moves to show."""
    local = earliest.astimezone(site.zone)
    evening = local.replace(hour=21, minute=0, second=0, microsecond=0)
    return (evening + timedelta(days=evening < local)).astimezone(UTC)


@dataclass(frozen=True)
class TownTrial:
    """How a town fares when nobody touches it."""

    character: Character
    short: frozenset[int] = frozenset()  # the customers whose pressure falls below zero
    dry_after: timedelta | None = None  # when the first of them is cut off, or EPANET stops

    def is_no_worse_than(self, other: "TownTrial") -> bool:
        return self.short <= other.short and (self.dry_after or _WEEK) >= (other.dry_after or _WEEK)


def lasting_town(site: Site, start: datetime, seed: int, is_peak: bool) -> TownTrial:
    """Return the town furthest from its model that supplies its customers as the model does."""
    furthest = _tried(site, start, seed, is_peak, _EVER_CLOSER[0])
    if not (furthest.short or furthest.dry_after):
        return furthest
    exact = _tried(site, start, seed, is_peak, _EXACT)
    closer = (_tried(site, start, seed, is_peak, each) for each in _EVER_CLOSER[1:])
    return next((t for t in chain([furthest], closer) if t.is_no_worse_than(exact)), exact)


def _tried(
    site: Site, start: datetime, seed: int, is_peak: bool, character: Character
) -> TownTrial:
    network, step = site.network, timedelta(seconds=site.network.times.hydraulic_step)
    span = min(_WEEK, _MOST_NODE_STEPS // len(network.nodes) * min(step, _HOUR))
    short, hours = set[int](), 0
    with suppress(EpanetError), closing(Plant(site, start, seed, is_peak, character)) as plant:
        # A customer who is cut off from the start is no sign that the town is running dry.
        is_served = site.has_customers & ~is_dry(plant.truth)
        for hours in range(1, span // _HOUR + 1):
            truth = plant.advance_to(start + hours * _HOUR)
            if (is_served & is_dry(truth)).any():
                break
            short.update(np.flatnonzero(is_served & (truth.pressure < 0)).tolist())
        else:
            return TownTrial(character, frozenset(short))
    return TownTrial(character, frozenset(short), max(hours, 1) * _HOUR)


def is_dry(truth: Truth) -> Flags:
    return truth.pressure < _ABSURD
