"""A made-up town of four pressure zones, whose exported model has every valve wide open.

In the street, three PRVs and two transfer valves regulate, each in a chamber between two gate
valves, and six boundary valves are shut. A third of the streets have a gate valve that is open.
"""

import csv
from contextlib import closing
from datetime import timedelta
from itertools import product
from pathlib import Path

import numpy as np

from twin.site.loading import load_site
from twin_simulators.field_case import START, FieldCase, StreetAndModel
from twin_simulators.plant import Character, Plant
from twin_simulators.recordings import Failure, Script, record

_TOWN = Character(wear=0.2, bias=0.2, wander=0.2, wander_seconds=1800, swell=0.05)
_DAY = "0.5 0.4 0.3 0.3 0.4 0.6 1.1 1.7 1.6 1.3 1.2 1.1 1.1 1 1 1 1.1 1.3 1.5 1.4 1.2 1 0.8 0.6"
_GROUND = {"T": 70, "C": 65, "D": 45, "E": 45}  # m, by zone; T lies on the trunk main
_SIDE, _DAYS = 4, 5
_CELLS = [f"{row}{column}" for row, column in product(range(_SIDE), repeat=2)]
_EDGE = [cell for cell in _CELLS if {"0", "3"} & {*cell}]

Sensors = list[tuple[str, str, str, str]]


def make_zoned_case(folder: Path, seed: int) -> FieldCase:
    """One gauge reads 20 m high, and one of the two meters of a transfer reads only forwards."""
    random, models = np.random.default_rng(seed), StreetAndModel()
    models.add("PATTERNS", f"day {_DAY}")
    models.add("RESERVOIRS", "R1 130\nR2 128")
    models.pipe("IN", "R2 T00", 300, 250, 0.9)
    for zone in _GROUND:
        _add_streets(models, zone, random)
    sensors: Sensors = [("F_IN", "flow", "IN", "m3/h"), *_add_chambers(models, random)]
    for number, zones in enumerate(("CD", "CD", "CD", "TC", "TE", "TE")):
        first, second = (zone + random.choice(_EDGE) for zone in zones)
        _add_gate(models, name := f"BV{number}", first, second, 100, _GROUND[zones[1]])
        models.add("STATUS", f"{name} CLOSED", "")
    gauges = [zone + cell for zone in "CDE" for cell in random.choice(_CELLS, 4, False)]
    sensors += [(f"P_{node}", "pressure", node, "m") for node in gauges]

    (street := folder / "street").mkdir(parents=True, exist_ok=True)
    models.write(street / "model.inp", folder / "model.inp")
    for place in (street, folder):
        settings = 'name = "zones"\nnetwork = "model.inp"\nsensors = "sensors.csv"\n'
        (place / "site.toml").write_text(settings + "cycle_seconds = 900\n", encoding="utf-8")
        with (place / "sensors.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([("tag", "kind", "element", "unit"), *sensors])
    end = START + timedelta(days=_DAYS)
    failures = [
        Failure(START, end, f"P_{random.choice(gauges)}", "shifted", 20.0),
        Failure(START, end, "F_X2u", "forwards"),
    ]
    with closing(Plant(load_site(street), START, seed, character=_TOWN)) as plant:
        record(plant, Script(96 * _DAYS, failures=failures, gaps=0.01, spikes=0.0), folder, seed)
    failed = tuple(failure.tag for failure in failures)
    return FieldCase(folder / "site.toml", folder / "readings.csv", {}, failed)


def _add_streets(models: StreetAndModel, zone: str, random: np.random.Generator) -> None:
    """A grid with a ring main around it."""
    for cell in _CELLS:
        models.add("JUNCTIONS", f"{zone}{cell} {_GROUND[zone]} 0.6 day")
        row, column = map(int, cell)
        for to, line in ((f"{row}{column + 1}", row), (f"{row + 1}{column}", column)):
            if to not in _CELLS:
                continue
            start, end, size = zone + cell, zone + to, 200 if line in (0, _SIDE - 1) else 100
            if random.random() < 1 / 3:
                _add_gate(models, f"v{start}{end}", start, end, size, _GROUND[zone])
            else:
                models.pipe(f"{start}-{end}", f"{start} {end}", 200, size, 0.85)


def _add_gate(
    models: StreetAndModel, name: str, start: str, end: str, size: int, ground: float
) -> None:
    models.add("JUNCTIONS", f"{name}a {ground}\n{name}b {ground}")
    models.pipe(f"{name}-in", f"{start} {name}a", 150, size, 0.85)
    models.add("VALVES", f"{name} {name}a {name}b {size} TCV 0.1")
    models.pipe(f"{name}-out", f"{name}b {end}", 150, size, 0.85)


def _add_chambers(models: StreetAndModel, random: np.random.Generator) -> Sensors:
    """Each has a meter and a gauge behind its valve; most also have them before it."""
    upper, lower = random.uniform(48, 52), random.uniform(42, 46)
    chambers = {  # where it lies, and its valve by day and by night
        "P1": ("R1", "C00", "PRV", upper, upper - 4),
        "P2": ("C33", "D00", "PRV", lower - random.uniform(0, 3), lower - 6),
        "P3": ("T33", "E00", "PRV", lower, None),
        "X1": ("C30", "E03", "FCV", random.uniform(3, 5), 1e-3),
        "X2": ("D30", "E33", "TCV", random.uniform(50, 300), None),
    }
    sensors: Sensors = []
    for name, (start, end, kind, by_day, by_night) in chambers.items():
        for gate in "ud":
            models.add("VALVES", f"{name}{gate} {name}{gate}a {name}{gate}b 150 TCV 0.1")
        ends = f"{name} {name}a {name}b 150"
        models.add("VALVES", f"{ends} {kind} {by_night or by_day}", f"{ends} TCV 0.1")
        nodes = [start, *(name + part for part in ("ua", "ub", "a", "b", "da", "db")), end]
        for node in nodes[1:-1]:
            models.add("JUNCTIONS", f"{node} {_GROUND[end[0]]}")
        for first, last, length in zip(nodes[::2], nodes[1::2], (100, 2, 2, 100), strict=True):
            models.pipe(f"{first}-{last}", f"{first} {last}", length, 150, 0.85)
        sensors += [
            (f"F_{name}", "flow", name, "m3/h"),
            (f"P_{name}b", "pressure", f"{name}b", "m"),
        ]
        if random.random() < 0.8:
            sensors.append((f"P_{name}a", "pressure", f"{name}a", "m"))
        if random.random() < 0.7 or name == "X2":
            sensors.append((f"F_{name}u", "flow", f"{name}u", "m3/h"))
        for hour, setting in ((6, by_day), (23, by_night)) if by_night else ():
            models.add("CONTROLS", f"LINK {name} {setting} AT CLOCKTIME {hour}:00", "")
    return sensors
