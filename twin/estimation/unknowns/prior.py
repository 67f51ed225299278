"""What is believed before a cycle's pressures and flows are heard, and how firmly.

The unknowns are one vector in three parts: the tracked ones; those drawn afresh each cycle, which
are each node's own demand and each advised valve's exact position; and the learned parameters.
Each is measured from its mean, in units of its spread. Nothing here is nodes by nodes.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twin.arrays import Flags, Floats, Indices
from twin.estimation.measurements.instruments import Instruments
from twin.estimation.measurements.zones import Zones
from twin.estimation.unknowns.dynamic_states import DynamicStates, StateKind
from twin.estimation.unknowns.group_jacobian import DemandMap
from twin.estimation.unknowns.information_filter import ParameterPosterior
from twin.estimation.unknowns.parameters import ParameterMap, Parameters
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.derivatives.sensitivity import Gradient, SolutionChange
from twin.hydraulics.derivatives.sparse_map import SparseMap
from twin.hydraulics.solution import Solution

_LARGE = 2_000_000  # unknowns by instruments
_LARGEST_LOG = 5.0
_FELT_LOSS = 80.0  # velocity heads: a metre at half a metre a second


def valve_loss(value: Floats) -> Floats:
    """Nearly a logarithm, but with a slope left when the valve is wide open."""
    return _FELT_LOSS * np.expm1(np.maximum(value, 1e-6))


def bounded_exp(logarithm: Floats) -> Floats:
    return np.exp(np.clip(logarithm, -_LARGEST_LOG, _LARGEST_LOG))


@dataclass(frozen=True, eq=False)
class Prior:
    instruments: Instruments
    parameters: Parameters
    zones: Zones
    knowledge: ParameterPosterior
    tracked: DynamicStates
    nominal: Conditions  # with forecast demands, and no learned or tracked error of a link
    zone_demand: Floats  # by node: the part that follows its zone
    district_demand: Floats  # nodes by districts: what one more share of each moves within its zone
    unlearned_demand: Floats  # the same, if nothing were learned of single nodes
    learned_share: Floats  # what `nominal` holds of that already
    demand_noise: float  # the share of its demand that makes each node's spread
    node_spread: Floats
    valve_links: Indices
    valve_spread: Floats  # of the logarithm of its loss or, for a pressure valve, of its set point
    is_set_point: Flags

    @cached_property
    def parts(self) -> tuple[slice, slice, slice, slice]:
        """Tracked unknowns, nodes, valves and parameters."""
        a = len(self.tracked.keys)
        b = a + len(self.node_spread)
        c = b + len(self.valve_spread)
        return slice(a), slice(a, b), slice(b, c), slice(c, c + self.parameters.size)

    @property
    def size(self) -> int:
        return int(self.parts[-1].stop)

    @property
    def is_large(self) -> bool:
        """Whether its slopes are too many to write out, and rough ones should be tried first."""
        return self.size * len(self.instruments) > _LARGE

    def tracked_values(self, unknowns: Floats) -> Floats:
        tracked = self.tracked
        values = tracked.mean + tracked.deviation * unknowns[self.parts[0]]
        return np.asarray(np.clip(values, tracked.lowest, tracked.highest))

    def cost(self, unknowns: Floats) -> float:
        if not unknowns.any():  # where each fit starts. A city's directions take 40 MB to read
            return 0.0
        along = self.knowledge.strength * self.knowledge.along(unknowns[self.parts[3]])
        return float(unknowns @ unknowns + along @ along)

    def realise(self, unknowns: Floats) -> tuple[Conditions, Floats]:
        """The conditions that these unknowns make, and each instrument's own error."""
        _, nodes, valves, slow = (unknowns[part] for part in self.parts)
        nominal, places, parameters = self.nominal, self.tracked.places, self.parameters
        values = self.tracked_values(unknowns)
        errors = parameters.errors(self.knowledge.mean + self.knowledge.spread * slow)
        demand = nominal.demand + self.node_spread * nodes
        demand += self.zone_demand * self.zones.at_nodes(values[places[StateKind.ZONE][0]])
        demand += self.district_demand @ values[places[StateKind.DISTRICT][0]]
        demand += self.unlearned_demand * (errors.demand - self.learned_share)
        head, setting = nominal.source_head.copy(), nominal.setting.copy()
        loss, electric = nominal.valve_loss.copy(), parameters.electric_links
        loss[electric] *= bounded_exp(errors.log_valve_loss[electric])
        moved = self.valve_spread * valves
        loss[self.valve_links] *= bounded_exp(moved * ~self.is_set_point)
        setting[self.valve_links] += moved * self.is_set_point
        setting += errors.setting * (setting > 0)
        self._add_tracked(values, demand, head, setting)
        loss[places[StateKind.LOSS][1]] += valve_loss(values[places[StateKind.LOSS][0]])
        conditions = replace(
            nominal,
            demand=demand,
            source_head=head,
            setting=np.where(
                nominal.setting > 0, np.maximum(setting, 0.01 * nominal.setting), setting
            ),
            valve_loss=loss,
            friction_scale=nominal.friction_scale * bounded_exp(errors.log_friction),
        )
        return conditions, errors.instrument

    def expected(self, solution: Solution, errors: Floats) -> Floats:
        """What instruments with these errors would read."""
        true = self.instruments.true_values(solution)
        return np.where(self.instruments.is_head, true + errors, true * (1 + errors))

    @cached_property
    def node_map(self) -> DemandMap:
        return DemandMap.of(self.node_spread)

    def parameter_map(self, spread: Floats, readings: Floats) -> ParameterMap:
        """Return what the parameters do in units of `spread`, where the readings are these."""
        per_error = np.where(self.instruments.is_head, 1.0, np.nan_to_num(readings))
        return self.parameters.maps.scaled(spread, self.unlearned_demand, per_error)

    def tracked_slopes(self, gradient: Gradient) -> Floats:
        """Return tracked unknowns by outputs. Each row is still to take its `tracked_scale`."""
        places = self.tracked.places
        jacobian = np.empty((len(self.tracked.keys), gradient.demand.shape[1]))
        per_flow = 1 / np.where(self._zone_totals > 0, self._zone_totals, np.inf)
        by_zone = self._from_zones.transposed.times(gradient.demand)
        jacobian[places[StateKind.ZONE][0]] = by_zone * per_flow[:, None]
        jacobian[places[StateKind.DISTRICT][0]] = self.district_demand.T @ gradient.demand
        for kind in (StateKind.OUTFLOW, StateKind.BURST):
            jacobian[places[kind][0]] = gradient.demand[places[kind][1]]
        jacobian[places[StateKind.SOURCE][0]] = gradient.source_head[places[StateKind.SOURCE][1]]
        jacobian[places[StateKind.SETTING][0]] = gradient.by_settings(places[StateKind.SETTING][1])
        at, throttled = places[StateKind.LOSS]
        jacobian[at] = gradient.loss[throttled] * gradient.slopes.valve_loss[throttled]
        return jacobian

    def tracked_scale(self, unknowns: Floats) -> Floats:
        """Return each one's standard deviation: as a flow for a zone, a coefficient for a loss."""
        scale, places = self.tracked.deviation.copy(), self.tracked.places
        scale[places[StateKind.ZONE][0]] *= self._zone_totals
        losses = places[StateKind.LOSS][0]
        scale[losses] *= _FELT_LOSS + valve_loss(self.tracked_values(unknowns)[losses])
        return scale

    def valve_slopes(self, gradient: Gradient) -> Floats:
        """Return advised valves by outputs, per unit of `valve_spread`."""
        links = self.valve_links
        by_loss = gradient.loss[links] * gradient.slopes.log_valve_loss[links]
        return np.where(self.is_set_point[:, None], gradient.by_settings(links), by_loss)

    def change(self, columns: Floats, unknowns: Floats, conditions: Conditions) -> SolutionChange:
        """Return what small columns of unknowns add to the conditions that `unknowns` made."""
        tracked, nodes, valves, slow = (columns[part] for part in self.parts)
        places, values = self.tracked.places, self.tracked.deviation[:, None] * tracked
        friction, demand, setting, loss, _ = self._in_network.corrections(slow)
        self._from_zones.add_to(demand, values[places[StateKind.ZONE][0]])
        self.node_map.diagonal.add_to(demand, nodes)
        demand += self.district_demand @ values[places[StateKind.DISTRICT][0]]
        head = np.zeros((len(conditions.source_head), columns.shape[1]))
        moved, is_set_point = self.valve_spread[:, None] * valves, self.is_set_point[:, None]
        setting[self.valve_links] += moved * is_set_point
        loss[self.valve_links] += moved * ~is_set_point
        self._add_tracked(values, demand, head, setting)
        at, throttled = places[StateKind.LOSS]
        per_value = _FELT_LOSS + valve_loss(self.tracked_values(unknowns)[at])
        loss[throttled] += values[at] * (per_value / conditions.valve_loss[throttled])[:, None]
        return SolutionChange(demand, head, setting, loss, friction)

    @cached_property
    def _in_network(self) -> ParameterMap:
        return self.parameters.maps.scaled(self.knowledge.spread, self.unlearned_demand, None)

    @cached_property
    def _from_zones(self) -> SparseMap:
        return self.parameters.maps.from_zones.scaled(-self.zone_demand)

    @cached_property
    def _zone_totals(self) -> Floats:
        return self.zones.total(self.zone_demand)

    def _add_tracked(self, values: Floats, demand: Floats, head: Floats, setting: Floats) -> None:
        kinds = StateKind.OUTFLOW, StateKind.BURST, StateKind.SOURCE, StateKind.SETTING
        for kind, changed in zip(kinds, (demand, demand, head, setting), strict=True):
            own, elements = self.tracked.places[kind]
            changed[elements] += values[own]
