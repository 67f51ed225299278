"""Demand that is rising faster than forecast is taken to go on so, until the advice expires."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from typing import Self

from twin.arrays import Floats
from twin.estimation.result import Assessment
from twin.network.units import HOUR

_MEMORY = 1200.0  # s
_STEEPEST = 0.5 / 3600  # of the demand, each second: a steeper rise is a step, and will not go on


@dataclass(frozen=True)
class DemandTrend:
    time: datetime | None = None
    demand: float = 0.0  # the network's, less what other networks bring
    rate: float = 0.0  # as a share of that, each second

    def updated(self, assessment: Assessment) -> Self:
        time = assessment.time
        demand = float(assessment.estimate.solution.details.conditions.demand.sum())
        elapsed = (time - self.time).total_seconds() if self.time else 0.0
        if not (self.time and 0 < elapsed <= 3 * _MEMORY and demand > 0):
            return type(self)(time, demand)
        foreseen = float(assessment.demand_at(time).sum() - assessment.demand_at(self.time).sum())
        surprise = (demand - self.demand - foreseen) / demand / elapsed
        rate = surprise + (self.rate - surprise) * math.exp(-elapsed / _MEMORY)
        return type(self)(time, demand, min(max(rate, -_STEEPEST), _STEEPEST))

    def forecast(self, assessment: Assessment, validity: timedelta) -> Callable[[int], Floats]:
        """By node, so many seconds on."""
        demand = assessment.estimate.solution.details.conditions.demand

        # Drift alone gives the rate this deviation, and the margin covers that already.
        rate = max(self.rate - assessment.demand_drift / math.sqrt(2 * _MEMORY * HOUR), 0.0)

        now, demand_at = assessment.time, assessment.demand_at

        @cache
        def demand_in(seconds: int) -> Floats:
            rise = rate * seconds * (seconds <= validity.total_seconds())
            return demand_at(now + timedelta(seconds=seconds)) + rise * demand

        return demand_in
