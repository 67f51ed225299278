"""Turns the verdict of a review into findings, and drops what was learned under the wrong links."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from twin.estimation.detection.link_priors import links_in_line
from twin.estimation.detection.low_readings import credible_low_gauges
from twin.estimation.detection.model_review import Verdict
from twin.estimation.detection.sensor_faults import ONE_WAY_REASON, describe_excess
from twin.estimation.faults import (
    BY_FULL_FITS,
    FAIL_TOGETHER,
    LINK_CAUSES,
    NOT_RULED_OUT,
    SENSOR_CAUSES,
    TIE,
    Cause,
    Fault,
    fault_id,
    open_faults,
    with_fault,
)
from twin.estimation.state.estimator_state import EstimatorState, Snapshot
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.update.build_prior import applied_links
from twin.estimation.update.decide import accepted, in_words, with_misfit
from twin.network.units import HOUR

COMMISSIONING = 25 * HOUR  # until then, every review is against the model's own prior
SCHEDULE = tuple(hours * HOUR for hours in (2, 6.5, 9, 14, 24, 48))  # of commissioning, by its age
LOOK_AGAIN, LINK_WAITS = 1 * HOUR, 6 * HOUR

_TIE_WAITS = 23 * HOUR  # a day has shown both the peak and the night
_GROSS = 10.0  # log odds of a link, with which calibration starts again; a lesser one spoils little
_MISFIT_VARIANCE = 3.0
_ALIKE = 0.1  # gauges whose errors differ by a smaller share show one error of their zone's head
_IMPLAUSIBLE_FRICTION = np.log(6.0)  # a Hazen-Williams C of 50 where the model has 130


def with_verdict(
    setup: EstimatorSetup,
    state: EstimatorState,
    verdict: Verdict,
    snapshots: Sequence[Snapshot],
    is_commissioning: bool,
    is_thorough: bool,
) -> EstimatorState:
    """Return the state with the links and the sensors that a review of `snapshots` has found."""
    was = applied_links(state)
    inherited = [] if is_commissioning else _from_commissioning(state)
    state = _with_links(setup, state, verdict, snapshots, is_commissioning)
    state = _with_possible(setup, state, verdict, is_thorough, inherited)
    if applied_links(state) != was:
        new = applied_links(state).keys() - was.keys()
        is_gross = any(verdict.support[k].log_odds > _GROSS for k in new & verdict.support.keys())
        forgets = is_commissioning and is_gross
        state = _starting_afresh(setup, state, verdict, snapshots[0].time, forgets)
    return _with_sensors(setup, state, verdict)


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
            # Commissioning looks at the whole last day, whichever link of a tie has led in it.
            seen = state.seconds_seen if is_commissioning else now - fault.raised
            is_due = now - fault.raised >= LINK_WAITS * is_commissioning
            is_due &= not is_tied or seen >= _TIE_WAITS
            fault = replace(
                fault,
                is_confirmed=is_due and found.log_odds > TIE and len(snapshots) > 1,
                evidence=(
                    f"With it, the readings of {len(snapshots)} moments are "
                    f"10^{found.log_odds / np.log(10):.0f} times as likely as without it."
                ),
                ties=tuple(in_words(setup, its, other) for other, its in found.ties),
                rival_heads=found.rival_heads,
            )
        faults = with_fault(faults, fault)
    return replace(state, faults=faults)


def _from_commissioning(state: EstimatorState) -> list[int]:
    """Return the links that commissioning has put into use, but could not confirm."""
    last = state.seconds - state.seconds_seen + SCHEDULE[-1] + HOUR
    shut = (f for f in open_faults(state.faults, Cause.SHUT) if f.window == BY_FULL_FITS)
    return [f.element for f in shut if not f.is_confirmed and f.raised < last]


def _with_possible(
    setup: EstimatorSetup,
    state: EstimatorState,
    verdict: Verdict,
    is_thorough: bool,
    inherited: Collection[int],
) -> EstimatorState:
    """Return the state with the links that may as well be shut, as suspected findings.

    Calibration has absorbed the `inherited` ones, so only commissioning can rule them out.
    """
    known = {f.element: f for f in state.faults if f.window == NOT_RULED_OUT and f.ended is None}
    is_pipe = setup.site.network.links.length > 0
    # The odds of a few moments are rough. Every thorough review tries the valves again, but a pipe
    # only while the readings point at it.
    possible = {
        link: support
        for link, support in verdict.possible.items()
        if (support.log_odds > -3 * TIE or link in inherited) and support.rival_heads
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
    if state.seconds_seen < COMMISSIONING:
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
    errors = np.array([own.excess for at, own in blamed.items() if setup.instruments.is_head[at]])
    alike = np.isclose(errors, errors[:, None], _ALIKE).sum(axis=1).max(initial=0)
    too_many = alike > FAIL_TOGETHER or len(blamed) > max(FAIL_TOGETHER, len(setup.instruments) / 6)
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
        is_due = now - fault.raised >= LOOK_AGAIN * (1 if state.has_seen_a_day else 2)
        is_held = too_many or at in credible_low_gauges(state.faults, now)
        if is_due and log_odds > TIE and not is_held:
            state = accepted(state, fault)
            state = _uncalibrated(setup, state) if state.is_warming_up else state
        else:
            state = replace(state, faults=with_fault(state.faults, fault))
    return state


def with_friction_checked(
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
