"""Reads a site's `sensors.csv`."""

import re
from collections.abc import Sequence
from pathlib import Path

from twin.errors import Problems, quote
from twin.network.kinds import LinkKind, NodeKind
from twin.network.model import Network
from twin.site.sensor_units import unit_size, units_of
from twin.site.sensors import NODE_KINDS, Sensor, SensorKind
from twin.site.valves import Valve
from twin.text.numbers import NumberReader
from twin.text.tables import Table, read_table

MOST_BYTES = 16 << 20
LONGEST_TAG = 256

_REQUIRED = ("tag", "kind", "element", "unit")
_COLUMNS = (*_REQUIRED, "sigma", "elevation_m")


def read_sensors(
    path: Path,
    network: Network | None,
    valves: Sequence[Valve],
    problems: Problems,
    encoding: str | None,
) -> list[Sensor]:
    """Without a network, still reports whatever the file alone shows to be wrong."""
    table = read_table(path, problems, _known_columns, MOST_BYTES, encoding)
    if table is None or not _check_header(table, path, problems):
        return []
    reader = _RowReader(path, network, valves, problems)
    columns = [_column(name) for name in table.header]
    sensors = [reader.read(line, dict(zip(columns, row, strict=True))) for line, row in table.rows]
    reader.numbers.finish()
    return [sensor for sensor in sensors if sensor]


def _column(name: str) -> str:
    return re.sub(r"[\s()\[\]-]+", "_", name.lower()).strip("_")


def _known_columns(cells: list[str]) -> int:
    return sum(_column(cell) in _COLUMNS for cell in cells)


def _check_header(table: Table, path: Path, problems: Problems) -> bool:
    errors_before = problems.error_count
    columns = [_column(name) for name in table.header]
    others = [name for name in table.header if name and _column(name) not in _COLUMNS]
    for name in _COLUMNS:
        if columns.count(name) > 1:
            problems.error(path, table.header_line, f"the column {quote(name)} stands twice")
        elif name in _REQUIRED and name not in columns:
            hint = problems.suggest(name, others).replace("did you mean", "is it")
            problems.error(path, table.header_line, f"the header has no {quote(name)}{hint}")
    for name in others:
        hint = problems.suggest(name, (known for known in _COLUMNS if known not in columns))
        problems.warn(path, table.header_line, f"the column {quote(name)} is not used{hint}")
    return problems.error_count == errors_before


class _RowReader:
    def __init__(
        self, path: Path, network: Network | None, valves: Sequence[Valve], problems: Problems
    ) -> None:
        self.numbers = NumberReader(path, problems)
        self._path, self._network, self._problems = path, network, problems
        self._valves = {valve.link: valve for valve in valves}
        self._lines: dict[str, int] = {}
        self._line, self._tag = 0, ""

    def _error(self, message: str) -> None:
        self._problems.error(self._path, self._line, f"sensor {quote(self._tag)}: {message}")

    def _warn(self, message: str) -> None:
        self._problems.warn(self._path, self._line, f"sensor {quote(self._tag)}: {message}")

    def read(self, line: int, row: dict[str, str]) -> Sensor | None:
        self._line, self._tag = line, row["tag"]
        self._check_tag()
        kind = self._kind(row["kind"], row["unit"])
        sigma, elevation = self._number(row, "sigma"), self._number(row, "elevation_m")
        if sigma is not None and sigma <= 0:
            self._error(f"sigma must be above zero, not {row['sigma']}")
        if kind is None:
            return None
        scale = self._scale(row["unit"], kind)
        if self._network is None:
            return None
        element = self._element(row["element"], kind, self._network)
        if element is None or scale is None:
            return None
        datum = 0.0
        if kind in NODE_KINDS:
            datum = self._datum(kind, element, elevation, self._network)
        else:
            self._check_link(kind, element, self._network)
        return Sensor(self._tag, kind, element, row["unit"], scale, datum, sigma and sigma * scale)

    def _check_tag(self) -> None:
        tag = self._tag
        if not 0 < len(tag) <= LONGEST_TAG:
            self._error(f"a tag has 1 to {LONGEST_TAG} characters")
        elif re.search(r"[\x00-\x1f\x7f]|\\($|[ ,=])", tag):
            self._error("InfluxDB cannot store a control character, or \\ last or before , = space")
        elif self._lines.setdefault(tag, self._line) != self._line:
            self._error(f"this tag is already on line {self._lines[tag]}")

    def _kind(self, written: str, unit: str) -> SensorKind | None:
        try:
            kind = SensorKind(written.lower())
        except ValueError:
            kinds = [str(kind) for kind in SensorKind]
            hint = self._problems.suggest(written, kinds) or f"; use one of {', '.join(kinds)}"
            self._error(f"unknown kind {quote(written)}{hint}")
            return None
        is_set_point = kind is SensorKind.OPENING and unit_size(unit, SensorKind.SETPOINT)
        return SensorKind.SETPOINT if is_set_point else kind

    def _number(self, row: dict[str, str], column: str) -> float | None:
        if not row.get(column):
            return None
        value = self.numbers.read(row[column], self._line)
        if value is None:
            self._error(f"{column} must be a number, not {quote(row[column])}")
        return value

    def _scale(self, unit: str, kind: SensorKind) -> float | None:
        scale = unit_size(unit, kind)
        if scale is None:
            known = units_of(kind)
            hint = self._problems.suggest(unit, known) or f"; use one of {', '.join(known)}"
            self._error(f"{quote(unit)} is no unit of {kind}{hint}")
        return scale

    def _element(self, name: str, kind: SensorKind, network: Network) -> int | None:
        nouns, indexes = ("link", "node"), (network.links.index, network.nodes.index)
        on_node = kind in NODE_KINDS
        # A spreadsheet takes an id such as 37 for a number, and may save it as 37.0.
        as_typed = re.sub(r"^(\d+)[.,]0+$", r"\1", name)
        element = indexes[on_node].get(name, indexes[on_node].get(as_typed))
        if element is None and name in indexes[not on_node]:
            self._error(f"{kind} is measured on a {nouns[on_node]}, and {quote(name)} is not one")
        elif element is None:
            hint = self._problems.suggest(name, indexes[on_node])
            self._error(f"the model has no {nouns[on_node]} {quote(name)}{hint}")
        return element

    def _datum(self, kind: SensorKind, node: int, own: float | None, network: Network) -> float:
        if kind in (SensorKind.HEAD, SensorKind.DEMAND):
            return 0.0
        if own is None and network.nodes.kind[node] == NodeKind.RESERVOIR:
            self._error("a reservoir has no ground level: give elevation_m, or use the kind head")
        return network.nodes.elevation.item(node) if own is None else own

    def _check_link(self, kind: SensorKind, link: int, network: Network) -> None:
        link_kind, valve = network.links.kind_of(link), self._valves.get(link)
        named = f"{quote(network.links.ids[link])} is a {link_kind.noun}"
        if kind is SensorKind.SPEED and link_kind is not LinkKind.PUMP:
            self._error(f"only a pump has a speed, and {named}")
        elif kind is SensorKind.SETPOINT and link_kind not in (LinkKind.PRV, LinkKind.PSV):
            self._error(f"only a PRV or PSV has a set point in units of pressure, and {named}")
        elif kind is SensorKind.OPENING and not (
            valve.curve if valve else link_kind is LinkKind.PCV
        ):
            self._warn(f"recorded but not used: {named} with no loss curve under [[valves]]")
