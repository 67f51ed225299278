"""What became of earlier advice: which valves have moved, and which seem to be stuck."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Self

from twin.advice.levers import Settings
from twin.advice.terms import Advice
from twin.site.model import Site
from twin.site.sensors import SensorKind
from twin.site.valves import Valve

_LEFT_OUT = timedelta(hours=6)  # after which a valve that seemed stuck is tried again
_POSITION_KINDS = (SensorKind.OPENING, SensorKind.SETPOINT)


@dataclass(frozen=True)
class _Asked:
    since: datetime
    start: float
    end: float
    is_relief: bool


@dataclass(frozen=True)
class Following:
    asked: Mapping[Valve, _Asked] = field(default_factory=dict)  # in the order of the steps
    rests: Mapping[Valve, tuple[datetime, float]] = field(default_factory=dict)  # since, and where
    stuck: Mapping[Valve, datetime] = field(default_factory=dict)

    def seeing(self, site: Site, present: Settings, time: datetime, patience: timedelta) -> Self:
        """A valve seems stuck if it stays while a later step is made, or while a limit fails.

        The twin cannot tell that from an operator who declines, and must plan without it anyway.
        """
        noise = {
            s.element: s.noise(0.0) for s in site.sensors.values() if s.kind in _POSITION_KINDS
        }
        asked, rests, is_overtaken = {}, dict(self.rests), False
        stuck = {valve: since for valve, since in self.stuck.items() if time < since + _LEFT_OUT}
        for valve, at in present.items():
            _, was = rests.setdefault(valve, (datetime.min.replace(tzinfo=time.tzinfo), at))
            if abs(at - was) > 5 * noise.get(valve.link, 0.0):
                rests[valve] = time, at
                stuck.pop(valve, None)
        for valve, move in reversed(list(self.asked.items())):
            at, doubt = present[valve], 3 * noise.get(valve.link, float("inf"))
            is_evident = abs(move.end - move.start) > 2 * doubt
            if abs(at - move.end) <= doubt < float("inf") or rests[valve][0] == time:
                rests[valve], is_overtaken = (time, at), is_overtaken or is_evident
            elif is_evident and (
                is_overtaken or (move.is_relief and time >= move.since + patience)
            ):
                stuck[valve], rests[valve] = time, (rests[valve][0], at)
            else:
                asked[valve] = move
        return replace(self, asked=dict(reversed(asked.items())), rests=rests, stuck=stuck)

    def after(self, advice: Advice, time: datetime) -> Self:
        asked = {}
        for step in advice.steps:
            valve, earlier = step.valve, self.asked.get(step.valve)
            since = earlier.since if earlier and earlier.is_relief == advice.is_relief else time
            asked[valve] = _Asked(since, advice.present[valve], step.end, advice.is_relief)
        return replace(self, asked=asked)

    @property
    def standing(self) -> dict[Valve, float]:
        return {valve: move.end for valve, move in self.asked.items()}
