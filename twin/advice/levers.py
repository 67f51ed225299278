"""Valves as variables of the search, and back.

An electric valve's variable is the logarithm of its loss, in which pressure is smooth, where
its opening is not: the Fukuoka curve jumps at 12.5 % and steps backwards at 45 %.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from twin.arrays import Floats
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.laws import GRAVITY
from twin.hydraulics.sensitivity import Change
from twin.hydraulics.solution import Solution
from twin.network.kinds import Status
from twin.site.valves import Valve

_LEAST_OPENING = 1.0  # %: advice throttles, and never shuts a valve
_METRES_PER_UNIT = 4.0  # puts set points on about the scale of log losses
_HIGHEST_RAISE = 50.0  # m, for a pressure valve with no max
_FELT_LOSS = 0.02  # m
_STILL = 1e-3  # m/s


@dataclass(frozen=True, eq=False)
class _Travel:
    """The settings that one valve may take, and its variable at each."""

    settings: Floats
    variables: Floats


class Levers:
    def __init__(
        self,
        present: Mapping[Valve, float],
        resolution: float,
        limit_steps: bool,
        may_throttle: bool,
    ) -> None:
        travels = {
            valve: _travel(valve, now, resolution, limit_steps, may_throttle)
            for valve, now in present.items()
        }
        self._travels = {valve: travel for valve, travel in travels.items() if travel}
        self.valves = list(self._travels)
        self.lowest = np.array([travel.variables.min() for travel in self._travels.values()])
        self.highest = np.array([travel.variables.max() for travel in self._travels.values()])
        self._links = np.array([valve.link for valve in self.valves], np.intp)
        self._is_set_point = np.array([valve.curve is None for valve in self.valves], bool)

    def variables(self, settings: Mapping[Valve, float]) -> Floats:
        wanted = [_variable(valve, np.array(settings[valve], float)) for valve in self.valves]
        return np.asarray(np.clip(wanted, self.lowest, self.highest), float)

    def settings(self, variables: Floats) -> dict[Valve, float]:
        """The nearest settings that the valves can take, erring towards more pressure."""
        settings = {}
        for (valve, travel), wanted in zip(self._travels.items(), variables, strict=True):
            spare = (wanted - travel.variables) * (1 if valve.curve else -1)
            settings[valve] = travel.settings.item(
                np.argmin(np.where(spare > -1e-9, spare, np.inf))
            )
        return settings

    def conditions(self, base: Conditions, variables: Floats) -> Conditions:
        status, setting, loss = base.status.copy(), base.setting.copy(), base.valve_loss.copy()
        pressure, electric = self._is_set_point, ~self._is_set_point
        status[self._links] = np.where(pressure, Status.ACTIVE, Status.OPEN)
        setting[self._links[pressure]] = variables[pressure] * _METRES_PER_UNIT
        loss[self._links[electric]] = np.exp(variables[electric])
        return replace(base, status=status, setting=setting, valve_loss=loss)

    def engaged(self, variables: Floats, solution: Solution) -> Floats:
        """The nearest variables at which each valve has a slope for the search to follow.

        A PRV that stands open or shut has none, and a valve that loses next to nothing has too
        little.
        """
        links = solution.network.links
        is_active = solution.status[self._links] == Status.ACTIVE
        beyond = np.where(solution.status[self._links] == Status.OPEN, -_FELT_LOSS, _FELT_LOSS)
        set_point = (solution.pressure[links.end[self._links]] + beyond) / _METRES_PER_UNIT
        set_point = np.where(is_active | np.isnan(set_point), variables, set_point)
        speed = np.abs(solution.flow[self._links]) / (np.pi / 4 * links.diameter[self._links] ** 2)
        felt = np.log(_FELT_LOSS * 2 * GRAVITY / np.maximum(speed, _STILL) ** 2)
        loss = np.where(speed > _STILL, np.maximum(variables, felt), variables)
        wanted = np.where(self._is_set_point, set_point, loss)
        return np.asarray(np.clip(wanted, self.lowest, self.highest))

    def unit_changes(self, link_count: int) -> Change:
        """One column for each variable."""
        setting, loss = np.zeros((2, link_count, len(self.valves)))
        columns = np.arange(len(self.valves))
        setting[self._links, columns] = self._is_set_point * _METRES_PER_UNIT
        loss[self._links, columns] = ~self._is_set_point
        return Change(setting=setting, log_valve_loss=loss)


def _variable(valve: Valve, setting: Floats) -> Floats:
    return np.log(valve.curve(setting)) if valve.curve else setting / _METRES_PER_UNIT


def _travel(
    valve: Valve, now: float, resolution: float, limit_steps: bool, may_throttle: bool
) -> _Travel | None:
    lowest = max(valve.lowest, _LEAST_OPENING) if valve.curve else valve.lowest
    highest = valve.highest if math.isfinite(valve.highest) else max(now, lowest) + _HIGHEST_RAISE
    lowest = lowest if may_throttle else max(lowest, now)
    if lowest > highest:
        return None
    if limit_steps:  # a valve found outside its range is brought back a step at a time
        reach = now - valve.max_step, now + valve.max_step
        lowest, highest = np.clip((lowest, highest), *reach).tolist()
    first, last = math.ceil(lowest / resolution - 1e-9), math.floor(highest / resolution + 1e-9)
    settings = np.round(np.arange(first, last + 1) * resolution, 6)
    settings = settings if len(settings) else np.array([lowest])
    return _Travel(settings, _variable(valve, settings))
