"""The periods of a day plan: which settings are safe in one, and which are best."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from twin.advice.planning.holding import best_for_span
from twin.advice.prediction.span import HoldSpan, Scan
from twin.advice.request import AdviceRequest
from twin.advice.valves.variables import Settings
from twin.arrays import Floats
from twin.hydraulics.solution import Solution

_NOTICED = 0.25  # m
_TANK_SLACK = 0.1  # of a tank's unit, where even the fallback takes it below its reserve


class PlannedPeriod(NamedTuple):
    span: HoldSpan
    scan: Scan
    settings: Settings

    @classmethod
    def of(cls, span: HoldSpan, settings: Settings) -> "PlannedPeriod":
        return cls(span, span.scan(settings), settings)

    @property
    def is_solved(self) -> bool:
        """Whether the network has a steady state all through it."""
        return len(self.scan.starts) > len(self.span.steps)

    @property
    def spare(self) -> float:
        """The least pressure above what any customer needs, with the margin, in m."""
        has_minimum = np.isfinite(self.span.minimum).any(axis=0)
        return float(self.span.spare(self.scan)[has_minimum].min(initial=np.inf))


def mean_pressure(periods: Sequence[PlannedPeriod]) -> float:
    """Return the mean pressure over periods that follow each other, in m."""
    means = np.concatenate([period.scan.mean_pressure for period in periods])
    return float(np.average(means, weights=np.concatenate([p.span.durations for p in periods])))


class PeriodRules:
    """A period must leave the tanks so that the fallback can take over for the rest of the day.

    So the fallback is open to every period, and it is safe to return to it at any time.
    """

    def __init__(self, fallback: PlannedPeriod) -> None:
        self.fallback, self.predictor = fallback, fallback.span.predictor
        self.has_tanks = bool(self.predictor.site.network.tanks)
        self._afterwards = self.predictor.valves_at(fallback.settings)
        lows = fallback.span.lows(fallback.scan)
        self._levels = {o.tank: o.level - _TANK_SLACK * o.unit for o in lows if o.violation > 0}
        self._usual_spares: dict[tuple[int, int], Floats] = {}

    def span(self, first: int, last: int, start: Solution) -> HoldSpan:
        """Return a span that asks for no more than a whole day on the fallback would give."""
        if (first, last) not in self._usual_spares:
            usual = HoldSpan(self.predictor, first, last, self.fallback.scan.starts[first])
            self._usual_spares[first, last] = usual.spares(usual.scan(self.fallback.settings))
        span = HoldSpan(
            self.predictor, first, last, start, self._afterwards, reserve_levels=self._levels
        )
        return span.asking_no_more_than(self._usual_spares[first, last])

    def best(self, span: HoldSpan, start: Settings, request: AdviceRequest) -> PlannedPeriod:
        """Return the best period from these settings, or else the fallback's."""
        advice = best_for_span(span, start, request)
        is_found = advice.verdict != "withheld" and advice.is_mended
        period = PlannedPeriod.of(span, advice.settings if is_found else self.fallback.settings)
        span.scans.clear()
        return period

    def with_fallback_after(self, period: PlannedPeriod) -> list[PlannedPeriod] | None:
        """Return the period and the rest of the day on the fallback, if that rest is safe."""
        last, end = period.span.last, self.fallback.span.last
        if not period.is_solved or last == end:
            return [period] if period.is_solved else None
        span = replace(self.span(last, end, period.scan.starts[-1]), afterwards=None)
        rest = PlannedPeriod.of(span, self.fallback.settings)
        return [period, rest] if rest.spare >= -_NOTICED else None
