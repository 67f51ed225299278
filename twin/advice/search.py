"""A local search by sequential linear programs in a trust region."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from twin.advice.levers import Levers
from twin.arrays import Floats
from twin.errors import SolveError
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site

SHORTFALL_PRICE = 20.0  # metres of mean pressure that one metre short at one node is worth
_MOST_STEPS = 80
_WIDEST, _NARROWEST = 2.0, 1e-3  # trust radii
_WORTH_A_STEP = 2e-4  # m
_MOST_ROWS = 500


@dataclass(frozen=True, eq=False)
class Goal:
    """The least mean pressure, with each customer at or above the pressure required of it."""

    site: Site
    required: Floats  # by node; -inf where nothing is required

    def shortfall(self, solution: Solution) -> Floats:
        """A cut-off node counts as having no pressure."""
        return np.maximum(self.required - np.nan_to_num(solution.pressure), 0.0)

    def cost(self, solution: Solution) -> float:
        mean = self.site.mean_pressure(solution.pressure)
        return mean + SHORTFALL_PRICE * float(self.shortfall(solution).sum())


def search(
    solver: NodalSolver, levers: Levers, base: Conditions, goal: Goal, start: Floats
) -> tuple[Floats, Solution]:
    """Every accepted step has been confirmed by a full solve."""
    variables = start
    solution = solver.solve(levers.conditions(base, variables))
    changes = levers.unit_changes(len(base.status))
    slopes = solver.linearise(solution).respond(changes).head
    radius = 1.0
    for _ in range(_MOST_STEPS):
        bounds = np.clip([levers.lowest - variables, levers.highest - variables], -radius, radius)
        step, promised = _best_step(goal, solution, solution.pressure, slopes, bounds)
        if promised < _WORTH_A_STEP or radius < _NARROWEST:
            break
        try:
            trial = solver.solve(levers.conditions(base, variables + step))
            if goal.cost(solution) - goal.cost(trial) < 0.5 * promised:
                # The floor curves away from its tangent. Aim again with that error known,
                # or steps along the floor would have to be tiny.
                corrected = trial.pressure - slopes @ step
                step, _ = _best_step(goal, solution, corrected, slopes, bounds)
                trial = solver.solve(levers.conditions(base, variables + step))
            gained = goal.cost(solution) - goal.cost(trial)
        except SolveError:
            solver.start_from(solution)
            gained = 0.0
        if gained > 0:
            variables, solution = variables + step, trial
            slopes = solver.linearise(solution).respond(changes).head
        if gained < 0.25 * promised:
            radius /= 3
        elif gained > 0.7 * promised:
            radius = min(2 * radius, _WIDEST)
    return variables, solution


def _best_step(
    goal: Goal, solution: Solution, pressure: Floats, slopes: Floats, bounds: Floats
) -> tuple[Floats, float]:
    """The step that is best if pressures move along their slopes, and the gain it promises."""
    spare = np.nan_to_num(pressure) - goal.required
    reach = np.abs(slopes) @ np.abs(bounds).max(axis=0)
    rows = np.flatnonzero((spare < reach) & (reach > 1e-9))
    rows = rows[np.argsort(spare[rows])[:_MOST_ROWS]]
    mean_slopes = goal.site.pressure_weights(solution.pressure) @ slopes
    program = linprog(
        np.concatenate([mean_slopes, np.full(len(rows), SHORTFALL_PRICE)]),
        A_ub=np.hstack([-slopes[rows], -np.eye(len(rows))]),
        b_ub=spare[rows],
        bounds=[*zip(*bounds.tolist(), strict=True), *[(0.0, None)] * len(rows)],
    )
    if program.x is None or program.fun is None:
        return np.zeros(len(mean_slopes)), 0.0
    present = SHORTFALL_PRICE * float(np.maximum(-spare[rows], 0.0).sum())
    return program.x[: len(mean_slopes)], present - program.fun
