"""Finds the pumps that are stopped although the model's controls want them to run."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from twin.arrays import Indices
from twin.errors import quote
from twin.hydraulics.extended_period.rules import Moment, RuleBook
from twin.hydraulics.extended_period.schedule import schedule_of
from twin.hydraulics.extended_period.tank_levels import TankLevels
from twin.hydraulics.solution import Solution
from twin.network.controls import Action, LevelControl, Quantity, Rule, TimeControl
from twin.network.kinds import LinkKind, Status
from twin.network.model import Network, Pump
from twin.network.units import DAY
from twin.site.model import Site
from twin.site.sensors.kinds import SensorKind

# A real controller's clock and set points are never exactly the model's.
_TIME_TOLERANCE = 900  # s
_START_TOLERANCE, _STOP_TOLERANCE, _NEARLY_FULL = 0.02, 0.1, 0.05  # shares of a tank's range
_SHOW_RUNNING = (SensorKind.STATUS, SensorKind.SPEED, SensorKind.FLOW)
_ALWAYS_ON = "the model has it running at all times"
_TRIPPED = "no control in the model stops it now"


@dataclass(frozen=True)
class PumpStatus:
    link: int
    is_running: bool
    is_measured: bool  # or else the model's controls decide whether it runs
    flow: float  # m³/s
    head_gain: float  # m; NaN if one side is cut off
    speed: float  # relative to its curve's
    feeds: tuple[int, ...]  # the nodes of the tanks on its delivery side
    fault: str = ""  # why it should be running, if it is stopped and should not be


@dataclass(frozen=True)
class LastPumps:
    """What the next cycle needs to tell a trip from an ordinary stop."""

    age: int  # s
    pumps: tuple[PumpStatus, ...]
    levels: Mapping[int, float]  # m, by tank node


def pump_statuses(
    site: Site, solution: Solution, seconds: int, last: LastPumps | None, shut: Collection[int] = ()
) -> tuple[PumpStatus, ...]:
    """Return each pump's status at this model time. The `shut` links are so on purpose."""
    network, conditions = site.network, solution.details.conditions
    if not network.pumps:
        return ()
    logic, links = _logic_of(network), network.links
    measured = {s.element for s in site.sensors.values() if s.kind in _SHOW_RUNNING}
    pumps = [
        PumpStatus(
            link,
            is_running=bool(conditions.status[link] != Status.CLOSED and conditions.setting[link]),
            is_measured=link in measured,
            flow=solution.flow.item(link),
            head_gain=float(solution.head[links.end[link]] - solution.head[links.start[link]]),
            speed=conditions.setting.item(link),
            feeds=logic.feeds[link],
        )
        for link in (pump.link for pump in network.pumps)
    ]
    called = logic.called_to_run(solution, seconds)
    tripped = set(logic.tripped(pumps, last, solution, seconds)) if last else set()

    # A standby pump may run in another's place, so each station is judged by its count.
    station = logic.station
    needed = Counter(station[link] for link, why in called.items() if why != _ALWAYS_ON)
    needed |= Counter({station[link] for link, why in called.items() if why == _ALWAYS_ON})
    needed |= Counter(
        station[pump.link]
        for pump, before in zip(pumps, last.pumps if last else pumps, strict=True)
        if pump.link in tripped or (pump.is_running and before.is_running and tripped)
    )
    lacking = needed - Counter(station[pump.link] for pump in pumps if pump.is_running)

    def fault(pump: PumpStatus) -> str:
        is_excused = pump.is_running or not pump.is_measured or pump.link in shut
        if is_excused or not lacking[station[pump.link]] or logic.is_full(pump.feeds, solution):
            return ""
        return called.get(pump.link) or (_TRIPPED if pump.link in tripped else "")

    return tuple(replace(pump, fault=fault(pump)) for pump in pumps)


def not_run_since(site: Site, pumps: Collection[PumpStatus], stopped: Collection[int]) -> set[int]:
    """Return those of the pumps that were `stopped` at whose station no pump runs now."""
    if not stopped:
        return set()
    station = _logic_of(site.network).station
    running = {station[pump.link] for pump in pumps if pump.is_running and pump.flow > 0}
    return {link for link in stopped if link in station and station[link] not in running}


def _stops(action: Action) -> bool:
    return action.status is Status.CLOSED or action.setting == 0


def _pressure_zones(network: Network) -> Indices:
    """Return each node's zone. Pumps, pressure valves and closed links are the boundaries."""
    links, count = network.links, len(network.nodes)
    joins = ~np.isin(links.kind, (LinkKind.PUMP, LinkKind.PRV, LinkKind.PSV))
    joins &= links.status != Status.CLOSED
    ends = links.start[joins], links.end[joins]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1], np.intp)


class _PumpLogic:
    """What a model's controls, rules and patterns say about its pumps."""

    def __init__(self, network: Network) -> None:
        self._network, self._schedule = network, schedule_of(network)
        self._initial = self._schedule.unscheduled()
        self._tanks = {tank.node: tank for tank in network.tanks}
        self._rule_book = RuleBook(network.rules)
        zone, links = _pressure_zones(network), network.links
        self._pumps = {pump.link: pump for pump in network.pumps}
        self.station = {k: (zone[links.start[k]], zone[links.end[k]]) for k in self._pumps}
        self.feeds = {
            link: tuple(node for node in self._tanks if zone[node] == delivery)
            for link, (_, delivery) in self.station.items()
        }
        self._controls: dict[int, list[TimeControl | LevelControl]] = defaultdict(list)
        self._rules: dict[int, list[Rule]] = defaultdict(list)
        for control in (control for control in network.controls if control.enabled):
            self._controls[control.action.link].append(control)
        for rule in (rule for rule in network.rules if rule.enabled):
            for link in {action.link for action in (*rule.then, *rule.otherwise)}:
                self._rules[link].append(rule)

    def _range(self, node: int) -> float:
        return self._tanks[node].max_level - self._tanks[node].min_level

    def is_full(self, nodes: tuple[int, ...], solution: Solution) -> bool:
        return bool(nodes) and all(
            solution.pressure[node] > self._tanks[node].max_level - _NEARLY_FULL * self._range(node)
            for node in nodes
        )

    def called_to_run(self, solution: Solution, seconds: int) -> dict[int, str]:
        """Return why each pump must run now, for those where the tolerances leave no doubt."""
        called = {}
        ruled = set.intersection(
            *(self._started_by_rules(solution, seconds, side) for side in (-1, 1))
        )
        for link, pump in self._pumps.items():
            controls = self._controls[link]
            if link in ruled:
                called[link] = "a rule in the model starts it now"
            elif self._rules[link]:
                continue
            elif any(isinstance(control, LevelControl) for control in controls):
                if why := self._level_call(link, solution):
                    called[link] = why
            elif controls or pump.speed_pattern is not None:
                moments = (seconds - _TIME_TOLERANCE, seconds, seconds + _TIME_TOLERANCE)
                if all(self._is_scheduled(pump, moment) for moment in moments):
                    called[link] = "the model's schedule has it running now"
            elif self._network.links.status[link] != Status.CLOSED:
                called[link] = _ALWAYS_ON
        return called

    def _started_by_rules(self, solution: Solution, seconds: int, side: int) -> set[int]:
        if not self._rule_book:
            return set()
        heads = solution.head.copy()
        for node in self._tanks:
            heads[node] += side * _START_TOLERANCE * self._range(node)
        tanks = TankLevels(self._network, heads[self._network.nodes.junction_count :])
        tanks.advance(solution.details.source_inflow, 0)  # for rules on the time to fill or drain
        then = seconds + side * _TIME_TOLERANCE
        actions = self._rule_book.actions(Moment(solution, tanks, then, then))
        return {action.link for action in actions if not _stops(action)}

    def _level_call(self, link: int, solution: Solution) -> str:
        why = ""
        for control in self._controls[link]:
            if not isinstance(control, LevelControl) or control.node not in self._tanks:
                continue
            level = solution.pressure.item(control.node)
            beyond = (level - control.level) * (1 if control.above else -1)
            tolerance = _START_TOLERANCE * self._range(control.node)
            if _stops(control.action):
                if beyond > -tolerance:
                    return ""
            elif beyond > tolerance:
                name = quote(self._network.nodes.ids[control.node])
                side = "above" if control.above else "below"
                why = f"tank {name} is {side} the start level of {control.level:.2f} m"
        return why

    def _is_scheduled(self, pump: Pump, seconds: int) -> bool:
        if pump.speed_pattern is not None:
            return self._schedule.factors(seconds).item(pump.speed_pattern) > 0
        then = self._schedule.after_time_controls(self._initial, seconds, 7 * DAY)
        return bool(then.status[pump.link] != Status.CLOSED and then.setting[pump.link])

    def tripped(
        self, pumps: list[PumpStatus], last: LastPumps, solution: Solution, seconds: int
    ) -> Iterator[int]:
        """Yield the pumps that have stopped, or stayed tripped, with no control to explain it."""
        for pump, before in zip(pumps, last.pumps, strict=True):
            link = pump.link
            is_controlled = bool(self._controls[link] or self._rules[link])
            has_stopped = not pump.is_running and (before.is_running or bool(before.fault))
            if has_stopped and is_controlled and not self._may_stop(link, last, solution, seconds):
                yield link

    def _may_stop(self, link: int, last: LastPumps, solution: Solution, seconds: int) -> bool:
        """Whether a level or a time at which the model stops this pump is near."""

        def is_near_level(node: int | None, level: float) -> bool:
            if node is None or node not in self._tanks:
                return True  # a junction's pressure changes as soon as the pump stops
            low, high = sorted((last.levels[node], solution.pressure.item(node)))
            tolerance = _STOP_TOLERANCE * self._range(node)
            return low - tolerance <= level <= high + tolerance

        def is_near_time(instant: float, is_daily: bool) -> bool:
            since = seconds + _TIME_TOLERANCE - instant
            since = (since + self._network.times.start_clock) % DAY if is_daily else since
            return 0 <= since <= last.age + 2 * _TIME_TOLERANCE

        near = [self._pumps[link].speed_pattern is not None]
        for control in (control for control in self._controls[link] if _stops(control.action)):
            if isinstance(control, TimeControl):
                near.append(is_near_time(control.seconds, control.daily))
            else:
                is_near = is_near_level(control.node, control.level)
                is_past = (solution.pressure[control.node] > control.level) == control.above
                near.append(is_near or bool(is_past))
        for rule in self._rules[link]:
            if not any(a.link == link and _stops(a) for a in (*rule.then, *rule.otherwise)):
                continue
            for premise in rule.premises:
                if premise.quantity in (Quantity.TIME, Quantity.CLOCK_TIME):
                    is_daily = premise.quantity is Quantity.CLOCK_TIME
                    near += is_near_time(premise.value, is_daily), is_near_time(0, is_daily)
                elif premise.quantity is Quantity.LEVEL:
                    near.append(is_near_level(premise.element, premise.value))
                else:
                    near.append((premise.quantity, premise.element) != (Quantity.STATUS, link))
        return any(near)


_logic_of = lru_cache(maxsize=4)(_PumpLogic)
