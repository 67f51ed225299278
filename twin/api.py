"""The solver as Python programs see it. The package's `__init__` lists all that is public."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from twin.arrays import Floats
from twin.errors import did_you_mean, quote
from twin.hydraulics.extended_period.schedule import schedule_of
from twin.hydraulics.extended_period.simulation import step_through
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver, SolverOptions
from twin.network.model import Network
from twin.network.units import HOUR


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of one head (m) or flow (m³/s), with every status held as it is."""

    demand: Floats  # by each node's demand, in m³/s
    source_head: Floats  # by each node's head, in m; zero at junctions
    setting: Floats  # by each pump's speed and each valve's setting, in SI
    friction: Floats  # by a relative change of each pipe's friction loss


class Solver:
    """Solves a network, each time from the last solution. Use it from one thread at a time."""

    def __init__(self, network: Network, options: SolverOptions | None = None) -> None:
        self._solver = NodalSolver(network, options)
        self._conditions = schedule_of(network).at_start()
        self._last: Solution | None = None

    def solve(self, *, demand_scale: float = 1.0) -> Solution:
        """The state at the model's time 0, with the model's demands multiplied by the scale.

        Raises `SolveError`, naming the links at fault, if there is none to be found.
        """
        if not math.isfinite(demand_scale):
            raise ValueError(f"demand_scale must be finite, not {demand_scale}")
        self._last = self._solver.solve(self._conditions, float(demand_scale))
        return self._last

    def head_sensitivity(self, node: str) -> Sensitivity:
        """The derivatives of a node's head at the last solution."""
        network = self._solver.network
        weights = _picking(node, network.nodes.index, "node")
        return self._sensitivity(weights, np.zeros((len(network.links), 1)))

    def flow_sensitivity(self, link: str) -> Sensitivity:
        """The derivatives of a link's flow at the last solution."""
        network = self._solver.network
        weights = _picking(link, network.links.index, "link")
        return self._sensitivity(np.zeros((len(network.nodes), 1)), weights)

    def _sensitivity(self, head_weights: Floats, flow_weights: Floats) -> Sensitivity:
        linearisation = self._solver.linearise(self._last or self.solve())
        gradient = linearisation.gradient(head_weights, flow_weights)
        junctions = np.zeros(self._solver.network.nodes.junction_count)
        return Sensitivity(
            demand=gradient.demand[:, 0],
            source_head=np.concatenate([junctions, gradient.source_head[:, 0]]),
            setting=gradient.setting[:, 0],
            friction=gradient.log_friction[:, 0],
        )


def simulate(
    network: Network, options: SolverOptions | None = None, *, hours: float | None = None
) -> Iterator[tuple[int, Solution]]:
    """Yields the time in seconds and the state, at each report time of the model's duration."""
    if hours is not None and not 0 <= hours < math.inf:
        raise ValueError(f"hours must be zero or more, not {hours}")
    duration = network.times.duration if hours is None else round(hours * HOUR)
    return step_through(NodalSolver(network, options), schedule_of(network).at_start(), duration)


def _picking(name: str, index: dict[str, int], noun: str) -> Floats:
    if name not in index:
        raise KeyError(f"there is no {noun} {quote(name)}{did_you_mean(name, index)}")
    weights = np.zeros((len(index), 1))
    weights[index[name]] = 1.0
    return weights
