"""Solves the network at trial settings, and counts the work.

Work is counted in the seconds that it takes on an ordinary core, and never timed, so that a
replayed cycle gives the same advice.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from twin.advice.valves.allowed_settings import METRES_PER_UNIT
from twin.advice.valves.variables import ValveVariables
from twin.arrays import Floats, Indices
from twin.errors import SolveError
from twin.hydraulics.derivatives.valve_jacobian import ValveJacobian
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver

# Seconds: an overhead, and so much for each node.
_NEWTON_STEP = 5e-5, 4e-8
_LINEARISE = 6e-4, 1e-7
_SUBSTITUTION = 1.2e-8
_FAILURE = 100  # Newton steps


@dataclass(frozen=True, eq=False)
class TrialPoint:
    variables: Floats
    solution: Solution


class Evaluator:
    def __init__(
        self, solver: NodalSolver, valve_vars: ValveVariables, watched_links: Indices
    ) -> None:
        self.solver, self.valve_vars = solver, valve_vars
        self.seconds_left = 0.0
        self.count_work: Callable[[int], None] = lambda _: None  # may let other work go first
        self.binding: Indices = np.zeros(0, np.intp)  # the limits that held the last step back
        self._watched = watched_links
        self._size = len(solver.network.nodes)
        self._latest: tuple[TrialPoint, ValveJacobian] | None = None
        self._substitutions = 0  # of the latest slopes, that have been counted

    def spend(self, cost: tuple[float, float], times: int = 1) -> None:
        self.count_work(1)
        if self._latest:
            done = self._latest[1].substitutions - self._substitutions
            self._substitutions += done
            self.seconds_left -= done * _SUBSTITUTION * self._size
        self.seconds_left -= times * (cost[0] + cost[1] * self._size)

    @property
    def is_spent(self) -> bool:
        return self.seconds_left <= 0

    def solve(self, variables: Floats) -> TrialPoint:
        solution = self.solver.solve(self.valve_vars.conditions(variables))
        self.spend(_NEWTON_STEP, 1 + solution.iterations)
        return TrialPoint(variables, solution)

    def attempt(self, variables: Floats, near: TrialPoint) -> TrialPoint | None:
        """None if the network has no steady state there."""
        try:
            return self.solve(variables)
        except SolveError:
            self.spend(_NEWTON_STEP, _FAILURE)
            self.return_to(near)
            return None

    def return_to(self, point: TrialPoint) -> None:
        """It solves again, since a solver cannot linearise where it has only been told to start."""
        self.solver.start_from(point.solution)
        self.solver.solve(point.solution.details.conditions)

    def engaged(self, point: TrialPoint) -> TrialPoint:
        variables = self.valve_vars.engaged(point.variables, point.solution)
        is_same = np.array_equal(variables, point.variables)
        return point if is_same else self.attempt(variables, point) or point

    def slopes(self, point: TrialPoint, staleness: float = 0.0) -> ValveJacobian:
        """By each variable. The last ones do if no variable has since changed by `staleness`."""
        if self._latest:
            known, slopes = self._latest
            is_near = np.abs(known.variables - point.variables).max() <= staleness
            if is_near and np.array_equal(known.solution.status, point.solution.status):
                return slopes
        valve_vars, linearisation = self.valve_vars, self.solver.linearise(point.solution)
        self.spend(_LINEARISE)
        slopes = ValveJacobian(
            linearisation, valve_vars.links, valve_vars.is_set_point, METRES_PER_UNIT, self._watched
        )
        self._latest, self._substitutions = (point, slopes), 0
        return slopes
