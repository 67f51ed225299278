"""Puts moves in an order in which every state on the way is safe."""

from collections import deque

import numpy as np

from twin.advice.optimiser.evaluator import Evaluator, TrialPoint
from twin.advice.planning.step_limits import StepLimits
from twin.advice.result import ValveMove
from twin.arrays import Floats

_TOLERANCE = 0.005  # m

_SHARES = (1.0, 0.5, 0.25, 0.1)  # of what is left of a move
_TRIALS_PER_MOVE = 30


def safe_steps(
    evaluator: Evaluator, start: TrialPoint, end: TrialPoint, floor: Floats, ceiling: Floats
) -> tuple[ValveMove, ...] | None:
    """On the way, no node is further beyond a limit than it is at one of the two ends.

    Valves open before others close. If no whole move is safe, one is made in part, and so comes
    twice. Each state is solved in full.
    """
    valve_vars = evaluator.valve_vars
    limits = StepLimits.between(
        floor, ceiling, [own.solution.pressure for own in (start, end)], _TOLERANCE
    )
    waiting, steps, at = deque(_openings_first(evaluator, start, end)), [], start
    shares, refusals = iter(_SHARES), 0
    share: float | None = next(shares)
    for _ in range(_TRIALS_PER_MOVE * len(waiting)):
        if not waiting or share is None:
            break
        j, variables = waiting.popleft(), at.variables.copy()
        part = at.variables[j] + share * (end.variables[j] - at.variables[j])
        notches = sorted(valve_vars.notches(j, part), key=lambda notch: abs(notch - part))
        variables[j] = end.variables[j] if share == 1 else notches[0]
        trial = evaluator.attempt(variables, at) if variables[j] != at.variables[j] else None
        if trial and limits.worst_node(trial.solution) is None:
            valve, was = valve_vars.valves[j], valve_vars.setting(j, at.variables[j])
            steps.append(
                ValveMove(valve, was, valve_vars.setting(j, variables[j]), trial.solution.pressure)
            )
            at, shares, refusals = trial, iter(_SHARES), 0
            share = next(shares)
        else:
            refusals += 1
        if at.variables[j] != end.variables[j]:
            waiting.append(j)
        if waiting and refusals >= len(waiting):
            share, refusals = next(shares, None), 0
    return None if waiting else tuple(steps)


def plain_steps(evaluator: Evaluator, start: TrialPoint, end: TrialPoint) -> tuple[ValveMove, ...]:
    """For when no order is safe: openings first all the same."""
    valve_vars, steps, at = evaluator.valve_vars, [], start
    for j in _openings_first(evaluator, start, end):
        variables = at.variables.copy()
        variables[j] = end.variables[j]
        at = evaluator.attempt(variables, at) or TrialPoint(variables, at.solution)
        settings = valve_vars.setting(j, start.variables[j]), valve_vars.setting(j, variables[j])
        steps.append(ValveMove(valve_vars.valves[j], *settings, at.solution.pressure))
    return tuple(steps)


def _openings_first(evaluator: Evaluator, start: TrialPoint, end: TrialPoint) -> list[int]:
    """The moves, from the one that opens most to the one that closes most."""
    change = end.variables - start.variables
    opening = np.where(evaluator.valve_vars.is_set_point, change, -change)
    return [j for j in np.argsort(-opening, kind="stable").tolist() if change[j]]
