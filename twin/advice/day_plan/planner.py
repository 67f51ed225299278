"""Makes the day plan, and finds the fallback settings that are safe all day."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from datetime import timedelta
from itertools import pairwise

import numpy as np

from twin.advice.day_plan.joint_search import improved
from twin.advice.day_plan.periods import PeriodRules, PlannedPeriod, mean_pressure
from twin.advice.day_plan.plan import DayPlan
from twin.advice.day_plan.switching_times import best_division, period_gains
from twin.advice.live_request import live_request, predictor_for, with_positions
from twin.advice.operation.data_quality import caveats_of, history_caveat
from twin.advice.operation.move_tracking import move_price
from twin.advice.operator_actions import site_in_force
from twin.advice.planning.holding import attainable, best_for_span
from twin.advice.prediction.outlook import Outlook, outlook_from
from twin.advice.prediction.span import HoldSpan, Scan
from twin.advice.request import AdviceRequest, SearchEffort
from twin.advice.state import AdviceState
from twin.advice.valves.timetable import Period
from twin.advice.valves.variables import Settings
from twin.arrays import Floats
from twin.errors import SolveError, quote
from twin.estimation.result import Assessment
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site
from twin.site.valves.binding import Valve

_DAY = timedelta(hours=24)
_FIRST_EFFORT, _LATER_EFFORT = (5.0, 12), (1.0, 1)  # times `search_seconds`; fresh starts
_LEVELS = 5  # of demand, for which settings are found before the day is divided
_SHARE_MOVED = 0.25  # of the valves in use, at a usual switching time
_LEAST_HEAD = 5.0  # m


def plan_day(
    site: Site,
    solver: NodalSolver,
    assessment: Assessment,
    state: AdviceState | None = None,
    needs_watchdog: bool = False,
    pause: Callable[[], None] = lambda: None,
) -> DayPlan:
    """Return the plan for the 24 hours from the assessment. Raises `SolveError` if there is none.

    With `needs_watchdog`, a valve without a watchdog keeps one setting that is safe all day.
    `pause` is called between solves, so that a caller can let more urgent work go first.
    """
    planner = _Planner(site, solver, assessment, state, pause)
    unwatched = [v for v in assessment.settings if needs_watchdog and not v.has_watchdog]
    return planner.plan(unwatched)


def fallback_settings(
    site: Site,
    solver: NodalSolver,
    assessment: Assessment,
    state: AdviceState | None = None,
    valves: Collection[Valve] | None = None,
) -> Settings:
    """Return the site file's settings, opened until they are safe for a day and for `hold_hours`.

    If `valves` are given, the others stay as they are.
    """
    planner = _Planner(site, solver, assessment, state, lambda: None)
    return planner.fallback(
        [v for v in assessment.settings if valves is not None and v not in valves]
    )


class _Planner:
    def __init__(
        self,
        site: Site,
        solver: NodalSolver,
        assessment: Assessment,
        state: AdviceState | None,
        pause: Callable[[], None],
    ) -> None:
        state = with_positions(site, assessment, state)
        self.site = site = site_in_force(site, state.operators)
        self.predictor = predictor_for(site, solver, assessment, state, _DAY, is_for_a_plan=True)
        self.predictor.on_work = lambda _: pause()
        self.day, self.present = HoldSpan.whole(self.predictor), assessment.settings
        self.unattended, hold = self.day, timedelta(hours=site.settings.advice.hold_hours)
        if hold > _DAY:
            self.unattended = HoldSpan.whole(predictor_for(site, solver, assessment, state, hold))
        self.caveats = tuple(caveats_of(site, assessment, self.day.minimum[0], state.needed_pumps))
        if site.limits.fire:
            self.caveats += ("Fire mode is on.",)
        request = live_request(site, solver, assessment, state)
        bounds = request.valve_bounds
        self.request = replace(
            request,
            valve_bounds=replace(bounds, left_alone=[*bounds.left_alone, *state.tracker.stuck]),
            effort=self._effort(_FIRST_EFFORT),
            move_prices=dict.fromkeys(self.present, move_price(site, _DAY)),
            least_gain=0.0,
            keeps_max_step=False,
            is_review=True,
            was_search_done=True,
            best_known={},
            standing={},
        )

    def fallback(self, fixed: Collection[Valve] = ()) -> Settings:
        fixed = [*fixed, *self.request.valve_bounds.left_alone]
        free = [valve for valve in self.present if not (valve in fixed or valve.is_locked)]
        normal = {**self.present, **{valve: valve.normal_setting for valve in free}}
        stated = [valve for valve in free if valve.fallback is not None]
        request = self._leaving([*fixed, *stated])
        bounds = replace(request.valve_bounds, may_throttle=False)
        return self._all_day(normal, replace(request, valve_bounds=bounds, seeks_savings=False))

    def plan(self, unwatched: Collection[Valve]) -> DayPlan:
        fallback, day = self.fallback(), self.day
        normal = mean_pressure([PlannedPeriod.of(day, fallback)])
        if unwatched and not self.caveats:
            kept = [v for v in self.present if v not in unwatched or v.fallback is not None]
            least_gain = self.site.settings.advice.min_gain_m
            fallback = self._all_day(fallback, replace(self._leaving(kept), least_gain=least_gain))
        parts = all_day = [PlannedPeriod.of(day, fallback)]
        if len(all_day[0].scan.cases) < len(day.steps):
            raise SolveError("the network has no steady state at some hour of the day ahead")
        if not self.caveats:
            parts = self._periods(all_day[0], self._leaving(unwatched))
            if self._sure_gain(all_day, parts) < self.site.settings.advice.min_gain_m:
                parts = all_day
        periods: list[Period] = []
        for part in parts:
            if not periods or part.settings != periods[-1].settings:
                periods.append(Period(self.predictor.time_of(part.span.first), part.settings))
        outlook, of_fallback = (
            outlook_from([part[:2] for part in own]) for own in (parts, all_day)
        )
        gain, caveats = normal - mean_pressure(parts), self._remarks(outlook, of_fallback)
        return DayPlan(tuple(periods), outlook.end, self.present, fallback, outlook, gain, caveats)

    def _sure_gain(self, without: list[PlannedPeriod], periods: list[PlannedPeriod]) -> float:
        """Return the lesser of their gains in m, at the likely demand and at the expected one.

        A gain that rests on when a tank switches its pump is gone at a slightly different demand.
        """
        gain = mean_pressure(without) - mean_pressure(periods)
        if not self.site.network.tanks:
            return gain
        return min(gain, self._expected_mean(without) - self._expected_mean(periods))

    def _expected_mean(self, periods: list[PlannedPeriod]) -> float:
        predictor = self.predictor
        valves = {period.span.first: predictor.valves_at(period.settings) for period in periods}
        states = predictor.simulate(
            predictor.now, 0, self.day.last, valves, predictor.envelope.expected
        )
        lasts = np.diff([state.seconds for state in states])
        means = [self.site.mean_pressure(state.solution.pressure) for state in states[:-1]]
        return float(lasts @ means / max(lasts.sum(), 1))

    def _all_day(self, start: Settings, request: AdviceRequest) -> Settings:
        advice = best_for_span(attainable(self.unattended, start, request), start, request)
        return advice.settings if advice.steps else start

    def _periods(self, fallback: PlannedPeriod, request: AdviceRequest) -> list[PlannedPeriod]:
        """Return the periods. They are found in the order of the day, and improved together."""
        rules, periods = PeriodRules(fallback), []
        start, settings = self.predictor.now, fallback.settings
        for first, last, best in self._division(fallback.settings, fallback.scan, request):
            span = rules.span(first, last, start)
            price = move_price(self.site, timedelta(seconds=span.durations.sum()))
            prices, effort = dict.fromkeys(settings, price), self._effort(_LATER_EFFORT, first)
            request = replace(request, move_prices=prices, effort=effort, best_known=best)
            period = rules.best(span, settings, request)
            if rules.has_tanks and not self._pays_off(rules, period):
                period = PlannedPeriod.of(span, fallback.settings)
            periods.append(period)
            start, settings = period.scan.starts[-1], period.settings
        return improved(rules, periods, request)

    def _pays_off(self, rules: PeriodRules, period: PlannedPeriod) -> bool:
        """Whether the rest of the day is still safe after a period, and no worse in all.

        Water that a period takes from a tank must be pumped back later, at a higher pressure.
        """
        if not (with_rest := rules.with_fallback_after(period)):
            return False
        instead = HoldSpan(self.predictor, period.span.first, self.day.last, period.span.start)
        without = [PlannedPeriod.of(instead, rules.fallback.settings)]
        return mean_pressure(with_rest) < mean_pressure(without)

    def _needs(self, scan: Scan) -> Floats:
        """Return by step the peak demand squared, over the head that the valves could take away."""
        totals, minimum = self.predictor.envelope.peak_totals, self.day.minimum
        above = (scan.highest - minimum)[:, np.isfinite(minimum).all(axis=0)]
        available = above.min(axis=1, initial=1000.0).clip(_LEAST_HEAD)
        return np.asarray(totals.clip(0.05 * np.abs(totals).max() + 1e-9) ** 2 / available)

    def _division(
        self, fallback: Settings, scan: Scan, request: AdviceRequest
    ) -> list[tuple[int, int, Mapping[Valve, float]]]:
        """Return each period's first step, the step after it, and where to start its search."""
        predictor, needs = self.predictor, self._needs(scan)
        targets = np.geomspace(needs.min(), needs.max(), _LEVELS)
        steps = sorted({int(np.abs(needs - at).argmin()) for at in targets}, key=needs.item)
        optima: dict[int, Mapping[Valve, float]] = {}
        gains, moves, best = [], 0, request.best_known
        for step in reversed(steps):
            span = HoldSpan(predictor, step, step + 1, scan.starts[step], watches_tanks=False)
            safe = span.scan(fallback)
            span = span.asking_no_more_than(span.spares(safe))
            advice = best_for_span(span, fallback, replace(request, best_known=best))
            optima[step] = best = advice.best_found or best
            gains.append(self.day.gains_of(advice.settings, scan))
            moves = max(moves, len(advice.steps))
            request = replace(request, effort=self._effort(_LATER_EFFORT, step))
        table = period_gains(needs, needs[steps], np.array(gains[::-1]) * self.day.durations)
        price = _SHARE_MOVED * moves * move_price(self.site, timedelta(seconds=1))
        starts = best_division(table, self.site.settings.advice.plan_periods, price)
        periods = []
        for first, last in pairwise([*starts, self.day.last]):
            nearest = np.abs(np.log(needs[steps] / needs[first:last].max())).argmin()
            periods.append((first, last, optima[steps[nearest]]))
        return periods

    def _leaving(self, valves: Collection[Valve]) -> AdviceRequest:
        bounds = self.request.valve_bounds
        return replace(
            self.request, valve_bounds=replace(bounds, left_alone=[*bounds.left_alone, *valves])
        )

    def _effort(self, effort: tuple[float, int], seed: int = 0) -> SearchEffort:
        return SearchEffort(effort[0] * self.site.settings.advice.search_seconds, effort[1], seed)

    def _remarks(self, planned: Outlook, of_fallback: Outlook) -> tuple[str, ...]:
        remarks = [
            *self.caveats,
            *["So the plan keeps the fallback settings."] * bool(self.caveats),
        ]
        remarks += history_caveat(planned.days_of_history)
        for name, outlook in (("the plan", planned), ("the fallback settings", of_fallback)):
            if not outlook.is_safe:
                node = self.site.network.nodes.ids[outlook.spare_nodes[outlook.spare.argmin()]]
                chance = "is likely to" if outlook.shortfall else "may"
                clock = outlook.safe_until.astimezone(self.site.zone)
                remarks.append(
                    f"With {name}, node {quote(node)} {chance} fall below its minimum pressure "
                    f"from {clock:%H:%M}."
                )
        return tuple(remarks)
