"""When a reading counts as late, and how much reprocessing one cycle may do."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self

from twin.network.units import HOUR
from twin.site.model import Site
from twin.text.times import last_multiple

_SHORTEST_STEP = timedelta(minutes=1)
_LEAST_LATENESS = 300.0  # s
MOST_STEPS = 48  # in one cycle
_SHARE_OF_CYCLE = 0.1
# The cost of a step is reckoned from the site's size, since a clock would make replays differ.
_STEP_SECONDS, _SECONDS_BY_SIZE = 0.003, 1.5e-7
# Learning costs by the time that a step spans: as much as the step itself for each five minutes.
_SPAN_OF_ONE_STEP, _LONGEST_SPAN = 300.0, 1800.0  # s
_FEWEST_CHECKPOINTS, MOST_CHECKPOINTS, _SIZE_OF_ALL = 6, 16, 4e7


@dataclass(frozen=True)
class LateTiming:
    step: timedelta  # between the cycles that are run again
    late_after: float  # s; a reading that is older on arrival is late
    limit: float  # s; one that is older than this is only stored
    period: float  # s, of the live cycles
    budget: float  # how many short steps fit into one live cycle's share
    checkpoints: int  # how many to keep; each is as large as all that has been learned
    shares_calibration: bool  # whether they are too large for each to keep its own

    @classmethod
    def of(cls, site: Site) -> Self:
        period = site.settings.cycle_seconds
        size = len(site.network.nodes) * (len(site.sensors) + 30)
        return cls(
            step=site.period * math.ceil(_SHORTEST_STEP / site.period),
            late_after=max(2 * period, _LEAST_LATENESS),
            limit=site.settings.history.late_hours * HOUR,
            period=period,
            budget=_SHARE_OF_CYCLE * period / (_STEP_SECONDS + _SECONDS_BY_SIZE * size),
            checkpoints=min(max(int(_SIZE_OF_ALL / size), _FEWEST_CHECKPOINTS), MOST_CHECKPOINTS),
            shares_calibration=size * _FEWEST_CHECKPOINTS > _SIZE_OF_ALL / 2,
        )

    def share_of(self, steps: list[datetime], reached: float) -> list[datetime]:
        """Return the first of these steps, as many as one live cycle should run.

        They span at least two cycles from the Unix time `reached`, so that the run gains on the
        present whatever it costs.
        """
        cost, last = 0.0, reached
        for count, step in enumerate(steps[:MOST_STEPS]):
            cost += 1 + min(step.timestamp() - last, _LONGEST_SPAN) / _SPAN_OF_ONE_STEP
            if cost > self.budget and last - reached >= 2 * self.period:
                return steps[:count]
            last = step.timestamp()
        return steps[:MOST_STEPS]

    def step_of(self, time: datetime) -> datetime:
        """Return the time of the first step that may use a reading stamped at `time`."""
        return next_multiple(time, self.step)


def next_multiple(time: datetime, period: timedelta) -> datetime:
    """Return the first instant from this one on that is a whole number of periods after 1970."""
    return last_multiple(time + period - timedelta.resolution, period)
