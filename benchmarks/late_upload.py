"""A day's upload from every logger at once, in a city: what it adds to each cycle, in CPU time."""

import sys
from contextlib import closing
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np

from benchmarks.city_cycle import in_new_process, megabytes, write_city_site
from benchmarks.reference import NETWORKS
from twin.cycle import CycleState, Engine, run_cycle
from twin.service.storage.corrections import corrections_of
from twin.site.loading import load_site
from twin.site.model import Site
from twin.site.sensors.kinds import Reading
from twin_simulators.plant import Plant

LOGGED_EVERY, TIMED_CYCLES = timedelta(minutes=15), 6


def main() -> None:
    if not NETWORKS.exists():
        sys.exit(f"The networks are not in {NETWORKS}; set TWIN_SHARED.")
    with TemporaryDirectory() as folder:
        measure(load_site(in_new_process(write_city_site, Path(folder))))


def measure(site: Site) -> None:
    start, upload = datetime(2026, 1, 5, tzinfo=site.zone), list[Reading]()
    engine, state = Engine(site, advises=False), CycleState()
    ordinary, catching_up = list[float](), list[tuple[float, float]]()
    with closing(Plant(site, start)) as plant:
        for step in range(timedelta(days=1) // LOGGED_EVERY):
            plant.advance_to(start + step * LOGGED_EVERY)
            upload += plant.readings()
        time, count = start + timedelta(days=1), len(upload)
        while len(catching_up) < TIMED_CYCLES:
            time = plant.advance_to(time + site.period).time
            readings = plant.readings()
            if len(ordinary) == 4:
                readings, upload = upload + readings, []
            began = process_time()
            state, result = run_cycle(engine, state, readings, time)
            ended = process_time()
            corrections_of(site, result, result.revised)
            if upload:
                ordinary.append(ended - began)
            else:
                catching_up.append((ended - began, process_time() - ended))
    cycles, corrections = np.array(catching_up).T
    print(
        f"{len(site.network.nodes):,} nodes, {count:,} readings at once, a cycle of "
        f"{site.period.seconds} s. An ordinary estimate takes {np.median(ordinary[1:]):.2f} s. "
        f"The next {len(cycles)} cycles take {cycles.max():.1f} s at worst, "
        f"and {corrections.max():.1f} s more for the stored past. Peak memory is "
        f"{megabytes():.0f} MB, with the town's."
    )


if __name__ == "__main__":
    main()
