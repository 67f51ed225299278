"""A town that differs from its model: worn pipes, other demands, noisy sensors."""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.sparse.csgraph import connected_components

from twin.arrays import Floats
from twin.network.inp.reader import read_inp
from twin.network.inp.writer import write_inp
from twin.network.kinds import LinkKind, Status
from twin.network.model import CONSTANT, LossFormula
from twin.network.units import DAY, HOUR
from twin.site.closed_links import always_closed
from twin.site.model import Site
from twin.site.sensors.kinds import HEAD_KINDS, Reading, Sensor, SensorKind
from twin.site.valves.binding import Valve
from twin_simulators.epanet import EpanetError, Link, Node, Option, Project, Time
from twin_simulators.time_controls import TimeControls

# A made-up residential day, hour by hour, for demands to which the model gives no pattern.
_DAY = (
    0.62, 0.55, 0.52, 0.52, 0.58, 0.72, 0.95, 1.18, 1.25, 1.2, 1.13, 1.1,
    1.1, 1.06, 1.02, 1.02, 1.08, 1.17, 1.26, 1.28, 1.2, 1.05, 0.88, 0.73,
)  # fmt: skip
_SWELL_SECONDS = 8 * HOUR
_FOREVER = 2**31 - 1 - 8 * DAY


@dataclass(frozen=True)
class Character:
    """How far a town is from its model. Demands vary by standard deviations of their logarithms."""

    wear: float = 0.12  # the most capacity that a pipe has lost
    bias: float = 0.15  # of each demand, for good
    wander: float = 0.04  # of each demand, over `wander_seconds`
    wander_seconds: float = 2 * HOUR
    swell: float = 0.0  # of all demands together, as with the weather
    growth: float = 0.0  # of all demands in a day, as with the season
    day: tuple[float, ...] = _DAY  # hourly factors, for demands that have no pattern


_MILD = Character()


def _drifted(state: Floats, step: float, seconds: float, random: np.random.Generator) -> Floats:
    """A step of a standard normal process that forgets over `seconds`."""
    kept = math.exp(-step / seconds)
    return kept * state + math.sqrt(1 - kept**2) * random.normal(size=len(state))


@dataclass(frozen=True, eq=False)
class Truth:
    """The town's real state, in SI."""

    time: datetime
    head: Floats
    pressure: Floats
    demand: Floats
    flow: Floats


def _open(site: Site) -> Project:
    """The user's own file, unless EPANET refuses it or its controls would fight the site."""
    own, street = read_inp(site.network_path, encoding=site.settings.encoding), site.network
    if (own.controls, own.rules) == (street.controls, street.rules):
        with suppress(EpanetError):
            return Project(site.network_path)
    with TemporaryDirectory() as folder:
        write_inp(site.network, path := Path(folder) / "town.inp")
        return Project(path)


class Plant:
    """The same seed gives the same town and the same demands, whatever its valves do."""

    def __init__(
        self,
        site: Site,
        start: datetime,
        seed: int = 0,
        is_peak: bool = False,
        character: Character = _MILD,
    ) -> None:
        """With `is_peak`, a demand without a pattern is the day's highest, and not its mean."""
        self._day = np.divide(character.day, max(character.day) if is_peak else 1.0)
        self.site, self._start, self._seconds = site, start, 0
        self._character = character
        randoms = np.random.default_rng(seed).spawn(3)
        self._demand_random, self._sensor_random, self._swell_random = randoms
        self._swell = self._swell_random.normal(size=1)
        network = site.network
        self._epanet = epanet = _open(site)
        epanet.set_option(Option.ACCURACY, 1e-6)
        epanet.set_option(Option.EXTRA_TRIALS, 10)
        into_patterns = site.model_seconds(start)
        epanet.set_time(Time.DURATION, _FOREVER)
        epanet.set_time(Time.PATTERN_START, network.times.pattern_start + into_patterns)
        epanet.set_time(Time.START_CLOCK, (network.times.start_clock + into_patterns) % DAY)
        self._time_controls = TimeControls(epanet, network, into_patterns)
        self._wear_pipes()
        self._draws: dict[int, int] = {}  # the demand category of each extra outflow
        self.tripped: dict[int, list[float]] = {}  # by pump's link, how it stood before
        self.isolated: frozenset[int] = frozenset()  # the links that a crew has closed
        self._is_dry = np.zeros(len(network.nodes), bool)
        self._drawn: dict[int, float] = {}
        epanet.add_steady_pattern()
        epanet.start()
        for name in site.settings.closed:
            epanet.set_link(network.links.index[name], Link.STATUS, 0)
        self.settings = site.stated_settings
        self.stuck: set[str] = set()  # the valves that ignore commands
        self.errors: dict[str, float] = {}  # what failed sensors add, by tag, in SI
        for valve, setting in self.settings.items():
            self._set(valve, setting)
        self._bias, self._wander = self._demand_random.normal(size=(2, len(network.demands.node)))
        self._set_demands()
        self.truth = self._solve()

    def close(self) -> None:
        self._epanet.close()

    def redraw_demands(self, seed: list[int]) -> None:
        """Let the demands take another course from here on."""
        self._demand_random = np.random.default_rng(seed)

    def advance_to(self, time: datetime) -> Truth:
        target = int((time - self._start).total_seconds())
        while self._seconds < target:
            self._time_controls.after(self._seconds)
            longest = min(target - self._seconds, self.site.network.times.hydraulic_step)
            self._epanet.set_time(Time.HYDRAULIC_STEP, longest)
            self._seconds += (step := self._epanet.advance())
            seconds = self._character.wander_seconds
            self._wander = _drifted(self._wander, step, seconds, self._demand_random)
            self._swell = _drifted(self._swell, step, _SWELL_SECONDS, self._swell_random)
            self._set_demands()
            self.truth = self._solve()
        return self.truth

    def set_valves(self, settings: dict[str, float]) -> Truth:
        """Moves valves at once. Raises ValueError for one that the town lacks or cannot so set."""
        valves = {valve.id: valve for valve in self.settings}
        for name, setting in settings.items():
            if name not in valves or not 0 <= setting <= (100 if valves[name].curve else 1000):
                raise ValueError(f"no valve {name!r} that can be set to {setting}")
            if name not in self.stuck:
                self.settings[valves[name]] = setting
                self._set(valves[name], setting)
        self.truth = self._solve()
        return self.truth

    def draw(self, node: int, flow: float) -> None:
        """Sets an extra outflow at a junction, as of a burst or a hydrant. Zero ends it."""
        if node not in self._draws:
            self._draws[node] = self._epanet.add_demand(node)
        network, self._drawn[node] = self.site.network, flow
        base = (
            flow * (not self._is_dry[node]) / network.units.flow / network.physics.demand_multiplier
        )
        self._epanet.set_base_demand(node, self._draws[node], base)
        self.truth = self._solve()

    def isolate(self, closed: frozenset[int]) -> None:
        """Close exactly these links by hand, and reopen the last ones. A dry node draws nothing."""
        if closed == self.isolated:
            return
        network, was_closed, self.isolated = self.site.network, self.isolated, closed
        links, valves = network.links, {valve.link: valve for valve in self.settings}
        for link in closed ^ was_closed:
            if links.kind[link] == LinkKind.CHECK_VALVE:  # EPANET will not set its status
                loss = 1e12 if link in closed else links.minor_loss[link]
                self._epanet.set_link(link, Link.MINOR_LOSS, loss)
            elif link in closed or link not in valves:
                is_open = link not in closed and links.status[link] != Status.CLOSED
                self._epanet.set_link(link, Link.STATUS, is_open)
                if is_open and links.status[link] == Status.ACTIVE:
                    unit = links.kind_of(link).setting_unit(network.units)
                    self._epanet.set_link(link, Link.SETTING, links.setting[link] / unit)
            if link in valves:
                self._set(valves[link], self.settings[valves[link]])
        is_closed = always_closed(self.site)
        is_closed[list(closed)] = True
        joined = abs(network.incidence[~is_closed])
        part = connected_components(joined.T @ joined, directed=False)[1]
        self._is_dry = ~np.isin(part, part[network.nodes.junction_count :])
        self._set_demands()
        for node, flow in list(self._drawn.items()):
            self.draw(node, flow)
        self.truth = self._solve()

    def trip(self, pump: int, is_tripped: bool = True) -> None:
        """Stop the pump on this link, whatever its controls ask; or put it back into service."""
        epanet, network = self._epanet, self.site.network
        quantities = Link.SPEED_PATTERN, Link.SETTING
        if is_tripped:
            self.tripped.setdefault(pump, [epanet.links(each)[pump] for each in quantities])
        values = [0.0, 0.0] if is_tripped else self.tripped.pop(pump)
        for quantity, value in zip(quantities, values, strict=True):
            epanet.set_link(pump, quantity, value)
        for i, control in enumerate(network.controls):
            epanet.enable_control(i, control.enabled and control.action.link not in self.tripped)
        for i, rule in enumerate(network.rules):
            links = {action.link for action in (*rule.then, *rule.otherwise)}
            epanet.enable_rule(i, rule.enabled and links.isdisjoint(self.tripped))
        self.truth = self._solve()

    def readings(self) -> list[Reading]:
        """What every sensor says of the present state."""
        readings = []
        for tag, sensor in self.site.sensors.items():
            value = self._true_value(sensor) + self.errors.get(tag, 0.0)
            value += sensor.noise(value) * self._sensor_random.normal()
            readings.append(Reading(tag, self.truth.time, round(sensor.from_si(value), 6)))
        return readings

    def _true_value(self, sensor: Sensor) -> float:
        element, truth = sensor.element, self.truth
        if sensor.kind in HEAD_KINDS:
            return float(max(truth.head[element], sensor.datum))  # a dry gauge reads zero
        if sensor.kind in (SensorKind.DEMAND, SensorKind.FLOW):
            return float((truth.flow if sensor.kind is SensorKind.FLOW else truth.demand)[element])
        if sensor.kind is SensorKind.STATUS:
            return float(self._epanet.links(Link.STATUS)[element] > 0)
        for valve, setting in self.settings.items():
            if valve.link == element:
                return setting
        unit = self.site.network.links.kind_of(element).setting_unit(self.site.network.units)
        return float(self._epanet.links(Link.SETTING)[element] * unit)

    def _wear_pipes(self) -> None:
        network = self.site.network
        power = {LossFormula.HAZEN_WILLIAMS: 1, LossFormula.MANNING: -1}
        roughness = self._epanet.links(Link.ROUGHNESS)
        kept = 1 - self._character.wear * self._demand_random.random(len(roughness))
        self.capacity_kept = np.where(network.links.kind <= LinkKind.CHECK_VALVE, kept, 1.0)
        worn = roughness * kept ** power.get(network.physics.loss_formula, -8)
        for link in np.flatnonzero(network.links.kind <= LinkKind.CHECK_VALVE).tolist():
            self._epanet.set_link(link, Link.ROUGHNESS, worn[link])

    def _set(self, valve: Valve, setting: float) -> None:
        network = self.site.network
        if valve.link in self.isolated:
            return
        if valve.curve is None:
            self._epanet.set_link(valve.link, Link.SETTING, setting / network.units.pressure)
            return
        loss = network.links.minor_loss[valve.link] + valve.loss_at(setting)
        self._epanet.set_link(valve.link, Link.MINOR_LOSS, loss)
        if network.links.kind[valve.link] != LinkKind.CHECK_VALVE:
            self._epanet.set_link(valve.link, Link.STATUS, setting > 0)

    def _set_demands(self) -> None:
        network, local = self.site.network, self._time.astimezone(self.site.zone)
        demands = network.demands
        hour = local.hour + local.minute / 60 + local.second / HOUR
        daily = np.where(
            demands.pattern == CONSTANT, np.interp(hour, range(24), self._day, period=24), 1
        )
        town = self._character
        off = town.bias * self._bias + town.wander * self._wander + town.swell * self._swell
        off += town.growth * self._seconds / DAY
        base = demands.base * daily * np.exp(off) * ~self._is_dry[demands.node]
        category = np.arange(len(base)) - np.searchsorted(demands.node, demands.node)
        own = demands.base != 0
        self._epanet.set_base_demands(
            demands.node[own], category[own], base[own] / network.units.flow
        )

    @property
    def _time(self) -> datetime:
        return self._start + timedelta(seconds=self._seconds)

    def _solve(self) -> Truth:
        network, epanet = self.site.network, self._epanet
        epanet.solve()
        head = epanet.nodes(Node.HEAD) * network.units.length
        head[self._is_dry] = network.nodes.elevation[self._is_dry]
        return Truth(
            time=self._time,
            head=head,
            pressure=head - network.nodes.elevation,
            demand=epanet.nodes(Node.DEMAND) * network.units.flow,
            flow=epanet.links(Link.FLOW) * network.units.flow,
        )
