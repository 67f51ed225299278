"""The first run's compilation, and the time and memory to read and solve large models."""

import os
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

import twin
from benchmarks.reference import NETWORKS
from twin.arrays import Floats
from twin_simulators.epanet import Project

_JUNCTIONS = 25_734
_BLOCK9 = Path(__file__).parents[1] / "config" / "block9" / "model.inp"


def write_city(path: Path, junctions: int) -> None:
    """One connected street grid, thinned to 1.15 pipes a junction, as real networks have."""
    random, side = np.random.default_rng(0), int(np.ceil(np.sqrt(junctions)))
    node = np.arange(junctions)
    start = np.concatenate([node[(node + 1) % side > 0], node])
    end = np.concatenate([node[(node + 1) % side > 0] + 1, node + side])
    start, end = start[end < junctions], end[end < junctions]
    streets = sparse.csr_array((1 + random.random(len(start)), (start, end)), (junctions,) * 2)
    in_tree = minimum_spanning_tree(streets).tocsr()[start, end] > 0
    kept = np.flatnonzero(np.ravel(in_tree) | (random.random(len(start)) < 0.15))
    feeds = node[500::1000]
    lines = [
        "[OPTIONS]\nUNITS CMH\n[JUNCTIONS]",
        *(f"J{i} {random.uniform(0, 20):.2f} {random.uniform(0, 0.4):.3f}" for i in node),
        "[RESERVOIRS]",
        *(f"R{i} {random.uniform(70, 75):.2f}" for i in feeds),
        "[PIPES]",
        *(f"P{k} J{start[k]} J{end[k]} 80 {random.choice((150, 200, 300))} 120" for k in kept),
        *(f"F{i} R{i} J{i} 100 500 120" for i in feeds),
        "[COORDINATES]",
        *(f"J{i} {i % side * 80} {i // side * 80}" for i in node),
    ]
    path.write_text("\n".join(lines))


def _measure(path: Path) -> None:
    """In a process of its own. Memory is the growth of the peak, after the kernels have loaded."""
    twin.Solver(twin.read_inp(_BLOCK9)).solve()
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, perf_counter()
    twin.Solver(twin.read_inp(path)).solve()
    seconds = perf_counter() - began
    print(seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024)


def _costs(*paths: Path, rounds: int = 3) -> Floats:
    """Median seconds and megabytes of each. They take turns, so that a busy moment hits all."""
    # Through a shell that forks, since a child inherits its parent's peak memory.
    command = ["sh", "-c", '"$@"; :', "sh", sys.executable, "-m", "benchmarks.scale"]
    runs = [
        [subprocess.check_output([*command, path]).split() for path in paths] for _ in range(rounds)
    ]
    costs: Floats = np.median(np.array(runs, float), axis=0)
    for path, (seconds, megabytes) in zip(paths, costs, strict=True):
        print(f"  {path.stem:20} twin {seconds:5.2f} s, {megabytes:4.0f} MB")
    return costs


def _epanet_seconds(path: Path) -> float:
    began = perf_counter()
    with Project(path) as epanet:
        epanet.start()
        epanet.solve()
    return perf_counter() - began


def _command_seconds(*arguments: object, **environment: str) -> float:
    began, command = perf_counter(), [sys.executable, "-m", "twin", *map(str, arguments)]
    subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)
    return perf_counter() - began


def main() -> None:
    with TemporaryDirectory() as name:
        folder = Path(name)
        solve = "solve", "--out", folder
        first, later = (_command_seconds(*solve, _BLOCK9, NUMBA_CACHE_DIR=name) for _ in range(2))
        print(f"`twin solve` on block 9: {first:.1f} s the first time ever, then {later:.1f} s")
        print("Read and solve")
        if (real := NETWORKS / "vitens_benchmark.inp").exists():
            _costs(real)
            print(f"    by EPANET: {_epanet_seconds(real):.2f} s")
            whole = _command_seconds(*solve, real, NUMBA_CACHE_DIR=name)
            print(f"    as `twin solve`, with Python's start and the CSV files: {whole:.2f} s")
        cities = {folder / f"city_{n}.inp": n for n in (_JUNCTIONS, 10 * _JUNCTIONS, 900_000)}
        for path, junctions in cities.items():
            write_city(path, junctions)
        small, large, largest = cities
        costs = _costs(small, large, rounds=7)
        time, memory = costs[1] / costs[0]
        print(f"  ten times the junctions cost {time:.1f} times the time, {memory:.1f} the memory")
        _costs(largest)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _measure(Path(sys.argv[1]))
    else:
        main()
