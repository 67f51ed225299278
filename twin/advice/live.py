"""The advice of one cycle: how far the estimate can carry it, and how cautious it must be."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np

from twin.advice.adviser import advise, withheld
from twin.advice.following import Following
from twin.advice.judging import limits_over
from twin.advice.levers import Freedom
from twin.advice.margin import Doubts
from twin.advice.modes import capacity_of, with_fire_flow
from twin.advice.outlook import Outlook
from twin.advice.planning import WATCHED
from twin.advice.reasons import short_nodes
from twin.advice.reserves import LowPoint
from twin.advice.terms import Advice, Effort, Terms
from twin.advice.trend import Trend
from twin.errors import some_of
from twin.estimation.assessment import Assessment
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site
from twin.site.sensors import FLOW_KINDS, HEAD_KINDS, SensorKind
from twin.site.valves import Valve

_LEAST_ADVICE_LIFE = timedelta(minutes=15)  # an operator needs time to act
_POOR_FIT_ALLOWANCE = 5.0  # m
_LONGEST_REST = timedelta(hours=4)  # that counts in favour of a move
_VALVES_A_DISTRICT = 12
_LEAST_LENGTH = 20.0  # km
_FIRST_EFFORT, _FIRST_STARTS, _LATER_STARTS = 2.0, 8, 1


@dataclass(frozen=True)
class AdviceMemory:
    best_found: Mapping[Valve, float] = field(default_factory=dict)
    is_search_done: bool = True
    lows: tuple[datetime, tuple[LowPoint, ...]] | None = None  # as last foreseen, and when
    following: Following = field(default_factory=Following)
    trend: Trend = field(default_factory=Trend)
    last_review: datetime | None = None  # the last search for savings that ended with no move


def expiry(site: Site, time: datetime) -> datetime:
    return time + max(2 * site.period, _LEAST_ADVICE_LIFE)


def advise_live(
    site: Site, solver: NodalSolver, assessment: Assessment, memory: AdviceMemory, is_on: bool
) -> tuple[AdviceMemory, Advice]:
    time, solution, present = assessment.time, assessment.estimate.solution, assessment.settings
    life = expiry(site, time) - time
    floor = limits_over(site, time, life)[0]
    if not is_on:
        return memory, withheld(present, solution, floor, "Advice is turned off.")
    capacity = capacity_of(site, solver, solution, floor, time)
    if not present:
        reason = "The site has no valve to advise on."
        advice = Advice("hold", reason, present, present, solution, solution, floor)
    else:
        following = memory.following.seeing(site, present, time, life)
        memory = replace(memory, following=following, trend=memory.trend.seeing(assessment))
        memory, advice = _advise(site, solver, assessment, memory)
    return memory, replace(advice, capacity=capacity)


def live_terms(
    site: Site, solver: NodalSolver, assessment: Assessment, memory: AdviceMemory
) -> Terms:
    time, settings = assessment.time, site.settings.advice
    life, positions = expiry(site, time) - time, memory.following.positions
    forecast = memory.trend.forecast(assessment, life)
    return Terms(
        time=time,
        life=life,
        doubts=Doubts(assessment.estimate, assessment.demand_drift, settings.confidence, positions),
        outlook=Outlook(site, solver, site.model_seconds(time), forecast),
        freedom=Freedom(is_live=True, positions=positions),
        keeps_max_step=True,
        effort=Effort(_FIRST_EFFORT * settings.search_seconds, _FIRST_STARTS),
    )


def _advise(
    site: Site, solver: NodalSolver, assessment: Assessment, memory: AdviceMemory
) -> tuple[AdviceMemory, Advice]:
    time, following, present = assessment.time, memory.following, assessment.settings
    terms = live_terms(site, solver, assessment, memory)
    before = with_fire_flow(site, solver, assessment.estimate.solution, assessment.demand_at(time))
    floor = limits_over(site, time, terms.life)[0]
    caveats = list(_caveats(site, assessment))
    if not assessment.estimate.fits and not any(map(_is_throttled, present.items())):
        return memory, withheld(present, before, floor, " ".join(caveats))
    is_due = memory.last_review is None or not time - terms.life < memory.last_review <= time
    terms = replace(
        terms,
        freedom=replace(terms.freedom, may_throttle=not caveats, left_alone=following.stuck),
        worth=_worth(site, following, time),
        seeks_savings=not (caveats or site.limits.fire),
        is_review=is_due,
        was_search_done=memory.is_search_done,
        known_lows=_known_lows(memory, time, terms.life) if not caveats else (),
        best_known=memory.best_found,
        standing=following.standing,
    )
    if memory.best_found:
        seed = int(time.timestamp()) % 2**32
        terms = replace(
            terms, effort=Effort(site.settings.advice.search_seconds, _LATER_STARTS, seed)
        )
    if terms.doubts and _is_poor_fit(assessment) and short_nodes(floor, before.pressure):
        terms = replace(terms, doubts=replace(terms.doubts, allowance=_POOR_FIT_ALLOWANCE))
    advice = advise(site, solver, before, present, terms)
    notes = [f"{some_of(v.id for v in following.stuck)} did not follow advice."] * bool(
        following.stuck
    )
    if following.stuck and short_nodes(floor, advice.after.pressure):
        # Only a valve that did not move can help, so ask for it again.
        freedom = replace(terms.freedom, left_alone=())
        again = advise(site, solver, before, present, replace(terms, freedom=freedom))
        advice = again if advice.verdict != "move" and again.verdict == "move" else advice
    if caveats and advice.verdict == "hold":
        short = advice.reason if short_nodes(floor, advice.after.pressure) else ""
        advice = replace(advice, verdict="withheld", reason=short)
    elif caveats:
        notes.append("So valves are only opened, and only to keep a limit.")
        notes.reverse()
    if site.limits.fire:
        notes.append("Fire mode: pressures are those with the fire flow drawn.")
    reason = " ".join(filter(None, [advice.reason, *caveats, *notes]))
    is_reviewed = is_due and terms.seeks_savings and advice.verdict == "hold"
    is_fresh = not terms.known_lows and advice.verdict != "move"
    memory = replace(
        memory,
        best_found=advice.best_found or memory.best_found,
        is_search_done=advice.is_search_done,
        following=following.after(advice, time),
        last_review=time if is_reviewed else memory.last_review,
        lows=(time, advice.tanks) if is_fresh else memory.lows,
    )
    return memory, replace(advice, reason=reason, caveats=(*advice.caveats, *caveats))


def _known_lows(memory: AdviceMemory, time: datetime, life: timedelta) -> tuple[LowPoint, ...]:
    """Tanks that were far from their reserves need no new look for a while, if no valve moves."""
    seen, lows = memory.lows or (time, ())
    is_recent = seen <= time < seen + life and all(
        t <= seen for t in memory.following.moved.values()
    )
    return lows if is_recent and all(low.lack <= WATCHED for low in lows) else ()


def _is_throttled(stands: tuple[Valve, float]) -> bool:
    """Beyond its setting in the site file, which is what the town lived with unwatched."""
    valve, setting = stands
    return setting < valve.setting - 1


def _is_poor_fit(assessment: Assessment) -> bool:
    fits = assessment.estimate.fits
    return 3 * sum(fit.is_outvoted for fit in fits) > len(fits)


def _caveats(site: Site, assessment: Assessment) -> Iterator[str]:
    """The reasons not to throttle on this estimate."""
    fits, ids = assessment.estimate.fits, site.network.nodes.ids
    expected = sum(sensor.kind in HEAD_KINDS + FLOW_KINDS for sensor in site.sensors.values())
    outvoted = [fit for fit in fits if fit.is_outvoted]
    if not fits:
        yield "No recent pressure or flow reading has come."
    elif 2 * len(fits) < expected:
        yield f"Only {len(fits)} of {expected} pressures and flows are recent and in use."
    if _is_poor_fit(assessment):
        yield f"The model cannot explain {some_of(fit.sensor.tag for fit in outvoted)}."
    elif outvoted:
        floor = site.pressure_limits(assessment.time)[0] + site.network.nodes.elevation
        low = [
            fit.sensor.tag
            for fit in outvoted
            if fit.sensor.kind in (SensorKind.PRESSURE, SensorKind.HEAD)
            and fit.measured < floor[fit.sensor.element]
            and fit.sensor.tag not in assessment.failed
        ]
        if low:
            yield f"{some_of(low)} reads under the floor, against the other sensors."
    if bursts := [burst for burst in assessment.bursts if burst.places]:
        yield f"A burst is open near {some_of(ids[burst.places[0][0]] for burst in bursts)}."


def _worth(site: Site, following: Following, time: datetime) -> dict[Valve, float]:
    """The gain that a move must bring: it is taken to last as long as the valve has now rested.

    Valves can stand in for each other, so none has rested for longer than its district's share.
    """
    length = max(float(np.sum(site.network.links.length)) / 1000, _LEAST_LENGTH)
    life, cost = expiry(site, time) - time, site.settings.advice.move_cost / length
    valves = site.stated_settings
    rests = {v: time - following.moved.get(v, time - _LONGEST_REST) for v in valves}
    longest = min(sorted(rests.values())[(len(valves) - 1) // _VALVES_A_DISTRICT], _LONGEST_REST)
    hours = {
        valve: max(min(rest, longest), life) / timedelta(hours=1) for valve, rest in rests.items()
    }
    return {valve: cost / own for valve, own in hours.items()}
