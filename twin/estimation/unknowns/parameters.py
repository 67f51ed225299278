"""The lasting errors of a model and its instruments: what the twin learns over days."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from twin.arrays import Floats, Indices
from twin.estimation.measurements.instruments import Instruments
from twin.estimation.measurements.zones import Zones
from twin.estimation.unknowns.groups import areas, pipe_classes
from twin.hydraulics.derivatives.sensitivity import Gradient, SolutionChange
from twin.hydraulics.derivatives.sparse_map import SparseMap, for_kernels
from twin.network.kinds import LinkKind
from twin.site.model import Site

_GAUGE_OFFSET = 0.5  # m, unless its sigma is stated


@dataclass(frozen=True, eq=False)
class ParameterFamily:
    """Parameters of one kind. The data may widen or narrow their spread, within limits."""

    name: str
    ids: Sequence[str]
    spread: Floats | float  # the standard deviation before anything is learned
    narrowest: float  # as multiples of that
    widest: float
    worst: float = 2.0  # how much wider again one of them may be
    lowest: float = -np.inf  # below it, a parameter's spread is narrowed until it comes back


class ModelCorrections(NamedTuple):
    """What some values of the parameters do to the model. Each has a column for each case."""

    log_friction: Floats  # by link
    demand: Floats  # by node, as a share
    setting: Floats  # by link
    log_valve_loss: Floats
    instrument: Floats  # a gauge's offset in metres; a meter's error as a share


class ParameterMap(NamedTuple):
    """Elements of the network by parameters."""

    friction: SparseMap
    demand: SparseMap
    # Demand errors only share out a zone's demand, so their mean is taken off. Free to scale it
    # too, they would learn that no demand at all fits any shape, since the zone's own factor
    # makes up the sum.
    zone_mean: SparseMap
    from_zones: SparseMap  # nodes by zones
    setting: SparseMap
    valve_loss: SparseMap
    instrument: SparseMap

    @property
    def size(self) -> int:
        return self.demand.shape[1]

    def scaled(self, spread: Floats, demand: Floats, per_error: Floats | None) -> "ParameterMap":
        """Return it from units of `spread` to SI. `per_error` is each instrument's change."""
        return ParameterMap(
            friction=self.friction.scaled(None, spread),
            demand=self.demand.scaled(demand, spread),
            zone_mean=self.zone_mean.scaled(None, spread),
            from_zones=self.from_zones.scaled(demand),
            setting=self.setting.scaled(None, spread),
            valve_loss=self.valve_loss.scaled(None, spread),
            instrument=self.instrument.scaled(per_error, spread),
        )

    def corrections(self, values: Floats) -> ModelCorrections:
        values = for_kernels(values)
        rest = (own.times(values) for own in (self.setting, self.valve_loss, self.instrument))
        return ModelCorrections(self.friction.times(values), self.of_demands(values), *rest)

    def of_demands(self, values: Floats) -> Floats:
        demand = self.demand.times(values)
        self.from_zones.add_to(demand, self.zone_mean.times(values))
        return demand

    def change(self, values: Floats) -> tuple[SolutionChange, Floats]:
        own = self.corrections(values)
        change = SolutionChange(own.demand, None, own.setting, own.log_valve_loss, own.log_friction)
        return change, own.instrument

    def slopes(self, gradient: Gradient, mixing: Floats) -> Floats:
        rows, by_loss = self.demand.transposed.times(gradient.demand), gradient.slopes
        self.zone_mean.transposed.add_to(rows, self.from_zones.transposed.times(gradient.demand))
        self.friction.scaled(by_loss.log_friction[:, 0]).transposed.add_to(rows, gradient.loss)
        self.valve_loss.scaled(by_loss.log_valve_loss[:, 0]).transposed.add_to(rows, gradient.loss)
        links, own, sizes, _ = self.setting
        rows[own] += sizes[:, None] * gradient.by_settings(links)
        self.instrument.transposed.add_to(rows, mixing)
        return rows


class Parameters:
    def __init__(self, site: Site, instruments: Instruments, zones: Zones) -> None:
        links, nodes = site.network.links, site.network.nodes
        classes, (pipe_areas, node_areas) = pipe_classes(site.network), areas(site.network)
        unknown = [valve.link for valve in site.valves if valve.kind != "pressure"]
        has_setting = np.isin(links.kind, (LinkKind.PUMP, LinkKind.PRV, LinkKind.PSV))
        has_setting[unknown] = False
        self.set_links: Indices = np.flatnonzero(has_setting)
        self.electric_links: Indices = np.array([v.link for v in site.valves if v.curve], np.intp)
        in_order = np.flatnonzero(instruments.is_head), np.flatnonzero(~instruments.is_head)
        gauges, meters = ([instruments.sensors[i] for i in at] for at in in_order)
        offsets = [
            _GAUGE_OFFSET if gauge.sigma is None and gauge.kind != "level" else gauge.noise(0.0)
            for gauge in gauges
        ]
        is_remote = np.isin(self.set_links, [valve.link for valve in site.valves])
        settings = np.where(links.kind[self.set_links] == LinkKind.PUMP, 0.02, 1 - 0.8 * is_remote)
        # No demand is less than none, and few pipes lose under a third of what the model says.
        self.families = (
            ParameterFamily("pipe class", classes.names, 0.25, 0.4, 3),
            ParameterFamily("pipe area", pipe_areas.names, 0.12, 0.3, 4, lowest=-0.5),
            ParameterFamily("pipe", links.ids, 0.2, 0.5, 3, worst=5, lowest=-1.0),
            ParameterFamily("demand area", node_areas.names, 0.12, 0.3, 3, lowest=-0.5),
            ParameterFamily("demand", nodes.ids, 0.3, 0.4, 2.5, worst=3, lowest=-0.8),
            ParameterFamily(
                "setting", [links.ids[link] for link in self.set_links], settings, 0.1, 10, worst=8
            ),
            ParameterFamily(
                "valve curve", [links.ids[link] for link in self.electric_links], 0.05, 0.2, 20
            ),
            ParameterFamily(
                "gauge", [gauge.tag for gauge in gauges], np.array(offsets), 0.3, 10, worst=8
            ),
            ParameterFamily("meter", [meter.tag for meter in meters], 0.01, 0.3, 10),
        )
        self._bounds = list(accumulate(len(family.ids) for family in self.families))
        self.size = self._bounds[-1]
        self.family_of: Indices = np.searchsorted(self._bounds, np.arange(self.size), "right")
        self.spread: Floats = np.concatenate(
            [np.broadcast_to(family.spread, len(family.ids)) for family in self.families]
        )

        def from_family(first: int, *groups: "sparse.sparray") -> "sparse.csr_array[np.float64]":
            """Return elements by parameters, for these groups of elements from a family on."""
            own = sparse.coo_array(sparse.vstack(groups))
            places = own.col, own.row + [0, *self._bounds][first]
            return sparse.csr_array((own.data, places), shape=(own.shape[1], self.size))

        by_link, by_instrument = _identity(len(links)), _identity(len(instruments))
        demand = from_family(3, node_areas.members, _identity(len(nodes)))
        share = zones.base_demand / zones.at_nodes(zones.total(zones.base_demand), np.inf)
        self.maps = ParameterMap(
            friction=SparseMap.of(from_family(0, classes.members, pipe_areas.members, by_link)),
            demand=SparseMap.of(demand),
            zone_mean=SparseMap.of(sparse.csr_array(zones.members * share) @ demand),
            from_zones=SparseMap.of(-zones.members.T),
            setting=SparseMap.of(from_family(5, by_link[self.set_links])),
            valve_loss=SparseMap.of(from_family(6, by_link[self.electric_links])),
            instrument=SparseMap.of(from_family(7, by_instrument[np.concatenate(in_order)])),
        )

    def split(self, values: Floats) -> list[Floats]:
        """By family."""
        return [values[a:b] for a, b in pairwise([0, *self._bounds])]

    def errors(self, values: Floats) -> ModelCorrections:
        return self.maps.corrections(values)


def _identity(size: int) -> "sparse.csr_array[np.float64]":
    return sparse.csr_array(sparse.identity(size))
