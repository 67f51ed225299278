"""What the model itself says of each moment: its patterns and its simple controls."""

from collections.abc import Mapping
from functools import lru_cache
from types import MappingProxyType

import numpy as np

from twin.arrays import Floats, frozen
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.direct_call import DirectCall
from twin.hydraulics.extended_period.tank_levels import NO_TANKS, TankLevels
from twin.hydraulics.extended_period.timetable import build_timetable
from twin.hydraulics.kernels import controls
from twin.hydraulics.kernels.controls import Switches
from twin.network.model import Network

_NO_HEADS = np.zeros(0)
_NONE: Mapping[int, float] = MappingProxyType({})


class Schedule:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.timetable = build_timetable(network)
        self.step_to_event = DirectCall(controls.step_to_event)
        self._first_source = network.nodes.junction_count
        self._elevations: list[float] = network.nodes.elevation[self._first_source :].tolist()

    def factors(self, seconds: int) -> Floats:
        """Each pattern's factor, this long after the model's start."""
        factors = np.empty(len(self.timetable.patterns))
        controls.fill_factors(self.timetable, int(seconds), factors)
        return factors

    def demand(self, seconds: int) -> Floats:
        """Returns each node's demand in m³/s, this long after the model's start."""
        factors, demand = np.empty(len(self.timetable.patterns)), np.empty(len(self.network.nodes))
        controls.fill_demands(self.timetable, int(seconds), factors, demand)
        return demand

    def reservoir_heads(self, seconds: int) -> dict[int, float]:
        """By their number among the sources."""
        factors, heads = self.factors(seconds), {}
        for reservoir in self.network.reservoirs:
            source = reservoir.node - self._first_source
            factor = 1.0 if reservoir.pattern is None else factors.item(reservoir.pattern)
            heads[source] = self._elevations[source] * factor
        return heads

    def at_start(self) -> Conditions:
        """The conditions at the model's time 0."""
        return self.at(0, self.unscheduled())

    def unscheduled(self) -> Conditions:
        """The model's initial levels and statuses, before any pattern or control has acted."""
        network = self.network
        head = network.nodes.elevation[self._first_source :].copy()
        for tank in network.tanks:
            head[tank.node - self._first_source] += tank.initial_level
        return Conditions(
            demand=np.zeros(len(network.nodes)),
            source_head=head,
            status=network.links.status,
            setting=network.links.setting,
            valve_loss=np.zeros(len(network.links)),
            friction_scale=np.ones(len(network.links)),
        )

    def at(
        self,
        seconds: int,
        before: Conditions,
        heads: Mapping[int, float] = _NONE,
        *,
        span: int = 0,
        tanks: TankLevels | None = None,
    ) -> Conditions:
        """Returns `before`, which was `span` ago, under this moment's patterns and controls.

        `heads` gives the sources whose head is known now, and overrules `tanks`.
        """
        head, known = before.source_head.copy(), _NO_HEADS
        if heads:
            known = np.full(len(head), np.nan)
            known[list(heads)] = list(heads.values())
        switches, demand = self.new_switches(), np.empty(len(before.demand))
        has_switched = controls.apply_timetable(
            self.timetable, tanks.arrays if tanks else NO_TANKS, int(seconds), int(span),
            before.status, before.setting, known, switches, demand, head,
        )  # fmt: skip
        return self.conditions(before, demand, head, switches if has_switched else None)

    def conditions(
        self, before: Conditions, demand: Floats, head: Floats, switches: Switches | None
    ) -> Conditions:
        """Returns `before` with what a kernel has filled in. Unchanged arrays are shared."""
        status, setting = before.status, before.setting
        if switches:
            status, setting, links = status.copy(), setting.copy(), self.timetable.links
            status[links], setting[links] = switches.status, switches.setting
            status, setting = frozen(status), frozen(setting)
        return Conditions(
            frozen(demand), frozen(head), status, setting, before.valve_loss, before.friction_scale
        )

    def after_time_controls(self, before: Conditions, seconds: int, span: int) -> Conditions:
        """Returns `before` as the time controls of the span before this moment leave it."""
        switches = self.new_switches()
        if not controls.pass_time_controls(
            self.timetable, int(seconds), int(span), before.status, before.setting, switches
        ):
            return before
        return self.conditions(before, before.demand, before.source_head, switches)

    def new_switches(self) -> Switches:
        """Scratch for the kernels. It is not kept here, since threads share a schedule."""
        count = len(self.timetable.links)
        factors = np.empty(len(self.timetable.patterns))
        return Switches(np.empty(count, np.int8), np.empty(count), factors)


@lru_cache(maxsize=4)
def schedule_of(network: Network) -> Schedule:
    return Schedule(network)
