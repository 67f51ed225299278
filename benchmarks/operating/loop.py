"""A twin and a simulated town, with an operator who follows all advice at once."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import timedelta
from time import perf_counter

import numpy as np

from twin.advice.operator_actions import SentCommand
from twin.advice.result import Advice
from twin.arrays import Floats
from twin.cycle import CycleResult, CycleState, Engine, run_cycle
from twin.site.sensors.kinds import Reading
from twin_simulators.plant import Plant, Truth

STEP = timedelta(minutes=5)


@dataclass
class Loop:
    """A twin, and an operator who makes each move in order and stops at one that fails."""

    plant: Plant
    tamper: Callable[[list[Reading]], list[Reading]] = list
    state: CycleState = field(default_factory=CycleState)
    spare: list[Floats] = field(default_factory=list)  # customers', before and after each cycle
    moves: int = 0
    seconds: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.site = self.plant.site
        self.engine = Engine(self.site)
        self.met = self.plant.truth  # the state that the last cycle found

    def run(self, cycles: int) -> list[CycleResult]:
        return [self.cycle() for _ in range(cycles)]

    def cycle(self) -> CycleResult:
        plant = self.plant
        time = (
            self.state.past.time + max(STEP, self.site.period)
            if self.state.past
            else plant.truth.time
        )
        self.met = plant.advance_to(time)
        readings, began = self.tamper(plant.readings()), perf_counter()
        self.state, result = run_cycle(self.engine, self.state, readings, time)
        self.seconds.append(perf_counter() - began)
        on_the_way = [self._spare(plant.truth) for _ in self._follow(result.advice)]
        self.spare += self._spare(self.met), np.min(on_the_way or [self._spare(self.met)], axis=0)
        return result

    def _follow(self, advice: Advice) -> Iterator[None]:
        for step in advice.steps:
            self._note_command(step.valve.id, step.end)
            if step.valve.id in self.plant.stuck:
                return
            self.plant.set_valves({step.valve.id: step.end})
            self.moves += 1
            yield

    def _note_command(self, name: str, setting: float) -> None:
        advice = self.state.advice
        sent = dict(advice.operators.sent)
        if name not in self.plant.stuck or name not in sent or sent[name].setting == self._at(name):
            sent[name] = SentCommand(setting, self.plant.truth.time)
        operators = replace(advice.operators, sent=sent)
        self.state = replace(self.state, advice=replace(advice, operators=operators))

    def _at(self, name: str) -> float:
        return next(at for valve, at in self.plant.settings.items() if valve.id == name)

    def _spare(self, truth: Truth) -> Floats:
        floor = self.site.pressure_limits(truth.time)[0]
        return (truth.pressure - floor)[np.isfinite(floor)]
