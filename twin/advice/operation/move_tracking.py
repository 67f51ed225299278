"""What became of earlier advice: which valves have moved, and which did not follow a command."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Self

from twin.advice.operator_actions import SentCommand
from twin.advice.result import Advice
from twin.advice.valves.position_filter import Position
from twin.advice.valves.variables import Settings
from twin.site.model import Site
from twin.site.sensors.kinds import SensorKind
from twin.site.valves.binding import Valve

_LEFT_OUT = timedelta(hours=6)  # after which a valve that did not respond is tried again
_TRAVEL_TIME = timedelta(minutes=5)  # at least, before a valve is said not to have responded
_POSITION_KINDS = (SensorKind.OPENING, SensorKind.SETPOINT)
_LONGEST_REST = timedelta(hours=4)  # that counts in favour of a move
_NEIGHBOURS = 12
_LEAST_LENGTH = 20.0  # km
_LEARNING_RATE, _LEAST_CHANCE = 0.2, 0.02
_CHANCE_IF_SENT = 0.5  # that the valve has followed a command by the next cycle


@dataclass(frozen=True)
class MoveTracker:
    """It knows the position only of valves where that is read."""

    positions: Mapping[Valve, Position] = field(default_factory=dict)
    standing: Settings = field(default_factory=dict)  # moves advised, and not yet made
    moved: Mapping[Valve, datetime] = field(default_factory=dict)
    stuck: Mapping[Valve, datetime] = field(default_factory=dict)  # since its command was sent
    issued: datetime | None = None  # when the advised moves last changed
    follow_rate: float = 0.5  # how often an advised move is made by the next cycle

    def updated(
        self, site: Site, present: Settings, time: datetime, sent: Mapping[str, SentCommand]
    ) -> Self:
        """Return the tracker after this cycle's readings of the valves."""
        sensors = (sensor for sensor in site.sensors.values() if sensor.kind in _POSITION_KINDS)
        noise = {sensor.element: sensor.noise(0.0) for sensor in sensors}
        patience, positions = max(_TRAVEL_TIME, 2 * site.period), {}
        for valve, reading in present.items():
            if valve.link not in noise:
                continue
            known, command = self.positions.get(valve), sent.get(valve.id)
            asked, chance = self.standing.get(valve), self.follow_rate
            if command and time - patience < command.time <= time:
                asked, chance = command.setting, _CHANCE_IF_SENT
            positions[valve] = (
                known.updated(reading, noise[valve.link], asked, chance)
                if known
                else Position(reading, noise[valve.link] ** 2)
            )
        just_moved = {valve: time for valve, position in positions.items() if position.has_moved}
        moved = {**self.moved, **just_moved}
        stuck = {
            valve: command.time
            for valve, position in positions.items()
            if (command := sent.get(valve.id))
            and command.time + patience <= time < command.time + _LEFT_OUT
            and moved.get(valve, command.time) <= command.time
            and not position.may_be_at(command.setting)
        }
        rate = self.follow_rate
        if followed := [positions[valve].followed for valve in self.standing if valve in positions]:
            rate += _LEARNING_RATE * (sum(followed) / len(followed) - rate)
        return type(self)(
            positions,
            {v: at for v, at in self.standing.items() if v not in just_moved and v not in stuck},
            moved,
            stuck,
            self.issued,
            min(max(rate, _LEAST_CHANCE), 1 - _LEAST_CHANCE),
        )

    def after(self, advice: Advice, time: datetime) -> Self:
        advised = {step.valve: step.end for step in advice.steps}
        return replace(
            self, standing=advised, issued=self.issued if advised == self.standing else time
        )

    def has_moved_since(self, time: datetime) -> bool:
        return max(self.moved.values(), default=time) > time

    def move_prices(self, site: Site, time: datetime, validity: timedelta) -> dict[Valve, float]:
        """Return the gain in mean pressure, in m, that a move of each valve must bring.

        The gain is taken to last as long as the valves have rested. Valves can stand in for each
        other, so none has rested for longer than its neighbours.
        """
        rests = {v: time - self.moved.get(v, time - _LONGEST_REST) for v in site.stated_settings}
        shared = sorted(rests.values())[(len(rests) - 1) // _NEIGHBOURS] if rests else validity
        lasts = {v: max(min(rest, shared, _LONGEST_REST), validity) for v, rest in rests.items()}
        prices = {span: move_price(site, span) for span in set(lasts.values())}
        return {valve: prices[span] for valve, span in lasts.items()}


def move_price(site: Site, lasts: timedelta) -> float:
    """Return the gain in mean pressure, in m, that pays for one move if it lasts so long."""
    length = max(float(site.network.links.length.sum()) / 1000, _LEAST_LENGTH)
    return site.settings.advice.move_cost / length / (lasts / timedelta(hours=1))
