"""The hours ahead, on the forecast and the model's controls, were the valves left as they are."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from twin.arrays import Floats
from twin.estimation.operation import Operation
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.hydraulics.tanks import Storage, Tanks
from twin.network.controls import LevelControl
from twin.network.model import Network
from twin.network.units import HOUR
from twin.site.model import Site

_SHORTEST_STEP = 15 * 60  # s, except to reach a moment that is asked for


@lru_cache(maxsize=4)
def operation_of(network: Network) -> Operation:
    return Operation(network)


@lru_cache(maxsize=4)
def switching_levels(network: Network) -> dict[int, list[float]]:
    """By source."""
    levels: dict[int, list[float]] = {}
    for control in operation_of(network).schedule.controls:
        if isinstance(control, LevelControl):
            levels.setdefault(control.node - network.nodes.junction_count, []).append(control.level)
    return levels


@dataclass(frozen=True, eq=False)
class Stage:
    seconds: int  # from now
    solution: Solution
    levels: Mapping[int, float]  # by source
    rates: Mapping[int, float]  # of the level, per unit of inflow


@dataclass(frozen=True, eq=False)
class Outlook:
    site: Site
    solver: NodalSolver
    model_seconds: int  # now
    forecast: Callable[[int], Floats]  # by node, so many seconds from now

    def stages(self, now: Solution, moments: Sequence[int]) -> Iterator[Stage]:
        """At these moments, and wherever a tank meets a control or a limit on the way."""
        network, start = self.site.network, now.details.conditions
        operation, tanks = operation_of(network), Tanks(network)
        for source, storage in tanks.by_source.items():
            storage.fill_to(start.source_head.item(source))
        scheduled = operation.schedule.at(self.model_seconds, start).source_head
        head_error, demand_error = start.source_head - scheduled, start.demand - self.forecast(0)
        is_tank = np.isin(np.arange(len(scheduled)), list(tanks.by_source))
        is_patterned = np.zeros(len(scheduled), bool)
        for reservoir in network.reservoirs:
            is_patterned[reservoir.node - network.nodes.junction_count] = (
                reservoir.pattern is not None
            )
        seconds, solution = 0, now
        self.solver.start_from(now)
        yield _stage(0, now, tanks)
        for moment in moments:
            while seconds < moment:
                tanks.take_inflows(solution.details.source_inflow)
                step = min(moment - seconds, max(self._until_event(tanks), _SHORTEST_STEP))
                tanks.advance(step)
                seconds += step
                then = operation.conditions_at(
                    self.model_seconds + seconds, tanks.heads(), (solution, step)
                )
                forecast = self.forecast(seconds)
                demand = forecast + demand_error
                conditions = replace(
                    then,
                    demand=np.where((forecast >= 0) & (start.demand >= 0), demand.clip(0), demand),
                    source_head=np.where(
                        is_tank | is_patterned, then.source_head + head_error, start.source_head
                    ),
                    valve_loss=start.valve_loss,
                    friction_scale=start.friction_scale,
                )
                solution = self.solver.solve(conditions)
                yield _stage(seconds, solution, tanks)

    def _until_event(self, tanks: Tanks) -> int:
        levels, wait = switching_levels(self.site.network), float(HOUR)
        for source, storage in tanks.by_source.items():
            waits = (storage.seconds_to(storage.volume_at(at)) for at in levels.get(source, ()))
            wait = min(wait, storage.seconds_to_limit(), *waits)
        return math.ceil(wait)


def _stage(seconds: int, solution: Solution, tanks: Tanks) -> Stage:
    storages = tanks.by_source.items()
    levels = {source: storage.level for source, storage in storages}
    return Stage(seconds, solution, levels, {source: _rate(s) for source, s in storages})


def _rate(storage: Storage) -> float:
    area = (storage.volume_at(storage.level + 0.01) - storage.volume_at(storage.level)) / 0.01
    return 1 / area if area > 0 else 0.0
