"""One cycle of the twin: previous state, readings and time in; new state and a result out.

It does no I/O. The service, replay and the tests all call it, so they give the same answers.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np

from twin.advice.adviser import Advice
from twin.advice.live import AdviceMemory, advise_live, expiry
from twin.arrays import Floats
from twin.errors import some_of
from twin.estimation.assessment import Assessment
from twin.estimation.estimator import Estimate, estimate
from twin.estimation.measurements import Measurements
from twin.estimation.operation import Operation
from twin.estimation.prior import build_prior
from twin.estimation.situation import is_possible, situation_at
from twin.hydraulics.solution import Solution
from twin.site.model import Site
from twin.site.sensors import FLOW_KINDS, HEAD_KINDS, Reading, Sensor
from twin.site.solving import solver_for


class Event(NamedTuple):
    kind: str
    element: str
    message: str


@dataclass(frozen=True)
class CycleState:
    time: datetime | None = None
    latest: Mapping[str, Reading] = field(default_factory=dict)
    solution: Solution | None = None
    advice: AdviceMemory = field(default_factory=AdviceMemory)
    standing: frozenset[str] = frozenset()  # the kinds of event whose cause still holds


@dataclass(frozen=True)
class CycleResult:
    time: datetime
    assessment: Assessment
    advice: Advice
    advice_expires: datetime
    events: tuple[Event, ...]  # those that began in this cycle

    @property
    def estimate(self) -> Estimate:
        return self.assessment.estimate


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

    def demand_at(later: datetime) -> Floats:
        return engine.operation.schedule.demand(site.model_seconds(later))

    assessment = Assessment(time, estimated, situation.settings, (), {}, demand_at, 0.06)
    memory, advice = advise_live(site, engine.solver, assessment, state.advice, engine.advises)
    standing = _standing_events(site, estimated.solution)
    events = tuple(event for event in standing if event.kind not in state.standing)
    kinds = frozenset(event.kind for event in standing)
    return (
        CycleState(time, latest, estimated.solution, memory, kinds),
        CycleResult(time, assessment, advice, expiry(site, time), events),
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
