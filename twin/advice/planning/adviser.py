"""Decides whether to move, which valves, and in what order."""

import math
from dataclasses import replace

import numpy as np

from twin.advice.planning.evaluation import Evaluation, limits_over
from twin.advice.planning.explanation import explain, unmet
from twin.advice.planning.margin_iteration import MarginIteration
from twin.advice.planning.search_budget import SearchResult, search_within_budget
from twin.advice.planning.sequencing import plain_steps, safe_steps
from twin.advice.prediction.outlook import outlook_from
from twin.advice.request import AdviceRequest
from twin.advice.result import Advice, ValveMove
from twin.advice.valves.variables import Settings
from twin.arrays import Floats
from twin.errors import SolveError
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site

__all__ = ["Advice", "advise", "withheld"]

_STEP_TOLERANCE = 0.02  # m
_POSITION_NOISE = 1.0  # % open or m: how far a valve's estimated position may wander
_LASTING_SHARE = 0.25  # of a saving, that must be left once the tanks have been refilled
_NO_HARM = 0.5  # at the full prices, so a fraction of a millimetre at the worst node


def withheld(present: Settings, before: Solution, floor: Floats, reason: str) -> Advice:
    return Advice("withheld", reason, present, present, before, before, floor, caveats=(reason,))


def advise(
    site: Site, solver: NodalSolver, before: Solution, present: Settings, request: AdviceRequest
) -> Advice:
    try:
        return _Adviser(site, solver, before, present, request).advise()
    except SolveError as error:
        floor = limits_over(site, request.time, request.validity)[0]
        return withheld(present, before, floor, f"The search for settings failed: {error}.")


class _Adviser:
    def __init__(
        self,
        site: Site,
        solver: NodalSolver,
        before: Solution,
        present: Settings,
        request: AdviceRequest,
    ) -> None:
        self.site, self.request = site, request
        self._arguments = site, solver, before, present
        self.iteration = iteration = MarginIteration(*self._arguments, request)
        self.now, self._found = (
            iteration.now,
            SearchResult(None, request.best_known, request.was_search_done),
        )
        self._violation = iteration.checker.violation(self.now, self.now.short_margin).clip(0)
        self._significant = iteration.checker.significant(self._violation)
        self._is_violated = iteration.checker.is_violated(self._violation)
        free = iteration.valve_vars.valves
        self._out_of_range = [
            v for v in free if not request.valve_bounds.is_in_range(v, present[v])
        ]
        self._is_out_of_range = bool(self._out_of_range)
        self._must_move = self._is_violated or self._is_out_of_range

    def advise(self) -> Advice:
        iteration, request = self.iteration, self.request
        if not iteration.valve_vars.valves:
            return self._hold("No valve is free to move.")
        target = self._standing()
        if target is not None and not self._is_worthwhile(target):
            if self._is_standing_step(target):
                aim = explain(self.site, iteration.checker, self.now, None)
                reason = f"These settings are one step towards those that {aim}."
                return self._move(target, reason, is_relief=False)
            target = None
        searches = request.seeks_savings and (request.is_review or not request.was_search_done)
        if target is None and (searches or self._must_move):
            self._found = search_within_budget(iteration, request, self._must_move)
            target = self._found.target
        if target is None or not self._is_worthwhile(target):
            violated = "No move would help." if self._is_violated else ""
            return self._hold(violated or "No move would gain enough to be worth making.")
        aim = explain(
            self.site, iteration.checker, self.now, target if self._relieves(target) else None
        )
        if self._is_out_of_range and not self._relieves(target):
            aim = "bring the valves within range"
        if self._is_out_of_range and request.is_live and self._harm(target) > _NO_HARM:
            # Someone has set those valves beyond their range, and the town needs them there.
            valve_bounds = replace(
                request.valve_bounds,
                left_alone=[*request.valve_bounds.left_alone, *self._out_of_range],
            )
            return _Adviser(*self._arguments, replace(request, valve_bounds=valve_bounds)).advise()
        chosen = self._within_a_step(target)
        if chosen is not target:
            aim = f"are one step towards those that {aim}"
        is_relief = self._relieves(target) if chosen is target else self._is_violated
        return self._move(chosen, f"These settings {aim}.", is_relief)

    def _standing(self) -> Evaluation | None:
        """Advice that is still good is given again, so that it does not shift under the hand."""
        iteration = self.iteration
        variables = iteration.valve_vars.variables(self.request.standing)
        if np.array_equal(variables, iteration.valve_vars.present):
            return None
        checked = iteration.checker.check(iteration.evaluator.solve(variables))
        is_safe = iteration.checker.violation(checked, checked.short_margin).max(initial=0.0) <= 0
        return checked if is_safe else None

    def _is_standing_step(self, checked: Evaluation) -> bool:
        """A step that stops at a valve's limit may gain nothing itself, and must still stand."""
        request, in_place = self.request, self._arguments[3]
        if self._must_move or not request.seeks_savings or self._harm(checked) > _NO_HARM:
            return False
        beyond = {v: v.beyond_reach(in_place[v], to) for v, to in request.standing.items()}
        keeps_max_step = all(by <= 0 or math.isinf(v.max_step) for v, by in beyond.items())
        return keeps_max_step and abs(max(beyond.values())) <= _POSITION_NOISE

    def _relieves(self, checked: Evaluation) -> bool:
        relief = self.iteration.checker.real_relief(self.now, checked)
        return bool(np.any(relief > self._significant))

    def _harm(self, checked: Evaluation) -> float:
        checker, now = self.iteration.checker, self.now
        return checker.penalty(checked, checked.short_margin) - checker.penalty(
            now, now.short_margin
        )

    def _is_worthwhile(self, checked: Evaluation) -> bool:
        checker, now = self.iteration.checker, self.now
        gain = checker.cost(now, now.short_margin) - checker.cost(checked, checked.short_margin)
        if self._is_out_of_range or (gain > 0 and self._relieves(checked)):
            return True
        saving = checker.value(now) - checker.value(checked)
        price = self.iteration.move_penalty(checked)
        is_enough = min(gain, saving) > max(
            price, self.request.least_gain * self._approvals(checked)
        )
        is_a_move = not np.array_equal(checked.point.variables, now.point.variables)
        is_wanted = self.request.seeks_savings and is_a_move and is_enough
        return is_wanted and checker.lasting_saving(now, checked) > saving * _LASTING_SHARE

    def _approvals(self, checked: Evaluation) -> int:
        """Return how many pieces of advice it takes to get there, each with an approval."""
        valve_vars = self.iteration.valve_vars
        if not self.request.keeps_max_step:
            return 1
        wanted = valve_vars.settings(checked.point.variables)
        return max(
            valve.steps_between(at, wanted[valve]) for valve, at in valve_vars.in_place.items()
        )

    def _within_a_step(self, target: Evaluation) -> Evaluation:
        """The first step may gain nothing itself. If it leaves anyone short, the best in reach."""
        wanted, in_place = (
            self.iteration.valve_vars.settings(target.point.variables),
            self._arguments[3],
        )
        is_in_reach = all(v.is_within_reach(at, wanted[v]) for v, at in in_place.items())
        if is_in_reach or not self.request.keeps_max_step:
            return target
        allowed = self.iteration.checker.violation(target, target.margin).clip(0) + _STEP_TOLERANCE
        self.iteration = iteration = MarginIteration(
            *self._arguments, self.request, within_a_step=True
        )
        self.now = iteration.now
        straight = iteration.checker.check(
            iteration.evaluator.solve(iteration.valve_vars.variables(wanted))
        )
        if np.all(iteration.checker.violation(straight, straight.margin) <= allowed):
            return straight
        iteration.evaluator.seconds_left = self.request.effort.seconds
        return min(straight, iteration.settle(straight.point), key=iteration.cost)

    def _move(self, chosen: Evaluation, reason: str, is_relief: bool) -> Advice:
        iteration, now = self.iteration, self.now
        checker, evaluator = iteration.checker, iteration.evaluator
        is_still = np.array_equal(chosen.point.variables, now.point.variables)
        if is_still or (self._harm(chosen) > _NO_HARM and not (self._is_out_of_range or is_relief)):
            return self._hold("No safe setting was found that does better.")
        steps = None
        for margin in (np.minimum(now.short_margin, chosen.short_margin), 0 * now.margin):
            floor = checker.objective(margin).floor
            steps = steps or safe_steps(evaluator, now.point, chosen.point, floor, checker.ceiling)
        if steps is None:
            if self.request.is_live and not is_relief:
                return self._hold("Better settings exist, but no safe order of moves reaches them.")
            steps = plain_steps(evaluator, now.point, chosen.point)
            reason += " No order of moves keeps every limit on the way: make them together."
        return replace(self._advice(chosen, reason, steps), is_relief=is_relief)

    def _hold(self, reason: str) -> Advice:
        return self._advice(self.now, reason, ())

    def _advice(self, chosen: Evaluation, reason: str, steps: tuple[ValveMove, ...]) -> Advice:
        valve_vars, checker = self.iteration.valve_vars, self.iteration.checker
        span = self.request.span
        return Advice(
            verdict="move" if steps else "hold",
            reason=" ".join([reason, *unmet(self.site, checker, chosen)]),
            present=valve_vars.in_place,
            settings=valve_vars.settings(chosen.point.variables),
            before=self.now.point.solution,
            after=chosen.point.solution,
            floor=checker.floor,
            margin=chosen.margin if steps else chosen.short_margin,
            steps=steps,
            is_violated=self._is_violated,
            violation=checker.worst_violation(chosen),
            advised_outlook=outlook_from([(span, chosen.scan)]) if span and chosen.scan else None,
            tanks=tuple(chosen.lows),
            best_found=self._found.best,
            is_search_done=self._found.is_done,
        )
