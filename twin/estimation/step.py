"""One cycle of estimation: validate, fit, test for faults, and remember."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from twin.arrays import Flags, Floats
from twin.estimation.demand import zone_history
from twin.estimation.demand.zone_history import Consumption
from twin.estimation.detection import error_bars, low_readings, sensor_faults
from twin.estimation.events import Event
from twin.estimation.faults import SENSOR_CAUSES, Cause, confirmed, without_past
from twin.estimation.fit.boundary_conditions import boundary_conditions_at
from twin.estimation.fit.control_state import PreviousCycle, previous_cycle
from twin.estimation.fit.posterior import Estimate
from twin.estimation.measurements.instruments import Observed
from twin.estimation.result import Assessment
from twin.estimation.state.estimator_state import EstimatorState, Snapshot
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.update.build_prior import applied_links, expected_demand, leak_flows
from twin.estimation.update.close_window import close_block, is_due
from twin.estimation.update.findings import burst_of, events_between, findings_of
from twin.estimation.update.fit_cycle import fit_cycle
from twin.estimation.update.parameter_update import better_demand_noise
from twin.estimation.update.review_model import is_city, review_model
from twin.estimation.update.stopped_meters import with_link_ties
from twin.estimation.update.water_balance import consumption_of
from twin.hydraulics.solver import NodalSolver
from twin.network.units import DAY, HOUR
from twin.site.sensors.kinds import Reading, Sensor

_MOST_SPIKES = 2  # in one cycle; with more, nothing is sure until the next
_STATUS_LASTS = HOUR / 2  # or the site's `max_age`, if longer; then the model's controls act again
_DIVERGED_SD = 10.0  # m: half of a usual minimum pressure, so that no margin looks safe
_BURST_FOR = 2 * DAY  # for so long, or while it grows, a leak is among `Assessment.bursts`


class StepResult(NamedTuple):
    memory: EstimatorState
    past: PreviousCycle
    assessment: Assessment
    events: list[Event]


def assess(
    setup: EstimatorSetup,
    solver: NodalSolver,
    state: EstimatorState,
    past: PreviousCycle | None,
    latest: Mapping[str, Reading],
    time: datetime,
    awaited: Collection[str] = (),
    known_shut: Collection[int] = (),
) -> StepResult:
    """Return the next state and this cycle's assessment, or raise `SolveError`.

    `awaited` are the tags whose readings may still arrive, so that they do not count as silent.
    `known_shut` are the indices of links that are shut on purpose now, which are no finding.
    """
    now, before = time.timestamp(), state.faults
    elapsed = abs(now - state.seconds)
    state, observed, known, stale = _validated(setup, state, latest, now, awaited)
    balance = zone_history.advance(state.balance, setup.zones, now, setup.calendar)
    state = _at(replace(state, balance=balance), now, observed, frozenset(known_shut))
    situation = boundary_conditions_at(
        setup.site, setup.operation, time, known, past, known_shut, stale
    )
    present = Snapshot(
        now, observed, situation, expected_demand(setup, state, time), leak_flows(state)
    )

    fitted, present, diverged = fit_cycle(setup, solver, state, present, past, elapsed)
    estimate = Estimate.after(past.estimate if past else None, fitted, observed)
    compared = sensor_faults.compare(estimate)
    sensors = sensor_faults.with_cycle(setup.screen, state.sensors, estimate, compared, now)
    links, state = applied_links(state), replace(state, sensors=sensors)
    state = review_model(setup, solver, state, estimate, present, elapsed)
    if applied_links(state) != links:
        present = present._replace(demand=expected_demand(setup, state, time))
        fitted, present, diverged = fit_cycle(setup, solver, state, present, None, 0.0)
        estimate = Estimate(fitted, observed)
        compared = sensor_faults.compare(estimate)

    consumption, is_measured = consumption_of(estimate, present.demand, past, elapsed)
    past = previous_cycle(time, estimate, situation.scheduled, [*known_shut, *applied_links(state)])
    state = _with_cycle(setup, state, estimate, present, compared, consumption, is_measured)
    is_low = low_readings.low_gauges(estimate, setup.minimum_pressure(time))
    faults = low_readings.with_low_readings(state.faults, estimate, is_low, now)
    faults = sensor_faults.checked(setup.screen, state.sensors, faults, now)
    state = replace(state, faults=faults)
    calibration = state.knowledge
    if is_due(state, is_city(estimate.fitted)):
        state = close_block(setup, solver, state, estimate)
    if state.knowledge is not fitted.prior.knowledge:
        past = past._replace(estimate=None)  # its slopes cannot serve again, and are large
    faults = with_link_ties(setup, solver, without_past(state.faults, now), estimate, now)
    state = replace(state, faults=faults)
    ahead = replace(state, knowledge=calibration)  # the new one may not be ready yet

    band, below, misfit_nodes = error_bars.doubt_of(
        estimate, compared.excess, state.sensors, state.faults, now
    )
    wider = _DIVERGED_SD * bool(diverged)
    leaks = [leak for leak in confirmed(state.faults, Cause.LEAK) if not leak.is_dismissed]
    tags, modelled = setup.instruments.tags, consumption.modelled
    assessment = Assessment(
        time=time,
        estimate=estimate.with_doubt(band + wider, below + wider),
        settings=situation.settings,
        bursts=tuple(burst_of(k) for k in leaks if now - k.raised < _BURST_FOR or k.growth),
        failed={tags[f.element]: f.reason for f in confirmed(state.faults, *SENSOR_CAUSES)},
        demand_at=lambda later: expected_demand(setup, ahead, later).expected,
        demand_drift=float(balance.drift @ modelled / (modelled.sum() or 1)),
        consumption=consumption,
        findings=findings_of(setup, state.faults),
        misfit_nodes=tuple(range(len(band))) if diverged else misfit_nodes,
        flow_history=state.flow_history,
    )
    events = [diverged] if diverged and now - state.diverged > HOUR else []
    state = replace(state, diverged=now) if diverged else state
    return StepResult(
        state, past, assessment, [*events, *events_between(setup, before, state.faults)]
    )


def _validated(
    setup: EstimatorSetup,
    state: EstimatorState,
    latest: Mapping[str, Reading],
    now: float,
    awaited: Collection[str],
) -> tuple[EstimatorState, Observed, dict[Sensor, float], set[Sensor]]:
    """Also return every reading in use, in SI, and the statuses and positions that are stale."""
    instruments, sensors, known, stale = setup.instruments, setup.site.sensors, {}, set()
    stamps, values = np.full((2, len(instruments)), np.nan)
    oldest = max(setup.site.max_age.total_seconds(), _STATUS_LASTS)
    for tag, reading in latest.items():
        sensor, stamp = sensors[tag], reading.time.timestamp()
        if (at := instruments.index.get(tag)) is not None:
            stamps[at], values[at] = stamp, sensor.to_si(reading.value)
            continue
        known[sensor] = sensor.to_si(reading.value)
        if now - stamp > max(oldest, sensor.signal.hold_seconds):
            stale.add(sensor)
    is_awaited = np.array([tag in awaited for tag in instruments.tags], bool)
    history, observed = setup.screen.admit(
        state.sensors, state.faults, stamps, values, now, abs(now - state.seconds), is_awaited
    )
    for at in np.flatnonzero(observed.is_used).tolist():
        known[instruments.sensors[at]] = values.item(at)
    return replace(state, sensors=history), observed, known, stale


def _at(
    state: EstimatorState, now: float, observed: Observed, known_shut: frozenset[int]
) -> EstimatorState:
    """Return the state moved on to this cycle's time and planned closures."""
    evidence, elapsed = state.evidence, now - state.seconds
    if elapsed < 0 or known_shut != state.known_shut:
        evidence = evidence.restarted(now)
    if not evidence.block.readings.precision.any():
        evidence = replace(
            evidence, block=replace(evidence.block, start=now - min(max(elapsed, 1), HOUR / 4))
        )
    seen = min(abs(elapsed), HOUR) * bool(observed.is_fresh.any() and state.seconds)
    return replace(
        state,
        seconds=now,
        seconds_seen=state.seconds_seen + seen,
        known_shut=known_shut,
        evidence=evidence,
    )


def _with_cycle(
    setup: EstimatorSetup,
    state: EstimatorState,
    estimate: Estimate,
    present: Snapshot,
    compared: sensor_faults.Comparison,
    consumption: Consumption,
    is_measured: Flags,
) -> EstimatorState:
    """Return the state with a cycle added to the open block, the demand history and the noise."""
    now, evidence, sensors, noise = state.seconds, state.evidence, state.sensors, state.demand_noise
    is_spike = estimate.observed.is_fresh & (np.abs(sensors.records["strikes"]) == 1)
    if np.count_nonzero(is_spike) <= _MOST_SPIKES:
        block = evidence.block.with_cycle(
            estimate, compared.excess, is_spike, consumption, is_measured
        )
        evidence = replace(evidence, block=block)
    new = [k.element for k in confirmed(state.faults, Cause.LEAK) if now - k.since < DAY]
    if not new and not evidence.suspicion:
        sensors = sensor_faults.with_noise_learned(setup.instruments, sensors, estimate, compared)
        noise = better_demand_noise(noise, estimate)
    modelled: Floats = present.demand.patterned
    return replace(
        state,
        evidence=evidence,
        sensors=sensors,
        demand_noise=noise,
        balance=state.balance.counting(consumption, setup.zones.of_node[new]),
        beliefs=present.beliefs,
        flow_history=state.flow_history.with_cycle(
            estimate, present.demand.expected, modelled, consumption.cycles > 0, now
        ),
    )
