"""Further fortnights of L-Town like the shared one, each with its own wear, bursts and failures."""

import shutil
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.reference import SHARED
from twin.network.units import M3H
from twin.site.loading import load_site
from twin_simulators.plant import Character, Plant
from twin_simulators.recordings import Burst, Failure, Script, record

SHARED_CASE = SHARED / "cases" / "ltown-fortnight"
START = datetime(2026, 1, 5, tzinfo=UTC)
SECOND_WEEK, END = START + timedelta(weeks=1), START + timedelta(weeks=2)

_TOWN = Character(wear=0.3, bias=0.3, wander=0.2, wander_seconds=1800, swell=0.05)
_FLOWS = (8, 12, 16, 20, 25)  # m³/h, as in the shared case
_STEP = timedelta(minutes=5)


def make_draw(folder: Path, seed: int) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("model.inp", "sensors.csv", "site.toml"):
        shutil.copyfile(SHARED_CASE / name, folder / name)
    site, random = load_site(folder / "site.toml"), np.random.default_rng(seed)
    junctions = site.network.nodes.ids[: site.network.nodes.junction_count]
    bursts = []
    for number, flow in enumerate(random.permutation(_FLOWS).tolist()):
        start = SECOND_WEEK + timedelta(hours=31 * number) + _STEP * int(random.integers(120))
        node = junctions[random.integers(len(junctions))]
        bursts.append(Burst(start, start + timedelta(hours=18), node, flow * M3H))
    gauges = random.permutation([tag for tag in site.sensors if tag.startswith("P_")]).tolist()
    starts = [SECOND_WEEK + _STEP * int(steps) for steps in random.integers(144, 1728, 3)]
    failures = [
        Failure(starts[0], END, gauges[0], "stuck"),
        Failure(starts[1], END, gauges[1], "shifted", random.choice([-2.0, 2.0])),
        Failure(starts[2], END, gauges[2], "zero"),
    ]
    with closing(Plant(site, START, seed, character=_TOWN)) as plant:
        record(plant, Script((END - START) // _STEP, bursts, failures), folder, seed)
    return folder
