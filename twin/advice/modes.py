"""The state that advice starts from in a fire, and any state's capacity index."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from twin.advice.capacity import Capacity, capacity
from twin.advice.outlook import schedule_of
from twin.arrays import Floats
from twin.hydraulics.sensitivity import Linearisation
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site


def with_fire_flow(site: Site, solver: NodalSolver, solution: Solution, usual: Floats) -> Solution:
    """What the estimate already has at the node, beyond its `usual` demand, is not drawn twice."""
    fire, conditions = site.limits.fire, solution.details.conditions
    if fire is None:
        return solution
    demand = conditions.demand.copy()
    demand[fire.node] = max(demand[fire.node], usual[fire.node] + fire.flow)
    solver.start_from(solution)
    return solver.solve(replace(conditions, demand=demand))


def capacity_of(
    site: Site, at: Linearisation, solution: Solution, floor: Floats, time: datetime | None
) -> Capacity | None:
    factors = schedule_of(site.network).factors(site.model_seconds(time) if time else 0)
    required = np.where(np.isfinite(floor), floor, np.nan)
    return capacity(at, solution, required, factors)
