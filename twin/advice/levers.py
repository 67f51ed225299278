"""Valves as variables of the search, and back.

An electric valve's variable is the logarithm of its loss, in which pressure is smooth, where
its opening is not: the Fukuoka curve jumps at 12.5 % and steps backwards at 45 %.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from twin.advice.positions import Position
from twin.arrays import Floats
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.laws import GRAVITY
from twin.hydraulics.solution import Solution
from twin.network.kinds import Status
from twin.site.valves import Valve

Settings = Mapping[Valve, float]

METRES_PER_UNIT = 4.0  # puts set points on about the scale of log losses
_LEAST_OPENING = 1.0  # %: advice throttles, and never shuts a valve
_HIGHEST_RAISE = 50.0  # m, for a pressure valve with no max
_LIVE_NOTCH, _EXACT_NOTCH = 0.1, 0.01  # % or m, for a valve with no resolution
_FELT_LOSS = 0.02  # m
_STILL = 1e-3  # m/s


@dataclass(frozen=True)
class Freedom:
    """What the search may do with the valves."""

    is_live: bool = False  # live advice starts from an estimate, and keeps to coarser notches
    may_throttle: bool = True
    left_alone: Collection[Valve] = ()
    positions: Mapping[Valve, Position] = field(default_factory=dict)

    def notch(self, valve: Valve) -> float:
        return valve.resolution or (_LIVE_NOTCH if self.is_live else _EXACT_NOTCH)


@dataclass(frozen=True, eq=False)
class _Travel:
    """The settings that one valve may take, in the order of its variable."""

    settings: Floats
    variables: Floats


class Levers:
    """A variable that equals `present` means that the valve stays, just as it was estimated."""

    def __init__(
        self, base: Conditions, stands: Settings, freedom: Freedom, within_a_step: bool = False
    ) -> None:
        self.base, self.stands = base, stands
        self.valves: list[Valve] = []
        self._travels: list[_Travel] = []
        present = []
        for valve, setting in stands.items():
            # A valve whose status reads shut, whatever its opening says, is not ours to reopen.
            is_isolated = base.status[valve.link] == Status.CLOSED and setting != 0
            if not (is_isolated or valve.is_locked or valve in freedom.left_alone):
                now, travel = _travel(valve, setting, base, freedom, within_a_step)
                if len(travel.settings):
                    self.valves.append(valve)
                    self._travels.append(travel)
                    present.append(now)
        self.present = np.array(present, float)
        self.lowest = np.array([travel.variables[0] for travel in self._travels])
        self.highest = np.array([travel.variables[-1] for travel in self._travels])
        self.links = np.array([valve.link for valve in self.valves], np.intp)
        self.is_set_point = np.array([valve.curve is None for valve in self.valves], bool)

    @property
    def widest(self) -> Floats:
        return np.where(self.is_set_point, self.highest, self.lowest)

    def variables(self, settings: Settings) -> Floats:
        """Of valves that `settings` leaves out, the present ones."""
        variables = self.present.copy()
        for j, (valve, travel) in enumerate(zip(self.valves, self._travels, strict=True)):
            if settings.get(valve, self.stands[valve]) != self.stands[valve]:
                variables[j] = travel.variables[np.abs(travel.settings - settings[valve]).argmin()]
        return variables

    def notches(self, j: int, variable: float) -> list[float]:
        """The one or two nearest that the valve can take, the wider first."""
        variables = self._travels[j].variables
        after = int(np.searchsorted(variables, variable - 1e-9))
        if after < len(variables) and variables[after] < variable + 1e-9:
            return [variables.item(after)]
        around: list[float] = variables[max(after - 1, 0) : after + 1].tolist()
        return around[::-1] if self.is_set_point[j] else around

    def settings(self, variables: Floats) -> dict[Valve, float]:
        """For every valve of the site, the nearest setting that it can take."""
        moved = np.flatnonzero(variables != self.present).tolist()
        return {**self.stands, **{self.valves[j]: self.setting(j, variables[j]) for j in moved}}

    def setting(self, j: int, variable: float) -> float:
        if variable == self.present[j]:
            return self.stands[self.valves[j]]
        travel = self._travels[j]
        return float(travel.settings[np.abs(travel.variables - variable).argmin()])

    def conditions(self, variables: Floats) -> Conditions:
        base, moved = self.base, variables != self.present
        pressure, electric = moved & self.is_set_point, moved & ~self.is_set_point
        changes = {}  # an array that stays the same object saves the solver work
        if pressure.any():
            changes["setting"] = setting = base.setting.copy()
            setting[self.links[pressure]] = variables[pressure] * METRES_PER_UNIT
        if electric.any():
            changes["valve_loss"] = loss = base.valve_loss.copy()
            loss[self.links[electric]] = np.exp(variables[electric])
        status, reopened = base.status, moved & (base.status[self.links] == Status.CLOSED)
        if reopened.any():
            status = status.copy()
            is_regulator = self.is_set_point[reopened]
            status[self.links[reopened]] = np.where(is_regulator, Status.ACTIVE, Status.OPEN)
        return replace(base, status=status, **changes)

    def engaged(self, variables: Floats, solution: Solution) -> Floats:
        """The nearest variables at which each valve has a slope for the search to follow.

        A PRV that stands open or shut has none, nor has a shut valve, and a valve that loses next
        to nothing has too little.
        """
        links, status = solution.network.links, solution.status[self.links]
        beyond = np.where(status == Status.OPEN, -_FELT_LOSS, _FELT_LOSS)
        set_point = (solution.pressure[links.end[self.links]] + beyond) / METRES_PER_UNIT
        set_point = np.where((status == Status.ACTIVE) | np.isnan(set_point), variables, set_point)
        speed = np.abs(solution.flow[self.links]) / (np.pi / 4 * links.diameter[self.links] ** 2)
        felt = np.log(_FELT_LOSS * 2 * GRAVITY / np.maximum(speed, _STILL) ** 2)
        loss = np.where(speed > _STILL, np.maximum(variables, felt), variables)
        loss = np.where(status == Status.CLOSED, np.minimum(loss, self.highest - 1e-3), loss)
        wanted = np.where(self.is_set_point, set_point, loss)
        return np.asarray(np.clip(wanted, self.lowest, self.highest))


def is_in_range(valve: Valve, setting: float) -> bool:
    return valve.lowest <= setting <= valve.highest


def _variable(valve: Valve, setting: Floats) -> Floats:
    return np.log(valve.curve(setting)) if valve.curve else setting / METRES_PER_UNIT


@lru_cache(maxsize=4096)
def _notches(valve: Valve, notch: float, lowest: float, highest: float) -> _Travel:
    first, last = math.ceil(lowest / notch - 1e-9), math.floor(highest / notch + 1e-9)
    settings = np.round(np.arange(first, last + 1) * notch, 6)
    settings = settings if len(settings) or lowest > highest else np.array([highest])
    variables = _variable(valve, settings)
    order = np.lexsort((-settings, variables))
    return _Travel(settings[order], variables[order])


def _travel(
    valve: Valve, setting: float, base: Conditions, freedom: Freedom, within_a_step: bool
) -> tuple[float, _Travel]:
    """The valve's variable as it is estimated, and its travel, which has that too if in range."""
    notch, lowest, highest = freedom.notch(valve), valve.lowest, valve.highest
    if valve.curve:
        lowest = max(lowest, _LEAST_OPENING)
    elif not math.isfinite(highest):
        highest = max(valve.setting, lowest) + _HIGHEST_RAISE
    if within_a_step and not lowest - valve.max_step <= setting <= highest + valve.max_step:
        # A valve found far outside its range is brought back a step at a time.
        lowest, highest = np.clip((lowest, highest), *_reach(valve, setting)).tolist()
    whole = _notches(valve, notch, lowest, highest)
    if not len(whole.settings):
        return math.nan, whole
    settings, variables = whole.settings, whole.variables
    if valve.curve and setting == 0:
        now = variables.item(-1) + 1.0
    else:
        held = base.valve_loss if valve.curve else base.setting
        now = held.item(valve.link)
        now = math.log(max(now, 1e-12)) if valve.curve else now / METRES_PER_UNIT
        if freedom.is_live:  # whatever the estimate adds to the curve goes with the valve
            position = freedom.positions.get(valve)
            really = np.array(max(position.mean, 0.01) if position else setting)
            variables = variables + (now - float(_variable(valve, really)))
    is_kept = settings != setting
    if within_a_step:
        least, most = _reach(valve, setting)
        is_kept &= (least - 1e-9 <= settings) & (settings <= most + 1e-9)
    if not freedom.may_throttle:
        is_kept &= variables < now if valve.curve else variables > now
    if not is_in_range(valve, setting):
        return now, _Travel(settings[is_kept], variables[is_kept])
    if freedom.is_live and setting != 0:  # the nearest notch is where it really stands
        is_kept[np.abs(variables - now).argmin()] = False
    settings, variables = settings[is_kept], variables[is_kept]
    at = int(np.searchsorted(variables, now))
    return now, _Travel(
        np.concatenate([settings[:at], [setting], settings[at:]]),
        np.concatenate([variables[:at], [now], variables[at:]]),
    )


def _reach(valve: Valve, setting: float) -> tuple[float, float]:
    return setting - valve.max_step, setting + valve.max_step
