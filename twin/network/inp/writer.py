"""Writes a network as an `.inp` file, in the units that it was read in."""

from collections import Counter
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np

from twin.network.controls import Action, Premise, Quantity, Subject, TimeControl
from twin.network.inp.options import WATER_VISCOSITY, as_field
from twin.network.inp.series import scaled
from twin.network.kinds import LinkKind, NodeKind, Status
from twin.network.model import CONSTANT, Curve, LossFormula, Network
from twin.network.units import HOUR

_FACTORS_PER_ROW = 8


def write_inp(network: Network, path: str | PathLike[str]) -> None:
    """Saves the network as UTF-8, with the sections that the twin has no use for as they were."""
    Path(path).write_text(inp_text(network), encoding="utf-8")


def inp_text(network: Network) -> str:
    writer = _Writer(network)
    # EPANET needs nodes before links, and both before whatever names them. It numbers elements
    # as they come, so sections alternate where that is needed to keep their order.
    rows = [
        *(("TITLE", line) for line in writer.kept_lines.get("TITLE", ())),
        *writer.nodes(),
        *writer.links(),
        *writer.node_data(),
        *writer.link_data(),
        *writer.series(),
        *(("CONTROLS", line) for line in writer.controls()),
        *(("RULES", line) for line in writer.rules()),
        *(("TIMES", line) for line in writer.times()),
        *(("OPTIONS", line) for line in writer.options()),
        *writer.coordinates(),
        *writer.kept(),
    ]
    lines, section = [], ""
    for name, line in rows:
        if name != section:
            lines += ["", f"[{name}]"]
            section = name
        lines.append(line)
    return "\n".join([*lines[1:], "", "[END]", ""])


def _row(*fields: str | float, comment: str = "") -> str:
    texts = (as_field(field) if isinstance(field, str) else f"{field:.12g}" for field in fields)
    return " " + "\t".join(texts) + (f"\t;{comment}" if comment else "")


def _time(seconds: float) -> str:
    whole = int(seconds)
    return f"{whole // HOUR}:{whole // 60 % 60:02}:{whole % 60:02}"


def _exact_time(seconds: float) -> str:
    """Controls and rules truncate their times, so h:mm:ss can come back a second short."""
    whole = int(seconds)
    read_back = int(HOUR * (whole // HOUR + whole // 60 % 60 / 60 + whole % 60 / HOUR))
    return _time(whole) if read_back == whole else f"{(whole + 0.5) / HOUR:.6f}"


_Rows = Iterator[tuple[str, str]]


class _Writer:
    def __init__(self, network: Network) -> None:
        self.network, self.units = network, network.units
        self.node_ids, self.link_ids = network.nodes.ids, network.links.ids
        self.curves = {curve.id: curve for curve in network.unused.curves}
        self.kept_lines = dict(network.unused.sections)
        count = Counter(network.demands.node.tolist())
        # A junction's only demand goes on its own row, unless it has a category to keep.
        self.sole_demand = {
            node: entry
            for entry, node in enumerate(network.demands.node.tolist())
            if count[node] == 1 and not network.demands.category[entry]
        }

    def _curve(self, curve: Curve, x_unit: float, y_unit: float) -> str:
        """Registers the curve, under a new id if another has taken its own."""
        own = scaled(curve, 1 / x_unit, 1 / y_unit)
        name, number = curve.id, 1
        while _points(self.curves.setdefault(name, own)) != _points(own):
            name, number = f"{curve.id[:24]}_{number}", number + 1
        return name

    def _pattern(self, index: int | None) -> tuple[str, ...]:
        return () if index is None or index == CONSTANT else (self.network.patterns[index].id,)

    def _demand(self, entry: int) -> tuple[str | float, ...]:
        demands = self.network.demands
        return demands.base[entry] / self.units.flow, *self._pattern(demands.pattern[entry])

    def nodes(self) -> _Rows:
        network, units = self.network, self.units
        reservoirs = {reservoir.node: reservoir for reservoir in network.reservoirs}
        tanks = {tank.node: tank for tank in network.tanks}
        for node, name in enumerate(self.node_ids):
            fields: list[str | float] = [name, network.nodes.elevation[node] / units.length]
            if node in self.sole_demand:
                fields += self._demand(self.sole_demand[node])
            elif node in reservoirs:
                fields += self._pattern(reservoirs[node].pattern)
            elif tank := tanks.get(node):
                sizes = tank.initial_level, tank.min_level, tank.max_level, tank.diameter
                fields += [*(size / units.length for size in sizes), tank.min_volume / units.volume]
                if tank.volume_curve:
                    fields.append(self._curve(tank.volume_curve, units.length, units.volume))
                if tank.overflows:
                    fields += ["YES"] if tank.volume_curve else ["*", "YES"]
            section = NodeKind(network.nodes.kind[node]).name + "S"
            yield section, _row(*fields, comment=network.unused.node_comments[node])

    def links(self) -> _Rows:
        network, links, units = self.network, self.network.links, self.units
        is_darcy = network.physics.loss_formula is LossFormula.DARCY_WEISBACH
        roughness = links.roughness / (units.wall_roughness if is_darcy else 1.0)
        pumps = {pump.link: pump for pump in network.pumps}
        curves = {valve.link: valve.curve for valve in network.valve_curves}
        for link, name in enumerate(self.link_ids):
            kind, diameter = links.kind_of(link), links.diameter[link] / units.diameter
            fields: list[str | float] = [name]
            fields += self.node_ids[links.start[link]], self.node_ids[links.end[link]]
            if kind.is_valve:
                section = "VALVES"
                setting: str | float = links.setting[link] / kind.setting_unit(units)
                if kind is LinkKind.GPV:
                    setting = self._curve(curves[link], units.flow, units.length)
                fields += diameter, kind.name, setting, links.minor_loss[link]
                if kind is LinkKind.PCV and link in curves:
                    fields.append(self._curve(curves[link], 1.0, 1.0))
            elif pump := pumps.get(link):
                section = "PUMPS"
                if pump.curve:
                    fields += "HEAD", self._curve(pump.curve, units.flow, units.length)
                else:
                    fields += "POWER", pump.power / units.power
                if links.setting[link] != 1:
                    fields += "SPEED", links.setting[link]
                if pump.speed_pattern is not None:
                    fields += "PATTERN", *self._pattern(pump.speed_pattern)
            else:
                section = "PIPES"
                state = "CV" if kind is LinkKind.CHECK_VALVE else Status(links.status[link]).name
                fields += links.length[link] / units.length, diameter, roughness[link]
                fields += links.minor_loss[link], state
            yield section, _row(*fields, comment=network.unused.link_comments[link])

    def node_data(self) -> _Rows:
        demands, emitter = self.network.demands, self.network.nodes.emitter
        for entry, node in enumerate(demands.node.tolist()):
            if node not in self.sole_demand:
                fields = self.node_ids[node], *self._demand(entry)
                yield "DEMANDS", _row(*fields, comment=demands.category[entry])
        unit = self.units.emitter(self.network.physics.emitter_exponent)
        for node in np.flatnonzero(emitter).tolist():
            yield "EMITTERS", _row(self.node_ids[node], emitter[node] / unit)

    def link_data(self) -> _Rows:
        links, unit = self.network.links, self.units.leak
        for link in np.flatnonzero(links.leak_area + links.leak_expansion).tolist():
            leak = links.leak_area[link] / unit, links.leak_expansion[link] / unit
            yield "LEAKAGE", _row(self.link_ids[link], *leak)
        for link in np.flatnonzero(links.kind >= LinkKind.PUMP).tolist():
            is_open_anyway = links.kind[link] in (LinkKind.PUMP, LinkKind.GPV)
            if links.status[link] != (Status.OPEN if is_open_anyway else Status.ACTIVE):
                yield "STATUS", _row(self.link_ids[link], Status(links.status[link]).name)

    def series(self) -> _Rows:
        for pattern in self.network.patterns:
            for first in range(0, len(pattern.factors), _FACTORS_PER_ROW):
                yield "PATTERNS", _row(pattern.id, *pattern.factors[first:][:_FACTORS_PER_ROW])
        for name, curve in self.curves.items():
            for point in zip(curve.x, curve.y, strict=True):
                yield "CURVES", _row(name, *point)

    def _target(self, action: Action) -> str | float:
        if action.setting is None:
            return action.status.name
        return action.setting / self.network.links.kind_of(action.link).setting_unit(self.units)

    def controls(self) -> Iterator[str]:
        for control in self.network.controls:
            action = control.action
            fields: list[str | float] = ["LINK", self.link_ids[action.link], self._target(action)]
            if isinstance(control, TimeControl):
                fields += "AT", "CLOCKTIME" if control.daily else "TIME"
                fields.append(_exact_time(control.seconds))
            else:
                is_junction = control.node < self.network.nodes.junction_count
                unit = self.units.pressure if is_junction else self.units.length
                fields += "IF", "NODE", self.node_ids[control.node]
                fields += "ABOVE" if control.above else "BELOW", control.level / unit
            yield _row(*fields, *(() if control.enabled else ("DISABLED",)))

    def rules(self) -> Iterator[str]:
        for number, rule in enumerate(self.network.rules, 1):
            yield _row("RULE", "_".join(rule.id.split()) or str(number))
            for i, premise in enumerate(rule.premises):
                word = "IF" if i == 0 else "OR" if premise.is_alternative else "AND"
                yield _row(word, *self._premise(premise))
            for first_word, actions in (("THEN", rule.then), ("ELSE", rule.otherwise)):
                for i, action in enumerate(actions):
                    what = "STATUS" if action.setting is None else "SETTING"
                    clause = "LINK", self.link_ids[action.link], what, "IS", self._target(action)
                    yield _row("AND" if i else first_word, *clause)
            if rule.priority:
                yield _row("PRIORITY", rule.priority)
            if not rule.enabled:
                yield _row("DISABLED")

    def _premise(self, premise: Premise) -> list[str | float]:
        fields: list[str | float] = [premise.subject.value]
        if premise.element is not None:
            ids = self.node_ids if premise.subject is Subject.NODE else self.link_ids
            fields.append(ids[premise.element])
        fields += premise.quantity.value, premise.relation.value
        if premise.quantity in (Quantity.TIME, Quantity.CLOCK_TIME):
            return [*fields, _exact_time(premise.value)]
        if premise.quantity is Quantity.STATUS:
            return [*fields, Status(int(premise.value)).name]
        return [*fields, premise.value / premise.unit]

    def times(self) -> Iterator[str]:
        times = self.network.times
        for key, seconds in (
            ("DURATION", times.duration),
            ("HYDRAULIC TIMESTEP", times.hydraulic_step),
            ("PATTERN TIMESTEP", times.pattern_step),
            ("PATTERN START", times.pattern_start),
            ("REPORT TIMESTEP", times.report_step),
            ("REPORT START", times.report_start),
            ("RULE TIMESTEP", times.rule_step),
            ("START CLOCKTIME", times.start_clock),
        ):
            yield _row(*key.split(), _time(seconds))
        yield from self.kept_lines.get("TIMES", ())

    def options(self) -> Iterator[str]:
        physics, units = self.network.physics, self.units
        relative = physics.viscosity / WATER_VISCOSITY
        yield _row("UNITS", units.flow_name)
        yield _row("PRESSURE", units.pressure_name)
        yield _row("HEADLOSS", physics.loss_formula.value)
        yield _row("SPECIFIC", "GRAVITY", units.specific_gravity)
        yield _row(
            "VISCOSITY", relative if relative > 1e-3 else physics.viscosity / units.length**2
        )
        yield _row("PATTERN", physics.default_pattern)
        yield _row("DEMAND", "MULTIPLIER", physics.demand_multiplier)
        yield _row("EMITTER", "EXPONENT", physics.emitter_exponent)
        if not physics.emitter_backflow:
            yield _row("BACKFLOW", "ALLOWED", "NO")
        if physics.pressure_driven:
            yield _row("DEMAND", "MODEL", "PDA")
        if physics.pressure_driven or physics.minimum_pressure:
            # The nudge keeps rounding from narrowing the band to less than EPANET accepts.
            yield _row("MINIMUM", "PRESSURE", physics.minimum_pressure / units.pressure)
            yield _row("REQUIRED", "PRESSURE", physics.required_pressure / units.pressure + 1e-9)
            yield _row("PRESSURE", "EXPONENT", physics.pressure_exponent)
        yield from self.kept_lines.get("OPTIONS", ())

    def coordinates(self) -> _Rows:
        position = self.network.nodes.position
        for node in np.flatnonzero(~np.isnan(position).any(axis=1)).tolist():
            yield "COORDINATES", _row(self.node_ids[node], *position[node])

    def kept(self) -> _Rows:
        for name, lines in self.kept_lines.items():
            if name not in ("TITLE", "TIMES", "OPTIONS"):
                yield from ((name, line) for line in lines)


def _points(curve: Curve) -> str:
    return _row(*curve.x, *curve.y)
