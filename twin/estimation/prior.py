"""What is believed before the pressures and flows are heard, and how firmly.

The unknowns are whitened: each is a standard normal, and the conditions are the prior's mean
plus the unknowns times their scales. Nothing here is nodes by nodes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from twin.arrays import Floats, Indices
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.sensitivity import Change, Gradient
from twin.site.model import Site
from twin.site.valves import Valve

# Standard deviations.
_ALL_DEMANDS = 0.35  # as a share, moving together
_EACH_DEMAND = 0.3  # as a share, node by node
_ALL_FRICTION = 0.15  # of the logarithm
_EACH_FRICTION = 0.15
_RESERVOIR = 0.5  # m
_GAUGED_SOURCE = 5.0  # m: wide, so that its gauge decides
_UNKNOWN_LOSS = 3.0  # of the logarithm

_LEAST_DEMAND_SHARE = 0.25  # of its base: a node stays uncertain while its pattern is near zero
_LARGEST_LOG = 25.0
_INSIDE = 1e-6  # m


@dataclass(frozen=True, eq=False)
class Prior:
    mean: Conditions
    node_demand: Floats  # these four are scales, as columns
    source_head: Floats
    pipe_friction: Floats
    valve: Floats  # of the logarithm of its loss or, for a pressure valve, of its set point
    valve_links: Indices
    is_set_point: Floats
    head_limits: tuple[Floats, Floats]

    @property
    def size(self) -> int:
        return self._bounds[-1]

    @property
    def _bounds(self) -> list[int]:
        """Two common factors come first; then nodes, sources, links and valves."""
        blocks = self.node_demand, self.source_head, self.pipe_friction, self.valve
        return list(accumulate((1, 1, *map(len, blocks))))

    def change(self, unknowns: Floats) -> Change:
        """What each column of unknowns adds to the mean."""
        all_demand, all_friction, nodes, sources, pipes, valves = np.split(
            unknowns, self._bounds[:-1]
        )
        setting, valve_loss = np.zeros((2, *pipes.shape))
        setting[self.valve_links] = self.valve * valves * self.is_set_point
        valve_loss[self.valve_links] = self.valve * valves * (1 - self.is_set_point)
        return Change(
            demand=self.mean.demand[:, None] * _ALL_DEMANDS * all_demand + self.node_demand * nodes,
            source_head=self.source_head * sources,
            setting=setting,
            log_valve_loss=valve_loss,
            log_friction=_ALL_FRICTION * all_friction + self.pipe_friction * pipes,
        )

    def jacobian(self, gradient: Gradient) -> Floats:
        """Outputs by unknowns: the transpose of `change`, applied to a gradient."""
        by_valve = np.where(
            self.is_set_point,
            gradient.setting[self.valve_links],
            gradient.log_valve_loss[self.valve_links],
        )
        blocks = [
            _ALL_DEMANDS * self.mean.demand @ gradient.demand,
            _ALL_FRICTION * gradient.log_friction.sum(axis=0),
            self.node_demand * gradient.demand,
            self.source_head * gradient.source_head,
            self.pipe_friction * gradient.log_friction,
            self.valve * by_valve,
        ]
        return np.vstack(blocks).T

    def conditions(self, unknowns: Floats) -> Conditions:
        parts = vars(self.change(unknowns[:, None]))
        change = {name: part[:, 0] for name, part in parts.items()}
        mean = self.mean
        return replace(
            mean,
            demand=mean.demand + change["demand"],
            source_head=np.clip(mean.source_head + change["source_head"], *self.head_limits),
            setting=mean.setting + change["setting"],
            valve_loss=mean.valve_loss * _exp(change["log_valve_loss"]),
            friction_scale=mean.friction_scale * _exp(change["log_friction"]),
        )


def _exp(logarithm: Floats) -> Floats:
    return np.exp(np.clip(logarithm, -_LARGEST_LOG, _LARGEST_LOG))


def build_prior(
    site: Site, mean: Conditions, gauged_sources: Indices, valve_doubt: Mapping[Valve, float]
) -> Prior:
    network = site.network
    demands, first_source = network.demands, network.nodes.junction_count
    size = np.abs(demands.base) * network.physics.demand_multiplier
    base = np.bincount(demands.node, size, len(network.nodes))
    node_demand = _EACH_DEMAND * np.maximum(np.abs(mean.demand), _LEAST_DEMAND_SHARE * base)

    source_head = np.full(len(mean.source_head), _RESERVOIR)
    lowest, highest = np.full((2, len(source_head)), [[-np.inf], [np.inf]])
    for tank in network.tanks:
        source, floor = tank.node - first_source, network.nodes.elevation[tank.node]
        empty, full = floor + tank.min_level, floor + tank.max_level
        source_head[source] = (full - empty) / math.sqrt(12)  # anywhere in its range
        # A step of the fit must not be what shuts or reopens a tank's links.
        head = mean.source_head[source]
        lowest[source] = min(empty + _INSIDE, head) if head < full else full
        highest[source] = max(full - _INSIDE, head) if head > empty else empty
    source_head[gauged_sources] = _GAUGED_SOURCE

    valves = site.valves
    doubt = [valve_doubt.get(valve, _UNKNOWN_LOSS) for valve in valves]
    return Prior(
        mean=mean,
        node_demand=node_demand[:, None],
        source_head=source_head[:, None],
        pipe_friction=np.where(network.links.length > 0, _EACH_FRICTION, 0.0)[:, None],
        valve=np.array(doubt, float)[:, None],
        valve_links=np.array([valve.link for valve in valves], np.intp),
        is_set_point=np.array([valve.kind == "pressure" for valve in valves], float)[:, None],
        head_limits=(lowest, highest),
    )
