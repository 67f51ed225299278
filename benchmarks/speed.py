"""Warm re-solves and whole simulations, beside EPANET 2.3.5 in one process."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from time import perf_counter

import numpy as np

import twin
from benchmarks.reference import NETWORKS, corpus
from twin.arrays import Floats
from twin_simulators.epanet import Node, Option, Project

_WARM = ("wntr_net6", "wbh_ky17", "wbh_bwsn_network_2", "wbh_nj1", "vitens_benchmark")
_WHOLE = ("wntr_net6", "wbh_l_town")
_SCALES = (1.03, 1.0)
_ROUNDS, _SOLVES = 7, 20  # the two take turns by rounds, so that a busy moment hits both


def _seconds(work: Callable[[], object]) -> float:
    began = perf_counter()
    work()
    return perf_counter() - began


def _error(head: Floats, exact: Floats) -> float:
    return float(np.nanmax(np.abs(head - exact)))


def _warm(path: Path, accuracy: float) -> float:
    """The twin keeps its defaults. Errors are against a solve converged to 1e-9."""
    network = twin.read_inp(path)
    exact = (
        twin.Solver(network, twin.SolverOptions(accuracy=1e-9, head_tolerance=1e-7)).solve().head
    )
    solver, ours, theirs = twin.Solver(network), [], []
    solver.solve()
    with Project(path) as epanet:
        epanet.set_option(Option.ACCURACY, accuracy)
        epanet.start()
        epanet.solve()
        for _ in range(_ROUNDS):
            for scale in _SCALES * (_SOLVES // 2):
                ours.append(_seconds(partial(solver.solve, demand_scale=scale)))
            for scale in _SCALES * (_SOLVES // 2):
                epanet.set_option(
                    Option.DEMAND_MULTIPLIER, scale * network.physics.demand_multiplier
                )
                theirs.append(_seconds(epanet.solve))
        their_error = _error(epanet.nodes(Node.HEAD) * network.units.length, exact)
    solver.solve(demand_scale=_SCALES[0])
    ratio = median(theirs) / median(ours)
    print(
        f"  {path.stem:20} {len(network.nodes):6} nodes"
        f"  twin {median(ours) * 1e3:5.2f} ms ({_error(solver.solve().head, exact):.0e} m)"
        f"  EPANET {median(theirs) * 1e3:5.2f} ms ({their_error:.0e} m)  {ratio:5.1f}x"
    )
    return ratio


def _whole(path: Path) -> None:
    """Both read the file, order the matrix and run to the end, with EPANET as the file sets it."""

    def ours() -> None:
        for _ in twin.simulate(twin.read_inp(path)):
            pass

    def theirs() -> None:
        with Project(path) as epanet:
            epanet.start()
            epanet.solve()
            while epanet.advance():
                epanet.solve()

    own, other = np.median([(_seconds(ours), _seconds(theirs)) for _ in range(_ROUNDS)], axis=0)
    print(f"  {path.stem:20} twin {own:.3f} s  EPANET {other:.3f} s  {other / own:.2f}x")


def main() -> None:
    if not corpus():
        sys.exit(f"The public networks are not in {NETWORKS}; set TWIN_SHARED.")
    for accuracy, meaning in ((1e-5, "the twin's own"), (1e-3, "its default")):
        print(f"Warm re-solve after a 3 % change of demand; EPANET at {accuracy:g}, {meaning}")
        ratios = [_warm(NETWORKS / f"{name}.inp", accuracy) for name in _WARM]
        print(f"  geometric mean {geometric_mean(ratios):.1f}x, least {min(ratios):.1f}x")
    print("Whole simulation, from the file")
    for name in _WHOLE:
        _whole(NETWORKS / f"{name}.inp")


if __name__ == "__main__":
    main()
