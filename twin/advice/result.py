"""One piece of advice."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from twin.advice.prediction.capacity import Capacity
from twin.advice.prediction.outlook import Outlook, Shortfall
from twin.advice.prediction.tank_reserves import LowPoint
from twin.advice.valves.variables import Settings
from twin.arrays import Floats
from twin.hydraulics.solution import Solution
from twin.site.valves.binding import Valve

Mode = Literal["fire", "drought"]


@dataclass(frozen=True, eq=False)
class ValveMove:
    valve: Valve
    start: float
    end: float
    pressure: Floats  # m by node, once it is made. Whole states would fill a city's memory


@dataclass(frozen=True, eq=False)
class Advice:
    verdict: Literal["move", "hold", "withheld"]
    reason: str
    present: Settings
    settings: Settings  # the present ones, unless the verdict is to move
    before: Solution
    after: Solution
    floor: Floats  # the minimum pressure by node, in force until the advice expires
    margin: Floats | None = None  # by node, above the minimum
    steps: tuple[ValveMove, ...] = ()
    is_relief: bool = False  # it moves to keep a limit
    is_violated: bool = False  # the present settings do not keep every limit
    violation: float = 0.0  # the worst that the advised settings leave, in equivalent metres
    caveats: tuple[str, ...] = ()  # why it is limited or withheld
    tanks: tuple[LowPoint, ...] = ()
    find_capacity: Callable[[], Capacity | None] = lambda: None
    best_found: Mapping[Valve, float] = field(default_factory=dict)  # as variables
    is_search_done: bool = True
    modes: tuple[Mode, ...] = ()
    advised_outlook: Outlook | None = None  # of `settings`, if they are meant to hold for hours
    outlook: Outlook | None = None  # of the settings in place, or of the plan in force
    shortfall: Shortfall | None = None  # in `outlook`, and near enough to warn of
    prevention: Settings = field(default_factory=dict)  # the moves that answer that shortfall

    @property
    def capacity(self) -> Capacity | None:
        """Takakuwa's index, before any move."""
        return self.find_capacity()

    @property
    def is_mended(self) -> bool:
        """Whether the advised settings keep every limit, with its margin."""
        return self.violation <= 0

    @property
    def safe_until(self) -> datetime | None:
        """Until when the settings in place keep every minimum pressure, with the margin."""
        return self.outlook.safe_until if self.outlook else None
