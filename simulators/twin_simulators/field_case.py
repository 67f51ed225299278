"""A made-up utility with the mess that field data holds, and the wrong model that it exports.

Six districts hang from a trunk main between two works. In the street, PRVs that change through the
day feed them; the model has open throttle valves there, open boundary valves, new pipes, other
demands and level sources.
"""

import csv
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from twin.arrays import Floats
from twin.site.loading import load_site
from twin_simulators.plant import Character, Plant
from twin_simulators.recordings import Failure, Script, record

START = datetime(2026, 1, 5, tzinfo=UTC)

_TOWN = Character(wear=0.15, bias=0.5, wander=0.4, wander_seconds=3600, swell=0.07)
_DISTRICTS, _SPACING = 6, 55.0  # m between junctions
_SIZES = (80, 100, 150, 200, 250)  # mm
_GAUGES, _HIDDEN = 7, 3  # in each district
_SURVEY = 0.15  # m: the error of each gauge's stated elevation
_SECTIONS = (
    "JUNCTIONS",
    "RESERVOIRS",
    "PIPES",
    "PUMPS",
    "CURVES",
    "VALVES",
    "STATUS",
    "PATTERNS",
    "CONTROLS",
)
_HOURS = np.arange(24)


@dataclass(frozen=True)
class FieldCase:
    site: Path
    readings: Path
    hidden: dict[str, float]  # nodes whose gauges the twin is not shown, with their survey errors
    failed_gauges: tuple[str, ...]  # the tags of the sensors that are faulty


class StreetAndModel:
    """The street and its model, written side by side."""

    def __init__(self) -> None:
        self.street: dict[str, list[str]] = {}
        self.model: dict[str, list[str]] = {}

    def add(self, section: str, street: str, model: str | None = None) -> None:
        self.street.setdefault(section, []).append(street)
        self.model.setdefault(section, []).append(street if model is None else model)

    def pipe(self, name: str, ends: str, length: float, size: float, kept: float) -> None:
        row = f"{name} {ends} {length:.1f} {size}"
        self.add("PIPES", f"{row} {125 * kept:.1f}", f"{row} 125")

    def write(self, street: Path, model: Path) -> None:
        for path, sections in ((street, self.street), (model, self.model)):
            parts = (
                "\n".join([f"[{name}]", *sections[name]]) for name in _SECTIONS if name in sections
            )
            path.write_text("\n".join([*parts, "[OPTIONS]\nUNITS LPS\n"]), encoding="utf-8")


def make_field_case(
    folder: Path, seed: int, side: int = 22, days: int = 7, declared: bool = True
) -> FieldCase:
    """Each district is `side` junctions square.

    One gauge reads zero, one drifts, and one is mapped wrongly.
    With `declared`, the site lists its regulators and all but one of its shut boundary valves.
    """
    random, models = np.random.default_rng(seed), StreetAndModel()
    sensors: list[tuple[str, str, str, str, float | None]] = []
    ground: dict[str, float] = {}
    hidden = {}
    _add_works(models, sensors, side)
    for district in range(_DISTRICTS):
        ground |= _add_district(models, district, side, random)
        for number, at in enumerate(random.choice(side * side - 1, _GAUGES + _HIDDEN, False) + 1):
            node = f"d{district}_{at}"
            if number < _HIDDEN:
                hidden[node] = random.normal(0, _SURVEY)
            else:
                sensors.append(
                    (f"P {node}", "pressure", node, "m", ground[node] + random.uniform(-2.5, 2.5))
                )
        sensors.append((f"F inlet {district}", "flow", f"feed{district}", "L/s", None))
        if district:
            ends = f"d{district - 1}_{side * side - 1} d{district}_{side * (side - 1)}"
            models.add("VALVES", f"boundary{district} {ends} 100 TCV 0.2")
            models.add("STATUS", f"boundary{district} CLOSED", "")
    sensors.append(("F inlet 0, second meter", "flow", "feed0", "m3/h", None))
    for district in (1, 2, 4):  # waste meters within districts; the pipe of one is shut on day 3
        models.pipe(
            f"ring{district}", f"d{district}_1 d{district}_{side * side // 2}", side * 40, 150, 0.8
        )
        sensors.append((f"F ring {district}", "flow", f"ring{district}", "L/s", None))
    models.add("CONTROLS", f"LINK ring2 CLOSED AT TIME {10 + 24 * (days * 3 // 7)}", "")

    street = folder / "street"
    street.mkdir(parents=True, exist_ok=True)
    models.write(street / "model.inp", folder / "model.inp")
    gauges = [sensor for sensor in sensors if sensor[0].startswith("P d")]
    mapped = [
        (tag, kind, at, unit, None if z is None else z + random.normal(0, _SURVEY))
        for tag, kind, at, unit, z in sensors
    ]
    # One gauge is really on the trunk main, and not in the district where it is mapped.
    real = [(s[0], s[1], "t3", *s[3:]) if s is gauges[3 * _GAUGES] else s for s in sensors]
    head = 'name = "field"\nnetwork = "model.inp"\nsensors = "sensors.csv"\ncycle_seconds = 900\n'
    known = declared * 'closed = ["boundary1", "boundary2", "boundary3", "boundary5"]\n'
    known += declared * "".join(
        f'[[valves]]\nlink = "inlet{d}"\nkind = "unknown"\n' for d in range(_DISTRICTS)
    )
    for place, rows, text in ((street, real, head), (folder, mapped, head + known)):
        (place / "site.toml").write_text(text, encoding="utf-8")
        with (place / "sensors.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([("tag", "kind", "element", "unit", "elevation_m"), *rows])

    end = START + timedelta(days=days)
    failures = [
        Failure(START, end, gauges[1][0], "zero"),
        Failure(START + (end - START) / 2, end, gauges[_GAUGES][0], "drifting", -0.5),
    ]
    gaps = np.where(random.random(len(sensors)) < 0.2, 0.5, 0.02)
    with closing(Plant(load_site(street), START, seed, character=_TOWN)) as plant:
        record(plant, Script(96 * days, failures=failures, gaps=gaps), folder, seed)
    failed = tuple(gauges[at][0] for at in (1, _GAUGES, 3 * _GAUGES))
    return FieldCase(folder / "site.toml", folder / "readings.csv", hidden, failed)


def _add_works(
    models: StreetAndModel, sensors: list[tuple[str, str, str, str, float | None]], side: int
) -> None:
    """Their heads swing 10 m a day and cross, so the trunk main's flow reverses."""
    for works, (end, phase) in enumerate(((0, 0.0), (_DISTRICTS - 1, 0.9))):
        swing = 1 + 5 / 110 * np.sin(2 * np.pi * np.arange(96) / 96 + phase)[::4]
        models.add("PATTERNS", f"swing{works} {_row(swing)}", "")
        models.add("RESERVOIRS", f"works{works} 110 swing{works}", f"works{works} 104")
        models.pipe(f"main{works}", f"works{works} t{end}", 2000, 400, 0.85)
        sensors.append((f"P works {works}", "pressure", f"works{works}", "bar", 60.0))
        sensors.append((f"F works {works}", "flow", f"main{works}", "m3/h", None))
    for district in range(_DISTRICTS):
        models.add("JUNCTIONS", f"t{district} 25")
        if district:
            models.pipe(
                f"trunk{district}", f"t{district - 1} t{district}", side * _SPACING, 350, 0.8
            )
            sensors.append((f"F trunk {district}", "flow", f"trunk{district}", "L/s", None))
    sensors += [(f"P trunk {at}", "pressure", f"t{at}", "kPa", 25.0) for at in (1, 4)]


def _add_district(
    models: StreetAndModel, district: int, side: int, random: np.random.Generator
) -> dict[str, float]:
    """A tree of streets sized for what it carries, with a few loops. Returns its ground levels."""
    count, name = side * side, f"d{district}_"
    ground = 25 + 5 * _rolling(side, random)
    demand = random.exponential(20 / count, count) * (random.random(count) < 0.7)
    use = demand * np.exp(0.25 * _rolling(side, random) + random.normal(0, 0.2))
    kept = np.clip(0.75 + 0.1 * _rolling(side, random), 0.4, 1.0) * random.lognormal(0, 0.15, count)
    day = 1 + 0.5 * np.sin(2 * np.pi * (_HOURS - 8) / 24)
    own = day + random.uniform(0.1, 0.4) * np.sin(4 * np.pi * (_HOURS - random.uniform(4, 7)) / 24)
    models.add("PATTERNS", f"use{district} {_row(own)}", f"use{district} {_row(day)}")
    for at in range(count):
        row = f"{name}{at} {ground[at]:.2f}"
        models.add(
            "JUNCTIONS",
            f"{row} {use[at]:.5f} use{district}",
            f"{row} {demand[at]:.5f} use{district}",
        )

    grid = np.arange(count).reshape(side, side)
    start = np.concatenate([grid[:, :-1].ravel(), grid[:-1].ravel()])
    end = np.concatenate([grid[:, 1:].ravel(), grid[1:].ravel()])
    streets = sparse.coo_array(
        (random.lognormal(0, 1, len(start)), (start, end)), shape=(count, count)
    )
    parent = dijkstra(streets.tocsr(), directed=False, indices=[0], return_predecessors=True)[1][0]
    tree = sparse.coo_array(
        (np.ones(count - 1), (parent[1:], np.arange(1, count))), shape=(count, count)
    )
    carried = demand.copy()
    for at in breadth_first_order(tree.tocsr(), 0)[0][:0:-1]:
        carried[parent[at]] += carried[at]
    for number, (a, b) in enumerate(zip(start.tolist(), end.tolist(), strict=True)):
        load = carried[b] if parent[b] == a else carried[a] if parent[a] == b else None
        if load is not None or random.random() < 0.12:
            size = _SIZES[np.searchsorted((1, 2.5, 7, 15), load or 0)]
            models.pipe(
                f"p{district}_{number}",
                f"{name}{a} {name}{b}",
                _SPACING * random.uniform(0.7, 1.6),
                size,
                kept[b],
            )

    models.add("JUNCTIONS", f"in{district} 25")
    models.pipe(f"feed{district}", f"t{district} in{district}", 50, 250, 0.9)
    by_day = random.uniform(76, 86) - ground[0]
    valve = f"inlet{district} in{district} {name}0 200"
    models.add("VALVES", f"{valve} PRV {by_day - 8:.1f}", f"{valve} TCV 0.2")
    for hour, drop in ((6, 0), (10, 3), (17, 0), (23, 8)):
        models.add(
            "CONTROLS", f"LINK inlet{district} {by_day - drop:.1f} AT CLOCKTIME {hour}:00", ""
        )
    return {f"{name}{at}": ground.item(at) for at in range(count)}


def _rolling(side: int, random: np.random.Generator) -> Floats:
    """A smooth field over a district, of unit variance."""
    field = gaussian_filter(random.normal(size=(side, side)), side / 6).ravel()
    return np.asarray((field - field.mean()) / field.std())


def _row(factors: Floats) -> str:
    return " ".join(f"{factor:.4f}" for factor in factors)
