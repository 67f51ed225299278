"""Decides what a block's loudest test shows: nothing yet, a fault, or a model that does not fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twin.estimation.detection.hypotheses import (
    FORECAST_SERVES,
    SHORT_WINDOWS,
    SUSPICIOUS,
    Candidate,
    WindowTest,
)
from twin.estimation.detection.leak_tracking import LIKELY, likeliest_onset, nearby_leak
from twin.estimation.detection.link_priors import LinkPriors, links_in_line
from twin.estimation.detection.low_readings import credible_low_gauges
from twin.estimation.detection.sensor_faults import describe_excess
from twin.estimation.faults import (
    LINK_CAUSES,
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
from twin.estimation.state.estimator_state import EstimatorState, Suspicion
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.update.build_prior import applied_links
from twin.estimation.update.follow_leaks import (
    BlockTests,
    placed,
    with_new_leak,
    without_leak_since,
)
from twin.hydraulics.solver import NodalSolver
from twin.network.units import DAY, HOUR

# How long a near tie may wait for readings that break it, before it is reported as a tie.
_LEAK_WAITS, _OTHER_WAITS = HOUR / 2, 6 * HOUR
_PLACE_WAITS = 2 * DAY  # a slow leak that the gauges cannot yet place; a few days cost little
# The noise that carries a small leak over the threshold also misplaces it. So it waits for more
# readings, until it has lost as much as a day at 4 m³/h, or its place is all but sure.
_SMALL_LOSS, _ALL_BUT_SURE = 100.0, 0.9
_NEW_LEAK_SETTLES = 1.5 * HOUR  # until then its first estimate is the likeliest cause of an alarm
_MISFIT_LASTS = 3 * HOUR  # before it is reported, and after it was last seen


def decide(
    setup: EstimatorSetup,
    solver: NodalSolver,
    state: EstimatorState,
    tests: BlockTests,
    window: int | None,
    alarm: float,
) -> EstimatorState:
    """`window` is the suspicious test, if any, and `alarm` its log odds that anything is amiss.

    An explanation is accepted when it leads in two blocks running, with log odds above zero.
    """
    now, last = state.seconds, state.evidence.suspicion
    earlier = [f for f in open_faults(state.faults, *Cause) if f.window >= 0 and not f.is_confirmed]
    state = replace(state, faults=tuple(f for f in state.faults if f not in earlier))
    if window is None:
        return with_misfit(setup, _suspecting(state, None), None)
    test = tests.of(window)
    known = applied_links(state)
    priors = LinkPriors(
        setup.site, {*known, *dismissed(state.faults, *LINK_CAUSES), *state.known_shut}
    )
    cleared = {*dismissed(state.faults, *SENSOR_CAUSES)}
    if test.window.seconds <= FORECAST_SERVES:
        cleared.update(_levels_beside(setup, tests.leaks))
    candidates = test.candidates(solver, priors, cleared, tests.leaks, now)
    best = candidates[0] if candidates and candidates[0].log_odds > SUSPICIOUS else None
    if best is None:
        # A large burst fits the linear tests poorly, and must not lose its lead for that.
        is_burst = alarm > 0 and window < SHORT_WINDOWS and bool(candidates)
        is_burst = is_burst and candidates[0].cause is Cause.LEAK and not candidates[0].leak
        cause = Cause.LEAK if is_burst else Cause.MISFIT
        state = _suspecting(
            state,
            Suspicion(
                cause,
                -1,
                window,
                last.since if last else now,
                now,
                bool(last and last.is_reviewed),
                alarm > 0,
            ),
        )
        is_misfit = alarm > 0 and test.unexplained(0.0, tests.false_alarms) > 0
        worst = int(np.argmax(np.abs(test.sensors.score)))
        return with_misfit(setup, state, worst if is_misfit and state.has_seen_a_day else None)

    subject = -1 if best.cause is not Cause.SENSOR and not best.leak else best.element
    kind = Cause.SHUT if best.cause in LINK_CAUSES else best.cause
    is_again = last is not None and (last.cause, last.subject) == (kind, subject)
    leads = last.leads_since if last and is_again else now
    suspicion = Suspicion(
        kind,
        subject,
        window,
        last.since if last else now,
        leads,
        bool(last and last.is_reviewed and is_again),
        min(alarm, best.log_odds) + test.peak_gain > 0,  # full fits need not wait out a peak
    )
    state = _suspecting(state, suspicion)
    # A leak is expected to end, so that needs less evidence, unless others are near.
    is_lone = best.leak is not None and len(tests.leaks) == 1
    if min(alarm, best.log_odds) < 0 and not (is_lone and best.log_odds > TIE / 2):
        return state
    if not _may_accept(state, best):
        return state
    rivals = _rivals(setup, candidates)
    waits = _LEAK_WAITS if kind is Cause.LEAK else _OTHER_WAITS
    is_due = is_again and (not rivals or now - leads >= waits)
    if window >= SHORT_WINDOWS:
        is_due &= now - leads >= min(test.window.seconds, 2 * DAY) / 8
    if best.leak:
        return _changed_leak(state, tests, test, best) if is_due else state
    same = [
        fault for fault in earlier if fault.cause is best.cause and subject in (-1, fault.element)
    ]
    fault = _as_fault(setup, state, tests, test, best, rivals, same[0] if same else None)
    fault = replace(fault, window=window)
    if best.cause is Cause.LEAK:
        fault, flows, nearness = placed(fault, tests, test)
        is_placed = nearness > (LIKELY if fault.volume > _SMALL_LOSS else _ALL_BUT_SURE)
        is_due &= window < SHORT_WINDOWS or is_placed or now - leads > _PLACE_WAITS
        if not fault.places or fault.size <= 0:
            return state
        if is_due and (near := nearby_leak(setup.site.network, fault.element, tests.leaks)):
            near = replace(
                near,
                size=near.size + fault.size,
                steps=(*near.steps[-3:], fault.since),
                is_gradual=near.is_gradual or fault.is_gradual,
            )
            return replace(_suspecting(state, None), faults=with_fault(state.faults, near))
        if is_due:
            # Its first flow was read off a network without it, so its later flow is left free.
            steps = () if fault.is_gradual else (now,)
            fault = replace(fault, is_confirmed=True, raised=now, steps=steps)
            return _suspecting(with_new_leak(setup, state, tests, fault, flows), None)
    if is_due:
        return accepted(_suspecting(state, None), fault)
    return replace(state, faults=with_fault(state.faults, fault))


def accepted(state: EstimatorState, fault: Fault) -> EstimatorState:
    """Return the state with a sensor's or a link's fault confirmed, and out of the innovations."""
    evidence, is_link = state.evidence, fault.cause in LINK_CAUSES
    causes = LINK_CAUSES if is_link else SENSOR_CAUSES
    same = [f for f in open_faults(state.faults, *causes) if f.element == fault.element]
    fault = replace(fault, is_confirmed=True, raised=state.seconds, id=(*same, fault)[0].id)
    if is_link:
        evidence = evidence.restarted(state.seconds)
    else:
        evidence = evidence.without(fault.element)
        state = replace(state, sensors=state.sensors.on_probation(fault.element))
    return replace(state, faults=with_fault(state.faults, fault), evidence=evidence)


def with_misfit(setup: EstimatorSetup, state: EstimatorState, worst: int | None) -> EstimatorState:
    """Return the state with a misfit noted at this instrument, or with none seen just now."""
    now = state.seconds
    fault = next(iter(open_faults(state.faults, Cause.MISFIT)), None)
    if worst is None:
        if fault is None or now - fault.raised < _MISFIT_LASTS:
            return state
        return replace(state, faults=with_fault(state.faults, fault.ending(now)))
    name = fault_id(Cause.MISFIT, setup.instruments.tags[worst], now)
    fault = fault or Fault(name, Cause.MISFIT, worst, now, now)
    element = fault.element if fault.is_confirmed else worst
    fault = replace(
        fault, element=element, raised=now, is_confirmed=now - fault.since >= _MISFIT_LASTS
    )
    return replace(state, faults=with_fault(state.faults, fault))


def in_words(setup: EstimatorSetup, cause: Cause, element: int) -> str:
    name = repr(setup.element_names(cause)[element])
    if cause in LINK_CAUSES:
        return f"{setup.site.network.links.kind_of(element).noun} {name} {cause}"
    return f"a leak near {name}" if cause is Cause.LEAK else f"a fault of sensor {name}"


def _suspecting(state: EstimatorState, suspicion: Suspicion | None) -> EstimatorState:
    return replace(state, evidence=replace(state.evidence, suspicion=suspicion))


def _levels_beside(setup: EstimatorSetup, leaks: Sequence[Fault]) -> list[int]:
    """Return the gauges of the sources in the leaks' zones.

    A leak's end raises all the heads there, as if such a gauge read low. The zone's use tells the
    two apart, but takes hours to.
    """
    instruments, zone_of = setup.instruments, setup.zones.of_node
    gauges = np.flatnonzero(instruments.is_head & ~instruments.is_on_junction)
    zones = zone_of[[leak.element for leak in leaks]]
    return [*map(int, gauges[np.isin(zone_of[instruments.element[gauges]], zones)])]


def _may_accept(state: EstimatorState, best: Candidate) -> bool:
    """Until a day has been seen, the model's own errors are too large for the linear tests."""
    now = state.seconds
    if any(now - k.raised < _NEW_LEAK_SETTLES for k in confirmed(state.faults, Cause.LEAK)):
        return False
    if best.cause is Cause.LEAK:
        return not state.is_warming_up
    is_held = best.cause is Cause.SENSOR and best.element in credible_low_gauges(state.faults, now)
    # Calibration may have begun again, but a day of reviews has ruled out the links.
    is_ready = best.cause is Cause.SENSOR and state.seconds_seen > DAY and not state.is_warming_up
    return (state.has_seen_a_day or is_ready) and not is_held


def _rivals(setup: EstimatorSetup, candidates: Sequence[Candidate]) -> list[Candidate]:
    """Return the near ties. Links in line are one explanation, which no waiting can tell apart."""
    best, *rest = candidates
    close = [other for other in rest if other.log_odds > best.log_odds - TIE]
    if best.cause not in LINK_CAUSES:
        return [other for other in close if other.cause is not best.cause or not best.leak]
    in_line = {best.element, *links_in_line(setup.site.network, best.element)}
    return [k for k in close if k.cause not in LINK_CAUSES or k.element not in in_line]


def _as_fault(
    setup: EstimatorSetup,
    state: EstimatorState,
    tests: BlockTests,
    test: WindowTest,
    best: Candidate,
    rivals: Sequence[Candidate],
    earlier: Fault | None,
) -> Fault:
    now, hours = state.seconds, test.window.seconds / HOUR
    span = f"{hours:g} h" if hours <= 24 else f"{hours / 24:g} days"
    name = (
        earlier.id
        if earlier
        else fault_id(best.cause, setup.element_names(best.cause)[best.element], now)
    )
    reason, size, since = "", best.size, now - test.window.seconds
    if best.cause is Cause.SENSOR:
        record = state.sensors.records[best.element]
        size = size if test.window.seconds > DAY else float(record["excess"])
        signature = tests.signatures.sensors[best.element] * np.sign(best.size)
        since, is_drifting = likeliest_onset(tests.regression, test, signature, 2 * HOUR)
        reason = describe_excess(setup.instruments.sensors[best.element], record, size, is_drifting)
    return Fault(
        name,
        best.cause,
        best.element,
        since=since,
        raised=now,
        size=size,
        reason=reason,
        evidence=(
            f"Over {span}, it explains {abs(best.score):.0f} standard deviations of the readings."
        ),
        ties=tuple(dict.fromkeys(in_words(setup, k.cause, k.element) for k in rivals)),
    )


def _changed_leak(
    state: EstimatorState, tests: BlockTests, test: WindowTest, best: Candidate
) -> EstimatorState:
    """Return the state with a known leak ended, or free to jump in flow."""
    assert best.leak
    onset = max(state.seconds - test.window.seconds, best.leak.since)
    state = _suspecting(state, None)
    if best.size == -best.leak.size:
        return without_leak_since(state, tests, best.leak, onset)
    is_gradual = best.leak.is_gradual or (test.window.seconds >= DAY and best.size > 0)
    size, steps = best.leak.size + max(best.size, 0.0), (*best.leak.steps[-3:], onset)
    leak = replace(best.leak, size=size, steps=steps, is_gradual=is_gradual)
    return replace(state, faults=with_fault(state.faults, leak))
