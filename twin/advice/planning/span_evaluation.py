"""Checks settings that must hold through a span of hours, while the search works at its peak.

The search sees one steady state. What each node loses between that state and its worst moment in
the span is handed to the search as that node's margin.
"""

import numpy as np

from twin.advice.optimiser.evaluator import Evaluator, TrialPoint
from twin.advice.planning.evaluation import STEP_COST, ConstraintChecker, Evaluation
from twin.advice.prediction.horizon import HorizonStep
from twin.advice.prediction.predictor import LoadCase
from twin.advice.prediction.span import HoldSpan
from twin.advice.prediction.tank_reserves import LowPoint, low_points
from twin.advice.request import AdviceRequest
from twin.arrays import Floats
from twin.site.model import Site

_CRITICAL_CASES = 4
# Settings in place stand until they have lost this share of what the peak and its margin take
# from the likely pressure, and this many metres. Otherwise each forecast would ask for a move.
_TOLERATED_SHARE, _TOLERATED = 0.1, 0.05


class SpanChecker(ConstraintChecker):
    def __init__(
        self,
        site: Site,
        evaluator: Evaluator,
        request: AdviceRequest,
        now: TrialPoint,
        span: HoldSpan,
    ) -> None:
        super().__init__(site, evaluator, request, now, span.minimum.max(axis=0))
        self._span, self._reserves, self._now = span, span.reserves, now
        self._cases: list[LoadCase] = []
        self._full_ceiling = np.min([span.predictor.limits(step)[1] for step in span.steps], axis=0)

    def check(self, point: TrialPoint, in_full: bool = True) -> Evaluation:
        """Unless `in_full`, solve only the cases that were critical in the last full check."""
        span, valves = self._span, point.solution.details.conditions
        settings = self._evaluator.valve_vars.settings(point.variables)
        if self._cases and not in_full:
            self._evaluator.spend(STEP_COST, 4 + len(self._cases))
            margin = self._margin(point, span.spare_in(self._cases, valves, settings))
            return Evaluation(point, margin, margin, [], [])
        scan = span.scan(settings)
        self._evaluator.spend(STEP_COST, len(scan.states))
        self._cases = span.critical_cases(scan, _CRITICAL_CASES) if scan.cases else []
        if point is self._now:  # the highest pressures come at night, and not at the peak
            rise = scan.highest - np.nan_to_num(point.solution.pressure)
            self.ceiling = self._full_ceiling - rise.clip(0)
        margin = self._margin(point, span.spare(scan))
        uncertain = scan.lowest.min(axis=0) - scan.with_margin.min(axis=0)
        tolerated = np.minimum(_TOLERATED_SHARE * uncertain, 0.5) + _TOLERATED
        return Evaluation(point, margin, margin - tolerated, scan.states, span.lows(scan), scan)

    def completed(self, checked: Evaluation) -> Evaluation:
        return checked if checked.scan else self.check(checked.point)

    def look_ahead(self, point: TrialPoint, with_tanks: bool = True) -> list[HorizonStep]:
        states = self._span.simulate({self._span.first: point.solution.details.conditions})
        self._evaluator.spend(STEP_COST, len(states))
        return states

    def lows(self, stages: list[HorizonStep]) -> list[LowPoint]:
        return low_points(stages, self._reserves) if len(stages) > 1 else []

    def value(self, checked: Evaluation) -> float:
        """Return the objective with the mean pressure of the whole span in place of the peak's."""
        at_peak = self.site.mean_pressure(checked.point.solution.pressure)
        scan = checked.scan
        mean = np.average(scan.mean_pressure, weights=self._span.durations) if scan else at_peak
        return super().value(checked) + float(mean) - at_peak

    def lasting_saving(self, now: Evaluation, then: Evaluation) -> float:
        return np.inf  # `value` counts the whole span already

    def lowest_pressure(self, checked: Evaluation) -> Floats:
        if checked.scan is None:
            return super().lowest_pressure(checked)
        spare = (checked.scan.lowest - self._span.required).min(axis=0)
        return np.asarray(np.where(np.isfinite(self.floor), self.floor, 0.0) + spare)

    def _under_ceiling(self, margin: Floats) -> Floats:
        return self.ceiling

    def _margin(self, point: TrialPoint, spare: Floats) -> Floats:
        required = np.where(np.isfinite(self.floor), self.floor, 0.0)
        return np.asarray(np.nan_to_num(point.solution.pressure) - required - spare)
