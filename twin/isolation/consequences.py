"""What a shut-off does over the following hours: to pressures, to tanks and to supply."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from twin.advice.prediction.horizon import Horizon, HorizonStep
from twin.arrays import Flags, Floats
from twin.estimation.result import Assessment
from twin.hydraulics.conditions import Conditions
from twin.hydraulics.extended_period.schedule import schedule_of
from twin.hydraulics.extended_period.tank_levels import TankLevels
from twin.hydraulics.solution import Solution
from twin.isolation.supply import reached_from
from twin.network.kinds import NodeKind, Status
from twin.network.units import DAY, HOUR
from twin.site.closed_links import always_closed
from twin.site.loading import out_of_control
from twin.site.model import Site
from twin.site.planned_work import WorkSchedule
from twin.site.solving import solver_for, start_conditions
from twin.text.times import EPOCH

_NOTICED = 0.5  # m of pressure, at a node that is below its minimum anyway
_EMPTY = 0.01  # m above a tank's minimum level
_LOWER = 0.1  # m of a tank's lowest level
_WEEK = 7 * DAY


@dataclass(frozen=True, eq=False)
class StartingState:
    """The network when the valves are closed, with no planned work in place."""

    time: datetime | None  # None for the model's time 0
    model_seconds: int
    conditions: Conditions
    demand_at: Callable[[int], Floats]  # by node, so many seconds after the start


@dataclass(frozen=True)
class TankDrawdown:
    node: int
    level: float  # m, at the start
    lowest_level: float
    usual_lowest_level: float  # without the shut-off
    empty_after: float | None  # s; beyond the hours simulated, it is extrapolated
    is_refilled: bool


@dataclass(frozen=True, eq=False)
class Consequences:
    """Arrays are by node. Times are seconds from the start, and infinite for never."""

    pressure: Floats  # at the start, with the valves closed
    lowest: Floats
    usual_lowest: Floats  # without the shut-off
    minimum: Floats  # the minimum pressure that applies when the node first falls below it
    low_after: Floats
    dry_after: Floats
    tanks: tuple[TankDrawdown, ...]  # those that it affects


def state_at_time_zero(site: Site) -> StartingState:
    return StartingState(None, 0, start_conditions(site), schedule_of(site.network).demand)


def state_from_live(
    site: Site, live: Assessment, work: WorkSchedule, start: datetime
) -> StartingState:
    """Run the forecast from the live state up to `start`.

    A start more than a week away is taken at the same time of the coming week.
    """
    now, conditions = live.time.timestamp(), live.estimate.solution.details.conditions
    wait = int(max(start.timestamp() - now, 0)) % _WEEK
    status, reopened = conditions.status.copy(), list(work.closed_links(site.network, live.time))
    status[reopened] = site.network.links.status[reopened]
    conditions = replace(conditions, status=status)

    def demand_at(seconds: int) -> Floats:
        return live.demand_at(datetime.fromtimestamp(now + seconds % _WEEK, EPOCH.tzinfo))

    state = StartingState(live.time, site.model_seconds(live.time), conditions, demand_at)
    if not wait:
        return state
    *_, last = _simulate(site, state, (), wait)
    return StartingState(
        start,
        state.model_seconds + wait,
        last.solution.details.conditions,
        lambda seconds: demand_at(wait + seconds),
    )


def consequences_of(
    site: Site, start: StartingState, closed: frozenset[int], others: frozenset[int], seconds: int
) -> Consequences:
    """Compare the time ahead with and without the `closed` links. `others` are closed in both.

    Raises `SolveError` if either has no steady state.
    """
    others -= closed
    usual = _Extremes(site, start, _simulate(site, start, others, seconds))
    then = _Extremes(site, start, _simulate(site, start, others | closed, seconds))
    is_worse = np.isinf(usual.low_after) | (then.lowest < usual.lowest - _NOTICED)
    is_drier = then.dry_after < usual.dry_after - HOUR
    return Consequences(
        pressure=then.first.pressure,
        lowest=then.lowest,
        usual_lowest=usual.lowest,
        minimum=then.minimum,
        low_after=np.where(is_worse, then.low_after, np.inf),
        dry_after=np.where(is_drier, then.dry_after, np.inf),
        tanks=tuple(_tank_effects(site, usual, then, closed, others, seconds)),
    )


def _simulate(
    site: Site, start: StartingState, closed: Collection[int], seconds: int
) -> Iterable[HorizonStep]:
    """Yield the state each hour and at each tank event. No control may open a closed link."""
    site = replace(site, network=out_of_control(site.network, set(closed), set(closed)))
    status, solver = start.conditions.status.copy(), solver_for(site)
    status[list(closed)] = Status.CLOSED
    first = solver.solve(replace(start.conditions, status=status))
    horizon = Horizon(site, solver, start.model_seconds, start.demand_at)
    return horizon.stages(first, [*range(HOUR, seconds, HOUR), seconds])


class _Extremes:
    """The worst that one simulation brings at each node."""

    def __init__(self, site: Site, start: StartingState, steps: Iterable[HorizonStep]) -> None:
        count = len(site.network.nodes)
        self.lowest, self.minimum = np.full((2, count), np.nan)
        self.low_after, self.dry_after, self.empty_after = np.full((3, count), np.inf)
        empty_level = np.full(count, -np.inf)
        for tank in site.network.tanks:
            empty_level[tank.node] = tank.min_level + _EMPTY
        self.first: Solution
        for step in steps:
            if not step.seconds:
                self.first = step.solution
            self.last, pressure = step.solution, step.solution.pressure
            minimum = _minimum_pressures(site, start, step.seconds)
            is_low = (pressure < minimum) & np.isinf(self.low_after)
            self.minimum[is_low], self.lowest = minimum[is_low], np.fmin(self.lowest, pressure)
            _note(self.low_after, is_low, step.seconds)
            _note(self.dry_after, np.isnan(pressure), step.seconds)
            _note(self.empty_after, pressure <= empty_level, step.seconds)


def _note(first_time: Floats, happens: Flags, seconds: int) -> None:
    first_time[happens] = np.minimum(first_time[happens], seconds)


def _minimum_pressures(site: Site, start: StartingState, seconds: int) -> Floats:
    """Limits follow the site's clocks, so any Monday stands for the model's first day."""
    monday = datetime(2024, 1, 1, tzinfo=site.zone).timestamp() + site.network.times.start_clock
    first = start.time.timestamp() if start.time else monday
    return site.pressure_limits(datetime.fromtimestamp(first + seconds, site.zone))[0]


def _tank_effects(
    site: Site,
    usual: _Extremes,
    then: _Extremes,
    closed: frozenset[int],
    others: frozenset[int],
    seconds: int,
) -> Iterable[TankDrawdown]:
    network, is_closed = site.network, always_closed(site)
    is_reservoir = network.nodes.kind == NodeKind.RESERVOIR
    is_closed[list(others)] = True
    was_refilled = reached_from(network, is_reservoir, is_closed)
    is_closed[list(closed)] = True
    is_refilled = reached_from(network, is_reservoir, is_closed)
    tanks = TankLevels(network)
    nodes = network.nodes.junction_count + tanks.sources
    at_start, at_end = (
        tanks.volumes_at(state.pressure[nodes]) for state in (then.first, then.last)
    )
    for i, (node, tank) in enumerate(zip(nodes.tolist(), tanks.by_source.values(), strict=True)):
        level, last = then.first.pressure.item(node), then.last.pressure.item(node)
        empty_after: float | None = then.empty_after.item(node)
        if np.isinf(then.empty_after[node]):
            drawn = at_start.item(i) - at_end.item(i)
            is_draining = not is_refilled[node] and level - last > _EMPTY and drawn > 0
            held = at_start.item(i) - float(tank.empty)
            empty_after = seconds * held / drawn if is_draining else None
        if (
            was_refilled[node] != is_refilled[node]
            or then.lowest[node] < usual.lowest[node] - _LOWER
            or then.empty_after[node] < usual.empty_after[node] - HOUR
        ):
            lowest = then.lowest.item(node), usual.lowest.item(node)
            yield TankDrawdown(node, level, *lowest, empty_after, bool(is_refilled[node]))
