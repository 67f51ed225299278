"""Acts on each half hour of innovations: tests for faults, follows leaks, and calibrates."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from twin.arrays import Floats
from twin.estimation.demand.night_flow import night_excess
from twin.estimation.detection.hypotheses import (
    FORECAST_SERVES,
    SHORT_WINDOWS,
    SUSPICIOUS,
    WINDOWS,
    ScoreVariances,
)
from twin.estimation.detection.innovations import (
    BLOCK_SECONDS,
    EvidencePeriod,
    Innovations,
    OpenBlock,
    step_profile,
    with_period,
)
from twin.estimation.detection.signatures import FaultSignatures
from twin.estimation.faults import Cause, confirmed
from twin.estimation.fit.gauss_newton import slopes_without_noise
from twin.estimation.fit.posterior import Estimate
from twin.estimation.state.estimator_state import EstimatorState
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.update.build_prior import modelled_use
from twin.estimation.update.decide import decide
from twin.estimation.update.follow_leaks import BlockTests, follow_leaks
from twin.estimation.update.parameter_update import better_demand_wander, learn
from twin.hydraulics.solver import NodalSolver
from twin.network.units import DAY, HOUR, M3H

_FORECAST_BLOCKS = 4  # a forecast's error lasts for about so many
_LONGEST_PAUSE = 6 * HOUR  # of calibration, for a suspicion; or the length of its test, if longer
_WELL_LEARNED = 4 * DAY  # then every second block serves, which halves the cost of calibration
# Calibration and the hour's new demands each call for new slopes. So a city calibrates just before.
_CITY_LEAD = 300  # s
_YOUNG_LEAK = 12 * HOUR  # until then its place is too uncertain to calibrate beside it


def is_due(state: EstimatorState, is_city: bool) -> bool:
    """Each half hour, and at once if several instruments have begun to insist on something.

    A city's tests would make a cycle late if it is the first, or has held a review.
    """
    now, records, block = state.seconds, state.sensors.records, state.evidence.block
    if is_city and (state.evidence.reviewed == now or not state.seconds_seen):
        return False
    strikes = np.abs(records["strikes"]) * (records["stamp"] > now - BLOCK_SECONDS)
    is_urgent = np.count_nonzero((strikes >= 2) & (strikes <= 4)) >= 2 and not state.is_warming_up
    lead = _CITY_LEAD * is_city
    is_time = (now + lead) // BLOCK_SECONDS != (block.start + lead) // BLOCK_SECONDS
    return bool((is_time or is_urgent) and now > block.start and block.readings.precision.any())


def close_block(
    setup: EstimatorSetup, solver: NodalSolver, state: EstimatorState, estimate: Estimate
) -> EstimatorState:
    """Return the state with the open block added to the series, tested, and learned from."""
    evidence, now = state.evidence, state.seconds
    young = [k.element for k in confirmed(state.faults, Cause.LEAK) if now - k.since < _YOUNG_LEAK]
    slopes = slopes_without_noise(solver, estimate.fitted)
    seconds = min(now - evidence.block.start, 2 * HOUR)
    signatures = FaultSignatures(slopes, evidence.means, seconds)
    wander = slopes.of_nodes * (state.demand_wander / slopes.prior.demand_noise) ** 2
    block = evidence.block.readings.with_added_covariance(
        wander * max(BLOCK_SECONDS / max(seconds, 1.0), 1.0)
    )
    state, zone_errors = _with_block(setup, state, signatures, block, seconds)
    tests = BlockTests(setup, state, signatures, zone_errors)
    due = [*range(SHORT_WINDOWS), *_long_windows(state)]
    alarms = {window: tests.of(window).alarm(tests.false_alarms) for window in due}
    loudest = max(alarms, key=alarms.__getitem__)
    is_suspicious = alarms[loudest] > SUSPICIOUS
    state = replace(state, variances=_better_variances(state, tests, is_suspicious))

    before = state.faults
    state = decide(setup, solver, state, tests, loudest if is_suspicious else None, alarms[loudest])
    if confirmed(state.faults, *Cause) != confirmed(before, *Cause) or not state.evidence.periods:
        return state
    state = follow_leaks(setup, state, tests, is_suspicious and loudest < SHORT_WINDOWS)

    suspicion, leaks = state.evidence.suspicion, confirmed(state.faults, Cause.LEAK)
    is_paused = bool(young)
    if suspicion and (state.has_seen_a_day or suspicion.cause is Cause.LEAK):
        longest = min(max(WINDOWS[suspicion.window].seconds, _LONGEST_PAUSE), 3 * DAY)
        is_paused |= not state.is_warming_up and now - suspicion.since < longest
    if is_paused:
        return state
    if state.seconds_learned > _WELL_LEARNED and state.variances.count % 2:
        return replace(state, seconds_learned=state.seconds_learned + seconds)
    count, gain = len(signatures.gain), signatures.gain
    for leak in leaks:  # its flow must never be learned as demand, and its errors only slowly
        own = signatures.leaks[leak.element] * (leak.size + M3H)
        error = np.outer(own, own) + 8 * signatures.leak_error(leak, now) * leak.size**2
        block = block.with_added_covariance(error[:count, :count] * gain * gain[:, None])
    share = better_demand_wander(
        state.demand_wander, block.with_added_covariance(slopes.of_parameters), wander
    )
    return learn(replace(state, demand_wander=share), estimate, slopes, block, seconds)


def _with_block(
    setup: EstimatorSetup,
    state: EstimatorState,
    signatures: FaultSignatures,
    block: Innovations,
    seconds: float,
) -> tuple[EstimatorState, Floats]:
    """Also return the variances of the zones' channels that last through a test."""
    evidence, now, gain = state.evidence, state.seconds, signatures.gain
    excess, size = evidence.block.zone_excess(seconds)
    forecast_variance = state.variances.zone_variance() * size**2
    night, night_variance = np.zeros(len(size)), np.full(len(size), np.inf)
    lasting = evidence.night_variance
    local = [
        datetime.fromtimestamp(time, setup.calendar.zone).hour
        for time in (evidence.periods[-1].end if evidence.periods else now, now)
    ]
    if local[0] < 5 <= local[1] < 6:
        use = modelled_use(setup, (now // HOUR - np.arange(24, 0, -1)) * HOUR)
        night, night_variance, lasting = night_excess(
            state.balance.factors, use, setup.zones.is_metered
        )
    weights = 1 / np.concatenate([_FORECAST_BLOCKS * forecast_variance, night_variance])
    own = block.with_added_covariance(signatures.slopes.of_parameters)
    precision = np.diag(np.concatenate([np.zeros(len(gain)), weights]))
    precision[: len(gain), : len(gain)] = own.precision * gain * gain[:, None]
    pull = np.concatenate([own.pull * gain, weights * np.concatenate([excess, night])])
    flows = {leak.id: leak.size for leak in confirmed(state.faults, Cause.LEAK)}
    new = EvidencePeriod(now - seconds, now, Innovations(pull, precision), flows)
    forecasts = range(signatures.size)[signatures.forecasts]
    periods = tuple(
        period.without(forecasts) if 0 < now - period.end - FORECAST_SERVES <= seconds else period
        for period in with_period(evidence.periods, new)
    )
    evidence = replace(
        evidence,
        block=OpenBlock.empty(now, len(gain), len(size)),
        periods=periods,
        means=signatures.means,
        night_variance=lasting,
    )
    shares = np.where(np.isfinite(size), excess / size, np.nan)
    state = replace(state, evidence=evidence, variances=state.variances.with_zones(shares))
    return state, np.concatenate([np.where(np.isfinite(size), forecast_variance, 0.0), lasting])


def _long_windows(state: EstimatorState) -> list[int]:
    """Return the one whose turn it is, and the one that holds a suspicion."""
    turn = SHORT_WINDOWS + state.variances.count % (len(WINDOWS) + 1 - SHORT_WINDOWS)
    suspicion, periods = state.evidence.suspicion, state.evidence.periods
    span = min(periods[-1].end - periods[0].start, state.seconds_learned)
    due = {turn, suspicion.window if suspicion else turn} - {len(WINDOWS), *range(SHORT_WINDOWS)}
    return [window for window in sorted(due) if 0.6 * WINDOWS[window].seconds + 1.5 * DAY < span]


def _better_variances(
    state: EstimatorState, tests: BlockTests, is_suspicious: bool
) -> ScoreVariances:
    variances, periods, now = state.variances, state.evidence.periods, state.seconds
    for window in range(SHORT_WINDOWS):
        variances = variances.updated(tests.of(window), 1)
    turns = len(WINDOWS) + 1 - SHORT_WINDOWS
    if not is_suspicious and variances.count % turns == 0:
        variances = variances.updated(tests.of(SHORT_WINDOWS), turns)
    if not is_suspicious and variances.count % turns == turns - 1 and periods[0].start < now - DAY:
        # Each day is compared with the one before, which a slow leak hardly changes.
        profile = 2 * step_profile(periods, now - DAY) - step_profile(periods, now - 2 * DAY)
        daily = tests.along(WINDOWS[SHORT_WINDOWS + 1], tests.regression.along(profile))
        variances = variances.updated(daily, turns)
    return variances
