"""The signature of each thing that can go wrong: what one unit of it adds to the readings.

The channels are the instruments, then each zone's consumption against its forecast, then each
zone's night flow. A gauge's channel is divided by its present sensitivity to demand, which is three
times greater at the peak than at night. A leak's signature is then nearly the same at all hours.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twin.arrays import Floats
from twin.errors import SolveError
from twin.estimation.faults import Fault
from twin.estimation.fit.jacobian import NetworkJacobian
from twin.hydraulics.solver import NodalSolver
from twin.network.controls import Action
from twin.network.kinds import Status
from twin.network.units import DAY

SIGNATURE_ERROR = 0.1  # of a leak's effect on each instrument: friction is known to about that
_ABSORBED = 0.3  # of a slow leak's effect: about what calibration takes in before it is found
_MISPLACED = 0.1  # the chance that a leak's places are ranked wrongly; as its search area leaves
_LEAST_GAIN = 0.05  # of the median gauge's: one just behind a PRV hardly responds at all


@dataclass(frozen=True, eq=False)
class DailyMeans:
    """Running means over about a day, for the tests that span days."""

    leaks: Floats
    of_demands: Floats
    seconds: float


class FaultSignatures:
    def __init__(self, slopes: NetworkJacobian, means: DailyMeans | None, seconds: float) -> None:
        """`seconds` have passed since `means` were last brought up to date."""
        self.slopes, self.network = slopes, slopes.point.solution.network
        self.zones, self.instruments = slopes.prior.zones, slopes.prior.instruments
        count, zones = len(self.instruments), len(self.zones)
        self.size = count + 2 * zones
        self.forecasts, self.nights = slice(count, count + zones), slice(count + zones, self.size)
        junctions = self.network.nodes.junction_count
        dtype = np.float32 if slopes.prior.is_large else float  # a city's take 20 MB even so
        self._by_node, first = np.empty((len(self.network.nodes), self.size), dtype), 0
        gains, is_gauge = [], self.instruments.is_on_junction
        for _, gradient in slopes.gradients():
            self._by_node[:, first : (first := first + gradient.demand.shape[1])] = gradient.demand
            gains.append(np.abs(gradient.demand[:junctions]).mean(axis=0))
        gain = np.concatenate(gains)
        least = _LEAST_GAIN * np.median(gain[is_gauge]) if is_gauge.any() else 0.0
        self.gain: Floats = np.where(is_gauge, np.maximum(gain, max(least, 1e-3)), 1.0)
        self._by_node[:, :count] /= self.gain.astype(dtype)
        is_in = self.zones.of_node[:, None] == np.arange(zones)
        self._by_node[:, self.forecasts] = self._by_node[:, self.nights] = is_in
        self.leaks = self._by_node[:junctions]  # by junction, per m³/s
        self.demand = slopes.prior.node_spread / slopes.prior.demand_noise  # as expected, by node
        # The covariance that independent changes of each demand, by 100 %, would give.
        self.of_demands = self.in_channels(slopes.of_nodes / slopes.prior.demand_noise**2)
        self.of_parameters = self.in_channels(slopes.of_parameters)
        self.means = DailyMeans(self.leaks.astype(np.float32, copy=False), self.of_demands, seconds)
        if means:
            share = min(seconds / (total := min(means.seconds + seconds, DAY)), 1.0)
            leaks = _between(means.leaks, self.means.leaks, share)
            of_demands = means.of_demands + share * (self.of_demands - means.of_demands)
            self.means = DailyMeans(leaks, of_demands, total)

    def in_channels(self, covariance: Floats) -> Floats:
        """Return a covariance of the instruments as one of the channels."""
        whole, count = np.zeros((self.size,) * 2), len(self.gain)
        whole[:count, :count] = covariance / self.gain / self.gain[:, None]
        return whole

    def leaks_over(self, seconds: float, nodes: list[int] | slice = slice(None)) -> Floats:
        """Return the signatures of leaks that have run for so long."""
        share = min(2 * seconds / DAY, 1.0)
        if share < 0.25:
            return self.leaks[nodes]
        return _between(self.leaks[nodes], self.means.leaks[nodes], share)

    @cached_property
    def sensors(self) -> Floats:
        """Per unit in SI. A meter that reads high also raises the use of the zone that it feeds."""
        count = len(self.instruments)
        signatures = np.eye(count, self.size) / self.gain[:, None]
        meters = [self.instruments.index[tag] for tag in self.zones.meters]
        signatures[meters, self.forecasts] = signatures[meters, self.nights] = self.zones.boundary.T
        return signatures

    @cached_property
    def links(self) -> Floats:
        """Per m³/s more from start to end. To first order, any change of a link acts as that."""
        links, instruments = self.network.links, self.instruments
        signatures = self._by_node[links.start]
        signatures -= self._by_node[links.end]
        meters = np.flatnonzero(instruments.is_flow)
        signatures[instruments.element[meters], meters] += 1.0
        signatures[instruments.element[meters], len(instruments) :] = 0.0
        return np.asarray(signatures)

    def settings(self, links: list[int]) -> Floats:
        """Return the signatures of one unit more of these pumps' or valves' settings."""
        chosen = np.array(links, np.intp)
        slopes = np.hstack([own.by_settings(chosen) for _, own in self.slopes.gradients()])
        slopes /= self.gain
        return np.hstack([slopes, np.zeros((len(links), self.size - len(self.gain)))])

    def of_status(self, solver: NodalSolver, link: int, status: Status) -> Floats | None:
        """Return the whole effect of a link's change of status; None if it cuts anyone off."""
        point = self.slopes.point
        changed = point.given.after([Action(link, status)], self.network.links)
        solver.start_from(point.solution)
        try:
            solution = solver.solve(replace(changed))
        except SolveError:
            return None
        if np.any(np.isnan(solution.head) & ~np.isnan(point.solution.head) & (changed.demand > 0)):
            return None
        read = self.instruments.true_values
        effect = np.nan_to_num(read(solution) - read(point.solution)) / self.gain
        # Water that passes an unmetered boundary counts as use of the zone that it leaves.
        passed = solution.flow[link] - point.solution.flow[link]
        return np.concatenate([effect, passed * self.links[link, len(effect) :]])

    def leak_error(self, leak: Fault, now: float) -> Floats:
        """Return the covariance of a known leak's signature, from its place and the pipes there."""
        nodes, chances = zip(*leak.places, strict=True)
        own, *others = self.leaks_over(now - leak.since, [leak.element, *nodes])
        weights = np.add(chances, _MISPLACED / len(nodes))
        apart = (np.array(others) - own) * np.sqrt(weights)[:, None]
        own[len(self.gain) :] = 0.0  # the zones' meters see its flow wherever it is
        absorbed = _ABSORBED * leak.is_gradual * own
        unsure = np.diag((SIGNATURE_ERROR * own) ** 2) + np.outer(absorbed, absorbed)
        return np.asarray(apart.T @ apart + unsure)


def _between(first: Floats, second: Floats, share: float) -> Floats:
    blend = second - first
    blend *= share
    blend += first
    return blend
