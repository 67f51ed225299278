"""How far above the floor advice must aim, for the floor to hold until the next advice."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from twin.arrays import Floats
from twin.estimation.estimator import deviations
from twin.estimation.situation import setting_doubt
from twin.hydraulics.sensitivity import Change
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.valves import Valve

_DEVIATIONS = 2.33  # one-sided, 99 %
_HOURLY_DRIFT = 0.06  # of demand, as a standard deviation that grows with the root of time
_POSITIONING = 0.1  # % or m: how exactly an actuator reaches its setting
_LARGEST_USERS = 16  # drift one by one; the rest average out


@dataclass(frozen=True)
class Doubts:
    spread: Change  # of the estimate
    horizon: timedelta
    expected_demand_change: Floats  # by the model's patterns, over that horizon
    allowance: float = 0.0  # m, for what the spread does not know of

    def margin(
        self, solver: NodalSolver, solution: Solution, settings: Mapping[Valve, float]
    ) -> Floats:
        """By node, at these settings: throttling makes pressure more sensitive to demand."""
        linearisation = solver.linearise(solution)
        spreads = self.spread, self._drift(solution), _positioning(settings, len(solution.flow))
        variance = sum(deviations(linearisation, spread)[0] ** 2 for spread in spreads)
        expected = linearisation.respond(Change(demand=self.expected_demand_change[:, None]))
        expected_fall = np.maximum(-expected.head[:, 0], 0.0)
        return np.asarray(_DEVIATIONS * np.sqrt(variance) + expected_fall + self.allowance)

    def _drift(self, solution: Solution) -> Change:
        demand = solution.details.conditions.demand
        largest = np.argsort(-np.abs(demand))[:_LARGEST_USERS]
        columns = np.zeros((len(demand), len(largest) + 1))
        columns[largest, np.arange(len(largest))] = 0.5 * demand[largest]
        columns[:, -1] = demand
        return Change(demand=columns * _HOURLY_DRIFT * math.sqrt(self.horizon / timedelta(hours=1)))


def _positioning(settings: Mapping[Valve, float], link_count: int) -> Change:
    set_point, loss = np.zeros((2, link_count, len(settings)))
    for column, (valve, setting) in enumerate(settings.items()):
        doubt = setting_doubt(valve, setting, _POSITIONING)
        (loss if valve.curve else set_point)[valve.link, column] = doubt
    return Change(setting=set_point, log_valve_loss=loss)
