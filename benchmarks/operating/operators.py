"""Ways in which a control room may use the twin for a day, from 03:00."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np

from benchmarks.operating.towns import CYCLE, DAY, STEP, Town, with_advice
from twin.advice.control.decision import ControlState, decide
from twin.advice.control.grant import Grant, with_grant
from twin.advice.day_plan.plan import DayPlan
from twin.advice.day_plan.planner import fallback_settings, plan_day
from twin.advice.operator_actions import OperatorActions, SentCommand
from twin.advice.valves.timetable import settings_at
from twin.advice.valves.variables import Settings
from twin.cycle import CycleResult, CycleState, Engine, run_cycle
from twin_simulators.plant import Plant

_SHIFT = timedelta(hours=8)


@dataclass
class Day:
    """One day in a town. Its pressures are scored every five minutes, and after every move."""

    town: Town
    plant: Plant
    state: CycleState
    means: list[float] = field(default_factory=list)
    spare: float = np.inf  # the least of the day, in m
    lowest_tank: float = np.inf  # as a share of its range
    approvals: int = 0
    moves: int = 0

    def __post_init__(self) -> None:
        self.engine, self.start = Engine(self.town.site), self.plant.truth.time

    def steps(self) -> Iterator[tuple[datetime, timedelta]]:
        """Yield each step's time and how much of the day has passed, for the operator to act."""
        site, plant = self.town.site, self.plant
        for count in range(DAY // STEP):
            yield plant.truth.time, count * STEP
            made = site.mean_pressure(plant.truth.pressure)
            truth = plant.advance_to(self.start + (count + 1) * STEP)
            self.means.append((made + site.mean_pressure(truth.pressure)) / 2)
            self.spare = min(self.spare, self.town.spare(truth))
            for tank in site.network.tanks:
                share = (truth.pressure[tank.node] - tank.min_level) / (
                    tank.max_level - tank.min_level
                )
                self.lowest_tank = min(self.lowest_tank, float(share))

    def cycle(self, advises: bool = True) -> CycleResult:
        self.engine.advises = advises
        self.state, result = run_cycle(
            self.engine, self.state, self.plant.readings(), self.plant.truth.time
        )
        return result

    def set_valves(self, settings: Settings) -> None:
        in_place = {valve.id: at for valve, at in self.plant.settings.items()}
        if moves := {valve.id: at for valve, at in settings.items() if at != in_place[valve.id]}:
            self.spare = min(self.spare, self.town.spare(self.plant.set_valves(moves)))
            self.moves += len(moves)

    def tell(self, operators: OperatorActions) -> None:
        self.state = replace(self.state, advice=replace(self.state.advice, operators=operators))

    def approve(self, result: CycleResult) -> None:
        self.approvals += bool(result.advice.steps)
        for step in result.advice.steps:
            self.set_valves({step.valve: step.end})


def nobody(day: Day) -> None:
    for _ in day.steps():
        pass


def at_once(day: Day, every: timedelta = CYCLE) -> None:
    for _, passed in day.steps():
        if not passed % every:
            day.approve(day.cycle())


def half_an_hour_late(day: Day) -> None:
    """Makes the moves that were on the screen 30 minutes before, with no further check."""
    waiting = None
    for time, passed in day.steps():
        if waiting and time >= waiting.time + 2 * CYCLE:
            day.approve(waiting)
            waiting = None
        if not passed % CYCLE:
            result = day.cycle()
            waiting = waiting or (result if result.advice.steps else None)


def each_shift(day: Day) -> None:
    for _, passed in day.steps():
        if not passed % _SHIFT:
            day.approve(day.cycle())
        elif not passed % CYCLE and passed < 2 * _SHIFT:
            day.cycle(advises=False)


def once_at_night(day: Day) -> None:
    day.approve(day.cycle())
    nobody(day)


def one_plan(day: Day) -> None:
    keep_to(day, plan_for(day))


def plan_for(day: Day) -> DayPlan:
    assessment, engine = day.cycle(advises=False).assessment, day.engine
    return plan_day(engine.site, engine.solver, assessment, day.state.advice)


def keep_to(day: Day, plan: DayPlan) -> None:
    day.approvals = 1
    for time, _ in day.steps():
        day.set_valves(settings_at(plan.periods, time))


def every_five_minutes(day: Day) -> None:
    """Follows all advice with `hold_hours = 0.25`, however little it gains."""
    day.engine = Engine(with_advice(day.town.site, hold_hours=0.25, min_gain_m=0.0))
    at_once(day, STEP)


def automatic(day: Day) -> None:
    """Grants automatic control of every valve for the day, as the service carries it out."""
    site = day.town.site
    site = replace(site, valves=tuple(replace(valve, has_watchdog=True) for valve in site.valves))
    day.engine, control, day.approvals = Engine(site), ControlState(), 1
    solver, assessment = day.engine.solver, day.cycle(advises=False).assessment
    fallback = fallback_settings(site, solver, assessment, day.state.advice)
    ranges = {valve: (valve.lowest, valve.highest) for valve in fallback}
    grant = Grant.for_automatic(day.start, DAY, ranges, fallback)
    day.tell(with_grant(day.state.advice.operators, grant))
    for _ in day.steps():
        result = day.cycle()
        control, decision = decide(
            site, solver, result.assessment, result.advice, day.state.advice, grant, control
        )
        if decision.action == "fall_back":
            day.set_valves(decision.fallback)
        for move in decision.moves:
            day.set_valves({move.valve: move.end})
        control = control.after_sending(decision.moves)
        sent = {move.valve.id: SentCommand(move.end, result.time) for move in decision.moves}
        day.tell(replace(operators := day.state.advice.operators, sent={**operators.sent, **sent}))


OPERATORS: dict[str, Callable[[Day], None]] = {
    "at_once": at_once,
    "late": half_an_hour_late,
    "shifts": each_shift,
    "night": once_at_night,
    "plan": one_plan,
    "short": every_five_minutes,
    "automatic": automatic,
}
