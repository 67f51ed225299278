"""Finds a safe order of moves from the settings in place to given ones."""

import math
from collections.abc import Iterator

import numpy as np

from twin.advice.planning.step_limits import StepLimits
from twin.advice.result import ValveMove
from twin.advice.valves.variables import Settings
from twin.arrays import Floats
from twin.errors import SolveError
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site
from twin.site.valves.binding import Valve

_TOLERANCE = 0.05  # m
_CUT_OFF = -1e6  # m: stands for the pressure of a node without supply
_MOST_TRIED = 12  # valves, for the next move


def solve_with(site: Site, solver: NodalSolver, solution: Solution, settings: Settings) -> Solution:
    """Return the same moment with these valves so set. Raises `SolveError`."""
    solver.start_from(solution)
    return solver.solve(site.with_valves(solution.details.conditions, settings))


def moves_towards(
    site: Site,
    solver: NodalSolver,
    solution: Solution,
    present: Settings,
    targets: Settings,
    limits: tuple[Floats, Floats],
) -> tuple[ValveMove, ...]:
    """Return the moves, each within the valve's largest step, that lead to the `targets`.

    Valves open before others close. No state on the way is further beyond the `limits` (minimum
    and maximum pressure by node) than the first or the last state is. Where no next move keeps to
    that, the one that comes nearest is taken. Raises `SolveError`.
    """
    ends = solution.pressure, solve_with(site, solver, solution, targets).pressure
    allowed = StepLimits.between(*limits, ends, _TOLERANCE)
    standing = {valve: present[valve] for valve in targets}
    waiting = {valve: list(_stops(valve, standing[valve], to)) for valve, to in targets.items()}
    turns = dict.fromkeys(waiting, 0)
    moves: list[ValveMove] = []
    while waiting:
        # Valves take turns, so that those that go the same way can be moved together.
        queue = sorted(waiting, key=lambda valve: (targets[valve] < present[valve], turns[valve]))
        tried: list[tuple[float, Valve, Solution]] = []
        for valve in queue[:_MOST_TRIED]:
            try:
                then = solve_with(site, solver, solution, {valve: waiting[valve][0]})
            except SolveError:
                continue
            pressure = np.nan_to_num(then.pressure, nan=_CUT_OFF)
            beyond = float(np.max(np.maximum(allowed.least - pressure, pressure - allowed.most)))
            tried.append((beyond, valve, then))
            if beyond <= 0:
                break
        if not tried:
            raise SolveError("no state on the way to those settings can be solved")
        _, valve, solution = min(tried, key=lambda trial: trial[0])
        start, standing[valve] = standing[valve], waiting[valve].pop(0)
        moves.append(ValveMove(valve, start, standing[valve], solution.pressure))
        turns[valve] += 1
        if not waiting[valve]:
            del waiting[valve]
    return tuple(moves)


def _stops(valve: Valve, setting: float, end: float) -> Iterator[float]:
    """Yield the settings on the way, each on a notch and within reach of the last, then `end`."""
    notch = valve.resolution or 0.1
    while not valve.is_within_reach(setting, end):
        lowest, highest = valve.reach(setting)
        if end < setting:
            notches = min(math.ceil(lowest / notch - 1e-9), math.ceil(setting / notch - 1e-9) - 1)
        else:
            notches = max(
                math.floor(highest / notch + 1e-9), math.floor(setting / notch + 1e-9) + 1
            )
        if (end - setting) * (end - (setting := round(notches * notch, 6))) <= 1e-12:
            break
        yield setting
    yield end
