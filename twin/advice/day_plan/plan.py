"""A day plan."""

from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

from twin.advice.prediction.outlook import Outlook
from twin.advice.valves.timetable import Period
from twin.advice.valves.variables import Settings

_LEAST_MOVE = 0.5  # % or m
_READING_ERROR = 2.0  # % of an opening: four times the usual noise of its reading


@dataclass(frozen=True, eq=False)
class DayPlan:
    periods: tuple[Period, ...]  # each has every valve. The first starts at the estimate's time
    end: datetime
    present: Settings
    fallback: Settings  # safe all day
    outlook: Outlook  # with the plan carried out, and nobody correcting it
    gain: float  # m of mean pressure over the day, against the fallback
    caveats: tuple[str, ...] = ()

    @property
    def start(self) -> datetime:
        return self.periods[0].start

    @property
    def move_count(self) -> int:
        every = [period.settings for period in self.periods]
        first = sum(
            abs(at - self.present[valve]) > (_READING_ERROR if valve.curve else _LEAST_MOVE)
            for valve, at in every[0].items()
        )
        return first + sum(abs(a[v] - b[v]) > _LEAST_MOVE for a, b in pairwise(every) for v in b)
