"""Solves the network at trial settings, and counts the work.

Work is counted in the seconds that it takes on an ordinary core, and never timed, so that a
replayed cycle gives the same advice.
"""

from dataclasses import dataclass

import numpy as np

from twin.advice.levers import METRES_PER_UNIT, Levers
from twin.arrays import Floats, Indices
from twin.errors import SolveError
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.hydraulics.valve_slopes import Slopes, valve_slopes

# Seconds: an overhead, and so much for each node and iteration, or each node and valve.
_SOLVE = 1.5e-4, 4e-8
_SLOPES = 5e-4, 1e-8


@dataclass(frozen=True, eq=False)
class Point:
    variables: Floats
    solution: Solution


class Trials:
    def __init__(self, solver: NodalSolver, levers: Levers, watched_links: Indices) -> None:
        self.solver, self.levers = solver, levers
        self.seconds_left = 0.0
        self._watched = watched_links
        self._size = len(solver.network.nodes)
        self._latest: tuple[Point, Slopes] | None = None

    @property
    def is_spent(self) -> bool:
        return self.seconds_left <= 0

    def solve(self, variables: Floats) -> Point:
        solution = self.solver.solve(self.levers.conditions(variables))
        self.seconds_left -= _SOLVE[0] + _SOLVE[1] * self._size * solution.iterations
        return Point(variables, solution)

    def attempt(self, variables: Floats, near: Point) -> Point | None:
        """None if the network has no steady state there."""
        try:
            return self.solve(variables)
        except SolveError:
            self.seconds_left -= 100 * (_SOLVE[0] + _SOLVE[1] * self._size)
            self.solver.start_from(near.solution)
            return None

    def engaged(self, point: Point) -> Point:
        variables = self.levers.engaged(point.variables, point.solution)
        is_same = np.array_equal(variables, point.variables)
        return point if is_same else self.attempt(variables, point) or point

    def slopes(self, point: Point, staleness: float = 0.0) -> Slopes:
        """By each variable. The last ones do if no variable has since changed by `staleness`."""
        if self._latest:
            known, slopes = self._latest
            is_near = np.abs(known.variables - point.variables).max() <= staleness
            if is_near and np.array_equal(known.solution.status, point.solution.status):
                return slopes
        levers, links = self.levers, self.solver.network.links
        linearisation = self.solver.linearise(point.solution)
        slopes = valve_slopes(
            linearisation, links, levers.links, levers.is_set_point, self._watched
        )
        for part in (slopes.head, slopes.flow):
            part[:, levers.is_set_point] *= METRES_PER_UNIT
        self.seconds_left -= _SLOPES[0] + _SLOPES[1] * slopes.head.size
        self._latest = point, slopes
        return slopes
