"""Proposes sensors, valves and limits for a model that has none."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from twin.arrays import Flags, Floats, Indices
from twin.errors import SolveError
from twin.hydraulics.extended_period.schedule import Schedule
from twin.hydraulics.extended_period.simulation import step_through
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.network.kinds import LinkKind, NodeKind, Status
from twin.network.model import Network
from twin.network.units import DAY, HOUR
from twin.site.limits import customer_nodes
from twin.site.sensors.kinds import SensorKind

_USUAL_FLOOR, _FLOOR_STEP, _ROOM = 20, 5, 2  # m
_MOST_EXCEPTIONS = 0.1  # of the customers, who may have a minimum pressure of their own
_LEAST_EFFECT = 0.02  # m of mean pressure, for each metre lost at a valve


@dataclass(frozen=True)
class Proposal:
    floor: int
    lower_floors: dict[int, list[int]]  # the nodes at each lower minimum pressure
    pressure_valves: list[int]
    butterflies: list[int]
    sensors: list[tuple[SensorKind, int]]


def propose(network: Network, gauges: int | None = None, valves: int | None = None) -> Proposal:
    """By default both counts grow with the root of the network's size."""
    links, nodes = network.links, network.nodes
    solver = NodalSolver(network)
    start = solver.solve(Schedule(network).at_start())
    lowest, size = _lowest_of_a_day(start), math.sqrt(nodes.junction_count)
    is_served = customer_nodes(network) & ~np.isnan(lowest)
    is_free = (links.status != Status.CLOSED) & ~_is_controlled(network)
    remote = np.flatnonzero(
        is_free & (links.kind == LinkKind.PRV) & (links.status == Status.ACTIVE)
    )
    count = math.ceil(size / 3) if valves is None else valves
    remote = remote[:valves]
    butterflies = _butterflies(solver, start, is_free, count - len(remote))

    is_reservoir = nodes.kind == NodeKind.RESERVOIR
    feeds = is_reservoir[links.start] | is_reservoir[links.end]
    placed = {
        SensorKind.PRESSURE: _best_of_each_district(
            network, -lowest, is_served, math.ceil(size) if gauges is None else gauges
        ),
        SensorKind.LEVEL: [tank.node for tank in network.tanks],
        SensorKind.FLOW: sorted({*np.flatnonzero(feeds).tolist(), *remote.tolist(), *butterflies}),
        SensorKind.STATUS: [pump.link for pump in network.pumps],
        SensorKind.OPENING: butterflies,
        SensorKind.SETPOINT: remote.tolist(),
    }
    sensors = [(kind, element) for kind, elements in placed.items() for element in elements]
    return Proposal(*_floors(lowest, is_served), remote.tolist(), butterflies, sensors)


def _lowest_of_a_day(start: Solution) -> Floats:
    times, lowest = start.network.times, start.pressure
    hourly = replace(times, report_step=HOUR, hydraulic_step=max(times.hydraulic_step, HOUR // 4))
    solver = NodalSolver(replace(start.network, times=hourly))
    with suppress(SolveError):  # as much of the day as the model can give
        for _, solution in step_through(solver, start.details.conditions, DAY):
            lowest = np.fmin(lowest, solution.pressure)
    return lowest


def _floors(lowest: Floats, is_served: Flags) -> tuple[int, dict[int, list[int]]]:
    """A minimum that the model itself cannot keep would only have every valve opened wide."""
    served = np.flatnonzero(is_served)
    reachable = ((lowest[served] - _ROOM) // _FLOOR_STEP * _FLOOR_STEP).clip(-1000, _USUAL_FLOOR)
    # A minimum under zero would let advice take the water from a customer who has it.
    reachable = np.where(lowest[served] >= 0, reachable.clip(0), reachable)
    floor = int(max(np.quantile([*reachable, _USUAL_FLOOR], _MOST_EXCEPTIONS, method="higher"), 0))
    lower = np.unique(reachable[reachable < floor])
    return floor, {int(own): served[reachable == own].tolist() for own in lower[::-1]}


def _is_controlled(network: Network) -> Flags:
    actions = [control.action for control in network.controls]
    actions += [action for rule in network.rules for action in (*rule.then, *rule.otherwise)]
    return np.isin(np.arange(len(network.links)), [action.link for action in actions])


def _butterflies(solver: NodalSolver, start: Solution, is_free: Flags, count: int) -> list[int]:
    """The pipes where a loss of head lowers the mean pressure most: one to a district."""
    network = start.network
    links, junctions = network.links, network.nodes.junction_count
    weights = np.asarray(abs(network.incidence).T @ links.length)
    weights[junctions:] = 0.0
    weights /= weights.sum() or 1.0
    gradient = solver.linearise(start).gradient(weights[:, None], np.zeros((len(links), 1)))
    effect = -gradient.loss[:, 0] * np.sign(start.flow)
    upstream = np.where(start.flow > 0, links.start, links.end)
    is_pump = links.kind == LinkKind.PUMP
    is_spared = network.nodes.kind == NodeKind.TANK  # flow turns round at a tank
    is_spared[links.start[is_pump]] = True  # and a pump must not be starved
    is_fit = is_free & (links.kind == LinkKind.PIPE) & (np.abs(start.flow) > 1e-5)
    is_fit &= ~is_spared[links.start] & ~is_spared[links.end]
    fit = np.flatnonzero(is_fit & (effect > _LEAST_EFFECT / max(count, 1) ** 2))
    # Throttling one feed only draws more from the next, so every feed gets a valve first.
    feeds = fit[upstream[fit] >= junctions]
    chosen: list[int] = feeds[np.argsort(-np.abs(start.flow[feeds]))][: max(count, 0)].tolist()
    best, pipe_at = np.full(len(weights), -np.inf), np.zeros(len(weights), np.intp)
    for link in fit[np.argsort(effect[fit])].tolist():
        best[upstream[link]], pipe_at[upstream[link]] = effect[link], link
    is_candidate = np.isfinite(best)
    is_candidate[junctions:] = is_candidate[links.start[chosen]] = False
    is_candidate[links.end[chosen]] = False
    picked = _best_of_each_district(network, best, is_candidate, count - len(chosen))
    return sorted(chosen + pipe_at[picked].tolist())


def _best_of_each_district(network: Network, merit: Floats, among: Flags, count: int) -> list[int]:
    """Districts grow round nodes that lie as far from each other, along the pipes, as they can."""
    links, size = network.links, len(network.nodes)
    graph = sparse.csr_array((links.length + 1.0, (links.start, links.end)), (size, size))
    graph = graph.maximum(graph.T)
    candidates: Indices = np.flatnonzero(among)
    if count <= 0 or not len(candidates):
        return []
    distance, district = np.full(len(candidates), np.inf), np.full(len(candidates), -1)
    centre = int(merit[candidates].argmax())
    for number in range(min(count, len(candidates))):
        own = dijkstra(graph, indices=candidates[centre], limit=distance[centre])[candidates]
        district[own < distance] = number
        distance = np.minimum(distance, own)
        centre = int(distance.argmax())
    order = np.lexsort((-merit[candidates], district))
    found, first = np.unique(district[order], return_index=True)
    return sorted(candidates[order[first[found >= 0]]].tolist())
