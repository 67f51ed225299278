"""Brings the known leaks up to date with a block's tests, and starts and ends them."""

from dataclasses import replace

import numpy as np

from twin.arrays import Floats
from twin.estimation.demand.zone_history import without_leak
from twin.estimation.detection import leak_tracking
from twin.estimation.detection.hypotheses import (
    FORECAST_SERVES,
    LEAST_LEAK,
    WINDOWS,
    Window,
    WindowTest,
    lasting_errors,
)
from twin.estimation.detection.innovations import Innovations, ramp_profile, step_profile
from twin.estimation.detection.regression import LeakRegression
from twin.estimation.detection.signatures import FaultSignatures
from twin.estimation.faults import Cause, Fault, confirmed, with_fault
from twin.estimation.state.estimator_state import EstimatorState
from twin.estimation.state.setup import EstimatorSetup
from twin.estimation.update.build_prior import modelled_use
from twin.network.units import DAY, HOUR

_SETTLING = 3 * HOUR  # in which a new leak's own misplacement is the likeliest cause of any alarm
# A sudden leak is placed by its onset, which later changes nearby would only blur. One that grows
# goes on giving evidence, until its onset leaves the series.
_PLACED_AFTER = {False: 3 * DAY, True: 12 * DAY}
_RELOCATED_EVERY = 12  # blocks, once it is a day old


class BlockTests:
    """The tests of one block, each worked out when first asked for."""

    def __init__(
        self,
        setup: EstimatorSetup,
        state: EstimatorState,
        signatures: FaultSignatures,
        zone_errors: Floats,
    ) -> None:
        self.signatures, self._variances, self._zone_errors = (
            signatures,
            state.variances,
            zone_errors,
        )
        self.false_alarms = setup.site.settings.detection.false_alarms_per_month
        self.leaks, self._wander = confirmed(state.faults, Cause.LEAK), state.demand_wander
        self.regression = LeakRegression(
            state.evidence.periods, self.leaks, signatures, zone_errors
        )
        self._tests: dict[int, WindowTest] = {}

    def of(self, number: int) -> WindowTest:
        if number not in self._tests:
            window = WINDOWS[number]
            self._tests[number] = self.along(
                window, self.regression.along(window.profile(self.regression))
            )
        return self._tests[number]

    def along(
        self, window: Window, innovations: Innovations, apart: Fault | None = None
    ) -> WindowTest:
        """`apart` is a known leak that is being tested afresh."""
        now = self.regression.periods[-1].end
        others = self.regression.leak_error
        if apart:
            others = others - self.signatures.leak_error(apart, now) * apart.size**2
        lasting = lasting_errors(self.signatures, window, others, self._zone_errors)
        return WindowTest(
            window, innovations, self.signatures, self._variances, lasting, self._wander
        )


def window_of(seconds: float, is_ramp: bool = False) -> Window:
    """Return a window of any length, with the variances of the nearest usual one."""
    nearest = min(WINDOWS, key=lambda window: abs(np.log(window.seconds / max(seconds, 1.0))))
    return Window(max(seconds, 1.0), nearest.row, is_ramp)


def placed(suspect: Fault, tests: BlockTests, test: WindowTest) -> tuple[Fault, Floats, float]:
    """Return a new leak with its onset and place, its flow by period, and how sure its place is."""
    periods, now = tests.regression.periods, tests.regression.periods[-1].end
    signature = test.leak_signatures[suspect.element]
    onset, is_ramp = leak_tracking.likeliest_onset(tests.regression, test, signature, DAY)
    profile = (ramp_profile if is_ramp else step_profile)(periods, onset)
    test = tests.along(window_of(now - onset, is_ramp), tests.regression.along(profile))
    leak, nearness = leak_tracking.located(
        replace(suspect, since=onset), test.leaks, test.variance, tests.signatures.network
    )
    flows = profile * leak.size
    growth = leak.size / (now - onset) * is_ramp
    return (
        replace(
            leak,
            volume=leak_tracking.volume_of(periods, flows),
            growth=growth,
            is_gradual=is_ramp or test.window.seconds >= DAY,
        ),
        flows,
        nearness,
    )


def with_new_leak(
    setup: EstimatorSetup, state: EstimatorState, tests: BlockTests, leak: Fault, flows: Floats
) -> EstimatorState:
    """Return the state with the leak in the model, and out of the innovations and the forecast."""
    periods = leak_tracking.net_of(state.evidence.periods, tests.signatures, None, leak, flows)
    balance, zone = state.balance, setup.zones.of_node.item(leak.element)
    hours = min(int(state.seconds // HOUR - leak.since // HOUR), len(balance.factors))
    if zone >= 0 and hours > 0:
        starts = np.asarray((balance.hour - np.arange(hours, 0, -1)) * HOUR, float)
        middles = [(period.start + period.end) / 2 for period in periods]
        lost = np.interp(starts + HOUR / 2, middles, flows) / modelled_use(setup, starts)[:, zone]
        balance = without_leak(balance, zone, lost, setup.calendar)
    if (
        state.seconds - leak.since > FORECAST_SERVES
    ):  # these were against a forecast that held the leak
        forecasts = range(tests.signatures.size)[tests.signatures.forecasts]
        periods = tuple(period.without(forecasts) for period in periods)
    evidence = replace(state.evidence, periods=periods)
    return replace(state, faults=with_fault(state.faults, leak), evidence=evidence, balance=balance)


def without_leak_since(
    state: EstimatorState, tests: BlockTests, leak: Fault, ended: float
) -> EstimatorState:
    periods, signatures = state.evidence.periods, tests.signatures
    flows = tests.regression.modelled(leak) * (1 - step_profile(periods, ended))
    periods = leak_tracking.net_of(periods, signatures, leak, leak, flows)
    evidence = replace(state.evidence, periods=leak_tracking.forgetting(periods, signatures, leak))
    volume = max(leak.volume - leak.size * (state.seconds - ended), 0.0)
    leak = replace(leak, volume=volume, growth=0.0).ending(state.seconds)
    return replace(state, faults=with_fault(state.faults, leak), evidence=evidence)


def follow_leaks(
    setup: EstimatorSetup, state: EstimatorState, tests: BlockTests, is_disturbed: bool
) -> EstimatorState:
    """`is_disturbed` says that something sudden is unexplained, which they must not follow."""
    regression, now = tests.regression, state.seconds
    last = regression.periods[-1]
    for number, old in enumerate(tests.leaks):
        leak = replace(old, volume=old.volume + old.size * (last.end - last.start))
        if np.isnan(tests.signatures.slopes.point.solution.head[old.element]):
            continue  # it has been isolated, so nothing can be learned of it and no water is lost
        if is_disturbed and now - max((old.raised, *old.steps)) > _SETTLING:
            state = replace(state, faults=with_fault(state.faults, leak))
            continue
        flows, deviation = regression.flows(old)
        flows = np.maximum(flows, 0.0)
        is_turn = now - old.since < DAY or (state.variances.count + number) % _RELOCATED_EVERY == 0
        if (
            is_turn
            and flows[-1] > 0
            and now - old.raised < _PLACED_AFTER[old.is_gradual]
            and regression.periods[0].start < old.raised  # else the network has changed since
            and not old.is_verified
        ):
            innovations = regression.in_place_of(old, flows / flows[-1])
            test = tests.along(window_of(now - old.since, old.is_gradual), innovations, old)
            leak, _ = leak_tracking.located(leak, test.leaks, test.variance, setup.site.network)
            if leak.element != old.element:
                flows *= leak.size / flows[-1]
        leak = leak_tracking.with_flows(leak, regression.periods, flows, deviation)
        is_gone = (
            leak.size < max(2 * deviation, flows.max() / 5)
            and leak.size + 2 * deviation < flows.max() / 2
        )
        if is_gone or leak.size < LEAST_LEAK / 2:
            state = without_leak_since(state, tests, replace(old, volume=leak.volume), now)
            continue
        periods = leak_tracking.net_of(state.evidence.periods, tests.signatures, old, leak, flows)
        evidence = replace(state.evidence, periods=periods)
        state = replace(state, faults=with_fault(state.faults, leak), evidence=evidence)
    return state
