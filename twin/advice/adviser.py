"""Decides whether to move, which valves, and in what order."""

from dataclasses import replace

import numpy as np

from twin.advice.judging import Checked, limits_over
from twin.advice.levers import Settings, is_in_range
from twin.advice.planning import Planner
from twin.advice.reasons import explain, unmet
from twin.advice.search import Search
from twin.advice.steps import plain_steps, safe_steps
from twin.advice.terms import Advice, Step, Terms
from twin.advice.trials import Point
from twin.arrays import Floats
from twin.errors import SolveError
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site

__all__ = ["Advice", "advise", "withheld"]

_NO_HARM = 0.5  # at the full prices, so a fraction of a millimetre at the worst node
_FAR_BETTER = 1.0  # m
_URGENCY = 2.0  # times the work, when a limit is not kept
_OPTIMA_SETTLED = 3  # rounding can change which is best
_NO_SAVING_PAYS = 3.0  # m: the worth of a move when only limits matter


def withheld(present: Settings, before: Solution, floor: Floats, reason: str) -> Advice:
    return Advice("withheld", reason, present, present, before, before, floor, caveats=(reason,))


def advise(
    site: Site, solver: NodalSolver, before: Solution, present: Settings, terms: Terms
) -> Advice:
    try:
        return _Adviser(site, solver, before, present, terms).advise()
    except SolveError as error:
        floor = limits_over(site, terms.time, terms.life)[0]
        return withheld(present, before, floor, f"The search for settings failed: {error}.")


class _Adviser:
    def __init__(
        self, site: Site, solver: NodalSolver, before: Solution, present: Settings, terms: Terms
    ) -> None:
        self.site, self.terms = site, terms
        self._arguments = site, solver, before, present
        self.planner = planner = Planner(*self._arguments, terms)
        self.now, self.best_found, self.is_search_done = (
            planner.now,
            terms.best_known,
            terms.was_search_done,
        )
        self._lack = planner.judge.lack(self.now, self.now.short_margin).clip(0)
        self._felt = planner.judge.felt(self._lack)
        self._is_lacking = planner.judge.is_lacking(self._lack)
        self._is_astray = not all(is_in_range(v, present[v]) for v in planner.levers.valves)
        self._must_move = self._is_lacking or self._is_astray

    def advise(self) -> Advice:
        planner, terms = self.planner, self.terms
        if not planner.levers.valves:
            return self._hold("No valve is free to move.")
        target = self._standing()
        searches = terms.seeks_savings and (terms.is_review or not terms.was_search_done)
        if target is None and (searches or self._must_move):
            target = self._best()
        if target is None or not self._is_worthwhile(target):
            lacking = "No move would help." if self._is_lacking else ""
            return self._hold(lacking or "No move would gain enough to be worth making.")
        aim = explain(
            self.site, planner.judge, self.now, target if self._relieves(target) else None
        )
        if self._is_astray and not self._relieves(target):
            aim = "bring the valves within range"
        chosen = self._within_a_step(target)
        if chosen is not target:
            aim = f"are one step towards those that {aim}"
        is_relief = self._relieves(target) if chosen is target else self._is_lacking
        return self._move(chosen, f"These settings {aim}.", is_relief)

    def _standing(self) -> Checked | None:
        """Advice that is still good is given again, so that it does not shift under the hand."""
        planner = self.planner
        variables = planner.levers.variables(self.terms.standing)
        if np.array_equal(variables, planner.levers.present):
            return None
        checked = planner.judge.check(planner.trials.solve(variables))
        is_safe = planner.judge.lack(checked, checked.short_margin).max(initial=0.0) <= 0
        return checked if is_safe and self._is_worthwhile(checked) else None

    def _best(self) -> Checked | None:
        planner, terms, effort = self.planner, self.terms, self.terms.effort
        trials, levers = planner.trials, planner.levers
        seconds = effort.seconds * (_URGENCY if self._is_lacking and terms.doubts else 1.0)
        if not terms.seeks_savings:
            planner.worth = np.full(len(planner.worth), _NO_SAVING_PAYS)
        search, trials.seconds_left = planner.search(), seconds
        is_resumed, now = bool(terms.best_known), self.now.point
        if not terms.seeks_savings or (self._is_lacking and not terms.was_search_done):
            self.is_search_done = terms.was_search_done
            return self._nearest_relief(search, seconds)
        known = map(terms.best_known.get, levers.valves, levers.present)
        other = np.clip(list(known), levers.lowest, levers.highest) if is_resumed else levers.widest
        starts = [now] * (not is_resumed) + [trials.attempt(other, now) or now]
        optima = search.from_many(starts, effort.fresh_starts, effort.seed)
        self.is_search_done = not trials.is_spent
        self.best_found = dict(zip(levers.valves, optima[0].variables.tolist(), strict=True))
        gain = search.goal.objective(self.now.point) - search.goal.objective(optima[0])
        if not self._must_move and (gain < planner.worth.min() or not terms.is_review):
            return None
        # The nearest optimum needs the fewest moves. One further off must earn its own.
        best, optima = None, _distinct(optima)[: 1 if terms.doubts else _OPTIMA_SETTLED]
        if is_resumed and (self.is_search_done or self._must_move or gain < _FAR_BETTER):
            trials.seconds_left = seconds
            best = planner.settle(search.descend(trials.engaged(self.now.point)))
            if not self.is_search_done:  # a large network has time for one of the two
                return best
        for optimum in optima:
            if best is None or search.cost(optimum) + planner.worth.min() < planner.cost(best):
                trials.seconds_left = seconds
                best = min(filter(None, (best, planner.settle(optimum))), key=planner.cost)
        return best

    def _nearest_relief(self, search: Search, seconds: float) -> Checked:
        trials, now = self.planner.trials, self.now.point
        point = search.descend(trials.engaged(now))
        if search.goal.lack(point).max(initial=0.0) > search.tolerance and not trials.is_spent:
            starts = [point, trials.attempt(trials.levers.widest, point) or point]
            point = search.from_many(starts, self.terms.effort.fresh_starts, 0)[0]
        trials.seconds_left = seconds
        return self.planner.settle(point)

    def _relieves(self, checked: Checked) -> bool:
        lack = self.planner.judge.lack(checked, checked.short_margin).clip(0)
        return bool(np.any(self._lack - lack > self._felt))

    def _is_worthwhile(self, checked: Checked) -> bool:
        judge, now = self.planner.judge, self.now
        gain = judge.cost(now, now.short_margin) - judge.cost(checked, checked.short_margin)
        if self._is_astray or (gain > 0 and self._relieves(checked)):
            return True
        saving = judge.objective(now) - judge.objective(checked)
        return self.terms.seeks_savings and min(gain, saving) > self.planner.wear(checked) > 0

    def _within_a_step(self, target: Checked) -> Checked:
        """The first step may gain nothing itself. If it leaves anyone short, the best in reach."""
        wanted, stands = self.planner.levers.settings(target.point.variables), self._arguments[3]
        is_in_reach = all(abs(wanted[v] - at) <= v.max_step + 1e-9 for v, at in stands.items())
        if is_in_reach or not self.terms.keeps_max_step:
            return target
        allowed = self.planner.judge.lack(target, target.margin).clip(0) + self._felt
        self.planner = planner = Planner(*self._arguments, self.terms, within_a_step=True)
        self.now = planner.now
        straight = planner.judge.check(planner.trials.solve(planner.levers.variables(wanted)))
        if np.all(planner.judge.lack(straight, straight.margin) <= allowed):
            return straight
        planner.trials.seconds_left = self.terms.effort.seconds
        return min(straight, planner.settle(straight.point), key=planner.cost)

    def _move(self, chosen: Checked, reason: str, is_relief: bool) -> Advice:
        planner, now = self.planner, self.now
        judge, trials = planner.judge, planner.trials
        harm = judge.penalty(chosen, chosen.short_margin) - judge.penalty(now, now.short_margin)
        is_still = np.array_equal(chosen.point.variables, now.point.variables)
        if is_still or (harm > _NO_HARM and not (self._is_astray or is_relief)):
            return self._hold("No safe setting was found that does better.")
        steps = None
        for margin in (np.minimum(now.short_margin, chosen.short_margin), 0 * now.margin):
            floor = judge.goal(margin).floor
            steps = steps or safe_steps(trials, now.point, chosen.point, floor, judge.ceiling)
        if steps is None:
            if self.terms.doubts and not is_relief:
                return self._hold("Better settings exist, but no safe order of moves reaches them.")
            steps = plain_steps(trials, now.point, chosen.point)
            reason += " No order of moves keeps every limit on the way: make them together."
        return replace(self._advice(chosen, reason, steps), is_relief=is_relief)

    def _hold(self, reason: str) -> Advice:
        return self._advice(self.now, reason, ())

    def _advice(self, chosen: Checked, reason: str, steps: tuple[Step, ...]) -> Advice:
        levers, judge = self.planner.levers, self.planner.judge
        return Advice(
            verdict="move" if steps else "hold",
            reason=" ".join([reason, *unmet(self.site, judge, chosen)]),
            present=levers.stands,
            settings=levers.settings(chosen.point.variables),
            before=self.now.point.solution,
            after=chosen.point.solution,
            floor=judge.floor,
            margin=chosen.margin if steps else chosen.short_margin,
            steps=steps,
            is_lacking=self._is_lacking,
            tanks=tuple(chosen.lows),
            best_found=self.best_found,
            is_search_done=self.is_search_done,
        )


def _distinct(optima: list[Point]) -> list[Point]:
    kept: list[Point] = []
    for point in optima:
        pressure = np.nan_to_num(point.solution.pressure)
        if all(np.abs(pressure - np.nan_to_num(k.solution.pressure)).max() > 0.05 for k in kept):
            kept.append(point)
    return kept
