"""The hours ahead, on the forecast and the model's controls, were the valves left as they are."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from twin.arrays import Floats, frozen
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.extended_period.stepping import TimeStepper
from twin.hydraulics.extended_period.tank_levels import TankLevels
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.network.controls import LevelControl
from twin.network.kinds import Status
from twin.network.model import Network
from twin.network.units import HOUR
from twin.site.model import Site

_MOST_SHORT_STEPS = 100
_SHORTEST_STEP, _HURRIED_STEP = 60, 900  # s, except to reach a moment that is asked for


@lru_cache(maxsize=4)
def switching_levels(network: Network) -> dict[int, list[float]]:
    """Return by source the levels, in m, at which a control acts."""
    levels: dict[int, list[float]] = {}
    first_source = network.nodes.junction_count
    for control in network.controls:
        if isinstance(control, LevelControl) and control.enabled and control.node >= first_source:
            levels.setdefault(control.node - first_source, []).append(control.level)
    return levels


@dataclass(frozen=True, eq=False)
class HorizonStep:
    seconds: int  # from now
    solution: Solution
    levels: Mapping[int, float]  # by source
    rates: Mapping[int, float]  # of the level, per unit of inflow


@dataclass(frozen=True, eq=False)
class Horizon:
    site: Site
    solver: NodalSolver
    model_seconds: int  # now
    forecast: Callable[[int], Floats]  # by node, so many seconds from now
    adjust: Callable[[int, Conditions], Conditions] = lambda _, conditions: conditions  # likewise

    def stages(self, now: Solution, moments: Sequence[int]) -> Iterator[HorizonStep]:
        """Yield the state at these moments, and wherever a tank meets a control or a limit."""
        start, began = now.details.conditions, self.model_seconds
        stepper = TimeStepper(self.site.network, start)
        head_error = start.source_head - stepper.schedule.at(began, start).source_head
        demand_error = start.demand - self.forecast(0)
        seconds, solution, count, has_error = 0, now, 0, demand_error.any()
        yield _stage(0, now, stepper.tanks)
        for moment in moments:
            while seconds < moment:
                shortest = _SHORTEST_STEP if count < _MOST_SHORT_STEPS else _HURRIED_STEP
                until = began + min(moment, seconds + HOUR)
                clock, then = stepper.advance(solution, began + seconds, until, shortest)
                seconds, count = clock - began, count + 1
                demand = self.forecast(seconds)
                if has_error:
                    least = np.where((demand >= 0) & (start.demand >= 0), 0.0, -np.inf)
                    demand = frozen(np.maximum(demand + demand_error, least))
                then = replace(then, demand=demand, source_head=then.source_head + head_error)
                self.solver.start_from(solution)
                solution = self.solver.solve(self.adjust(seconds, then))
                yield _stage(seconds, solution, stepper.tanks)


def leaving_off(pumps: Collection[int]) -> Callable[[int, Conditions], Conditions]:
    """Return a horizon's `adjust` that keeps these links closed, whatever the controls ask."""

    def adjust(_: int, conditions: Conditions) -> Conditions:
        if not pumps:
            return conditions
        status = conditions.status.copy()
        status[list(pumps)] = Status.CLOSED
        return replace(conditions, status=status)

    return adjust


def _stage(seconds: int, solution: Solution, tanks: TankLevels) -> HorizonStep:
    sources = tanks.sources.tolist()
    if not sources:
        return HorizonStep(seconds, solution, {}, {})
    levels = dict(zip(sources, tanks.levels.tolist(), strict=True))
    rates = (1 / area if area > 0 else 0.0 for area in tanks.areas().tolist())
    return HorizonStep(seconds, solution, levels, dict(zip(sources, rates, strict=True)))
