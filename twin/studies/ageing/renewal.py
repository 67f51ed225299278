"""The pipes whose renewal helps most, each by itself."""

from dataclasses import dataclass, replace

import numpy as np

from twin.arrays import Floats
from twin.errors import SolveError
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver, SolverOptions
from twin.network.model import LossFormula

_SHORTLIST = 4  # candidates solved in full, for each that is reported
_LEAST_GAIN = 1e-4  # m


@dataclass(frozen=True)
class Renewal:
    link: int
    shortfall_relief: float  # m, summed over the customer nodes under their floor
    lowest_gain: float  # m, of the least margin above the floor


def best_renewals(
    aged: Solution, restored: Floats, required: Floats, count: int, options: SolverOptions | None
) -> tuple[Renewal, ...]:
    """`restored` is the factor by which renewal would multiply each link's capacity.

    One adjoint ranks every pipe, and the best are then solved in full.
    """
    network, conditions = aged.network, aged.details.conditions
    solver = NodalSolver(network, options)
    is_power_law = network.physics.loss_formula is LossFormula.HAZEN_WILLIAMS
    friction = restored ** -(1.852 if is_power_law else 2.0)
    margin = aged.pressure - required
    weights = (margin < 0) if np.nanmin(margin) < 0 else (margin == np.nanmin(margin))
    linearisation = solver.linearise(solver.solve(conditions))
    gradient = linearisation.gradient(weights[:, None].astype(float), np.zeros((len(friction), 1)))
    # In a loop a renewed pipe draws more water, and so gives more than its present loss. The
    # logarithm allows for that, where the plain difference is right for a branch.
    by_friction, found = gradient.log_friction[:, 0], []
    estimates = by_friction * (friction - 1), by_friction * np.log(friction)
    best = {
        link
        for estimate in estimates
        for link in np.argsort(-estimate)[: count * _SHORTLIST].tolist()
        if estimate[link] > 0
    }
    for link in sorted(best):
        scale = np.ones(len(friction))
        scale[link] = friction[link]
        try:
            renewed = solver.solve(replace(conditions, friction_scale=scale)).pressure - required
        except SolveError:
            continue
        relief = float(np.nansum(np.minimum(renewed, 0) - np.minimum(margin, 0)))
        gain = float(np.nanmin(renewed) - np.nanmin(margin))
        if (relief if np.nanmin(margin) < 0 else gain) > _LEAST_GAIN:
            found.append(Renewal(link, relief, gain))
    found.sort(key=lambda each: (-round(each.shortfall_relief, 6), -each.lowest_gain))
    return tuple(found[:count])
