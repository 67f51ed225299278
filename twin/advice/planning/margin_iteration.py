"""From a promising point to settings that hold with their own margin, and keep the tanks up."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twin.advice.optimiser.evaluator import Evaluator, TrialPoint
from twin.advice.optimiser.objective import LevelCuts, Objective
from twin.advice.optimiser.rounding import (
    moving_only,
    on_notches,
    with_few_moves,
    without_trifling_moves,
)
from twin.advice.optimiser.trust_region import TrustRegionSearch
from twin.advice.planning.evaluation import ConstraintChecker, Evaluation, flow_bands
from twin.advice.planning.span_evaluation import SpanChecker
from twin.advice.prediction.tank_reserves import level_cuts
from twin.advice.request import AdviceRequest
from twin.advice.valves.variables import Settings, ValveVariables
from twin.arrays import Floats
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site

_ROUNDS = 6
_ROUNDS_OVER_BUDGET = 3
_LEAST_MOVE_PRICE = 0.002  # m of mean pressure, for a move
_WATCHED = -2.5  # a tank's violation, from which the search takes it into account
_USUAL_FRICTION = 10.0  # m
_GROSS_EXCESS = 1.0  # m of margin, which is worth another round even over budget
_HALVINGS = 4


@dataclass(frozen=True)
class _Accuracy:
    precision: float  # m
    headroom: float  # m above what is required, so that the next ripple asks for no move
    tank_headroom: float


_EXACT, _LIVE = _Accuracy(1e-4, 0.001, 0.02), _Accuracy(0.002, 0.15, 0.5)
_HOLDING = _Accuracy(0.005, 0.04, 0.5)  # such settings have a tolerance of their own


class MarginIteration:
    def __init__(
        self,
        site: Site,
        solver: NodalSolver,
        before: Solution,
        present: Settings,
        request: AdviceRequest,
        within_a_step: bool = False,
    ) -> None:
        self.valve_vars = ValveVariables(
            before.details.conditions, present, request.valve_bounds, within_a_step
        )
        self.evaluator = Evaluator(solver, self.valve_vars, flow_bands(site, request)[0])
        now = TrialPoint(self.valve_vars.present, before)
        solver.start_from(before)
        self.checker = (
            SpanChecker(site, self.evaluator, request, now, request.span)
            if request.span
            else ConstraintChecker(site, self.evaluator, request, now)
        )
        self._span = request.span
        if request.span:
            self.evaluator.count_work = request.span.predictor.count_work
        self.now = self.checker.check(now, in_full=not request.known_lows)
        self.now = replace(self.now, lows=self.now.lows or list(request.known_lows))
        self._is_recalled = bool(request.known_lows)
        self.move_prices = np.array(
            [request.move_prices.get(v, _LEAST_MOVE_PRICE) for v in self.valve_vars.valves]
        )
        self._accuracy = _HOLDING if request.span else _LIVE if request.is_live else _EXACT

    @cached_property
    def _cuts(self) -> LevelCuts | None:
        """At first those of the present settings."""
        if all(low.violation <= _WATCHED for low in self.checker.binding(self.now.lows)):
            return None
        return self._cuts_at(
            self.checker.completed(replace(self.now, lows=[])) if self._is_recalled else self.now
        )

    @cached_property
    def _first_margin(self) -> Floats:
        """The present one, less what opening will take: it follows the head that is lost."""
        margin, pressure = self.now.margin, np.nan_to_num(self.now.point.solution.pressure)
        growth = margin.clip(0.0) / (
            np.nan_to_num(self.checker.most_pressure - pressure) + _USUAL_FRICTION
        )
        most = np.inf if self._span else margin  # at a peak, night settings are short by very much
        violation = (self.checker.floor + margin - pressure).clip(0.0, most)
        return np.asarray(margin - growth / (1 + growth) * violation)

    def search(self, margin: Floats | None = None) -> TrustRegionSearch:
        margin = self._first_margin if margin is None else margin
        return TrustRegionSearch(self.evaluator, self._aim(margin), self._accuracy.precision)

    def _aim(self, margin: Floats) -> Objective:
        return self.checker.objective(margin + self._accuracy.headroom, aims=True, cuts=self._cuts)

    def move_penalty(self, checked: Evaluation) -> float:
        return float(self.move_prices @ (checked.point.variables != self.valve_vars.present))

    def cost(self, checked: Evaluation) -> float:
        return self.checker.cost(checked, checked.margin) + self.move_penalty(checked)

    def settle(self, point: TrialPoint) -> Evaluation:
        """The margin and the tanks depend on the settings, so each round aims by the last one's."""
        margin, rounds_over = self._first_margin, 0
        best: list[Evaluation] = []  # one at most, since each holds a day's states
        latest, thins = self.now, True
        for number in range(1, _ROUNDS + 1):
            search = self.search(margin)
            if thins:
                point = with_few_moves(search, point, self.move_prices)
            if self._accuracy is not _EXACT:
                point = without_trifling_moves(search, point)
            earlier, latest = latest, self.checker.check(on_notches(search, point), in_full=False)
            rounds_over += self.evaluator.is_spent
            is_last = number == _ROUNDS or rounds_over == _ROUNDS_OVER_BUDGET
            is_missed = self._missed(search, point, latest)
            is_excessive = not is_missed and self._excess(margin, latest)
            is_done = not (is_missed or is_excessive)
            is_tank_news = False
            if is_done or is_last or self._cuts:
                latest = self.checker.completed(latest)
                best = [min([*best, latest], key=self.cost)]
                is_done = is_done and not self._missed(search, point, latest)
                is_tank_news = not is_last and self._follow_tanks(latest)
            if is_last or (is_done and not is_tank_news):
                break
            margin = self._next_margin(margin, earlier, latest)
            aimed = self.search(margin)
            point = aimed.descend(point, moving_only(aimed, point))
            thins = (
                is_tank_news
                or (is_excessive and self._span is not None)  # wide open valves have no slope
                or aimed.objective.violation(point).max(initial=0.0) > self._accuracy.headroom / 2
            )
            point = aimed.descend(self.evaluator.engaged(point)) if thins else point
        return best[0]

    def _missed(
        self, search: TrustRegionSearch, unrounded: TrialPoint, checked: Evaluation
    ) -> bool:
        """Whether a limit is violated by more than the search expected."""
        actual = self.checker.objective(checked.margin).violation(checked.point)
        expected = search.objective.violation(unrounded)[: len(actual)].clip(0)
        return bool(np.any(actual > expected))

    def _excess(self, aimed: Floats, checked: Evaluation) -> bool:
        """Whether the nodes that hold the search back were given too much margin."""
        spare = checked.point.solution.pressure - self.checker.floor - aimed
        is_binding = spare < 2 * self._accuracy.headroom
        most = _GROSS_EXCESS if self.evaluator.is_spent else 2 * self._accuracy.headroom
        return bool(np.any((aimed - checked.margin)[is_binding] > most))

    def _next_margin(self, aimed: Floats, earlier: Evaluation, latest: Evaluation) -> Floats:
        """A margin grows as pressure is throttled away: a secant finds where they meet."""
        floor, headroom = self.checker.floor, self._accuracy.headroom
        pressure = np.nan_to_num(latest.point.solution.pressure)
        fall = np.nan_to_num(earlier.point.solution.pressure) - pressure
        growth = (latest.margin - earlier.margin) / np.where(np.abs(fall) > 0.05, fall, np.inf)
        growth = growth.clip(0.0, 3.0)
        violation = np.where(np.isfinite(floor), floor + latest.margin + headroom - pressure, 0.0)
        # Far above its minimum a node is no guide to its margin there.
        margin = latest.margin - growth / (1 + growth) * violation.clip(-1.0)
        # What rounding took from a node, it is given beforehand next time.
        taken = np.where(np.isfinite(floor), floor + aimed - pressure, 0.0).clip(0.0, 0.5)
        return np.asarray((margin if self._span else margin.clip(0.0)) + taken)

    def _follow_tanks(self, checked: Evaluation) -> bool:
        """Renews the tanks' planes. True if they were wrong enough to call for another round."""
        violations = [low.violation for low in self.checker.binding(checked.lows)]
        was_binding = self._cuts is not None and bool(
            np.any(self._cuts.at_zero + self._cuts.slopes @ checked.point.variables < 0.05)
        )
        worst, headroom = max(violations, default=-np.inf), self._accuracy.tank_headroom
        if worst <= 0 and not (was_binding and worst < -2 * headroom):
            return False
        if worst > 1 and all(low.violation <= 0 for low in self.checker.binding(self.now.lows)):
            checked = self._near_the_reserve(checked)
        self._cuts = self._cuts_at(checked)
        return True

    def _near_the_reserve(self, beyond: Evaluation) -> Evaluation:
        """Planes taken far from a reserve mislead, so first halve the way back to the present."""
        safe = self.now.point.variables
        for _ in range(_HALVINGS):
            middle = self.evaluator.solve((safe + beyond.point.variables) / 2)
            stages = self.checker.look_ahead(middle)
            lows = self.checker.lows(stages)
            if all(low.violation <= 0 for low in self.checker.binding(lows)):
                safe = middle.variables
            else:
                beyond = Evaluation(middle, beyond.margin, beyond.short_margin, stages, lows)
        return beyond

    def _cuts_at(self, checked: Evaluation) -> LevelCuts | None:
        lows = self.checker.binding(checked.lows)
        if not lows:
            return None
        variables, headroom = checked.point.variables, self._accuracy.tank_headroom
        lasts = self._span.durations.sum() if self._span else np.inf
        return level_cuts(self.evaluator, variables, checked.stages, lows, headroom, lasts)
