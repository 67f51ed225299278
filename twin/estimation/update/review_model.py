"""Decides when the links' statuses are reviewed by full fits, and against what.

In its first days a model is reviewed on a schedule, against its own prior with nothing learned,
since calibration would otherwise absorb a wrong valve. That is commissioning. Later it is reviewed
when the readings contradict it, against what has been learned.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from twin.estimation.detection.hypotheses import WINDOWS
from twin.estimation.detection.innovations import BLOCK_SECONDS
from twin.estimation.detection.link_priors import LinkPriors
from twin.estimation.detection.link_proposals import Links, stopped_meters
from twin.estimation.detection.model_review import ModelReview, ReviewedCycle
from twin.estimation.faults import (
    BY_FULL_FITS,
    LINK_CAUSES,
    MONTH,
    SENSOR_CAUSES,
    confirmed,
    dismissed,
    open_faults,
)
from twin.estimation.fit.gauss_newton import MapFit
from twin.estimation.fit.posterior import Estimate
from twin.estimation.state.estimator_state import EstimatorState, Snapshot
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.unknowns.dynamic_states import StateEstimate, StateKind
from twin.estimation.unknowns.information_filter import ParameterPosterior
from twin.estimation.unknowns.prior import Prior
from twin.estimation.update.apply_verdict import (
    COMMISSIONING,
    LINK_WAITS,
    LOOK_AGAIN,
    SCHEDULE,
    with_friction_checked,
    with_verdict,
)
from twin.estimation.update.build_prior import applied_links, build_prior
from twin.hydraulics.solver import NodalSolver
from twin.network.units import DAY, HOUR

_MODEL_AGE = 12 * MONTH  # in which a model's errors have gathered, for their prior odds
_HEARD_AT = frozenset(2 * 3**power for power in range(9))  # odd readings in a row
_SENSORS_PER_OBJECTION = 40
_LARGE = 10  # times the unit fit; about 8,000 nodes with 200 sensors
_QUIET_MINUTE = 600  # s past each half hour
_MOMENTS = 4  # now, the least and the most demand, and one between
_STRAINED = 4.0  # sd of a zone's demand or a source's head from what is usual
_POOR_MODEL = 1.5  # times the usual errors: calibration widens them too, where the readings ask
_THROTTLED_START, _FREE = 4.0, 9.0  # as `prior.valve_loss` has it: 20 m at 0.3 m/s; a variance
_SHUT_START = 8.0  # 20 m at 0.04 m/s, which leaves the fit a slope to reopen it by
# Reviews may take about one fit in each quarter of an hour, and save up for the rare large search.
_CREDIT_SECONDS, _MOST_CREDIT, _UNIT_FIT = 900, 800, 500_000  # unknowns by instruments


def review_model(
    setup: EstimatorSetup,
    solver: NodalSolver,
    state: EstimatorState,
    estimate: Estimate,
    present: Snapshot,
    elapsed: float,
) -> EstimatorState:
    """Return the state with this cycle among its snapshots, and reviewed if there is a reason."""
    evidence, now = state.evidence, state.seconds
    is_strained = _is_strained(estimate.fitted)
    evidence = replace(
        evidence.with_snapshot(present),
        credit=min(evidence.credit + elapsed / _CREDIT_SECONDS, _MOST_CREDIT),
        strained_cycles=(evidence.strained_cycles + 1) * is_strained,
    )
    state = replace(state, evidence=evidence)
    age, before = state.seconds_seen, state.seconds_seen - min(elapsed, HOUR)
    if is_city(estimate.fitted):  # it waits for the next cycle in which nothing else is due
        age -= (now - _QUIET_MINUTE) % BLOCK_SECONDS
        before -= (now - min(elapsed, HOUR) - _QUIET_MINUTE) % BLOCK_SECONDS
    is_scheduled = any(before < due <= age for due in SCHEDULE)
    if age > SCHEDULE[-1] and age // DAY != before // DAY:
        state, is_scheduled = with_friction_checked(setup, state)
    onset = _onset(setup, state, estimate)
    if (
        (onset is None and not is_scheduled)
        or evidence.credit <= 0
        or not present.observed.is_fresh.any()
    ):
        return state

    is_commissioning = is_scheduled or age < COMMISSIONING
    cost = _cost(estimate.fitted)
    since = now - DAY if is_commissioning or onset is None else onset
    snapshots = _spread(
        [s for s in evidence.snapshots if s.time >= since], _MOMENTS if cost < _LARGE else 2
    )
    reference = _unlearned(setup, state) if is_commissioning else state
    is_sound = np.ones(len(setup.instruments), bool)
    is_sound[[fault.element for fault in confirmed(state.faults, *SENSOR_CAUSES)]] = False
    links = open_faults(state.faults, *LINK_CAUSES)
    review = ModelReview(
        solver,
        [
            ReviewedCycle(
                s.time,
                s.demand.expected.sum(),
                s.observed_by(is_sound),
                partial(_prior, setup, reference, s, is_commissioning),
            )
            for s in snapshots
        ],
        LinkPriors(setup.site, {*dismissed(state.faults, *LINK_CAUSES), *state.known_shut}),
        _MODEL_AGE if is_commissioning else max(now - since, HOUR),
        {fault.element: fault.cause for fault in links if fault.is_confirmed},
        dismissed(state.faults, *SENSOR_CAUSES),
        state.sensors.records["has_reversed"] == 0,
        int(max(min(evidence.credit, _MOST_CREDIT / 2) / cost**1.3, 4 * len(snapshots))),
        is_thorough=(is_scheduled or not state.seconds_seen) and cost < _LARGE,
    )
    waiting = [
        f.element
        for f in links
        if is_commissioning
        and f.window == BY_FULL_FITS
        and f.evidence
        and now - f.raised < LINK_WAITS
        and len(snapshots) > 1
        and not (is_scheduled and f.ties)
    ]
    doubted = [
        f.element
        for f in open_faults(state.faults, *SENSOR_CAUSES)
        if not f.is_confirmed and f.window == BY_FULL_FITS
    ]
    verdict = review.run(applied_links(state), waiting, doubted, not state.is_warming_up)
    suspicion = evidence.suspicion and evidence.suspicion._replace(is_reviewed=True)
    evidence = replace(
        evidence, credit=evidence.credit - review.fits * cost, reviewed=now, suspicion=suspicion
    )
    state = replace(state, evidence=evidence)
    if verdict is None:
        return state
    return with_verdict(setup, state, verdict, snapshots, is_commissioning, review.is_thorough)


def is_city(fitted: MapFit) -> bool:
    """Whether the network is so large that a review takes most of a cycle's time."""
    return _cost(fitted) >= _LARGE


def _cost(fitted: MapFit) -> float:
    return max(fitted.prior.size * len(fitted.prior.instruments) / _UNIT_FIT, 1.0)


def _is_strained(fitted: MapFit) -> bool:
    """Whether the fit has had to bend a zone's demand or a source's head beyond reason."""
    tracked = fitted.prior.tracked
    at = np.concatenate([tracked.places[kind][0] for kind in (StateKind.ZONE, StateKind.SOURCE)])
    values = fitted.prior.tracked_values(fitted.point.unknowns)
    return bool(np.any(np.abs(values[at]) > _STRAINED * tracked.usual[at]))


def _onset(setup: EstimatorSetup, state: EstimatorState, estimate: Estimate) -> float | None:
    """Return since when something has called for a review, if anything does."""
    now, evidence, records = state.seconds, state.evidence, state.sensors.records
    observed, weights = estimate.observed, estimate.fitted.weights
    previous = evidence.snapshots[-2].time if len(evidence.snapshots) > 1 else now
    is_against = (weights.is_outlier | (observed.is_used & ~weights.is_used)) & observed.is_fresh
    strikes = np.abs(records["strikes"])
    is_stopped = stopped_meters(estimate.fitted, observed) & observed.is_fresh
    for fault in open_faults(state.faults, *SENSOR_CAUSES):
        is_against[fault.element] = is_stopped[fault.element] = False
    # Among hundreds of sensors a few always disagree, and a review costs many seconds. So those few
    # are left to the linear tests.
    if np.count_nonzero(is_against | is_stopped) < len(is_against) // _SENSORS_PER_OBJECTION:
        is_against, is_stopped = np.zeros((2, len(is_against)), bool)
    strained = evidence.strained_cycles * (
        is_against.any() or len(is_against) < 2 * _SENSORS_PER_OBJECTION
    )
    runs = {*strikes[is_against].tolist(), *records["zero_count"][is_stopped].tolist()}
    # One odd reading is a spike. One that comes again is heard, and then ever more rarely.
    if not _HEARD_AT.isdisjoint({*runs, strained}) or (
        np.any(is_against & ~weights.is_used) and now - evidence.reviewed >= HOUR / 4
    ):
        return previous
    if len(evidence.snapshots) == 1 and (is_against.sum() > 1 or strained):
        return now
    if not state.seconds_seen and not is_city(estimate.fitted):
        return now
    waiting = [
        f
        for f in open_faults(state.faults, *LINK_CAUSES, *SENSOR_CAUSES)
        if not f.is_confirmed and f.window == BY_FULL_FITS
    ]
    if waiting and now - evidence.reviewed >= max(
        LOOK_AGAIN, evidence.reviewed - max(f.raised for f in waiting)
    ):
        return max(fault.since for fault in waiting)
    suspicion = evidence.suspicion
    if suspicion and not suspicion.is_reviewed and suspicion.is_alarming and state.has_seen_a_day:
        return now - min(WINDOWS[suspicion.window].seconds / 2, DAY)
    return None


def _spread(snapshots: Sequence[Snapshot], count: int) -> list[Snapshot]:
    """Return the newest, with those before it that differ most in demand."""
    *earlier, newest = snapshots
    ranked = sorted(earlier, key=lambda snapshot: snapshot.demand.expected.sum())
    if len(ranked) >= count:
        ranked = [ranked[at] for at in (-1, 0, len(ranked) // 2)[: count - 1]]
    return [*sorted(ranked, key=lambda snapshot: snapshot.time), newest]


def _unlearned(setup: EstimatorSetup, state: EstimatorState) -> EstimatorState:
    """Return the state with nothing learned, and with the doubts that a poor model deserves."""
    none, noise = ParameterPosterior.none(setup.parameters), EstimatorState.new(setup).demand_noise
    knowledge = replace(none, spread=_POOR_MODEL * none.spread)
    return replace(state, knowledge=knowledge, demand_noise=max(noise, state.demand_noise))


def _prior(
    setup: EstimatorSetup,
    state: EstimatorState,
    snapshot: Snapshot,
    is_unlearned: bool,
    links: Links,
    leaks: Mapping[int, float],
) -> Prior:
    """Return a snapshot's prior, with nothing carried over from the cycle before it."""
    demand = snapshot.demand.without_learning() if is_unlearned else snapshot.demand
    unknown = [valve.link for valve in setup.site.valves if not valve.is_advised]
    is_pipe = setup.site.network.links.length > 0
    # From half open, a fit may stop a valve's flow by levelling the heads instead of shutting it.
    is_stopped = setup.instruments.reads_no_flow(snapshot.observed.values)
    stopped, beliefs = setup.instruments.element[is_stopped & snapshot.observed.is_used], {}
    for link in (*unknown, *links):
        found = snapshot.beliefs.get(key := (StateKind.LOSS, link))
        start = found.value if found else _THROTTLED_START / (1 + is_pipe.item(link))
        start = _SHUT_START if link in stopped else min(start, _SHUT_START)
        beliefs[key] = StateEstimate(start, _FREE)
    state = replace(state, beliefs=beliefs)
    flows = {**snapshot.leaks, **leaks}
    prior = build_prior(
        setup,
        state,
        demand,
        snapshot.observed,
        snapshot.time,
        0.0,
        snapshot.situation,
        links,
        flows,
    )
    # A known leak may just have been repaired, which must not be taken for the work of a valve.
    deviation = prior.tracked.deviation.copy()
    deviation[prior.tracked.places[StateKind.BURST][0]] *= 2.5
    return replace(prior, tracked=replace(prior.tracked, deviation=deviation))
