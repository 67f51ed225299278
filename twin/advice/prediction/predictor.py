"""Runs the live estimate forward under given valve settings, at the likely and the peak demand."""

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from twin.advice.prediction.demand_envelope import DemandEnvelope
from twin.advice.prediction.horizon import Horizon, HorizonStep, switching_levels
from twin.advice.prediction.margin import Uncertainty
from twin.advice.valves.allowed_settings import with_averaged_positions, with_settings
from twin.advice.valves.variables import Settings
from twin.arrays import Floats, Indices
from twin.errors import SolveError
from twin.estimation.result import Assessment
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.derivatives.sensitivity import SolutionChange
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.network.controls import LevelControl, Quantity
from twin.network.kinds import Status
from twin.network.units import HOUR
from twin.site.model import Site
from twin.site.planned_work import WorkSchedule

_SERIOUS = 1.0  # m of shortfall
_SERIOUS_SHARE = 0.2  # its chance in the whole span, against that of any shortfall at one moment
_BETWEEN_PEAKS = 4 * HOUR  # a span has one chance of a shortfall for each of these
_MARGIN_SOLVES = 20  # take as long as one margin
_ABOVE_EMPTY = 0.01  # m
_TANK_QUANTITIES = Quantity.LEVEL, Quantity.HEAD, Quantity.PRESSURE


@dataclass(frozen=True, eq=False)
class LoadCase:
    """A state of demands, tanks and pumps that the valves must cope with during one step."""

    step: int
    conditions: Conditions


class Predictor:
    """Its steps are those of its `envelope`. It uses its solver, so keep it to one thread."""

    def __init__(
        self,
        site: Site,
        solver: NodalSolver,
        assessment: Assessment,
        span: timedelta,
        uncertainty: Uncertainty,
        work: WorkSchedule,
        stopped_pumps: Collection[int],
        is_for_a_plan: bool = False,
    ) -> None:
        self.site, self.solver, self.uncertainty = site, solver, uncertainty
        self.time, self.now, self.present = (
            assessment.time,
            assessment.estimate.solution,
            assessment.settings,
        )
        self.envelope, self._work = DemandEnvelope(site, assessment, span, is_for_a_plan), work
        self._valves_now = with_averaged_positions(
            self.now.details.conditions,
            self.present,
            uncertainty.positions,
            assessment.estimate.fitted.unconfirmed_valves,
        )
        self._known_limits: dict[int, tuple[Floats, Floats]] = {}
        self._valve_links = np.array([valve.link for valve in self.present], np.intp)
        self._stopped = stopped_pumps  # they are taken to stay stopped
        self.solves = 0  # the work done so far
        self.on_work: Callable[[int], None] = lambda _: None  # may let more urgent work go first

    def count_work(self, solves: int) -> None:
        self.solves += solves
        self.on_work(solves)

    def time_of(self, step: int) -> datetime:
        """Return when a step starts, or for the one after the last, when the span ends."""
        return datetime.fromtimestamp(
            self.time.timestamp() + self.envelope.seconds[step], self.time.tzinfo
        )

    def valves_at(self, settings: Settings) -> Conditions:
        """Return the present conditions with the valves so set, each with its estimated error."""
        positions = self.uncertainty.positions
        return with_settings(self.site, self._valves_now, self.present, positions, settings)

    def with_valves_of(self, conditions: Conditions, valves: Conditions, step: int) -> Conditions:
        """Return `conditions` with the site's valves as in `valves`, and the step's closures."""
        changes: dict[str, Any] = {"status": conditions.status.copy()}
        links = self._valve_links
        for name in ("status", "setting", "valve_loss"):
            own, wanted = getattr(conditions, name), getattr(valves, name)[links]
            if (own[links] != wanted).any():  # an array that stays saves memory, and solver's work
                changes[name] = own.copy()
                changes[name][links] = wanted
        closed = self._work.closed_links(self.site.network, self.time_of(step), self.time)
        before = self._work.closed_links(
            self.site.network, self.time_of(max(step - 1, 0)), self.time
        )
        reopened = list(before - closed - set(links.tolist()))
        changes["status"][reopened] = self.site.network.links.status[reopened]
        changes["status"][[*closed, *self._stopped]] = Status.CLOSED
        if changes["status"].tobytes() == conditions.status.tobytes():
            del changes["status"]
        return replace(conditions, **changes) if changes else conditions

    def simulate(
        self,
        start: Solution,
        first: int,
        last: int,
        valves: Mapping[int, Conditions],
        demand: Callable[[int], Floats] | None = None,
    ) -> list[HorizonStep]:
        """Return the states from step `first`, which begins at `start`, to the start of `last`.

        `valves` gives the settings from each step on. Seconds count from the start of `first`.
        `demand` is by the seconds from now, and by default the likely one. The list ends early if
        the network has no steady state.
        """
        seconds, offset = self.envelope.seconds, self.envelope.seconds[first]
        forecast = demand or self.envelope.likely

        def adjusted(elapsed: int, conditions: Conditions) -> Conditions:
            self.count_work(1)
            step = bisect_right(seconds, offset + elapsed) - 1
            in_force = valves[max(change for change in valves if change <= step)]
            return self.with_valves_of(conditions, in_force, step)

        horizon = Horizon(
            self.site,
            self.solver,
            self.site.model_seconds(self.time) + offset,
            lambda elapsed: forecast(offset + elapsed),
            adjusted,
        )
        states: list[HorizonStep] = []
        with suppress(SolveError):
            self.solver.start_from(start)
            start = self.solver.solve(adjusted(0, start.details.conditions))
            moments = [at - offset for at in seconds[first + 1 : last + 1]]
            for state in horizon.stages(start, moments):
                states.append(state)
        return states

    def peak_case(self, step: int, state: Solution) -> LoadCase:
        return LoadCase(step, replace(state.details.conditions, demand=self.envelope.peak(step)))

    def pump_cases(self, peak: LoadCase) -> list[LoadCase]:
        """Return the peak with low tanks, and with the fewest and the most pumps running.

        When a pump that follows a tank's level will run cannot be told hours ahead.
        """
        if self.envelope.seconds[peak.step + 1] <= HOUR or not len(self._level_switched):
            return []
        links, (lowest_heads, statuses), cases = self._level_switched, self._pump_states, []
        for status in statuses:
            own = peak.conditions.status.copy()
            own[links] = status
            heads = np.fmin(peak.conditions.source_head, lowest_heads)
            conditions = replace(peak.conditions, status=own, source_head=heads)
            cases.append(
                LoadCase(peak.step, self.with_valves_of(conditions, peak.conditions, peak.step))
            )
        return cases

    def margin_at_peak(self, peak: Solution, step: int, moved: Settings) -> Floats:
        """Return by node, in m, the margin that is still needed with the peak demand drawn.

        With it, the minimum pressure holds at each moment with the site's confidence, and a serious
        shortfall at any time of the span is rarer still. It covers the errors of demand, of the
        estimate and of the valves' positions.
        """
        self.count_work(_MARGIN_SOLVES)
        linearisation, (rise, columns) = self.solver.linearise(peak), self.envelope.errors(step)
        head = linearisation.respond(SolutionChange(demand=np.column_stack([rise, columns]))).head
        usual, fall = self.envelope.deviations, -head[:, 0]
        by_demand = np.linalg.norm(head[:, 1:], axis=1)
        at = linearisation, peak, moved
        own = self.uncertainty.known_variance(*at) + self.uncertainty.unseen_variance(*at)
        sd = np.sqrt(by_demand**2 + own)
        peaks = max(self.envelope.seconds[-1] / _BETWEEN_PEAKS, 1.0)
        rare = -ndtri((1 - self.site.settings.advice.confidence) * _SERIOUS_SHARE / peaks)
        needed = np.maximum(usual * sd, rare * sd - _SERIOUS)
        return np.asarray(needed - np.minimum(fall, usual * by_demand))

    def excused_nodes(self, step: int) -> list[int]:
        """Return the nodes that planned work is known to take below their minimum pressure."""
        return list(
            self._work.nodes_at_low_pressure(self.site.network, self.time_of(step), self.time)
        )

    def limits(self, step: int) -> tuple[Floats, Floats]:
        """Return the strictest minimum and maximum pressures of a step, by node."""
        if not (self.site.limits.pressures or self._work.jobs):
            step = 0  # they are the same all day
        if step not in self._known_limits:
            self._known_limits[step] = self._limits(step)
        return self._known_limits[step]

    def _limits(self, step: int) -> tuple[Floats, Floats]:
        site, start = self.site, self.time_of(step)
        floor, ceiling = site.pressure_limits(start)
        if site.limits.pressures:
            then = site.pressure_limits(self.time_of(step + 1) - timedelta(seconds=1))
            floor, ceiling = np.maximum(floor, then[0]), np.minimum(ceiling, then[1])
        floor[list(self._work.nodes_without_supply(site.network, start, self.time))] = -np.inf
        return floor, ceiling

    @cached_property
    def _level_switched(self) -> Indices:
        network, first_source = self.site.network, self.site.network.nodes.junction_count
        links = [
            control.action.link
            for control in network.controls
            if isinstance(control, LevelControl) and control.node >= first_source
        ]
        for rule in network.rules:
            if any(p.quantity in _TANK_QUANTITIES for p in rule.premises):
                links += [action.link for action in (*rule.then, *rule.otherwise)]
        return np.unique(np.array(links, np.intp))

    @cached_property
    def _pump_states(self) -> tuple[Floats, Iterable[np.ndarray]]:
        """Return the tanks' lowest heads, and the extremes of the switched links' statuses."""
        network, now = self.site.network, self.now.details.conditions
        states = self.simulate(self.now, 0, len(self.envelope), {0: now})
        every = [now, *(state.solution.details.conditions for state in states)]
        lowest, heads = np.full(len(now.source_head), np.nan), [c.source_head for c in every]
        for tank in network.tanks:
            source = tank.node - network.nodes.junction_count
            if source in switching_levels(network):
                empty = network.nodes.elevation[tank.node] + tank.min_level + _ABOVE_EMPTY
                lowest[source] = max(min(head[source] for head in heads), empty)
        statuses = np.array([conditions.status[self._level_switched] for conditions in every])
        closed = np.count_nonzero(statuses == Status.CLOSED, axis=1)
        return lowest, statuses[np.unique([closed.argmax(), closed.argmin()])]
