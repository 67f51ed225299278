"""Months of L-Town with leaks that are small, grow, overlap and are repaired late or never.

All readings are simulated, by EPANET on a model with other friction and demands than the twin's.
With --battledim the leaks are those of that competition's list for 2019.
"""

import argparse
import re
import shutil
import sys
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.reference import SHARED
from benchmarks.scoring import Run, metres_between, rows_of, run_case
from twin.network.model import Network
from twin.network.units import M3H
from twin.site.loading import load_site
from twin_simulators.plant import Character, Plant
from twin_simulators.recordings import Burst, Script, record

SHARED_CASE = SHARED / "cases" / "ltown-season"
START = datetime(2026, 3, 2, tzinfo=UTC)

_TOWN = Character(wear=0.3, bias=0.3, wander=0.2, wander_seconds=1800, swell=0.05, growth=0.002)
_DAY, _NEAR, _NOTICEABLE = timedelta(days=1), 300.0, 4 * M3H
_PRESSURE = 45.0  # m, about L-Town's mean, for the flow through a hole of a given size


def write_case(
    folder: Path,
    seed: int,
    start: datetime,
    days: int,
    leaks: list[Burst],
    cycle: int,
    town: Character,
) -> None:
    model = (SHARED_CASE / "model.inp").read_text(encoding="utf-8")
    for step in ("Hydraulic", "Report"):  # EPANET need not step more often
        model = re.sub(rf"(?i)({step} Timestep\s+)\S+", rf"\g<1>0:{cycle // 60}", model)
    (folder / "model.inp").write_text(model, encoding="utf-8")
    shutil.copyfile(SHARED_CASE / "sensors.csv", folder / "sensors.csv")
    settings = (SHARED_CASE / "site.toml").read_text(encoding="utf-8")
    (folder / "site.toml").write_text(settings.replace("= 900", f"= {cycle}"), encoding="utf-8")
    with closing(Plant(load_site(folder / "site.toml"), start, seed, character=town)) as plant:
        record(plant, Script(days * 86400 // cycle, leaks, has_heads=False), folder, seed)


def drawn_leaks(network: Network, seed: int) -> list[Burst]:
    """Return eight, a week apart from the third week on. Every second one grows."""
    random, leaks = np.random.default_rng(seed), []
    for number in range(8):
        start = START + _DAY * (15 + 7.5 * number + random.uniform(0, 3))
        node = network.nodes.ids[random.integers(network.nodes.junction_count)]
        end = start + _DAY * (random.uniform(12, 28) if random.random() < 0.5 else 999)
        grows = number % 2 == 0
        flow = random.uniform(9, 20) if grows else random.uniform(6, 22)
        leaks.append(Burst(start, end, node, flow * M3H, _DAY * random.uniform(10, 28) * grows))
    return leaks


def shared_leaks() -> list[Burst]:
    leaks = []
    for row in rows_of(SHARED_CASE / "true_leaks.csv"):
        start, due, end = (
            datetime.fromisoformat(row[k]) for k in ("start", "reaches_4_m3h", "end")
        )
        flow = float(row["full_m3h"]) * M3H
        leaks.append(Burst(start, end, row["element"], flow, (due - start) * flow / _NOTICEABLE))
    return leaks


def battledim_leaks(network: Network) -> list[Burst]:
    """Return those that run in 2019, each at the start of its pipe."""
    leaks = []
    for row in rows_of(SHARED / "data" / "battledim" / "leaks.csv"):
        start, end, peak = (datetime.fromisoformat(row[k] + "Z") for k in ("start", "end", "peak"))
        flow = 0.75 * np.pi / 4 * float(row["diameter_m"]) ** 2 * np.sqrt(2 * 9.81 * _PRESSURE)
        node = network.nodes.ids[network.links.start[network.links.index[row["pipe"]]]]
        leaks += [Burst(start, end, node, flow, peak - start)] * (end.year == 2019)
    return leaks


def score_season(run: Run, leaks: list[Burst]) -> str:
    """A report is false if no leak that runs, or ended in the last day, is within 300 m."""
    reports = [(time, event.element) for time, event in run.events if event.kind == "leak"]
    delays = []
    for leak in leaks:
        due = leak.start + leak.grows_for * min(_NOTICEABLE / leak.flow, 1.0)
        own = [time for time, node in reports if _is_about(run, leak, time, node)]
        delays.append(round((own[0] - due) / _DAY, 1) if own else np.inf)
    false_days = {
        time.date()
        for time, node in reports
        if not any(_is_about(run, leak, time, node) for leak in leaks)
    }
    blames = ("sensor_fault", "link_changed", "model_misfit")
    others = [f"{e.kind} {e.element}" for _, e in run.events if e.kind in blames]
    return (
        f"{sum(delay <= 7 for delay in delays)} of {len(leaks)} placed in time (days after "
        f"reaching 4 m3/h: {delays}); false reports on {len(false_days)} days; other blame {others}"
    )


def score_battledim(run: Run, leaks: list[Burst]) -> str:
    """Each leak that the twin raises is one report. It is true within 300 m of a running leak."""
    found, false = set[Burst](), 0
    for time, node in run.leaks_raised:
        near = [leak for leak in leaks if time <= leak.end and _is_about(run, leak, time, node)]
        found |= {
            *sorted(set(near) - found, key=lambda k: metres_between(run.network, k.node, node))[:1]
        }
        false += not near
    older = sum(leak.start.year < 2019 for leak in leaks)
    return (
        f"{len(found)} of {len(leaks)} found, with {false} false reports; {older} began before 2019"
    )


def _is_about(run: Run, leak: Burst, time: datetime, node: str) -> bool:
    is_during = leak.start <= time <= leak.end + _DAY
    return is_during and metres_between(run.network, leak.node, node) <= _NEAR


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=range(20))
    parser.add_argument("--shared", action="store_true", help="score the shared case first")
    parser.add_argument("--battledim", action="store_true")
    parser.add_argument("--cycle", type=int, default=900, help="seconds")
    options = parser.parse_args()
    if not SHARED_CASE.exists():
        sys.exit(f"The case is not in {SHARED_CASE}; set TWIN_SHARED.")
    network = load_site(SHARED_CASE / "site.toml").network
    if options.shared:
        print(f"The shared case: {score_season(run_case(SHARED_CASE), shared_leaks())}", flush=True)
    for seed in options.seeds:
        with TemporaryDirectory() as name:
            if options.battledim:
                leaks, start, days = battledim_leaks(network), datetime(2019, 1, 1, tzinfo=UTC), 365
                town, score = replace(_TOWN, growth=0.0), score_battledim
            else:
                leaks, start, days, town, score = (
                    drawn_leaks(network, seed),
                    START,
                    84,
                    _TOWN,
                    score_season,
                )
            write_case(Path(name), seed, start, days, leaks, options.cycle, town)
            print(f"Draw {seed}: {score(run_case(Path(name)), leaks)}", flush=True)


if __name__ == "__main__":
    main()
