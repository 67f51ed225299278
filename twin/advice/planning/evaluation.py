"""Checks settings against the site's limits: by a full solve, its margin, and the hours ahead."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np

from twin.advice.optimiser.evaluator import Evaluator, TrialPoint
from twin.advice.optimiser.objective import FULL_PRICES, LevelCuts, Objective
from twin.advice.prediction.horizon import HorizonStep
from twin.advice.prediction.margin import allowance_for_constants
from twin.advice.prediction.span import Scan
from twin.advice.prediction.tank_reserves import LowPoint, low_points, reserves_of
from twin.advice.request import AdviceRequest
from twin.arrays import Floats, Indices
from twin.errors import SolveError
from twin.network.units import HOUR
from twin.site.model import Site

_SIGNIFICANT_IF_EXACT, _SIGNIFICANT, _SIGNIFICANT_IN_A_TANK = 1e-4, 0.02, 0.25
_CROWD = 3  # nodes
_UNNOTICED_LOSS = 0.1  # m
_STEEP_FALL = 1.0  # m
STEP_COST = 4e-4, 2e-7  # seconds, as the evaluator counts them
_FLOW_PLAY = 0.03  # of a target: a live flow wanders, so no band is narrower than this each way
_EXACT_FLOW_PLAY = 0.003


@dataclass(frozen=True, eq=False)
class Evaluation:
    point: TrialPoint
    margin: Floats  # by node, until the advice expires
    short_margin: Floats  # until the next advice can be acted on
    stages: list[HorizonStep]
    lows: list[LowPoint]
    scan: Scan | None = None  # of the span, if the settings must hold through one


def limits_over(site: Site, time: datetime | None, validity: timedelta) -> tuple[Floats, Floats]:
    """Return by node the minimum and maximum pressures, in m, that are or will soon be in force."""
    floor, ceiling = site.pressure_limits(time)
    if time and site.limits.pressures:
        for share in (0.5, 1.0):
            then = site.pressure_limits(time + share * validity)
            floor, ceiling = np.maximum(floor, then[0]), np.minimum(ceiling, then[1])
    if fire := site.limits.fire:
        floor[fire.node] = fire.pressure
    return floor, ceiling


def flow_bands(site: Site, request: AdviceRequest) -> tuple[Indices, Floats, Floats]:
    clock = site.clock_seconds(request.time)
    targets = {target.link: target for target in site.limits.flows if clock in target.hours}
    least, most = np.array([(t.lowest, t.highest) for t in targets.values()]).reshape(-1, 2).T
    is_band = np.isfinite(least) & np.isfinite(most)
    middle = (least[is_band] + most[is_band]) / 2
    play = np.abs(middle) * (_FLOW_PLAY if request.is_live else _EXACT_FLOW_PLAY)
    least[is_band] = np.minimum(least[is_band], middle - play)
    most[is_band] = np.maximum(most[is_band], middle + play)
    return np.array(list(targets), np.intp), least, most


class ConstraintChecker:
    def __init__(
        self,
        site: Site,
        evaluator: Evaluator,
        request: AdviceRequest,
        now: TrialPoint,
        floor: Floats | None = None,
    ) -> None:
        self.site, self._evaluator, self._request = site, evaluator, request
        self.floor, self.ceiling = limits_over(site, request.time, request.validity)
        self.floor = self.floor if floor is None else floor
        self.floor[list(request.exempt)] = -np.inf
        self._protected = np.full(len(self.floor), -np.inf)
        kept = np.nan_to_num(now.solution.pressure[list(request.protected)], nan=-np.inf)
        self._protected[list(request.protected)] = kept - _UNNOTICED_LOSS
        self._notice = min(
            max(site.period, request.validity / 3), request.validity
        )  # to the next move
        self._flows = flow_bands(site, request)
        watches_tanks = request.watches_tanks and site.settings.advice.look_ahead_hours > 0
        self._reserves = reserves_of(site) if watches_tanks else {}
        # A main without customers must not be drawn into a vacuum, unless it stands in one anyway.
        widest = evaluator.attempt(evaluator.valve_vars.widest, now) or now
        self.most_pressure = np.fmax(now.solution.pressure, widest.solution.pressure)
        self._is_main = np.isinf(self.floor) & (self.most_pressure >= 0)
        self._is_main[site.network.nodes.junction_count :] = False
        self._worst_weight = max(np.count_nonzero(self.most_pressure < self.floor) / _CROWD, 1.0)

    def check(self, point: TrialPoint, in_full: bool = True) -> Evaluation:
        """Return the settings' margins and, if `in_full`, the tanks' low points too."""
        request, solution, solver = self._request, point.solution, self._evaluator.solver
        margins = np.zeros((2, len(self.floor)))
        spans = request.validity, self._notice
        if request.uncertainty:
            valve_vars = self._evaluator.valve_vars
            settings = valve_vars.settings(point.variables)
            moved = {
                valve: at for valve, at in settings.items() if at != valve_vars.in_place[valve]
            }
            margin = request.uncertainty.margin(solver.linearise(solution), solution, moved)
            margins += [margin.over(span) for span in spans]
        else:
            margins += allowance_for_constants(self.site, solver, solution)
        stages = self.look_ahead(point, in_full)
        falls = np.zeros_like(margins)
        for own, span in zip(falls, spans, strict=True):
            coming = [s.solution.pressure for s in stages if s.seconds <= span.total_seconds()]
            own += np.nan_to_num(solution.pressure - np.fmin.reduce([solution.pressure, *coming]))
        margins += falls
        # A steep fall that is foreseen is answered as early as an operator needs.
        margins[1] = np.maximum(margins[1], falls[0] - _STEEP_FALL)
        return Evaluation(
            point, margins[0], margins[1], stages, self.lows(stages) if in_full else []
        )

    def completed(self, checked: Evaluation) -> Evaluation:
        """Return the evaluation with what a check that was not `in_full` left out."""
        if checked.lows or not self._reserves:
            return checked
        stages = self.look_ahead(checked.point)
        return replace(checked, stages=stages, lows=self.lows(stages))

    def look_ahead(self, point: TrialPoint, with_tanks: bool = True) -> list[HorizonStep]:
        request, stages = self._request, []
        notice, validity = int(self._notice.total_seconds()), int(request.validity.total_seconds())
        horizon = int(self.site.settings.advice.look_ahead_hours * HOUR) * bool(
            with_tanks and self._reserves
        )
        with suppress(SolveError):  # it sees as far as the model has a steady state
            for stage in request.horizon.stages(point.solution, (notice, validity, horizon)):
                stages.append(stage)
                self._evaluator.spend(STEP_COST)
        return stages

    def lows(self, stages: list[HorizonStep]) -> list[LowPoint]:
        return low_points(stages, self._reserves) if len(stages) > 1 else []

    def binding(self, lows: list[LowPoint]) -> list[LowPoint]:
        """Advice for one exact instant keeps only the reserves that the site names."""
        named = self.site.limits.reserves
        return [low for low in lows if self._request.is_live or low.tank.node in named]

    def objective(
        self, margin: Floats, aims: bool = False, cuts: LevelCuts | None = None
    ) -> Objective:
        """One that `aims` keeps inside the flows' bands, so that they hold for a while."""
        # A main's margin must not by itself have every valve opened wide.
        floor = np.where(
            self._is_main, np.minimum(margin, self.most_pressure / 2), self.floor + margin
        )
        floor = np.maximum(floor, self._protected)
        floor[np.isnan(self.most_pressure)] = -np.inf  # no valve can help those who stay cut off
        links, least, most = self._flows
        if aims:
            play = _FLOW_PLAY if self._request.is_live else _EXACT_FLOW_PLAY
            sizes = (np.nan_to_num(np.abs(bound), posinf=0.0) for bound in (least, most))
            inward = [np.minimum(play * size, 0.4 * (most - least)) for size in sizes]
            least, most = least + inward[0], most - inward[1]
        ceiling = np.maximum(self._under_ceiling(margin), floor)
        return Objective(self.site, floor, ceiling, links, least, most, cuts, self._worst_weight)

    def lowest_pressure(self, checked: Evaluation) -> Floats:
        """Return each node's pressure in m, at its worst moment against `floor`, with no margin."""
        return checked.point.solution.pressure

    def _under_ceiling(self, margin: Floats) -> Floats:
        return np.asarray(self.ceiling - margin)

    def violation(self, checked: Evaluation, margin: Floats) -> Floats:
        """Return each constraint's violation in equivalent metres, negative if it is met.

        The order is minimum pressures, maximum pressures, flows, tank levels.
        """
        by_tank = {low.tank: low.violation for low in self.binding(checked.lows)}
        tanks = [by_tank.get(tank, 0.0) for tank in self._reserves]
        return np.concatenate([self.objective(margin).violation(checked.point), tanks])

    def real_relief(self, before: Evaluation, after: Evaluation) -> Floats:
        """Return by constraint how much of its violation is gone, in equivalent metres.

        A tank that runs empty either way has gained nothing, although it does so a little later.
        """
        relief = np.subtract(*(self.violation(e, e.short_margin).clip(0) for e in (before, after)))
        empty = {low.tank for low in after.lows if low.level <= low.tank.min_level}
        relief[len(relief) - len(self._reserves) :] *= [t not in empty for t in self._reserves]
        return np.asarray(relief)

    def worst_violation(self, checked: Evaluation) -> float:
        """Return the worst of a minimum pressure or a reserve, beyond what is significant."""
        violation = self.violation(checked, checked.short_margin)
        beyond, rows = violation - self.significant(violation), self.objective(checked.margin).rows
        return float(np.delete(beyond, np.s_[rows.floor_count : len(rows.output)]).max(initial=0.0))

    def significant(self, violation: Floats) -> Floats:
        """Return by constraint the least improvement, in m, that is a reason to move."""
        if not self._request.is_live:
            return np.full(len(violation), _SIGNIFICANT_IF_EXACT)
        significant = np.clip(_SIGNIFICANT * violation, _SIGNIFICANT, _SIGNIFICANT_IN_A_TANK)
        significant[len(significant) - len(self._reserves) :] = _SIGNIFICANT_IN_A_TANK
        return np.asarray(significant)

    def is_violated(self, violation: Floats) -> bool:
        """A tank's low point is hours off, and can wait for the next review."""
        is_violated = violation > self.significant(violation)
        count = len(violation) - len(self._reserves) * (not self._request.is_review)
        return bool(is_violated[:count].any())

    def penalty(self, checked: Evaluation, margin: Floats) -> float:
        return self.objective(margin).penalty(self.violation(checked, margin), FULL_PRICES)

    def value(self, checked: Evaluation) -> float:
        return self.objective(0 * checked.margin).value(checked.point)

    def lasting_saving(self, now: Evaluation, then: Evaluation) -> float:
        """Return how much lower the mean pressure is over the look-ahead, in m.

        Throttling can lower it for an hour by draining a tank. The pumps that refill the tank then
        work against the throttled valve, at a higher pressure than before.
        """
        if not self._reserves or not self._request.is_live:
            return np.inf
        before, after = (
            own.stages if own.stages[-1].seconds > HOUR else self.look_ahead(own.point)
            for own in (now, then)
        )
        end = min(before[-1].seconds, after[-1].seconds)
        return self._mean_until(before, end) - self._mean_until(after, end) if end else np.inf

    def _mean_until(self, stages: list[HorizonStep], end: int) -> float:
        lasts = np.diff(np.minimum([*(stage.seconds for stage in stages), end], end))
        return float(lasts @ [self.site.mean_pressure(s.solution.pressure) for s in stages]) / end

    def cost(self, checked: Evaluation, margin: Floats) -> float:
        return self.value(checked) + self.penalty(checked, margin)
