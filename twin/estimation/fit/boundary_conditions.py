"""The model's conditions at a moment, overridden by what is measured directly."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from statistics import median

import numpy as np

from twin.estimation.fit.control_state import ControlLogic, PreviousCycle
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.solution import Solution
from twin.network.controls import Action
from twin.network.kinds import LinkKind, Status
from twin.site.model import Site
from twin.site.sensors.kinds import HEAD_KINDS, NODE_KINDS, Sensor, SensorKind
from twin.site.valves.binding import Valve

_TWO_SD = np.linspace(-2, 2, 9)
_UNREAD_OPENING_SD = 1.0  # %, where only the site file says how a valve stands
_UNREAD_SET_POINT_SD = 0.5  # m
_READS_SHUT = 0.5  # %: a shut valve's sensor seldom reads exactly zero
_OVERTRAVEL = 5.0  # %: beyond the ends by more than this, an opening is no position at all
_FASTEST_PUMP = 2.0
_SWITCH_KINDS = SensorKind.STATUS, SensorKind.SPEED
_NO_FLOW = 1e-6  # m³/s
_AT_A_LIMIT = 1e-4  # m


@dataclass(frozen=True)
class BoundaryConditions:
    conditions: Conditions
    settings: Mapping[Valve, float]  # how each advised valve stands
    valve_doubt: Mapping[Valve, float]  # the standard deviation of its log loss or set point
    gauged_sources: Mapping[int, float]  # how far each stands above where the model has it
    unseen_switches: list[int]  # pumps and controlled links of which no status is read
    scheduled: Conditions  # without the links that are shut only for now


def is_possible(sensor: Sensor, value: float) -> bool:
    """Whether a reading in SI can be taken as an order for the model. Screening judges the rest."""
    if sensor.kind is SensorKind.OPENING:
        return -_OVERTRAVEL <= value <= 100 + _OVERTRAVEL
    if sensor.kind is SensorKind.SPEED:
        return -0.05 <= value <= _FASTEST_PUMP
    return sensor.kind is not SensorKind.SETPOINT or abs(value) < 1000


def boundary_conditions_at(
    site: Site,
    operation: ControlLogic,
    time: datetime,
    values: Mapping[Sensor, float],
    past: PreviousCycle | None,
    known_shut: Collection[int] = (),
    stale: Collection[Sensor] = (),
) -> BoundaryConditions:
    """Return the model's conditions at `time`, overridden by the `values`, which are in SI.

    A `stale` status or speed no longer overrides the model's controls. A stale position still
    holds, since nothing else tells of it, but with the doubt of one that is not read.
    """
    network = site.network
    if past:
        values = {s: v for s, v in values.items() if s not in stale or s.kind not in _SWITCH_KINDS}
    first_source = network.nodes.junction_count
    by_element: dict[tuple[SensorKind, int], list[float]] = defaultdict(list)
    for sensor, value in values.items():
        kind = SensorKind.HEAD if sensor.kind in HEAD_KINDS else sensor.kind
        by_element[kind, sensor.element].append(value)
    measured = {key: median(own) for key, own in by_element.items()}

    heads = {
        node - first_source: head
        for (kind, node), head in measured.items()
        if kind is SensorKind.HEAD and node >= first_source
    }
    if past:
        heads |= _still_at_their_limits(past.solution, values, heads)
    last = (past, math.ceil((time - past.time).total_seconds())) if past else None
    conditions = operation.conditions_at(site.model_seconds(time), heads, last)

    noise = {(s.kind, s.element): s.noise(0.0) for s in values if s.kind not in NODE_KINDS}
    unsure = {(sensor.kind, sensor.element) for sensor in stale}
    settings, doubt = {}, {}
    for valve, stated in site.stated_settings.items():
        key = SensorKind.OPENING if valve.curve else SensorKind.SETPOINT, valve.link
        settings[valve] = _as_set(valve, measured[key], noise[key]) if key in measured else stated
        usual = _UNREAD_OPENING_SD if valve.curve else _UNREAD_SET_POINT_SD
        doubt[valve] = setting_doubt(
            valve, settings[valve], usual if key in unsure else noise.get(key, usual)
        )
    conditions = _with_unknown_valves(site, site.with_valves(conditions, settings))
    conditions = _with_link_readings(site, conditions, _pumps_by_flow(site, values) | measured)
    told = {link for kind, link in measured if kind in _SWITCH_KINDS}
    told |= {network.links.index[name] for name in site.settings.closed}
    unseen = [link for link in network.switched_links if link not in {*told, *known_shut}]
    scheduled = conditions
    conditions = conditions.after([Action(k, Status.CLOSED) for k in known_shut], network.links)
    modelled = operation.schedule.reservoir_heads(site.model_seconds(time))
    gauged = {source: head - modelled.get(source, head) for source, head in heads.items()}
    return BoundaryConditions(conditions, settings, doubt, gauged, unseen, scheduled)


def _still_at_their_limits(
    last: Solution, values: Mapping[Sensor, float], heads: Mapping[int, float]
) -> dict[int, float]:
    """A tank that stood full or empty is not reopened by its gauge's noise."""
    network, resting = last.network, {}
    noise = {s.element: s.noise(value) for s, value in values.items() if s.kind in HEAD_KINDS}
    for tank in network.tanks:
        source, floor = (
            tank.node - network.nodes.junction_count,
            network.nodes.elevation.item(tank.node),
        )
        if source not in heads or abs(last.details.source_inflow[source]) > _NO_FLOW:
            continue
        for level, inwards in ((tank.min_level, 1), (tank.max_level, -1)):
            was_there = (last.head[tank.node] - floor - level) * inwards < _AT_A_LIMIT
            if was_there and 0 < (heads[source] - floor - level) * inwards < 4 * noise[tank.node]:
                resting[source] = floor + level
    return resting


def _as_set(valve: Valve, reading: float, noise: float) -> float:
    """A valve that reads just beyond its travel stands at the end of it."""
    within = min(max(reading, valve.lowest), valve.highest)
    if abs(within - reading) <= 3 * noise:
        reading = within
    if valve.curve:
        reading = min(reading, 100.0) if reading >= _READS_SHUT else 0.0
    return round(reading, 2)


@lru_cache(maxsize=8192)
def setting_doubt(valve: Valve, setting: float, noise: float) -> float:
    """What noise on a setting does to the log loss. The span takes in any jump of the curve."""
    if valve.curve is None:
        return noise
    losses = valve.curve(np.minimum(np.maximum(setting + noise * _TWO_SD, 0.1), 100.0))
    return math.log(losses.max() / losses.min()) / 4


def _with_unknown_valves(site: Site, conditions: Conditions) -> Conditions:
    links = [valve.link for valve in site.valves if not valve.is_advised]
    status = conditions.status.copy()
    status[links] = Status.OPEN
    return replace(conditions, status=status)


def _pumps_by_flow(
    site: Site, values: Mapping[Sensor, float]
) -> dict[tuple[SensorKind, int], float]:
    """A pump's own meter says whether it runs."""
    return {
        (SensorKind.STATUS, sensor.element): float(flow > 4 * sensor.noise(0.0))
        for sensor, flow in values.items()
        if sensor.kind is SensorKind.FLOW
        and site.network.links.kind[sensor.element] == LinkKind.PUMP
    }


def _with_link_readings(
    site: Site, conditions: Conditions, measured: Mapping[tuple[SensorKind, int], float]
) -> Conditions:
    links = site.network.links
    own_valves = {valve.link for valve in site.valves}
    closed = {links.index[name] for name in site.settings.closed}
    actions = []
    # Statuses come last, so that a stopped pump stays stopped whatever its drive's speed says.
    for (kind, link), value in sorted(measured.items(), key=lambda m: m[0][0] == "status"):
        if kind in (SensorKind.HEAD, SensorKind.DEMAND, SensorKind.FLOW) or link in closed:
            continue
        link_kind = links.kind_of(link)
        if kind is SensorKind.SPEED:
            actions.append(Action(link, Status.OPEN if value > 0.01 else Status.CLOSED, value))
        elif kind is SensorKind.STATUS and value < 0.5:
            actions.append(Action(link, Status.CLOSED))
        elif link in own_valves:
            continue
        elif kind is SensorKind.STATUS:
            is_unread = (SensorKind.SPEED, link) not in measured
            if is_unread and conditions.status[link] == Status.CLOSED:
                actions.append(Action(link, Status.ACTIVE if link_kind.is_valve else Status.OPEN))
        elif kind is SensorKind.SETPOINT or link_kind is LinkKind.PCV:
            actions.append(Action(link, Status.ACTIVE, value))
    return conditions.after(actions, links)
