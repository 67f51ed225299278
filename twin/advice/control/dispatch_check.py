"""Whether approved moves are still safe to make, and how many of them may be made at once."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from twin.advice.operation.data_quality import caveats_of
from twin.advice.planning.step_limits import StepLimits
from twin.advice.result import ValveMove
from twin.errors import SolveError, TwinError, quote
from twin.estimation.result import Assessment
from twin.hydraulics.solver import NodalSolver
from twin.site.model import Site
from twin.site.sensors.kinds import Sensor, SensorKind
from twin.site.valves.binding import Valve


class UnsafeError(TwinError):
    """A move must not be sent. The message is one or more whole sentences."""


def position_sensor(site: Site, valve: Valve) -> Sensor | None:
    kind = SensorKind.OPENING if valve.curve else SensorKind.SETPOINT
    return _first_sensors(site).get((kind, valve.link))


@lru_cache(maxsize=4)
def _first_sensors(site: Site) -> dict[tuple[SensorKind, int], Sensor]:
    return {(sensor.kind, sensor.element): sensor for sensor in reversed([*site.sensors.values()])}


def position_tolerance(valve: Valve, sensor: Sensor) -> float:
    """Return how far a reading of its position may be from where the valve is, in % or m."""
    return 4 * sensor.noise(0.0) + (valve.resolution or 0.1) / 2


def next_stage(
    site: Site,
    solver: NodalSolver,
    now: Assessment,
    approved: Sequence[ValveMove],
    done: int = 0,
    is_by_hand: bool = False,
) -> int:
    """Return how many moves to make together, after the first `done`. Raises `UnsafeError`.

    They all go one way, and the state is safe with all made, with any one stuck, and with any one
    ahead of the rest. Safe is no further beyond a limit than now, or than the approval foresaw.
    Only a move by hand may throttle on a doubtful estimate, as to isolate a burst.
    """
    steps, (minimum, maximum) = approved[done:], site.pressure_limits(now.time)
    is_closing = steps[0].end < steps[0].start
    if is_closing and not is_by_hand and (caveats := list(caveats_of(site, now, minimum))):
        raise UnsafeError(" ".join(caveats))
    solution = now.estimate.solution
    limits = StepLimits.between(
        minimum, maximum, [solution.pressure, *(m.pressure for m in approved)]
    )

    def fault(made: Sequence[ValveMove]) -> str | None:
        settings = {step.valve: step.end for step in made}
        try:
            solver.start_from(solution)
            then = solver.solve(site.with_valves(solution.details.conditions, settings))
        except SolveError as error:
            return f"The state after it cannot be solved: {error}."
        if (worst := limits.worst_node(then)) is None:
            return None
        has = "no water" if np.isnan(then.head[worst]) else f"{then.pressure[worst]:.1f} m"
        return f"It would now leave node {quote(site.network.nodes.ids[worst])} with {has}."

    stage: list[ValveMove] = []
    for step in steps:
        if (step.end < step.start) != is_closing or any(step.valve == s.valve for s in stage):
            break
        stage.append(step)
    while len(stage) > 1:
        partly_made = (
            part for i, step in enumerate(stage) for part in ([step], stage[:i] + stage[i + 1 :])
        )
        if not fault(stage) and not any(map(fault, partly_made)):
            break
        stage = stage[: len(stage) // 2]
    _check_unmoved(site, now, stage)
    if cause := fault(stage):
        raise UnsafeError(cause)
    return len(stage)


def _check_unmoved(site: Site, now: Assessment, stage: Sequence[ValveMove]) -> None:
    """Someone on the spot may know better."""
    for step in stage:
        sensor, stands = position_sensor(site, step.valve), now.settings[step.valve]
        if sensor and abs(stands - step.start) > 1.5 * position_tolerance(step.valve, sensor):
            valve = quote(step.valve.id)
            raise UnsafeError(f"Valve {valve} has moved from {step.start:g} to {stands:g} since.")
