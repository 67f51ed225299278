"""The gauges and meters that the estimate is fitted to, as arrays and as functions of a state."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from twin.arrays import Flags, Floats, Indices
from twin.hydraulics.derivatives.sparse_map import SparseMap
from twin.hydraulics.solution import Solution
from twin.site.model import Site
from twin.site.sensors.kinds import FLOW_KINDS, HEAD_KINDS, SensorKind


class Instruments:
    """Each is a head, or a weighted sum of flows: a node's outflow is what its links bring."""

    def __init__(self, site: Site) -> None:
        network = site.network
        self.sensors = [s for s in site.sensors.values() if s.kind in (*HEAD_KINDS, *FLOW_KINDS)]
        self.tags = tuple(sensor.tag for sensor in self.sensors)
        self.index = {tag: at for at, tag in enumerate(self.tags)}
        self.element: Indices = np.array([sensor.element for sensor in self.sensors], np.intp)
        self.datum: Floats = np.array([sensor.datum for sensor in self.sensors], float)
        self.is_head = self._of_kind(*HEAD_KINDS)
        self.is_flow = self._of_kind(SensorKind.FLOW)
        self.is_outflow = self._of_kind(SensorKind.DEMAND)
        self.is_on_junction = self.is_head & (self.element < network.nodes.junction_count)
        self.has_sigma: Flags = np.array([s.sigma is not None for s in self.sensors], bool)
        self.is_held: Flags = np.array([s.signal.hold_seconds > 0 for s in self.sensors], bool)
        self._least_noise = np.array([sensor.noise(0.0) for sensor in self.sensors], float)
        self._noise_share = np.array([s.noise(1.0) for s in self.sensors]) - self._least_noise

        on_nodes = self._selection(self.is_outflow, len(network.nodes))
        self.head_weights = self._selection(self.is_head, len(network.nodes))
        self.flow_weights = sparse.coo_array(
            self._selection(self.is_flow, len(network.links)) - network.incidence @ on_nodes
        )
        self.weights = SparseMap.of(self.head_weights), SparseMap.of(self.flow_weights)

    def __len__(self) -> int:
        return len(self.sensors)

    def noise(self, values: Floats) -> Floats:
        return np.asarray(self._least_noise + self._noise_share * np.fmax(np.abs(values), 0.0))

    def reads_no_flow(self, values: Floats) -> Flags:
        return np.asarray(self.is_flow & (np.abs(values) < 4 * self._least_noise))

    def true_values(self, solution: Solution) -> Floats:
        """What faultless instruments would read, in SI; NaN for a gauge on a cut-off node."""
        values = np.empty(len(self))
        values[self.is_head] = solution.head[self.element[self.is_head]]
        values[self.is_flow] = solution.flow[self.element[self.is_flow]]
        if self.is_outflow.any():
            values[self.is_outflow] = solution.demand[self.element[self.is_outflow]]
        return values

    def _of_kind(self, *kinds: SensorKind) -> Flags:
        return np.array([sensor.kind in kinds for sensor in self.sensors], bool)

    def _selection(self, chosen: Flags, size: int) -> "sparse.coo_array[np.float64]":
        places = self.element[chosen], np.flatnonzero(chosen)
        return sparse.coo_array((np.ones(len(places[0])), places), shape=(size, len(self)))


@dataclass(frozen=True, eq=False)
class Observed:
    """One cycle's readings, by instrument, in SI."""

    values: Floats  # NaN where there is none that could be true
    variance: Floats
    is_used: Flags
    is_fresh: Flags  # no earlier cycle has seen it
    is_dry: Flags  # a gauge that reads no pressure, which is not used
