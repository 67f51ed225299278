"""The pressures and flows that the estimate is fitted to, as functions of a solution."""

from collections.abc import Mapping

import numpy as np

from twin.arrays import Floats
from twin.hydraulics.solution import Solution
from twin.network.model import Network
from twin.site.sensors import FLOW_KINDS, HEAD_KINDS, Sensor, SensorKind

_DRY_GAUGE_SD = 3.0  # m


class Measurements:
    """Each is a head, or a weighted sum of flows: a node's outflow is what its links bring."""

    def __init__(self, network: Network, values: Mapping[Sensor, float]) -> None:
        self.sensors = [sensor for sensor in values if sensor.kind in (*HEAD_KINDS, *FLOW_KINDS)]
        self.values = np.array([values[sensor] for sensor in self.sensors], float)
        self.variance = np.array([_noise(s, values[s]) ** 2 for s in self.sensors], float)
        self.head_weights = np.zeros((len(network.nodes), len(self.sensors)))
        self.flow_weights = np.zeros((len(network.links), len(self.sensors)))
        for column, sensor in enumerate(self.sensors):
            if sensor.kind is SensorKind.FLOW:
                self.flow_weights[sensor.element, column] = 1.0
            elif sensor.kind is SensorKind.DEMAND:
                self.flow_weights[network.links.end == sensor.element, column] = 1.0
                self.flow_weights[network.links.start == sensor.element, column] = -1.0
            else:
                self.head_weights[sensor.element, column] = 1.0

    def expected(self, solution: Solution) -> Floats:
        """What each sensor would read, in SI; NaN for a gauge on a cut-off node."""
        by_kind = {SensorKind.FLOW: solution.flow, SensorKind.DEMAND: solution.demand}
        return np.array([by_kind.get(s.kind, solution.head)[s.element] for s in self.sensors])

    def residuals(self, solution: Solution) -> Floats:
        return np.asarray(np.nan_to_num(self.values - self.expected(solution)))


def _noise(sensor: Sensor, value: float) -> float:
    """A gauge stops at zero, so that reading says little of how far the head lies below it."""
    noise = sensor.noise(value)
    is_dry = sensor.kind is SensorKind.PRESSURE and abs(value - sensor.datum) < 4 * noise
    return max(noise, _DRY_GAUGE_SD) if is_dry else noise
