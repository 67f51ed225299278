"""A span of the hours ahead, and the pressures that given valve settings keep through it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from twin.advice.prediction.horizon import HorizonStep
from twin.advice.prediction.predictor import LoadCase, Predictor
from twin.advice.prediction.tank_reserves import LowPoint, low_points, reserves_of
from twin.advice.valves.variables import Settings
from twin.arrays import Floats
from twin.errors import SolveError
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.solution import Solution
from twin.network.model import Tank

_SLACK = (
    0.06  # m, so that the settings that a waiver was taken from pass with the search's headroom
)
_WIDEST_SHARE = 2.0  # of the margin at the highest peak, at any other step
NO_STATE = -1000.0  # m: the pressure that is counted where the network has no steady state


@dataclass(frozen=True, eq=False)
class Scan:
    """Pressures are in m, by the span's steps, by nodes. A cut-off node has none."""

    states: list[HorizonStep]  # at the likely demand; for tanks, they may go on beyond the span
    starts: list[Solution]  # of each step, and of the one after the span
    lowest: Floats  # at the likely demand
    highest: Floats  # by nodes alone: of the whole span
    sure_at_peak: Floats  # at the peak demand, less the margin for the site's confidence
    cases: list[LoadCase]  # each step's worst
    mean_pressure: Floats  # by steps

    @property
    def with_margin(self) -> Floats:
        return np.asarray(np.minimum(self.sure_at_peak, self.lowest))


@dataclass(frozen=True, eq=False)
class HoldSpan:
    """The predictor's steps from `first` up to, and without, `last`."""

    predictor: Predictor
    first: int
    last: int
    start: Solution  # the state at the start of `first`
    afterwards: Conditions | None = None  # how the valves will stand after it, for the tanks' sake
    waived: Floats = field(default_factory=lambda: np.zeros((2, 1)))  # of `spares`, as unattainable
    reserve_levels: Mapping[Tank, float] = field(default_factory=dict)  # if not the site's own
    watches_tanks: bool = True
    scans: dict[tuple[float, ...], Scan] = field(default_factory=dict)  # the last few, by settings

    @classmethod
    def whole(cls, predictor: Predictor) -> Self:
        return cls(predictor, 0, len(predictor.envelope), predictor.now)

    @property
    def steps(self) -> range:
        return range(self.first, self.last)

    @cached_property
    def durations(self) -> Floats:
        """Each step's seconds."""
        return np.diff(self.predictor.envelope.seconds[self.first : self.last + 1]).astype(float)

    @cached_property
    def minimum(self) -> Floats:
        """The minimum pressures by steps, by nodes; infinite where there is none."""
        rows = [self.predictor.limits(step)[0] for step in self.steps]
        if all(row is rows[0] for row in rows):  # a city's table is large
            return np.broadcast_to(rows[0], (len(rows), len(rows[0])))
        return np.array(rows)

    @cached_property
    def required(self) -> Floats:
        """`minimum`, with zero for a main that has no customers."""
        distinct = self.minimum if self.minimum.strides[0] else self.minimum[:1]
        required = np.where(np.isinf(distinct).all(axis=0), 0.0, distinct)
        return np.broadcast_to(required, self.minimum.shape)

    @cached_property
    def reserves(self) -> dict[Tank, float]:
        site = self.predictor.site
        is_kept = self.watches_tanks and site.settings.advice.look_ahead_hours > 0
        return {**reserves_of(site), **self.reserve_levels} if is_kept else {}

    def lows(self, scan: Scan) -> list[LowPoint]:
        return low_points(scan.states, self.reserves) if len(scan.states) > 1 else []

    def simulate(self, valves: Mapping[int, Conditions]) -> list[HorizonStep]:
        last = self.last
        if self.afterwards and self.reserves:
            valves, last = {**valves, last: self.afterwards}, len(self.predictor.envelope)
        return self.predictor.simulate(self.start, self.first, last, valves)

    def scan(self, settings: Settings) -> Scan:
        """Return the pressures through the span with the valves left at these settings."""
        key = tuple(settings.get(valve, at) for valve, at in self.predictor.present.items())
        if key not in self.scans:
            for old in list(self.scans)[1:-1]:  # a city's are large; the first is of the start
                del self.scans[old]
            self.scans[key] = self._scan(settings)
        return self.scans[key]

    def _scan(self, settings: Settings) -> Scan:
        predictor, site = self.predictor, self.predictor.site
        states = self.simulate({self.first: predictor.valves_at(settings)})
        bounds = np.concatenate([[0], self.durations.cumsum()])
        places = np.searchsorted([state.seconds for state in states], bounds).tolist()
        starts = [states[at].solution for at in places if at < len(states)]
        lowest, at_peak = np.full((2, len(self.steps), len(self.start.head)), NO_STATE)
        means, cases, highest = np.zeros(len(self.steps)), [], lowest[0].copy()
        solved = self.steps[: max(len(starts) - 1, 0)]
        top, peak = int(self._peak_totals[: max(len(solved), 1)].argmax()), None
        for row, step in enumerate(solved):
            own = [_pressure(state.solution) for state in states[places[row] : places[row + 1]]]
            lowest[row], highest = reduce(np.minimum, own), reduce(np.maximum, own, highest)
            means[row] = sum(map(site.mean_pressure, own)) / len(own)
            cases.append(predictor.peak_case(step, starts[row]))
            at_peak[row] = self._pressure(solution := self._solved(cases[-1].conditions))
            peak = solution if row == top else peak
        if cases:
            for case in predictor.pump_cases(cases[top]):
                pressure = self._pressure(solution := self._solved(case.conditions))
                if (pressure - self.minimum[top]).min() < (at_peak[top] - self.minimum[top]).min():
                    cases[top], peak = case, solution
                at_peak[top] = np.minimum(at_peak[top], pressure)
            at_peak -= self._margins(peak, cases[top].step, settings)
        return Scan(states, starts, lowest, highest, at_peak, cases, means)

    def gains_of(self, settings: Settings, scan: Scan) -> Floats:
        """Return by step how much lower these settings make the mean pressure than a scan's, in m.

        Tanks and pumps are taken as they are in the scan.
        """
        predictor, valves = self.predictor, self.predictor.valves_at(settings)
        mean, gains = predictor.site.mean_pressure, np.zeros(len(self.steps))
        for row, (step, state) in enumerate(zip(self.steps, scan.starts, strict=False)):
            solution = self._solved(
                predictor.with_valves_of(state.details.conditions, valves, step)
            )
            # At a demand that they are not meant for, the loss still shows how it grows.
            gains[row] = mean(state.pressure) - mean(solution.pressure) if solution else 0.0
        return gains

    def spare(self, scan: Scan) -> Floats:
        """Return by node the least pressure, in m, above what is asked for in the span."""
        return np.asarray((self.spares(scan) + self.waived).min(axis=0))

    def spare_in(self, cases: Sequence[LoadCase], valves: Conditions, settings: Settings) -> Floats:
        """Return `spare` from a few of a scan's cases alone, the highest peak first."""
        predictor, rows = self.predictor, [case.step - self.first for case in cases]
        solutions = [
            self._solved(predictor.with_valves_of(case.conditions, valves, case.step))
            for case in cases
        ]
        pressures = np.array([self._pressure(solution) for solution in solutions])
        margin = self._margins(solutions[0], cases[0].step, settings)[rows]
        return np.asarray((pressures - margin - self.required[rows]).min(axis=0) + self.waived[0])

    def critical_cases(self, scan: Scan, count: int) -> list[LoadCase]:
        """Return the case of the highest peak, then those that are worst for the tightest nodes."""
        spare = (scan.sure_at_peak - self.minimum + self.waived[0])[: len(scan.cases)]
        rows = spare.argmin(axis=0)[np.argsort(spare.min(axis=0), kind="stable")]
        top = int(self._peak_totals[: len(scan.cases)].argmax())
        return [scan.cases[row] for row in dict.fromkeys([top, *rows.tolist()])][:count]

    def asking_no_more_than(self, spares: Floats) -> Self:
        """Return the span in which a node that is short by these `spares` may stay so."""
        return replace(self, waived=np.where(spares < 0, _SLACK - spares, 0.0))

    def spares(self, scan: Scan) -> Floats:
        """Return by node the least pressure above its minimum, in m, with nothing waived.

        The first row is at the peak and with the margin, and the second at the likely demand.
        """
        tables = scan.sure_at_peak, scan.lowest
        return np.array([(table - self.required).min(axis=0) for table in tables])

    @property
    def _peak_totals(self) -> Floats:
        return self.predictor.envelope.peak_totals[self.first : self.last]

    def _pressure(self, solution: Solution | None) -> Floats:
        return _pressure(solution) if solution else np.full(len(self.start.head), NO_STATE)

    def _solved(self, conditions: Conditions) -> Solution | None:
        self.predictor.count_work(1)
        try:
            return self.predictor.solver.solve(conditions)
        except SolveError:
            self.predictor.solver.start_from(self.start)
            return None

    def _margins(self, peak: Solution | None, step: int, settings: Settings) -> Floats:
        """Return the margins by steps. Like losses, they follow the demand squared."""
        predictor, present = self.predictor, self.predictor.present
        moved = {valve: at for valve, at in settings.items() if at != present[valve]}
        margin = predictor.margin_at_peak(peak, step, moved) if peak else 0 * self.required[0]
        weight = np.abs(predictor.envelope.peak_totals) * predictor.envelope.total_sd + 1e-30
        share = np.minimum(weight[self.first : self.last] / weight[step], _WIDEST_SHARE)
        least = predictor.envelope.deviations * np.nan_to_num(
            predictor.uncertainty.estimate.head_sd
        )
        margins = np.maximum(share[:, None] * margin, np.minimum(margin, least))
        return np.asarray(margins + predictor.uncertainty.allowance)


def _pressure(solution: Solution) -> Floats:
    """Not `Solution.pressure`, which would stay in memory with each of a day's states."""
    pressure = solution.head - solution.network.nodes.elevation
    pressure[np.isnan(pressure)] = 0.0
    return pressure
