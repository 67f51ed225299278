"""Checks settings against the live estimate, and finds how far they must open to be safe."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from twin.advice.control.grant import Grant
from twin.advice.prediction.predictor import Predictor
from twin.advice.prediction.span import HoldSpan, Scan
from twin.advice.valves.position_filter import ACTUATOR_SD
from twin.advice.valves.variables import Settings
from twin.arrays import Floats
from twin.site.valves.binding import Valve
from twin.site.valves.curves import jumps_of

# Of the way to more open settings. Most of a throttled valve's loss goes in the first few percent.
_SHARES = 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0
_HEADROOM = 0.3  # m, so that rising demand does not call for a move in every cycle
_MOST_TRIALS = 12  # of leaving a valve, or a group of them, where it is
_UNATTAINABLE_SLACK = 0.3  # m


def more_open(one: Settings, other: Settings) -> dict[Valve, float]:
    """Return, for each valve of `one`, the higher of the two settings."""
    return {valve: max(setting, other.get(valve, setting)) for valve, setting in one.items()}


class LiveCheck:
    """It looks as far ahead as its predictor does, which must reach the watchdogs' deadline."""

    def __init__(self, predictor: Predictor, grant: Grant) -> None:
        self._span, self._grant = HoldSpan.whole(predictor), grant
        self._scans: dict[tuple[float, ...], Scan] = {}
        normal = grant.within_ranges({valve: valve.normal_setting for valve in grant.ranges})
        self._widest = more_open(grant.fallback, normal)

    def deficit(self, settings: Settings) -> float:
        """Return the worst shortfall in m, with the margin, that opening valves could avoid.

        It is negative if there is pressure to spare.
        """
        return float(np.max(self._attainable - self._spare(settings)))

    def likely_deficit(self, settings: Settings) -> float:
        """Return the same at the likely demand, and with no margin."""
        spare = (self._scan(settings).lowest - self._span.required).min(axis=0)
        return float(np.max(self._attainable - spare))

    def worst_node(self, settings: Settings) -> int:
        return int(np.argmax(self._attainable - self._spare(settings)))

    def opened(self, settings: Settings) -> Settings:
        """Return the least opening that is safe, or else the safest.

        The way leads to the fallback, and from there to the normal settings.
        """
        tried = []
        for candidate in self._way_from(settings):
            if self.deficit(candidate) <= -_HEADROOM:
                return self._with_few_moves(settings, candidate, -_HEADROOM)
            tried.append(candidate)
        enough = max(min(map(self.deficit, tried)), -_HEADROOM) + _HEADROOM / 3
        safest = next(each for each in tried if self.deficit(each) <= max(enough, 0.0))
        return self._with_few_moves(settings, safest, max(enough, 0.0))

    def _with_few_moves(self, start: Settings, opened: Settings, enough: float) -> Settings:
        """Leave at `start` the valves without whose opening the deficit is still small `enough`."""
        moved = [valve for valve in opened if opened[valve] != start[valve]]
        for first in range(min(len(moved), _MOST_TRIALS)):
            trial = {**opened, **{valve: start[valve] for valve in moved[first::_MOST_TRIALS]}}
            opened = trial if self.deficit(trial) <= enough else opened
        return opened

    def fallback_for(self, settings: Settings) -> Settings:
        """Return the grant's fallback, unless a draw that nobody foresaw has made that too tight.

        A failure must then not close a valve that has been opened beyond it.
        """
        usual = self._grant.fallback
        raised = more_open(usual, settings)
        if self.deficit(usual) > _HEADROOM and self.deficit(raised) < self.deficit(usual) - 0.1:
            return raised
        return usual

    @cached_property
    def _attainable(self) -> Floats:
        """By node: zero, or less where not even open valves give the minimum with its margin."""
        best = np.maximum(self._spare(self._grant.fallback), self._spare(self._widest))
        return np.asarray(np.minimum(best - _UNATTAINABLE_SLACK * (best < 0), 0.0))

    def _spare(self, settings: Settings) -> Floats:
        return self._span.spare(self._scan(settings))

    def _scan(self, settings: Settings) -> Scan:
        key = tuple(settings[valve] for valve in self._grant.ranges)
        if key not in self._scans:
            self._scans[key] = self._span.scan(settings)
        return self._scans[key]

    def _way_from(self, settings: Settings) -> Iterator[Settings]:
        yield settings
        first = more_open(settings, self._grant.fallback)
        for start, end in ((settings, first), (first, more_open(first, self._widest))):
            for share in _SHARES:
                yield {valve: _between(valve, start[valve], end[valve], share) for valve in start}
        yield self._grant.fallback


def _between(valve: Valve, start: float, end: float, share: float) -> float:
    """Return a setting on a notch, and clear of the jumps in the valve's curve."""
    notch = valve.resolution or 0.1
    if share == 1 or (notches := round(share * (end - start) / notch)) == 0:
        return end if share == 1 else start
    setting = start + notches * notch
    while any(abs(setting - jump) <= 3 * ACTUATOR_SD for jump in jumps_of(valve.curve)):
        setting += notch
    return min(round(setting, 6), end)
