"""Shares out one advice's work between the search, and settling what it finds."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from twin.advice.optimiser.evaluator import TrialPoint
from twin.advice.planning.evaluation import Evaluation
from twin.advice.planning.margin_iteration import MarginIteration
from twin.advice.request import AdviceRequest
from twin.site.valves.binding import Valve

_FAR_BETTER = 1.0  # m
_DISTINCT = 0.05  # m, at some node
_URGENCY = 2.0  # times the work, when a limit is not kept
_OPTIMA_SETTLED = 3  # for an exact state, since rounding can change which is best
_NO_SAVING_PAYS = 3.0  # m: the price of a move when only limits matter


class SearchResult(NamedTuple):
    target: Evaluation | None
    best: Mapping[Valve, float]  # as variables: where the next search starts
    is_done: bool  # within its time, as a large network's never is


def search_within_budget(
    iteration: MarginIteration, request: AdviceRequest, must_move: bool
) -> SearchResult:
    evaluator, valve_vars, now, effort = (
        iteration.evaluator,
        iteration.valve_vars,
        iteration.now.point,
        request.effort,
    )
    seconds = effort.seconds * (_URGENCY if must_move and request.is_live else 1.0)
    if not request.seeks_savings or (must_move and not request.was_search_done):
        return SearchResult(
            _nearest(iteration, request, seconds), request.best_known, request.was_search_done
        )
    search, is_resumed, evaluator.seconds_left = (
        iteration.search(),
        bool(request.best_known),
        seconds,
    )
    if effort.is_local:
        nearest = iteration.settle(search.descend(evaluator.engaged(now) if must_move else now))
        return SearchResult(nearest, request.best_known, request.was_search_done)
    known = map(request.best_known.get, valve_vars.valves, valve_vars.present)
    other = (
        np.clip(list(known), valve_vars.lowest, valve_vars.highest)
        if is_resumed
        else valve_vars.widest
    )
    starts = [now] * (not is_resumed) + [evaluator.attempt(other, now) or now]
    optima = search.from_many(starts, effort.fresh_starts, effort.seed)
    best = dict(zip(valve_vars.valves, optima[0].variables.tolist(), strict=True))
    gain = search.objective.value(now) - search.objective.value(optima[0])
    target, is_done = None, not evaluator.is_spent
    if not must_move and (gain < iteration.move_prices.min() or not request.is_review):
        return SearchResult(target, best, is_done)
    # The nearest optimum needs the fewest moves. One further off must earn its own.
    if is_resumed and (is_done or must_move or gain < _FAR_BETTER):
        evaluator.seconds_left = seconds
        target = iteration.settle(search.descend(evaluator.engaged(now)))
        if not is_done:  # there is time for only one of the two
            return SearchResult(target, best, is_done)
    for optimum in _distinct(optima)[: 1 if request.is_live else _OPTIMA_SETTLED]:
        if target is None or search.cost(optimum) + iteration.move_prices.min() < iteration.cost(
            target
        ):
            evaluator.seconds_left = seconds
            target = min(filter(None, (target, iteration.settle(optimum))), key=iteration.cost)
    return SearchResult(target, best, is_done)


def _nearest(iteration: MarginIteration, request: AdviceRequest, seconds: float) -> Evaluation:
    """It looks further afield only if the limits cannot be kept near the present settings."""
    if not request.seeks_savings:
        iteration.move_prices = np.full(len(iteration.move_prices), _NO_SAVING_PAYS)
    evaluator, search = iteration.evaluator, iteration.search()
    evaluator.seconds_left = seconds
    point = search.descend(evaluator.engaged(iteration.now.point))
    if (
        search.objective.violation(point).max(initial=0.0) > search.tolerance
        and not evaluator.is_spent
    ):
        starts = [point, evaluator.attempt(evaluator.valve_vars.widest, point) or point]
        point = search.from_many(starts, request.effort.fresh_starts, request.effort.seed)[0]
    evaluator.seconds_left = seconds
    return iteration.settle(point)


def _distinct(optima: list[TrialPoint]) -> list[TrialPoint]:
    kept: list[TrialPoint] = []
    for point in optima:
        gaps = (np.nan_to_num(point.solution.head - other.solution.head) for other in kept)
        if all(np.abs(gap).max() > _DISTINCT for gap in gaps):
            kept.append(point)
    return kept
