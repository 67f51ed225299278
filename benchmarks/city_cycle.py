"""Whole cycles at Fukuoka's size: 12,527 nodes, 177 valves, and 300 pressures, flows and levels.

The valves' 177 positions are read on top of those. The operator follows every piece of advice. A
cycle's time is by the clock, and includes building all that the service publishes and records. A
pause between cycles stands for the service's minute, in which background work goes on; processor
time includes that work. EPANET's warm solve of the same network is timed in the same run.
"""

import argparse
import gc
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from threading import Event
from time import perf_counter, process_time, sleep
from typing import NamedTuple, TypeVar

import numpy as np

from benchmarks.operating.loop import Loop
from benchmarks.reference import NETWORKS
from benchmarks.scale import write_city
from twin.advice.day_plan.planner import plan_day
from twin.arrays import Floats
from twin.network.inp.reader import read_inp
from twin.service.cycle_loop import prepare_engine
from twin.service.reports.cycle_output import CycleOutput
from twin.site.loading import load_site
from twin.site.model import Site
from twin.site.sensors.kinds import FLOW_KINDS, HEAD_KINDS
from twin.site.solving import solver_for
from twin.site.starter.template import write_site
from twin.threads import in_background, one_blas_thread
from twin_simulators.epanet import Option, Project
from twin_simulators.plant import Plant

Result = TypeVar("Result")

_MODEL = NETWORKS / "wbh_bwsn_network_2.inp"
_VALVES, _SENSORS = 177, 300
_GRID_NODES, _GRID_CYCLES = 12_500, 12
_PAUSE_BY_NODE = 1.6e-4  # s, which gives the city 2 s


class CycleCosts(NamedTuple):
    seconds: Floats  # by cycle
    megabytes: float  # the peak, without the simulated town's


def write_city_site(folder: Path) -> Path:
    """As `twin init` proposes it, with as many gauges as make up the count."""
    trial = load_site(write_site(_MODEL, folder / "trial", gauges=0, valves=_VALVES))
    others = sum(sensor.kind in HEAD_KINDS + FLOW_KINDS for sensor in trial.sensors.values())
    return write_site(_MODEL, folder / "site", gauges=_SENSORS - others, valves=_VALVES)


def _write_grid_site(folder: Path, junctions: int) -> Path:
    """A made-up street grid, with the same number of valves and sensors at any size."""
    folder.mkdir()
    write_city(folder / "model.inp", junctions)
    network, random = read_inp(folder / "model.inp"), np.random.default_rng(0)
    valves = random.choice(network.links.ids, _VALVES, replace=False)
    gauges = random.choice(network.nodes.ids[:junctions], _SENSORS - _VALVES, replace=False)
    sensors = [f"P_{node},pressure,{node},m" for node in gauges]
    sensors += [f"F_{link},flow,{link},m3/h\nV_{link},opening,{link},%" for link in valves]
    (folder / "sensors.csv").write_text("\n".join(["tag,kind,element,unit", *sensors]))
    (folder / "site.toml").write_text(
        'name = "grid"\nnetwork = "model.inp"\nsensors = "sensors.csv"\ntimezone = "UTC"\n'
        "[pressure]\nmin_m = 20\n"
        + "".join(
            f'[[valves]]\nlink = "{link}"\nkind = "butterfly"\nsetting = 100\nmin = 5\n'
            for link in valves
        )
    )
    return folder


def _epanet_seconds() -> float:
    """Returns its median warm solve after a 3 % change of demand, at its default accuracy."""
    seconds = []
    with Project(_MODEL) as epanet:
        epanet.set_option(Option.ACCURACY, 1e-3)
        epanet.start()
        epanet.solve()
        for scale in (1.03, 1.0) * 30:
            epanet.set_option(Option.DEMAND_MULTIPLIER, scale)
            began = perf_counter()
            epanet.solve()
            seconds.append(perf_counter() - began)
    return median(seconds)


def megabytes(kind: str = "VmHWM") -> float:
    """Return this process's peak memory, or with "VmRSS" its present memory. It needs Linux."""
    return int(Path("/proc/self/status").read_text().split(f"{kind}:")[1].split()[0]) / 1024


def in_new_process(work: Callable[..., Result], *arguments: object) -> Result:
    """So that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


class _TimedRun:
    def __init__(self, plant: Plant) -> None:
        self.loop = Loop(plant)
        self.output: CycleOutput | None = None
        self.pause = _PAUSE_BY_NODE * len(plant.site.network.nodes)
        self.seconds, self.errors, self.in_band = list[float](), list[float](), list[float]()
        self.short = list[float]()
        self.is_idle = Event()
        self.is_idle.set()

    def cycle(self) -> None:
        self.is_idle.clear()
        result, began = self.loop.cycle(), perf_counter()
        self.output = CycleOutput.of(self.loop.engine, self.loop.state, result, self.output)
        self.seconds.append(self.loop.seconds[-1] + perf_counter() - began)
        self.is_idle.set()
        self.short.append(float(np.mean(np.array(self.loop.spare) < -0.5)))
        self.loop.spare.clear()  # or it would count as the twin's memory
        error = np.abs(result.estimate.solution.head - self.loop.met.head)
        is_known = np.isfinite(error)
        self.errors.append(float(np.mean(error[is_known] ** 2)))
        is_inside = error <= 1.96 * result.estimate.head_sd
        self.in_band.append(float(is_inside[is_known].mean()))

    def _give_way(self) -> None:
        self.is_idle.wait()

    def plan_meanwhile(self, site: Site) -> None:
        """As the service does it: on a thread of its own, which gives way to each cycle."""
        assert self.output
        last, first, began = self.output, len(self.seconds), perf_counter()

        @one_blas_thread()
        def plan() -> float:
            solver, state = solver_for(site), last.state.advice
            plan_day(site, solver, last.result.assessment, state, False, self._give_way)
            return perf_counter() - began

        planning = in_background(plan)
        while not wait([planning], self.pause).done:
            self.cycle()
        during = self.seconds[first:] or [np.nan]
        print(
            f"  a day plan takes {planning.result():.1f} s, with {len(self.seconds) - first} cycles"
            f" meanwhile: their median is {np.median(during):.2f} s, the worst {max(during):.2f} s"
        )


def _measure(path: Path, cycles: int, hold_hours: float | None, plans: bool) -> CycleCosts:
    site = load_site(path)
    if hold_hours is not None:
        advice = site.settings.advice.model_copy(update={"hold_hours": hold_hours})
        site = replace(site, settings=site.settings.model_copy(update={"advice": advice}))
    nodes, tags = len(site.network.nodes), len(site.sensors)
    hours = site.settings.advice.hold_hours
    print(f"{nodes:,} nodes, {len(site.valves)} valves, {tags} tags, advice for {hours:g} h")
    without_town = megabytes("VmRSS")
    with closing(Plant(site, datetime(2026, 1, 5, 4, tzinfo=site.zone))) as plant:
        town, before = megabytes("VmRSS") - without_town, site.mean_pressure(plant.truth.pressure)
        prepare_engine(site)
        gc.freeze()  # as the service does
        gc.set_threshold(20_000)
        run, began = _TimedRun(plant), process_time()
        for _ in range(cycles):
            run.cycle()
            sleep(run.pause)
        busy, peak, seconds = process_time() - began, megabytes(), np.array(run.seconds)
        after, short = site.mean_pressure(plant.truth.pressure), np.array(run.short)
        print(
            f"  {cycles} cycles: the median takes {np.median(seconds):.2f} s, the worst"
            f" {seconds.max():.2f} s (number {seconds.argmax() + 1}); with the town and the"
            f" background, each takes {busy / cycles:.2f} s of processor time\n"
            f"  peak memory {peak - town:.0f} MB, and {town:.0f} MB more for the town\n"
            f"  head RMSE {np.mean(run.errors) ** 0.5:.3f} m,"
            f" {np.mean(run.in_band):.1%} in the band;"
            f" mean pressure {before:.1f} m to {after:.1f} m in {run.loop.moves} moves,"
            f" {short.mean():.3%} of samples over 0.5 m short"
        )
        if plans:
            run.plan_meanwhile(site)
            print(f"  peak memory by then {megabytes() - town:.0f} MB")
    return CycleCosts(seconds, peak - town)


def _city(folder: Path, cycles: int) -> None:
    path = in_new_process(write_city_site, folder)
    for hold_hours in (None, 0.25):
        seconds, _ = in_new_process(_measure, path, cycles, hold_hours, hold_hours is None)
        solve = _epanet_seconds()
        print(
            f"  EPANET's warm solve takes {solve * 1e3:.2f} ms: the median cycle costs"
            f" {np.median(seconds) / solve:.0f} of those, the worst {seconds.max() / solve:.0f}"
        )


def _scaling(folder: Path) -> None:
    small, large = (
        in_new_process(_measure, _write_grid_site(folder / str(n), n), _GRID_CYCLES, None, False)
        for n in (_GRID_NODES, 10 * _GRID_NODES)
    )
    middle, mean = (own(large.seconds) / own(small.seconds) for own in (np.median, np.mean))
    print(
        f"Ten times the nodes cost {middle:.1f} times the median cycle, {mean:.1f} times the mean,"
        f" and {large.megabytes / small.megabytes:.1f} times the memory"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cycles", type=int, nargs="?", default=48)
    parser.add_argument("--only", choices=("city", "scaling"))
    arguments = parser.parse_args()
    with TemporaryDirectory() as folder:
        if not _MODEL.exists():
            print(f"The city is skipped: there is no {_MODEL}")
        elif arguments.only != "scaling":
            _city(Path(folder), arguments.cycles)
        if arguments.only != "city":
            _scaling(Path(folder))


if __name__ == "__main__":
    main()
