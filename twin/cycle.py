"""One cycle of the twin: previous state, readings and time in; new state and a result out.

It does no I/O. The service, replay and the tests all call it, so they give the same answers.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from twin.advice.adviser import Advice, Settings, advise, withheld
from twin.advice.margin import Doubts
from twin.errors import some_of
from twin.estimation.estimator import Estimate, estimate
from twin.estimation.measurements import Measurements
from twin.estimation.operation import Operation
from twin.estimation.prior import build_prior
from twin.estimation.situation import is_possible, situation_at
from twin.hydraulics.solution import Solution
from twin.site.model import Site
from twin.site.sensors import FLOW_KINDS, HEAD_KINDS, Reading, Sensor
from twin.site.solving import solver_for

_LEAST_ADVICE_LIFE = timedelta(minutes=15)  # an operator needs time to act
_POOR_FIT_ALLOWANCE = 5.0  # m


class Event(NamedTuple):
    kind: str
    element: str
    message: str


@dataclass(frozen=True)
class CycleState:
    time: datetime | None = None
    latest: Mapping[str, Reading] = field(default_factory=dict)
    solution: Solution | None = None
    best_settings: Settings | None = None
    standing: frozenset[str] = frozenset()  # the kinds of event whose cause still holds


@dataclass(frozen=True)
class CycleResult:
    time: datetime
    estimate: Estimate
    advice: Advice
    advice_expires: datetime
    events: tuple[Event, ...]  # those that began in this cycle


class Engine:
    """What cycles reuse. It carries nothing from one cycle to the next but scratch space."""

    def __init__(self, site: Site, advises: bool = True) -> None:
        self.site, self.advises = site, advises
        self.solver = solver_for(site)
        self.operation = Operation(site.network)


def run_cycle(
    engine: Engine, state: CycleState, readings: Iterable[Reading], time: datetime
) -> tuple[CycleState, CycleResult]:
    """Readings stamped after `time` are not used. Raises `SolveError` if there is no state."""
    site = engine.site
    latest = _with_readings(site, state.latest, readings, time)
    values = _usable_values(site, latest, time)
    last = None
    if state.solution and state.time:
        last = state.solution, math.ceil((time - state.time).total_seconds())
    situation = situation_at(site, engine.operation, time, values, last)
    prior = build_prior(site, situation.conditions, situation.gauged_sources, situation.valve_doubt)
    engine.solver.start_from(state.solution)
    estimated = estimate(engine.solver, prior, Measurements(site.network, values))
    expires = time + max(2 * site.period, _LEAST_ADVICE_LIFE)
    advice = _advise(engine, estimated, situation.settings, state.best_settings, time, expires)
    standing = _standing_events(site, estimated.solution)
    events = tuple(event for event in standing if event.kind not in state.standing)
    kinds = frozenset(event.kind for event in standing)
    return (
        CycleState(time, latest, estimated.solution, advice.best_found, kinds),
        CycleResult(time, estimated, advice, expires, events),
    )


def _with_readings(
    site: Site, known: Mapping[str, Reading], readings: Iterable[Reading], time: datetime
) -> dict[str, Reading]:
    latest = {tag: r for tag, r in known.items() if r.time <= time}  # a clock can be set back
    for reading in readings:
        sensor, last = site.sensors.get(reading.tag), latest.get(reading.tag)
        is_newest = reading.time <= time and (last is None or reading.time >= last.time)
        if sensor and is_newest and is_possible(sensor, sensor.to_si(reading.value)):
            latest[reading.tag] = reading
    return latest


def _usable_values(
    site: Site, latest: Mapping[str, Reading], time: datetime
) -> dict[Sensor, float]:
    """In SI. Pressures and flows go stale; a valve or pump stays as it was last heard of."""
    return {
        sensor: sensor.to_si(latest[tag].value)
        for tag, sensor in site.sensors.items()
        if tag in latest
        and (time - latest[tag].time <= site.max_age or sensor.kind not in HEAD_KINDS + FLOW_KINDS)
    }


def _advise(
    engine: Engine,
    estimated: Estimate,
    present: Settings,
    start: Settings | None,
    time: datetime,
    expires: datetime,
) -> Advice:
    site, solution = engine.site, estimated.solution
    outvoted = [fit.sensor.tag for fit in estimated.fits if fit.is_outvoted]
    if not engine.advises:
        return withheld(present, solution, "Advice is turned off.")
    if not estimated.fits:
        return withheld(present, solution, "No recent pressure or flow reading has come.")
    is_poor_fit = 3 * len(outvoted) > len(estimated.fits)
    if is_poor_fit and not _standing_events(site, solution):
        return withheld(present, solution, f"The model cannot explain {some_of(outvoted)}.")
    schedule = engine.operation.schedule
    now, later = (schedule.demand(site.model_seconds(at)) for at in (time, expires))
    doubts = Doubts(estimated.spread, expires - time, later - now)
    if not is_poor_fit:
        return advise(site, engine.solver, solution, present, doubts, start)
    # Customers seem to be short of water. Opening valves is right even on a poor fit.
    doubts = replace(doubts, allowance=_POOR_FIT_ALLOWANCE)
    advice = advise(site, engine.solver, solution, present, doubts, may_throttle=False)
    caveat = f" The model cannot explain {some_of(outvoted)}, so no valve is throttled."
    return replace(advice, reason=advice.reason + caveat)


def _standing_events(site: Site, solution: Solution) -> list[Event]:
    events, ids = [], site.network.nodes.ids
    dry = [ids[node] for node in np.flatnonzero(np.isnan(solution.head) & site.has_customers)]
    if dry:
        events.append(Event("cut_off", dry[0], f"No source reaches {some_of(dry)}."))
    lowest = site.lowest_customer(solution.pressure)
    if lowest is not None and solution.pressure[lowest] < site.floor:
        message = f"{solution.pressure[lowest]:.2f} m, under the floor of {site.floor:g} m."
        events.append(Event("low_pressure", ids[lowest], message))
    return events
