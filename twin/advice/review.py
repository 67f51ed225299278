"""The review of the hours ahead: are the settings in place safe, and which would hold better?

The first question is answered at once. On a large network the second is worked out in the
background, over a few cycles.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial

from twin.advice.live_request import LiveCycle, ValveAvoidance, predictor_for
from twin.advice.operation.move_tracking import move_price
from twin.advice.planning.holding import at_present, attainable, best_for_span
from twin.advice.planning.resumable import CountWork, ResumableWork
from twin.advice.prediction.demand_envelope import is_large
from twin.advice.prediction.outlook import Outlook, outlook_from, outlook_of
from twin.advice.prediction.span import HoldSpan
from twin.advice.request import AdviceRequest
from twin.advice.result import Advice
from twin.advice.state import HoldingAdvice, LastSearch, PendingAdvice, Review
from twin.advice.valves.timetable import Period
from twin.advice.valves.variables import Settings
from twin.arrays import Floats
from twin.errors import SolveError
from twin.site.solving import solver_for

_DAY = timedelta(hours=24)
_REVIEW_EVERY, _SEARCH_EVERY = timedelta(minutes=30), timedelta(hours=1)  # by the clock
_SEARCH_AT_LEAST_EVERY = timedelta(hours=6)
_RELIEF_STANDS = timedelta(minutes=5)
_GAIN_LASTS = timedelta(hours=4)  # at most, as far as the price of a move goes
_FEW_MOVES = 3
_SOLVES_A_CYCLE, _FOR_EVERY = 500, timedelta(minutes=5)  # a longer cycle gets more


def reviewed(cycle: LiveCycle, soon: Advice) -> Review:
    """Return the last review, taken further or done anew. `soon` is for the next minutes."""
    review = cycle.state.review
    if review is None or _is_due(cycle, review, soon):
        review = _begun(cycle)
    if not (pending := review.pending):
        return review
    if found := pending.work.result_within(pending.solves):
        return replace(review, holding=found, pending=None)
    solves = pending.solves + round(_SOLVES_A_CYCLE * max(cycle.site.period / _FOR_EVERY, 1))
    pending.work.allow(solves)
    return replace(review, pending=pending._replace(solves=solves))


def _is_due(cycle: LiveCycle, last: Review, soon: Advice) -> bool:
    if _is_new_turn(last.time, cycle.time, _REVIEW_EVERY) or last.basis != _basis(cycle):
        return True
    if cycle.is_supervised:
        return False
    # A limit that fails now was not foreseen. If advice answers it, that gets time to be followed.
    is_answered = last.holding.advice is not None and last.holding.advice.is_relief
    is_unforeseen = cycle.holds and bool(soon.steps) and not last.pending
    is_unforeseen &= not is_answered or cycle.time >= last.time + _RELIEF_STANDS
    has_moved = cycle.state.tracker.has_moved_since(last.time)
    return is_unforeseen or has_moved or _is_doubted(cycle, last.holding)


def _is_doubted(cycle: LiveCycle, holding: HoldingAdvice) -> bool:
    """Whether it would take pressure from nodes where the model has since ceased to fit."""
    is_saving = holding.advice and holding.advice.steps and not holding.advice.is_relief
    return bool(is_saving) and not holding.misfit_nodes.issuperset(cycle.assessment.misfit_nodes)


def _begun(cycle: LiveCycle) -> Review:
    """Return the outlook for a day or more and, unless a grant is in force, look for advice."""
    span, operators = _span(cycle, max(cycle.hold, _DAY)), cycle.state.operators
    if cycle.is_supervised:
        ranges = cycle.request.valve_bounds.ranges
        widest = Period(cycle.time, {valve: own[1] for valve, own in ranges.items()})
        outlook = outlook_of(span.predictor, operators.timetable or [widest])
        return Review(cycle.time, _basis(cycle), outlook)
    review = Review(cycle.time, _basis(cycle), outlook_from([(span, span.scan(cycle.present))]))
    if cycle.is_withheld or not cycle.present:
        return review
    last = cycle.state.review
    if last and _is_still_valid(cycle, last):
        review = replace(review, holding=last.holding, pending=last.pending, search=last.search)
        if last.pending and not last.pending.work.has_failed_within(last.pending.solves):
            return review
    spares = span.spare(span.scan(cycle.present))[cycle.site.has_customers]
    spare = float(spares.sum() / max(len(spares), 1))
    is_search_due = _is_search_due(cycle, spare)
    search = LastSearch(cycle.time, spare) if is_search_due or not last else last.search
    question = _question(cycle, span, review.outlook, _request(cycle, is_search_due))
    if is_large(cycle.site) and (question.hold or question.warning):
        pending = PendingAdvice(ResumableWork(question.answer_with_own_solver))
        return replace(review, search=search, pending=pending)
    return replace(review, search=search, holding=question.answer(lambda _: None))


def _is_still_valid(cycle: LiveCycle, last: Review) -> bool:
    """Whether its advice may stand, and its search go on, until there is a new answer."""
    is_overtaken = cycle.holds and cycle.state.tracker.has_moved_since(last.time)
    is_recent = last.time <= cycle.time <= last.time + max(_SEARCH_EVERY, cycle.site.period)
    is_same = last.basis == _basis(cycle) and not _is_doubted(cycle, last.holding)
    return is_recent and is_same and not is_overtaken


@dataclass(frozen=True, eq=False)
class _ReviewQuestion:
    """It outlives its cycle, and so keeps none of the estimate's large arrays."""

    time: datetime
    present: Settings
    floor: Floats
    request: AdviceRequest
    avoidance: ValveAvoidance
    hold: HoldSpan | None  # through which advice must hold
    warning: HoldSpan | None  # in which a shortfall must be prevented; it may be the same

    def answer_with_own_solver(self, count: CountWork) -> HoldingAdvice:
        """Return the answer without the cycles' solver, so that they can run meanwhile."""
        horizon = replace(self.request.horizon, solver=solver_for(self.request.horizon.site))
        for span in filter(None, (self.hold, self.warning)):
            span.predictor.solver = horizon.solver
            horizon.solver.start_from(span.start)
        return replace(self, request=replace(self.request, horizon=horizon)).answer(count)

    def answer(self, count: CountWork) -> HoldingAdvice:
        advice = relief = self._advice(self.hold, self.request, count) if self.hold else None
        if self.warning is not self.hold:
            request = replace(self.request, seeks_savings=False, standing={})
            relief = self._advice(self.warning, request, count) if self.warning else None
        prevention = (
            {move.valve: move.end for move in relief.steps} if relief and relief.is_relief else {}
        )
        safe = relief.settings if relief and prevention else {}
        misfit_nodes = frozenset(self.request.protected)
        return HoldingAdvice(self.time, advice, prevention, safe, misfit_nodes)

    def _advice(self, span: HoldSpan, request: AdviceRequest, count: CountWork) -> Advice | None:
        predictor = span.predictor
        predictor.on_work = count
        span = attainable(span, self.present, request)
        adviser = partial(best_for_span, span, self.present)
        advice = self.avoidance.advice(request, adviser)
        if advice.is_relief and request.seeks_savings and len(advice.steps) > _FEW_MOVES:
            plain = self.avoidance.advice(replace(request, seeks_savings=False), adviser)
            if _is_enough(plain, advice, request.least_gain):
                advice = replace(plain, best_found=advice.best_found)
        try:
            return at_present(
                predictor.site, predictor.solver, predictor.now, self.present,
                predictor.uncertainty.positions, advice, self.floor, count,
            )  # fmt: skip
        except SolveError:
            return None


def _is_enough(plain: Advice, with_savings: Advice, least_gain: float) -> bool:
    """Whether the moves that only restore the limits do about as well as many more."""
    own, other = plain.advised_outlook, with_savings.advised_outlook
    if not (own and other and plain.steps) or plain.violation > with_savings.violation:
        return False
    return float(own.mean_pressure.mean() - other.mean_pressure.mean()) < least_gain


def _question(
    cycle: LiveCycle, day: HoldSpan, outlook: Outlook, request: AdviceRequest
) -> _ReviewQuestion:
    hold = warning = None
    if cycle.holds:
        hold = day if cycle.hold >= _DAY else _span(cycle, cycle.hold)
    if hold and cycle.hold >= cycle.warning_span:
        warning = hold
    elif outlook.shortfall_between(cycle.time, cycle.time + cycle.warning_span):
        warning = _span(cycle, cycle.warning_span)
    forecast = day.predictor.envelope.likely  # the estimator's own refers to all it has learned
    request = replace(request, horizon=replace(request.horizon, forecast=forecast))
    return _ReviewQuestion(
        cycle.time, cycle.present, cycle.floor, request, cycle.avoidance, hold, warning
    )


def _is_search_due(cycle: LiveCycle, spare: float) -> bool:
    """Savings are looked for on the hour if there may be new ones, and otherwise now and then.

    `spare` is the customers' mean pressure above what they need, at their worst moment, in m.
    """
    last, time = cycle.state.review, cycle.time
    if last is None or last.search is None or last.basis != _basis(cycle):
        return True
    is_promising = spare > last.search.spare + cycle.site.settings.advice.min_gain_m / 2
    is_open = bool(cycle.state.tracker.standing) or not cycle.state.is_search_done
    every = _SEARCH_EVERY if is_promising or is_open else _SEARCH_AT_LEAST_EVERY
    return _is_new_turn(last.search.time, time, min(every, max(cycle.hold, _REVIEW_EVERY)))


def _request(cycle: LiveCycle, is_search_due: bool) -> AdviceRequest:
    """Advice that has not been followed stands until the next search, if it is still good."""
    last = cycle.state.review.holding.advice if cycle.state.review else None
    is_under_way = last is not None and bool(last.steps) and not last.is_relief
    price = move_price(cycle.site, min(cycle.warning_span, _GAIN_LASTS))
    return replace(
        cycle.request,
        move_prices=dict.fromkeys(cycle.present, price),
        is_review=is_search_due or is_under_way,
        seeks_savings=cycle.request.seeks_savings and (is_search_due or is_under_way),
        standing={} if is_search_due else cycle.state.tracker.standing,
    )


def _span(cycle: LiveCycle, length: timedelta) -> HoldSpan:
    arguments = cycle.site, cycle.solver, cycle.assessment, cycle.state
    return HoldSpan.whole(
        predictor_for(*arguments, length, cycle.request.uncertainty, cycle.follows_a_plan)
    )


def _is_new_turn(last: datetime, time: datetime, every: timedelta) -> bool:
    seconds = every.total_seconds()
    return time < last or time.timestamp() // seconds != last.timestamp() // seconds


def _basis(cycle: LiveCycle) -> tuple[object, ...]:
    """Return what a review rests on, besides the estimate and the valves' settings."""
    state, operators = cycle.state, cycle.state.operators
    choices = operators.locked_out, operators.rejected, operators.automatic, operators.timetable
    faults = bool(cycle.caveats), set(state.tracker.stuck)
    return cycle.site, state.work, state.pumps_left_off, choices, faults, cycle.is_withheld
