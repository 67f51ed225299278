"""Tells the two passes of the hour that repeats when clocks go back, by the order of the rows."""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from twin.arrays import Floats
from twin.telemetry.recorded.stamps import Instants, Micros

_DAY = 86_400_000_000
_ORDERLY = 0.9  # the share of rows that follow the one before


def settle_passes(instants: Instants, values: Floats) -> tuple[Micros, int | None]:
    """The instant of each row of one series, and a row whose pass the order does not show."""
    first, second = instants.first, instants.second
    twice = np.flatnonzero(first != second)
    if not len(twice):
        return first, None
    steps = np.diff(first)
    forward, backward = int((steps > 0).sum()), int((steps < 0).sum())
    # The clock itself steps back once a year, which is no disorder.
    is_orderly = min(forward, backward) <= max((1 - _ORDERLY) * (forward + backward), 1)
    times, doubted = first.copy(), None
    nights = defaultdict(list)
    for row in twice.tolist()[:: -1 if backward > forward else 1]:
        nights[(first.item(row) - first.item(twice[0]) + 7 * _DAY) // (14 * _DAY)].append(row)
    for rows in nights.values():
        later = _in_second_pass(first[rows].tolist(), [str(value) for value in values[rows]])
        times[rows] = np.where(later, second[rows], first[rows])
        if not (is_orderly and any(later)):
            doubted = min(rows)
    return times, doubted


def _in_second_pass(clocks: list[int], values: list[str]) -> list[bool]:
    """A clock time with two values has them in order. Others are late once the clock steps back."""
    at_clock = defaultdict(list)
    for at, clock in enumerate(clocks):
        at_clock[clock].append(at)
    back = next((at for at, (a, b) in enumerate(pairwise(clocks), 1) if b < a), len(clocks))
    later = [at >= back for at in range(len(clocks))]
    for rows in at_clock.values():
        differs = [values[at] != values[rows[0]] for at in rows]
        if any(differs):
            for at, is_later in zip(rows, differs, strict=True):
                later[at] = is_later
        elif len(rows) > 1 and back == len(clocks):  # sorted by the clock, or one row an hour
            later[rows[-1]] = True
    return later
