"""The recent raw readings, by the step that uses them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cache

import numpy as np

from twin.arrays import Floats
from twin.reprocessing.timing import LateTiming
from twin.site.sensors.kinds import Reading


@dataclass(frozen=True, eq=False)
class ReadingLog:
    """A step holds each tag's newest reading as two rows, Unix seconds and values, by tag."""

    tags: Sequence[str] = ()
    steps: Mapping[datetime, Floats] = field(default_factory=dict)
    newest: Mapping[str, Reading] = field(default_factory=dict)  # of each tag, however old

    def adding(
        self, timing: LateTiming, readings: Iterable[Reading], time: datetime
    ) -> tuple["ReadingLog", list[Reading]]:
        """Return the log after the cycle at `time`, and the readings that are new to it.

        Of those beyond the limit of lateness, only a tag's newest is kept.
        """
        column, step_of = {tag: at for at, tag in enumerate(self.tags)}, cache(timing.step_of)
        newest, new, oldest = dict(self.newest), [], time.timestamp() - timing.limit
        changed: dict[datetime, list[list[float]]] = {}

        def rows_of(step: datetime) -> list[list[float]]:
            if step not in changed:
                known, count = self.steps.get(step), len(column)
                empty = [[-math.inf] * count, [math.nan] * count]
                changed[step] = empty if known is None else known.tolist()
            return changed[step]

        rows_of(step_of(time))  # a cycle without readings is run again too
        for reading in readings:
            tag, stamp, value = reading
            last = newest.get(tag)
            if tag not in column or stamp > time or (last and _is_same(last, reading)):
                continue
            if last is None or stamp >= last.time:
                newest[tag] = reading
            if (seconds := stamp.timestamp()) >= oldest:
                (stamps, values), at = rows_of(step_of(stamp)), column[tag]
                if seconds < stamps[at] or (seconds == stamps[at] and _equal(value, values[at])):
                    continue
                stamps[at], values[at] = seconds, value
            new.append(reading)
        steps = {**self.steps, **{step: np.array(rows) for step, rows in changed.items()}}
        return ReadingLog(self.tags, steps, newest), new

    def steps_between(self, after: float, until: float) -> list[datetime]:
        """Return the steps after one Unix time and up to another, in order."""
        first, last = (datetime.fromtimestamp(each, UTC) for each in (after, until))
        return sorted(step for step in self.steps if first < step <= last)

    def readings_of(self, steps: Iterable[datetime]) -> list[Reading]:
        return [
            Reading(tag, datetime.fromtimestamp(seconds, UTC), value)
            for step in steps
            for tag, seconds, value in zip(self.tags, *self.steps[step].tolist(), strict=True)
            if seconds > -math.inf
        ]

    def since(self, seconds: float) -> "ReadingLog":
        """Return the log without the steps before this Unix time."""
        first, steps = datetime.fromtimestamp(seconds, UTC), dict(self.steps)
        for step in [step for step in steps if step < first]:  # few, of thousands
            del steps[step]
        return replace(self, steps=steps)


def _is_same(one: Reading, other: Reading) -> bool:
    return one.time == other.time and _equal(one.value, other.value)


def _equal(one: float, other: float) -> bool:
    return one == other or (math.isnan(one) and math.isnan(other))
