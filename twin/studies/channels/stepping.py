"""The staggered scheme: depths at the nodes and flows in the reaches, advanced in turn.

    (l / g A) dQ/dt = level_i - level_j - F (h_i - h_j) + (2 Q B l / (g A²)) dh/dt - friction
    S dh/dt = inflow - outflow

The depths take half a step before the flows and half after, so that both are known at any stop.
Water only ever moves from one node to another, which conserves volume to rounding.
"""

import math
from typing import NamedTuple

from twin.arrays import Flags, Floats, Indices
from twin.hydraulics.kernels.jit import inner, kernel
from twin.studies.channels.model import DRY, GRAVITY

_SAFETY = 0.8  # of the lesser limit
# The term in dh/dt carries momentum downstream. Taken from the last step alone it would feed short
# waves, so it is centred by two corrections (iterated Crank-Nicolson).
_PASSES = 3
# Uneven reaches and uneven steps also feed waves two reaches long, which smooth channels do not
# damp. Levels therefore act this share of a wave's crossing time early. Long waves barely feel
# that, and steady flow not at all.
_LEAD = 0.02


class Grid(NamedTuple):
    start: Indices
    end: Indices
    length: Floats
    width: Floats
    manning: Floats
    bed: Floats
    surface: Floats  # S: half of each reach that meets the node
    has_level: Flags


class Water(NamedTuple):
    depth: Floats
    flow: Floats
    entered: Floats  # m³ by node, so far
    limits: Floats  # the least of Courant's, of Vasiliev's, and of their safe step, so far
    rise: Floats  # scratch, as is the next: dh/dt
    new_flow: Floats


@kernel
def advance(
    grid: Grid, water: Water, first: Floats, last: Floats, span: float, most_steps: int
) -> tuple[int, float]:
    """Goes on while each node's given depth or inflow moves straight from `first` to `last`.

    Returns the steps taken and the seconds done, which fall short if the flow left the method's
    range or the steps ran out.
    """
    done, steps = 0.0, 0
    while done < span and steps < most_steps and _is_in_range(grid, water):
        left = math.ceil((span - done) / _safe_step(grid, water))
        step = (span - done) / left
        _move_water(grid, water, first, last, span, done, step / 2)
        if not _is_in_range(grid, water):
            break
        for k in range(len(water.flow)):
            water.new_flow[k] = water.flow[k]
        for _ in range(_PASSES):
            _find_rises(grid, water, first, last, span, done + step / 2)
            _accelerate(grid, water, step)
        for k in range(len(water.flow)):
            water.flow[k] = water.new_flow[k]
        _move_water(grid, water, first, last, span, done + step / 2, step / 2)
        done, steps = span if left == 1 else done + step, steps + 1
    return steps, done


@inner
def _is_in_range(grid: Grid, water: Water) -> bool:
    for k in range(len(water.flow)):
        least = min(water.depth[grid.start[k]], water.depth[grid.end[k]])
        if not (least >= DRY and (water.flow[k] / grid.width[k]) ** 2 < GRAVITY * least**3):
            return False
    return True


@inner
def _safe_step(grid: Grid, water: Water) -> float:
    courant = vasiliev = math.inf
    for k in range(len(water.flow)):
        i, j = grid.start[k], grid.end[k]
        mean, deepest = (water.depth[i] + water.depth[j]) / 2, max(water.depth[i], water.depth[j])
        speed = abs(water.flow[k]) / (grid.width[k] * mean) + math.sqrt(GRAVITY * deepest)
        courant = min(courant, grid.length[k] / speed)
        slope = abs(grid.bed[i] - grid.bed[j]) / grid.length[k]
        vasiliev = min(vasiliev, mean ** (2 / 3) / (GRAVITY * grid.manning[k] * math.sqrt(slope)))
    step = _SAFETY * min(courant, vasiliev)
    for place, limit in enumerate((courant, vasiliev, step)):
        water.limits[place] = min(water.limits[place], limit)
    return step


@inner
def _find_rises(
    grid: Grid, water: Water, first: Floats, last: Floats, span: float, time: float
) -> None:
    """dh/dt, under the mean of the old and the new flows."""
    rise = water.rise
    for node in range(len(rise)):
        rise[node] = first[node] + (last[node] - first[node]) * time / span
    for k in range(len(water.flow)):
        flow = (water.flow[k] + water.new_flow[k]) / 2
        rise[grid.start[k]] -= flow
        rise[grid.end[k]] += flow
    for node in range(len(rise)):
        given = (last[node] - first[node]) / span
        rise[node] = given if grid.has_level[node] else rise[node] / grid.surface[node]


@inner
def _move_water(
    grid: Grid, water: Water, first: Floats, last: Floats, span: float, time: float, step: float
) -> None:
    for k in range(len(water.flow)):
        for node, outward in ((grid.start[k], step), (grid.end[k], -step)):
            if grid.has_level[node]:
                water.entered[node] += outward * water.flow[k]
            else:
                water.depth[node] -= outward * water.flow[k] / grid.surface[node]
    for node in range(len(water.depth)):
        rate = (last[node] - first[node]) / span
        if grid.has_level[node]:
            gained = (first[node] + rate * (time + step) - water.depth[node]) * grid.surface[node]
        else:
            gained = (first[node] + rate * (time + step / 2)) * step
        water.entered[node] += gained
        water.depth[node] += gained / grid.surface[node]


@inner
def _accelerate(grid: Grid, water: Water, step: float) -> None:
    """Friction is |Q| of the old flow times the new flow, which can never reverse it."""
    for k in range(len(water.flow)):
        i, j, width = grid.start[k], grid.end[k], grid.width[k]
        mean, fall = (water.depth[i] + water.depth[j]) / 2, water.depth[i] - water.depth[j]
        area, flow = width * mean, (water.flow[k] + water.new_flow[k]) / 2
        drive = grid.bed[i] - grid.bed[j] + fall * (1 - flow**2 * width / (GRAVITY * area**3))
        lead = _LEAD * grid.length[k] / math.sqrt(GRAVITY * mean)
        drive += lead * (water.rise[i] - water.rise[j])
        push = GRAVITY * area * drive / grid.length[k]
        push += flow * (water.rise[i] + water.rise[j]) / mean
        radius = area / (width + 2 * mean)
        drag = GRAVITY * grid.manning[k] ** 2 * abs(water.flow[k]) / (radius ** (4 / 3) * area)
        water.new_flow[k] = (water.flow[k] + step * push) / (1 + step * drag)
