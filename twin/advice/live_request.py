"""What the live estimate, the settings and the operators' actions ask of advice."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from twin.advice.operation.data_quality import allowance, caveats_of, is_unexplained
from twin.advice.planning.evaluation import limits_over
from twin.advice.prediction.horizon import Horizon, leaving_off
from twin.advice.prediction.margin import EstimateError, Uncertainty
from twin.advice.prediction.predictor import Predictor
from twin.advice.prediction.tank_reserves import LowPoint
from twin.advice.request import AdviceRequest, SearchEffort
from twin.advice.result import Advice
from twin.advice.state import AdviceState
from twin.advice.valves.allowed_settings import VariableBounds
from twin.estimation.result import Assessment
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site
from twin.site.sensors.kinds import SensorKind
from twin.site.valves.binding import Valve

_LEAST_VALIDITY = timedelta(minutes=15)  # an operator needs time to act
_FIRST_EFFORT, _FIRST_STARTS, _LATER_STARTS = 2.0, 8, 1
_LEAST_WARNING = timedelta(hours=3)
_REJECTED_FOR = timedelta(hours=12)
_AS_STATED = 1.0  # % or m
_NOTICED = 0.05  # m
_WEAR_SHARE = 0.6  # of `move_cost`; the rest is an operator's time


def expiry(site: Site, time: datetime) -> datetime:
    """Return until when advice given at `time` may be approved."""
    return time + max(2 * site.period, _LEAST_VALIDITY)


def live_request(
    site: Site, solver: NodalSolver, assessment: Assessment, state: AdviceState
) -> AdviceRequest:
    """Return the request for advice that is safe until it expires."""
    time, settings, tracker = assessment.time, site.settings.advice, state.tracker
    validity, network = expiry(site, time) - time, site.network
    effort = SearchEffort(_FIRST_EFFORT * settings.search_seconds, _FIRST_STARTS)
    if state.best_found:
        effort = SearchEffort(settings.search_seconds, _LATER_STARTS, int(time.timestamp()) % 2**32)
    closed = state.work.closed_links(network, time)
    locked = [
        v for v in assessment.settings if v.id in state.operators.locked_out or v.link in closed
    ]
    is_standing = tracker.issued is not None and time < tracker.issued + validity
    forecast, adjust = state.trend.forecast(assessment, validity), leaving_off(state.pumps_left_off)
    return AdviceRequest(
        Horizon(site, solver, site.model_seconds(time), forecast, adjust),
        time=time,
        validity=validity,
        uncertainty=uncertainty_of(site, assessment, state),
        valve_bounds=VariableBounds(is_live=True, left_alone=locked, positions=tracker.positions),
        effort=effort,
        move_prices=tracker.move_prices(site, time, validity),
        least_gain=settings.min_gain_m,
        protected=assessment.misfit_nodes,
        exempt=tuple(state.work.nodes_without_supply(network, time)),
        keeps_max_step=True,
        is_review=state.last_search is None or not time - validity < state.last_search <= time,
        was_search_done=state.is_search_done,
        best_known=state.best_found,
        known_lows=_known_lows(state, time, validity),
        standing=tracker.standing if is_standing else {},
    )


def uncertainty_of(site: Site, assessment: Assessment, state: AdviceState) -> Uncertainty:
    time = assessment.time
    floor = limits_over(site, time, expiry(site, time) - time)[0]
    fitted = assessment.estimate.fitted
    instruments, sensors = fitted.prior.instruments, site.sensors.values()
    return Uncertainty(
        EstimateError(assessment.estimate),
        assessment.demand_drift,
        site.settings.advice.confidence,
        state.tracker.positions,
        allowance(assessment, floor, state.low_gauges),
        instruments.element[instruments.is_head & fitted.weights.is_used],
        {s.element: s.noise(0.0) for s in sensors if s.kind is SensorKind.OPENING},
    )


def predictor_for(
    site: Site,
    solver: NodalSolver,
    assessment: Assessment,
    state: AdviceState,
    span: timedelta,
    uncertainty: Uncertainty | None = None,
    is_for_a_plan: bool = False,
) -> Predictor:
    uncertainty = uncertainty or uncertainty_of(site, assessment, state)
    return Predictor(
        site, solver, assessment, span, uncertainty, state.work, state.pumps_left_off, is_for_a_plan
    )


def with_positions(site: Site, assessment: Assessment, state: AdviceState | None) -> AdviceState:
    """Return the state, in which each valve's position is at least as known as by one reading."""
    state = state or AdviceState()
    if state.tracker.positions:
        return state
    return replace(
        state, tracker=state.tracker.updated(site, assessment.settings, assessment.time, {})
    )


@dataclass(frozen=True)
class ValveAvoidance:
    """The valves that did not respond, whose move was rejected, or that lie outside a grant."""

    valves: tuple[Valve, ...]
    is_automatic: bool

    def advice(self, request: AdviceRequest, adviser: Callable[[AdviceRequest], Advice]) -> Advice:
        """Return advice that leaves them alone, unless only they can restore a limit."""
        bounds = request.valve_bounds
        without = replace(bounds, left_alone=[*bounds.left_alone, *self.valves])
        first = adviser(replace(request, valve_bounds=without))
        if not self.valves or first.is_mended or (self.is_automatic and first.steps):
            return first
        second = adviser(replace(request, seeks_savings=False))
        return second if second.steps and second.violation < first.violation - _NOTICED else first


class LiveCycle:
    """What one cycle's advice starts from, and how long it must hold."""

    def __init__(
        self, site: Site, solver: NodalSolver, assessment: Assessment, state: AdviceState
    ) -> None:
        self.site, self.solver, self.assessment, self.state = site, solver, assessment, state
        self.time, self.present, operators = assessment.time, assessment.settings, state.operators
        validity = expiry(site, self.time) - self.time
        self.floor = limits_over(site, self.time, validity)[0]
        self.caveats = tuple(caveats_of(site, assessment, self.floor, state.needed_pumps))
        self.is_supervised = bool(operators.automatic or operators.timetable)
        self.follows_a_plan = self.is_supervised and not operators.automatic
        self.hold = timedelta(hours=site.settings.advice.hold_hours)
        self.holds = self.hold > validity and not (self.is_supervised or site.limits.fire)
        self.warning_span = max(self.hold, _LEAST_WARNING)
        # Without an estimate, the town is safest with the settings that it had before the twin.
        self.is_withheld = self._knows_too_little() and all(
            at > valve.setting - _AS_STATED for valve, at in self.present.items()
        )

    def _knows_too_little(self) -> bool:
        """Unexplained readings widen every margin. That alone is no sign that anyone is short."""
        assessment = self.assessment
        if not assessment.estimate.fits or not is_unexplained(self.site, assessment):
            return not assessment.estimate.fits
        doubt = allowance(assessment, self.floor, self.state.low_gauges)
        return bool(
            np.all(np.nan_to_num(assessment.estimate.solution.pressure) - doubt >= self.floor)
        )

    @cached_property
    def request(self) -> AdviceRequest:
        """For the next minutes."""
        request = live_request(self.site, self.solver, self.assessment, self.state)
        bounds = replace(request.valve_bounds, may_throttle=not self.caveats)
        if granted := self.state.operators.automatic:
            ranges = {valve: granted[valve.id] for valve in self.present if valve.id in granted}
            bounds = replace(bounds, ranges=ranges)
            # Nobody is asked for an approval, so a move costs only the valve's wear.
            prices = {valve: _WEAR_SHARE * price for valve, price in request.move_prices.items()}
            request = replace(request, least_gain=0.0, move_prices=prices)
        return replace(
            request,
            valve_bounds=bounds,
            seeks_savings=not (self.caveats or self.site.limits.fire or self.follows_a_plan),
            known_lows=() if self.caveats else request.known_lows,
        )

    @cached_property
    def avoidance(self) -> ValveAvoidance:
        operators = self.state.operators
        rejected = {
            name for name, at in operators.rejected.items() if self.time < at + _REJECTED_FOR
        }
        avoided = [
            valve
            for valve in self.present
            if valve in self.state.tracker.stuck
            or valve.id in rejected
            or (operators.automatic and valve.id not in operators.automatic)
        ]
        return ValveAvoidance(tuple(avoided), bool(operators.automatic))


def _known_lows(state: AdviceState, time: datetime, validity: timedelta) -> tuple[LowPoint, ...]:
    """The tanks need no new look for a while, if no valve moves."""
    seen, lows = state.lows or (time, ())
    is_recent = seen <= time < seen + validity and not state.tracker.has_moved_since(seen)
    return lows if is_recent else ()
