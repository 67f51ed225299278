"""Why advice is given, which limits it cannot keep, and what it saves."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from twin.advice.planning.evaluation import ConstraintChecker, Evaluation
from twin.advice.result import Advice
from twin.arrays import Floats
from twin.errors import SolveError, quote, some_of
from twin.hydraulics.solution import Solution
from twin.hydraulics.solver import NodalSolver
from twin.network.units import HOUR, M3H
from twin.site.model import Site

_NOTICED = 0.005  # m
_MOVES_NAMED = 4
USUAL_LEAKAGE = 0.1  # of the mean demand


def short_nodes(floor: Floats, pressure: Floats) -> list[int]:
    """Return the nodes below their minimum, the worst first. A cut-off node has no pressure."""
    violation = floor - np.nan_to_num(pressure)
    short = np.flatnonzero(violation > _NOTICED)
    return [int(node) for node in short[np.argsort(-violation[short], kind="stable")]]


def limiting_node(advice: Advice) -> int | None:
    """Return the node with the least pressure above its minimum and margin."""
    required = advice.floor + (0.0 if advice.margin is None else advice.margin)
    spare = np.nan_to_num(advice.after.pressure) - required
    return int(spare.argmin()) if np.isfinite(spare).any() else None


def explain(
    site: Site, checker: ConstraintChecker, now: Evaluation, relieving: Evaluation | None
) -> str:
    """What the settings do, as the end of "These settings ..."."""
    if relieving is None:
        return "lower the mean pressure"
    ids, objective = site.network.nodes.ids, checker.objective(now.short_margin)
    violation = checker.violation(now, now.short_margin)
    is_relieved = (
        violation.clip(0) - checker.violation(relieving, relieving.short_margin).clip(0) > 0
    )
    floors = objective.rows.output[: objective.rows.floor_count]
    is_customer = np.isfinite(checker.floor[floors])
    if np.any(is_relieved[: len(floors)] & is_customer):  # they matter more than a main
        is_relieved[: len(floors)] &= is_customer
    row = int(np.argmax(np.where(is_relieved, violation, -np.inf)))
    if row >= len(objective.rows.output):
        tank = max(checker.binding(now.lows), key=lambda low: low.violation).tank
        return f"keep water in the tank {quote(ids[tank.node])}"
    output = objective.rows.output.item(row)
    if output >= len(ids):
        link = site.network.links.ids[objective.flow_links[output - len(ids)]]
        return f"bring the flow in {quote(link)} to its target"
    node = quote(ids[output])
    if row >= objective.rows.floor_count:
        return f"bring the pressure at {node} under its maximum"
    if checker.lowest_pressure(now)[output] >= max(checker.floor[output], 0.0):
        return f"restore the margin above the minimum pressure at {node}"
    if now.scan and now.scan.lowest[0, output] >= max(checker.floor[output], 0.0):
        return f"prevent a pressure below the minimum at {node} in the hours ahead"
    return f"raise the failing pressure at {node}"


def unmet(site: Site, checker: ConstraintChecker, checked: Evaluation) -> Iterator[str]:
    """A sentence for each kind of limit that these settings do not keep."""
    ids, solution = site.network.nodes.ids, checked.point.solution
    lowest = checker.lowest_pressure(checked)
    if short := short_nodes(checker.floor, lowest):
        worst, nodes = (
            checker.floor[short[0]] - np.nan_to_num(lowest[short[0]]),
            some_of(ids[n] for n in short),
        )
        verb = "will not be met all the time" if checked.scan else "is not met"
        yield f"The minimum pressure {verb} at {nodes}, by up to {worst:.2f} m."
    if len(high := np.flatnonzero(solution.pressure > checker.ceiling + _NOTICED)):
        yield f"The maximum pressure is exceeded at {some_of(ids[node] for node in high)}."
    objective = checker.objective(checked.margin)
    flow = solution.flow[objective.flow_links]
    if len(
        missed := objective.flow_links[(flow < objective.least_flow) | (flow > objective.most_flow)]
    ):
        yield f"The flow target is missed in {some_of(site.network.links.ids[k] for k in missed)}."
    if lows := sorted(
        (low for low in checked.lows if low.violation > 0), key=lambda low: low.seconds
    ):
        yield (
            f"Tank {some_of(ids[low.tank.node] for low in lows)} would fall below its reserve "
            f"within {max(lows[0].seconds / HOUR, 1):.0f} h."
        )


def shortfall_message(site: Site, advice: Advice) -> str:
    """Return the warning of the foreseen shortfall and what prevents it; empty if there is none."""
    if (shortfall := advice.shortfall) is None:
        return ""
    start, worst = (at.astimezone(site.zone) for at in (shortfall.time, shortfall.worst_time))
    moves = [
        f"valve {quote(valve.id)} to {setting:g} {'%' if valve.curve else 'm'}"
        for valve, setting in advice.prevention.items()
    ]
    node = quote(site.network.nodes.ids[shortfall.node])
    more = f", and {len(moves) - _MOVES_NAMED} more" * (len(moves) > _MOVES_NAMED)
    return (
        f"Pressure is expected to be below the minimum from about {start:%H:%M}. At {worst:%H:%M}, "
        f"node {node} would have {shortfall.pressure:.1f} m "
        f"against a minimum of {shortfall.minimum:g} m."
    ) + f" To prevent it, set {', '.join(moves[:_MOVES_NAMED])}{more}." * bool(moves)


class Leakage(NamedTuple):
    saved: float
    assumption: str


def leakage_saved_so_far(site: Site, solver: NodalSolver, now: Solution) -> float:
    """Against the valves as the site file has them; NaN if that has no state."""
    try:
        solver.start_from(now)
        usual = solver.solve(site.with_valves(now.details.conditions, site.stated_settings))
    except SolveError:
        return math.nan
    return leakage_saved(site, usual, now).saved


def leakage_saved(site: Site, first: Solution, then: Solution) -> Leakage:
    """Leakage follows a power of the pressure, along each pipe alike."""
    settings, network = site.settings.advice, site.network
    power = settings.leakage_exponent
    before, after = (
        site.mean_pressure(solution.pressure.clip(0) ** power) for solution in (first, then)
    )
    if settings.leakage_m3h is None:
        means = np.array([*(np.mean(pattern.factors) for pattern in network.patterns), 1.0])
        demand = network.demands.base.clip(0) @ means[network.demands.pattern]
        leakage = USUAL_LEAKAGE * float(demand) * network.physics.demand_multiplier
        source = f" ({USUAL_LEAKAGE:.0%} of the mean demand)"
    else:
        leakage, source = settings.leakage_m3h * M3H, ""
    return Leakage(
        leakage * (1 - after / before) if before > 0 else 0.0,
        f"Leakage is taken as {leakage / M3H:.3g} m³/h now{source}, spread evenly along the pipes, "
        f"and as following pressure to the power {power:g}.",
    )
