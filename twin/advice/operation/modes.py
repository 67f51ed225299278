"""The state that advice starts from in a fire, and any state's capacity index."""

from dataclasses import replace
from datetime import datetime
from functools import cache, lru_cache
from threading import Lock

import numpy as np

from twin.advice.prediction.capacity import Capacity, capacity
from twin.advice.result import Advice, Mode
from twin.arrays import Floats
from twin.hydraulics.extended_period.schedule import schedule_of
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site
from twin.site.solving import solver_for

_spare_solver = lru_cache(maxsize=2)(solver_for)
_SPARE_SOLVER_IN_USE = Lock()


def with_fire_flow(site: Site, solver: NodalSolver, solution: Solution, usual: Floats) -> Solution:
    """What the estimate already has at the node, beyond its `usual` demand, is not drawn twice."""
    fire, conditions = site.limits.fire, solution.details.conditions
    if fire is None:
        return solution
    demand = conditions.demand.copy()
    demand[fire.node] = max(demand[fire.node], usual[fire.node] + fire.flow)
    solver.start_from(solution)
    return solver.solve(replace(conditions, demand=demand))


def with_capacity(site: Site, advice: Advice, time: datetime | None) -> Advice:
    """The index is worked out when it is asked for, on any thread, so a replay need not pay."""
    solution, floor = advice.before, advice.floor

    @cache
    def capacity_of() -> Capacity | None:
        factors = schedule_of(site.network).factors(site.model_seconds(time) if time else 0)
        with _SPARE_SOLVER_IN_USE:
            linearisation = _spare_solver(site).linearise(solution)
        required = np.where(np.isfinite(floor), floor, np.nan)
        return capacity(linearisation, solution, required, factors)

    is_on: dict[Mode, object] = {"fire": site.limits.fire, "drought": site.settings.drought}
    modes = tuple(mode for mode, value in is_on.items() if value)
    return replace(advice, find_capacity=capacity_of, modes=modes)
