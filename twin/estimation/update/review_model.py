"""Decides when the links' statuses are reviewed by full fits, and acts on the verdict.

In its first days a model is reviewed on a schedule, against its own prior with nothing learned,
since calibration would otherwise absorb a wrong valve. That is commissioning. Later it is reviewed
when the readings contradict it, against what has been learned.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from twin.estimation.detection.conflicts import credible_low_gauges
from twin.estimation.detection.hypotheses import WINDOWS
from twin.estimation.detection.link_priors import LinkPriors, links_in_line
from twin.estimation.detection.link_proposals import Links, stopped_meters
from twin.estimation.detection.model_review import (
    ModelReview,
    ReviewedCycle,
    Verdict,
)
from twin.estimation.detection.sensor_faults import ONE_WAY_REASON, describe_excess
from twin.estimation.faults import (
    BY_FULL_FITS,
    LINK_CAUSES,
    MONTH,
    NOT_RULED_OUT,
    SENSOR_CAUSES,
    TIE,
    Cause,
    Fault,
    confirmed,
    dismissed,
    fault_id,
    open_faults,
    with_fault,
)
from twin.estimation.fit.gauss_newton import MapFit
from twin.estimation.fit.posterior import Estimate
from twin.estimation.state.estimator_state import EstimatorState, Snapshot
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.unknowns.dynamic_states import StateEstimate, StateKind
from twin.estimation.unknowns.information_filter import ParameterPosterior
from twin.estimation.unknowns.prior import Prior
from twin.estimation.update.build_prior import applied_links, build_prior
from twin.estimation.update.decide import accepted, in_words, with_misfit
from twin.hydraulics.solver import NodalSolver
from twin.network.units import DAY, HOUR

_SCHEDULE = tuple(hours * HOUR for hours in (2, 6.5, 9, 14, 24, 48))  # of commissioning, by its age
_COMMISSIONING = 25 * HOUR  # until then, every review is against the model's own prior
_MODEL_AGE = 12 * MONTH  # in which a model's errors have gathered, for their prior odds
_HEARD_AT = frozenset(2 * 3**power for power in range(9))  # odd readings in a row
_SENSORS_PER_OBJECTION = 40
_LARGE = 10  # times the unit fit; about 8,000 nodes with 200 sensors
_MOMENTS = 4  # now, the least and the most demand, and one between
_LOOK_AGAIN, _LINK_WAITS, _TIE_WAITS = 1 * HOUR, 6 * HOUR, 23 * HOUR
_STRAINED = 4.0  # sd of a zone's demand or a source's head from what is usual
_GROSS = 10.0  # log odds of a link, with which calibration starts again; a lesser one spoils little
_POOR_MODEL = 1.5  # times the usual errors: calibration widens them too, where the readings ask
_MISFIT_VARIANCE = 3.0
_IMPLAUSIBLE_FRICTION = np.log(6.0)  # a Hazen-Williams C of 50 where the model has 130
_THROTTLED_START, _FREE = 4.0, 9.0  # as `prior.valve_loss` has it: 20 m at 0.3 m/s; a variance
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
    is_scheduled = any(before < due <= age for due in _SCHEDULE)
    if age > _SCHEDULE[-1] and age // DAY != before // DAY:
        state, is_scheduled = _with_friction_checked(setup, state)
    onset = _onset(setup, state, estimate)
    if (
        (onset is None and not is_scheduled)
        or evidence.credit <= 0
        or not present.observed.is_fresh.any()
    ):
        return state

    is_commissioning = is_scheduled or age < _COMMISSIONING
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
        is_thorough=(is_scheduled or not age) and cost < _LARGE,
    )
    waiting = [
        f.element
        for f in links
        if is_commissioning
        and f.window == BY_FULL_FITS
        and f.evidence
        and now - f.raised < _LINK_WAITS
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
    was = applied_links(state)
    state = _with_links(setup, state, verdict, snapshots, is_commissioning)
    state = _with_possible(setup, state, verdict, review.is_thorough)
    if applied_links(state) != was:
        new = applied_links(state).keys() - was.keys()
        is_gross = any(
            own.log_odds > _GROSS for link, own in verdict.support.items() if link in new
        )
        state = _starting_afresh(
            setup,
            state,
            verdict,
            snapshots[0].time,
            is_commissioning and is_gross,
        )
    return _with_sensors(setup, state, verdict)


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
        _LOOK_AGAIN, evidence.reviewed - max(f.raised for f in waiting)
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
    beliefs = {}
    for link in (*unknown, *links):
        found = snapshot.beliefs.get(key := (StateKind.LOSS, link))
        start = (
            min(found.value, 2 * _THROTTLED_START)
            if found
            else _THROTTLED_START / (1 + is_pipe.item(link))
        )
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


def _with_links(
    setup: EstimatorSetup,
    state: EstimatorState,
    verdict: Verdict,
    snapshots: Sequence[Snapshot],
    is_commissioning: bool,
) -> EstimatorState:
    now, faults = state.seconds, state.faults
    known = {
        f.element: f
        for f in open_faults(faults, *LINK_CAUSES)
        if f.is_confirmed or f.window == BY_FULL_FITS
    }
    for link in known.keys() - verdict.best.links.keys():
        faults = with_fault(faults, known[link].ending(now))
    for link, cause in verdict.best.links.items():
        name = fault_id(cause, setup.element_names(cause)[link], now)
        fault = replace(
            known.get(link) or Fault(name, cause, link, snapshots[0].time, now), cause=cause
        )
        if not fault.is_confirmed and (found := verdict.support.get(link)):
            in_line = {*links_in_line(setup.site.network, link)}
            is_tied = any(other not in in_line for other, _ in found.ties)
            waits = _TIE_WAITS if is_tied else _LINK_WAITS if is_commissioning else 0.0
            fault = replace(
                fault,
                is_confirmed=found.log_odds > TIE
                and now - fault.raised >= waits
                and len(snapshots) > 1,
                evidence=(
                    f"With it, the readings of {len(snapshots)} moments are "
                    f"10^{found.log_odds / np.log(10):.0f} times as likely as without it."
                ),
                ties=tuple(in_words(setup, its, other) for other, its in found.ties),
                rival_heads=found.rival_heads,
            )
        faults = with_fault(faults, fault)
    return replace(state, faults=faults)


def _with_possible(
    setup: EstimatorSetup, state: EstimatorState, verdict: Verdict, is_thorough: bool
) -> EstimatorState:
    """Return the state with the links that may as well be shut, as suspected findings."""
    known = {f.element: f for f in state.faults if f.window == NOT_RULED_OUT and f.ended is None}
    is_pipe = setup.site.network.links.length > 0
    # The odds of a few moments are rough. Every thorough review tries the valves again, but a pipe
    # only while the readings point at it.
    possible = {
        link: support
        for link, support in verdict.possible.items()
        if support.log_odds > -3 * TIE and support.rival_heads
    }
    tried = {*verdict.possible, *np.flatnonzero(is_pipe).tolist()} if is_thorough else set()
    gone = (tried - possible.keys()) | verdict.best.links.keys()
    faults = tuple(
        f for f in state.faults if f.element not in gone or f is not known.get(f.element)
    )
    now = state.seconds
    for link, support in possible.items():
        name = fault_id(Cause.SHUT, setup.site.network.links.ids[link], now) + "?"
        evidence = (
            "The sensors cannot tell whether it is open, and the heads near it depend on that."
        )
        fault = known.get(link) or Fault(name, Cause.SHUT, link, now, now, window=NOT_RULED_OUT)
        faults = with_fault(
            faults, replace(fault, evidence=evidence, rival_heads=support.rival_heads)
        )
    return replace(state, faults=faults)


def _starting_afresh(
    setup: EstimatorSetup, state: EstimatorState, verdict: Verdict, onset: float, forgets: bool
) -> EstimatorState:
    """Return the state without what was gathered under the wrong links."""
    evidence = replace(
        state.evidence.restarted(state.seconds),
        snapshots=tuple(s for s in state.evidence.snapshots if forgets or s.time >= onset),
    )
    if state.seconds_seen < _COMMISSIONING:
        evidence = replace(evidence, snapshots=state.evidence.snapshots)
    state = replace(state, evidence=evidence, beliefs=verdict.best.beliefs)
    return _uncalibrated(setup, state) if forgets else state


def _uncalibrated(setup: EstimatorSetup, state: EstimatorState) -> EstimatorState:
    new = EstimatorState.new(setup)
    records = state.sensors.records.copy()
    records["noise_scale"] = np.minimum(records["noise_scale"], 1.0)
    return replace(
        state,
        knowledge=new.knowledge,
        sensors=replace(state.sensors, records=records),
        variances=new.variances,
        demand_noise=new.demand_noise,
        demand_wander=new.demand_wander,
        seconds_learned=0.0,
    )


def _with_sensors(setup: EstimatorSetup, state: EstimatorState, verdict: Verdict) -> EstimatorState:
    """A sensor is blamed if two reviews agree and the rest then fit. Many do not fail together."""
    now, blamed = state.seconds, {} if verdict.is_leak else verdict.best.sensors
    waiting = {
        f.element: f
        for f in open_faults(state.faults, *SENSOR_CAUSES)
        if not f.is_confirmed and f.window == BY_FULL_FITS
    }
    state = replace(state, faults=tuple(f for f in state.faults if f not in waiting.values()))
    too_many = len(blamed) > max(2, len(setup.instruments) / 6)
    if too_many or (verdict.best.variance > _MISFIT_VARIANCE and not verdict.is_leak):
        state = with_misfit(setup, state, verdict.best.worst)
    for at, (cause, excess, log_odds) in blamed.items():
        sensor, record = setup.instruments.sensors[at], state.sensors.records[at]
        first = waiting.get(at) or Fault(fault_id(cause, sensor.tag, now), cause, at, now, now)
        fault = replace(
            first,
            cause=cause,
            size=excess,
            reason=ONE_WAY_REASON
            if cause is Cause.ONE_WAY
            else describe_excess(sensor, record, excess, False),
            evidence=(
                f"The readings are 10^{log_odds / np.log(10):.0f} times as likely if it is "
                "faulty, and no link explains them."
            ),
        )
        is_due = now - fault.raised >= _LOOK_AGAIN * (1 if state.has_seen_a_day else 2)
        is_held = too_many or at in credible_low_gauges(state.faults, now)
        if is_due and log_odds > TIE and not is_held:
            state = accepted(state, fault)
            state = _uncalibrated(setup, state) if state.is_warming_up else state
        else:
            state = replace(state, faults=with_fault(state.faults, fault))
    return state


def _with_friction_checked(
    setup: EstimatorSetup, state: EstimatorState
) -> tuple[EstimatorState, bool]:
    """Also return whether to review: a friction beyond reason is first taken for a shut valve."""
    friction = setup.parameters.errors(state.knowledge.mean).log_friction
    friction = np.abs(friction) * (setup.site.network.links.length > 0)
    now, link = state.seconds, int(np.argmax(friction))
    known = next(iter(open_faults(state.faults, Cause.FRICTION)), None)
    if friction[link] < _IMPLAUSIBLE_FRICTION:
        return replace(
            state, faults=with_fault(state.faults, known.ending(now))
        ) if known else state, False
    name = fault_id(Cause.FRICTION, setup.element_names(Cause.FRICTION)[link], now)
    fault = (
        replace(known, is_confirmed=True) if known else Fault(name, Cause.FRICTION, link, now, now)
    )
    fault = replace(
        fault,
        size=float(
            np.exp(setup.parameters.errors(state.knowledge.mean).log_friction[fault.element])
        ),
    )
    return replace(state, faults=with_fault(state.faults, fault)), known is None
