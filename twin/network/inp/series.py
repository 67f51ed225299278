"""[PATTERNS] and [CURVES]."""

from itertools import pairwise

from twin.errors import quote
from twin.network.inp.fields import Fields, Names, keyword
from twin.network.inp.sections import Row
from twin.network.model import Curve, Pattern

_CURVE_TYPES = ("VOLUME", "PUMP", "EFFIC", "HEADLOSS", "GENERIC", "VALVE")


def read_patterns(rows: list[Row], fields: Fields) -> tuple[Names, tuple[Pattern, ...]]:
    names = Names("pattern")
    factors: dict[str, list[float]] = {}
    for row in rows:
        if row.fields[0] not in factors:
            fields.define(row, names)
        factors.setdefault(row.fields[0], []).extend(
            fields.number(row, at, "factor") for at in range(1, len(row.fields))
        )
    return names, tuple(Pattern(name, tuple(own) or (1.0,)) for name, own in factors.items())


class Curves:
    """The file's curves. Their units follow from what uses them."""

    def __init__(self, rows: list[Row], fields: Fields) -> None:
        self._fields = fields
        self._names = Names("curve")
        self._used: set[int] = set()
        points: dict[str, list[tuple[float, float]]] = {}
        for row in rows:
            if row.fields[0] not in points:
                fields.define(row, self._names)
            point = fields.number(row, 1, "x value"), fields.number(row, 2, "y value")
            points.setdefault(row.fields[0], []).append(point)
            if len(row.fields) > 3 and not keyword(row.fields[3], _CURVE_TYPES):
                fields.no_more_than(row, 3)
        self._curves = [Curve(name, *zip(*own, strict=True)) for name, own in points.items()]

    def use(self, row: Row, at: int, x_unit: float, y_unit: float) -> Curve | None:
        """The curve that the field names, in SI."""
        index = self._fields.find(row, at, self._names)
        if index is None:
            return None
        self._used.add(index)
        curve = self._curves[index]
        if not is_rising(curve.x):
            line = self._names.lines[index]
            self._fields.error(row, f"x must rise along curve {quote(curve.id)} (line {line})")
            return None
        return scaled(curve, x_unit, y_unit)

    @property
    def unused(self) -> tuple[Curve, ...]:
        return tuple(curve for i, curve in enumerate(self._curves) if i not in self._used)


def scaled(curve: Curve, x_unit: float, y_unit: float) -> Curve:
    return Curve(curve.id, tuple(x * x_unit for x in curve.x), tuple(y * y_unit for y in curve.y))


def is_rising(values: tuple[float, ...]) -> bool:
    return all(a < b for a, b in pairwise(values))
