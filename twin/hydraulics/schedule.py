"""What the model itself says of each moment: its patterns and its simple controls."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from twin.arrays import Floats
from twin.hydraulics.conditions import Conditions
from twin.network.controls import Action, LevelControl, TimeControl
from twin.network.kinds import Status
from twin.network.model import Network
from twin.network.units import DAY


class Schedule:
    def __init__(self, network: Network) -> None:
        self.network = network
        demands, patterns = network.demands, network.patterns
        # A last pattern of constant 1 is what index -1 picks.
        factors = [*(pattern.factors for pattern in patterns), (1.0,)]
        self._lengths = np.array([len(own) for own in factors])
        self._starts = np.cumsum(self._lengths) - self._lengths
        self._factors = np.concatenate(factors)
        self._base = sparse.csr_array(
            (
                demands.base * network.physics.demand_multiplier,
                (demands.node, demands.pattern % len(factors)),
            ),
            shape=(len(network.nodes), len(factors)),
        )
        self._first_source = network.nodes.junction_count
        self.controls = [
            control
            for control in network.controls
            if control.enabled
            and (isinstance(control, TimeControl) or control.node >= self._first_source)
        ]

    def factors(self, seconds: int) -> Floats:
        """Each pattern's factor, this long after the model's start."""
        times = self.network.times
        period = (seconds + times.pattern_start) // times.pattern_step
        return np.asarray(self._factors[self._starts + period % self._lengths])

    def demand(self, seconds: int) -> Floats:
        return np.asarray(self._base @ self.factors(seconds))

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
        self, seconds: int, before: Conditions, level_slack: Sequence[float] | None = None
    ) -> Conditions:
        """Applies this moment's patterns and controls to the tank heads and statuses in `before`.

        A source's level counts as having reached a control's if it is within its `level_slack`.
        """
        network, factors = self.network, self.factors(seconds)
        head = before.source_head.copy()
        for reservoir in network.reservoirs:
            if reservoir.pattern is not None:
                base = network.nodes.elevation[reservoir.node]
                head[reservoir.node - self._first_source] = base * factors[reservoir.pattern]
        actions = [*self._pump_speeds(factors), *self._due(seconds, head, level_slack)]
        now = replace(before, demand=np.asarray(self._base @ factors), source_head=head)
        return now.after(actions, network.links)

    def _pump_speeds(self, factors: Floats) -> Iterator[Action]:
        for pump in self.network.pumps:
            if pump.speed_pattern is not None:
                speed = max(factors.item(pump.speed_pattern), 0.0)
                yield Action(pump.link, Status.OPEN if speed else Status.CLOSED, speed)

    def _due(self, seconds: int, head: Floats, slack: Sequence[float] | None) -> Iterator[Action]:
        clock = (seconds + self.network.times.start_clock) % DAY
        levels = (head - self.network.nodes.elevation[self._first_source :]).tolist()
        for control in self.controls:
            if isinstance(control, LevelControl):
                source = control.node - self._first_source
                beyond = (levels[source] - control.level) * (1 if control.above else -1)
                if beyond >= -1e-9 - (slack[source] if slack else 0.0):
                    yield control.action
            elif control.seconds == (clock if control.daily else seconds):
                yield control.action
