"""The districts into which a site's flow meters and shut links divide its network."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from twin.arrays import Flags, Floats, Indices
from twin.network.kinds import NodeKind, Status
from twin.site.model import Site
from twin.site.sensors.kinds import HEAD_KINDS, SensorKind


@dataclass(frozen=True, eq=False)
class Zones:
    """Only districts with customers count. A node with a meter of its own is in none."""

    names: tuple[str, ...]  # each zone is called after its largest customer's node
    of_node: Indices  # -1 outside any zone
    members: "sparse.csr_array[np.float64]"  # zones by nodes
    base_demand: Floats  # by node
    is_metered: Flags  # whatever enters, leaves or is stored is measured
    boundary: Floats  # zones by `meters`: +1 for a meter of inflow, -1 for one of outflow
    meters: tuple[str, ...]  # their tags

    def __len__(self) -> int:
        return len(self.names)

    def total(self, by_node: Floats, weights: Floats | None = None) -> Floats:
        members = self.members
        if weights is not None:
            layout = weights[members.indices], members.indices, members.indptr
            members = sparse.csr_array(layout, shape=members.shape)
        return np.asarray(members @ by_node)

    def at_nodes(self, by_zone: Floats, outside: float = 0.0) -> Floats:
        return np.concatenate([by_zone, np.full((1, *by_zone.shape[1:]), outside)])[self.of_node]


def find_zones(site: Site) -> Zones:
    network, sensors = site.network, site.sensors.values()
    nodes, links, demands = network.nodes, network.links, network.demands
    on_links = [s for s in sensors if s.kind is SensorKind.FLOW]
    on_nodes = [s for s in sensors if s.kind is SensorKind.DEMAND]
    district = districts_of(site, ())

    size = np.maximum(demands.base, 0.0) * network.physics.demand_multiplier
    base = np.bincount(demands.node, size, len(nodes)).astype(float)
    has_meter = np.isin(np.arange(len(nodes)), [s.element for s in on_nodes])
    total = np.bincount(district, np.where(has_meter, 0.0, base))
    kept = np.argsort(-total, kind="stable")[: np.count_nonzero(total)]
    number = np.full(len(total), -1)
    number[kept] = np.arange(len(kept))
    zone_of = number[district]
    of_node = np.where(has_meter, -1, zone_of)

    boundary = np.zeros((len(kept) + 1, len(on_links) + len(on_nodes)))
    for column, sensor in enumerate(on_links):
        boundary[zone_of[links.end[sensor.element]], column] += 1
        boundary[zone_of[links.start[sensor.element]], column] -= 1
    for column, sensor in enumerate(on_nodes, len(on_links)):
        boundary[zone_of[sensor.element], column] = -1
    has_level = np.isin(np.arange(len(nodes)), [s.element for s in sensors if s.kind in HEAD_KINDS])
    is_known = (nodes.kind == NodeKind.JUNCTION) | has_meter
    is_known |= (nodes.kind == NodeKind.TANK) & has_level
    is_metered = ~np.isin(np.arange(len(kept)), zone_of[~is_known]) & boundary[:-1].any(axis=1)

    inside = np.flatnonzero(of_node >= 0)
    largest = inside[np.lexsort((-base[inside], of_node[inside]))]
    largest = largest[np.unique(of_node[largest], return_index=True)[1]]
    return Zones(
        names=tuple(nodes.ids[node] for node in largest),
        of_node=of_node,
        members=sparse.csr_array(
            (np.ones(len(inside)), (of_node[inside], inside)), shape=(len(kept), len(nodes))
        ),
        base_demand=base,
        is_metered=is_metered,
        boundary=boundary[:-1],
        meters=tuple(sensor.tag for sensor in on_links + on_nodes),
    )


def districts_of(site: Site, boundaries: Collection[int]) -> Indices:
    """Number each node by its district, if these links divide the network too."""
    network = site.network
    divides = network.links.status == Status.CLOSED
    divides[network.switched_links + [valve.link for valve in site.valves]] = False
    divides[[s.element for s in site.sensors.values() if s.kind is SensorKind.FLOW]] = True
    divides[list(boundaries)] = True
    joined = abs(network.incidence[~divides])
    return np.asarray(connected_components(joined.T @ joined, directed=False)[1], np.intp)
