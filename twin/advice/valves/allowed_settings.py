"""The settings that advice may give each valve, and the search's variable at each.

An electric valve's variable is the logarithm of its loss, in which pressure is smooth, where
its opening is not: the Fukuoka curve jumps at 12.5 % and steps backwards at 45 %.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from twin.advice.valves.position_filter import ACTUATOR_SD, Position
from twin.arrays import Flags, Floats
from twin.hydraulics.conditions import Conditions
from twin.site.model import Site
from twin.site.valves.binding import Valve
from twin.site.valves.curves import jumps_of

METRES_PER_UNIT = 4.0  # puts set points on about the scale of log losses
_LEAST_OPENING = 1.0  # %: advice throttles, and never shuts a valve
_HIGHEST_RAISE = 50.0  # m, for a pressure valve with no max
_LIVE_NOTCH, _EXACT_NOTCH = 0.1, 0.01  # % or m, for a valve with no resolution


@dataclass(frozen=True)
class VariableBounds:
    """What the search may do with the valves."""

    is_live: bool = False  # live advice starts from an estimate, and keeps to coarser notches
    may_throttle: bool = True
    left_alone: Collection[Valve] = ()
    positions: Mapping[Valve, Position] = field(default_factory=dict)
    ranges: Mapping[Valve, tuple[float, float]] = field(default_factory=dict)  # if narrowed

    def range_of(self, valve: Valve) -> tuple[float, float]:
        lowest, highest = self.ranges.get(valve, (valve.lowest, valve.highest))
        return max(lowest, valve.lowest), min(highest, valve.highest)

    def notch(self, valve: Valve) -> float:
        return valve.resolution or (_LIVE_NOTCH if self.is_live else _EXACT_NOTCH)

    def is_in_range(self, valve: Valve, reading: float) -> bool:
        """Noise on a reading puts no valve out of range."""
        lowest, highest = self.range_of(valve)
        if (position := self.positions.get(valve)) is None:
            return lowest <= reading <= highest
        play = 4 * math.sqrt(position.variance) + _LIVE_NOTCH
        return lowest - play <= position.mean <= highest + play


@dataclass(frozen=True, eq=False)
class AllowedSettings:
    """The settings that one valve may take, in the order of its variable."""

    settings: Floats
    variables: Floats


def _variable(valve: Valve, setting: Floats) -> Floats:
    return np.log(valve.curve(setting)) if valve.curve else setting / METRES_PER_UNIT


def _variable_at(valve: Valve, position: Position) -> float:
    """Beside a jump it takes the side of less loss, so that no move loses more than planned."""
    really, play = max(position.mean, 0.01), 4 * math.sqrt(position.variance)
    near = [jump for jump in jumps_of(valve.curve) if abs(jump - really) < play]
    if not near:
        return math.log(valve.loss_at(really)) if valve.curve else really / METRES_PER_UNIT
    sides = [really, *near, *(jump - 1e-9 for jump in near)]
    return float(_variable(valve, np.array(sides)).min())


@lru_cache(maxsize=4096)
def _notches(valve: Valve, notch: float, lowest: float, highest: float) -> AllowedSettings:
    first, last = math.ceil(lowest / notch - 1e-9), math.floor(highest / notch + 1e-9)
    settings = np.round(np.arange(first, last + 1) * notch, 6)
    settings = settings if len(settings) or lowest > highest else np.array([highest])
    variables = _variable(valve, settings)
    order = np.lexsort((-settings, variables))
    return AllowedSettings(settings[order], variables[order])


@lru_cache(maxsize=4096)
def _is_clear_of_jumps(valve: Valve, notches: AllowedSettings) -> Flags:
    """An actuator that is sent to a jump of the curve may stop on either side of it."""
    gaps = np.abs(notches.settings[:, None] - np.array(jumps_of(valve.curve)))
    return np.asarray((gaps > 3 * ACTUATOR_SD).all(axis=1))


def allowed_settings(
    valve: Valve,
    setting: float,
    base: Conditions,
    valve_bounds: VariableBounds,
    within_a_step: bool,
) -> tuple[float, AllowedSettings]:
    """Return the valve's estimated variable and its allowed settings, with that one if in range."""
    notch, (lowest, highest) = valve_bounds.notch(valve), valve_bounds.range_of(valve)
    if valve.curve:
        lowest = max(lowest, _LEAST_OPENING)
    elif not math.isfinite(highest):
        highest = max(valve.setting, lowest) + _HIGHEST_RAISE
    if within_a_step and not valve.is_within_reach(setting, min(max(setting, lowest), highest)):
        # A valve found far outside its range is brought back a step at a time.
        lowest, highest = np.clip((lowest, highest), *valve.reach(setting)).tolist()
    whole = _notches(valve, notch, lowest, highest)
    if not len(whole.settings):
        return math.nan, whole
    settings, variables = whole.settings, whole.variables
    if valve.curve and setting == 0:
        now = variables.item(-1) + 1.0
    else:
        now = _estimated_variable(valve, base)
        if valve_bounds.is_live:  # whatever the estimate adds to the curve goes with the valve
            position = valve_bounds.positions.get(valve, Position(setting, 0.0))
            variables = variables + (now - _variable_at(valve, position))
    is_kept = settings != setting
    if valve_bounds.is_live:
        is_kept &= _is_clear_of_jumps(valve, whole)
    if within_a_step:
        least, most = valve.reach(setting)
        is_kept &= (least - 1e-9 <= settings) & (settings <= most + 1e-9)
    if not valve_bounds.may_throttle:
        is_kept &= variables < now if valve.curve else variables > now
    if not valve_bounds.is_in_range(valve, setting):
        return now, AllowedSettings(settings[is_kept], variables[is_kept])
    if valve_bounds.is_live and setting != 0:  # the nearest notch is where it really stands
        is_kept[np.abs(variables - now).argmin()] = False
    settings, variables = settings[is_kept], variables[is_kept]
    at = int(np.searchsorted(variables, now))
    return now, AllowedSettings(
        np.concatenate([settings[:at], [setting], settings[at:]]),
        np.concatenate([variables[:at], [now], variables[at:]]),
    )


def with_settings(
    site: Site,
    now: Conditions,
    present: Mapping[Valve, float],
    positions: Mapping[Valve, Position],
    settings: Mapping[Valve, float],
) -> Conditions:
    """Return the estimated conditions with these settings. Each valve keeps its estimated error."""
    moved = {valve: at for valve, at in settings.items() if at != present[valve]}
    conditions = site.with_valves(now, moved)
    loss, set_point = conditions.valve_loss.copy(), conditions.setting.copy()
    for valve in moved:
        position = positions.get(valve, Position(present[valve], 0.0))
        error = _estimated_variable(valve, now) - _variable_at(valve, position)
        if not valve.curve:
            set_point[valve.link] += error * METRES_PER_UNIT
        elif present[valve] != 0:
            loss[valve.link] *= math.exp(error)
    return replace(conditions, valve_loss=loss, setting=set_point)


def with_averaged_positions(
    now: Conditions,
    readings: Mapping[Valve, float],
    positions: Mapping[Valve, Position],
    unconfirmed: Mapping[int, float],
) -> Conditions:
    """Return the estimated conditions without the noise of the valves' last readings.

    The estimate takes that noise over as far as no gauge confirms the valve's effect. At the peak
    it can be worth metres, so each review would find other settings.
    """
    loss, set_point = now.valve_loss.copy(), now.setting.copy()
    for valve, position in positions.items():
        reading, share = readings.get(valve), unconfirmed.get(valve.link, 0.0)
        if reading and valve.curve and position.mean > 0:
            loss[valve.link] *= (valve.loss_at(position.mean) / valve.loss_at(reading)) ** share
        elif reading and not valve.curve:
            set_point[valve.link] += share * (position.mean - reading)
    return replace(now, valve_loss=loss, setting=set_point)


def _estimated_variable(valve: Valve, base: Conditions) -> float:
    if valve.curve:
        return math.log(max(base.valve_loss.item(valve.link), 1e-12))
    return float(base.setting.item(valve.link) / METRES_PER_UNIT)
