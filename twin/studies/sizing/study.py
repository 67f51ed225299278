"""Diameters from wanted heads, then stock sizes, then a full solve of the result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from twin.arrays import Flags, Floats
from twin.errors import SolveError, TwinError, quote, some_of
from twin.hydraulics.laplacian import pipe_loss
from twin.network.model import Network
from twin.network.units import INCH
from twin.studies.networks import solve_start, with_diameters
from twin.studies.sizing.brief import WantedHeads
from twin.studies.sizing.feasibility import check_heads
from twin.studies.sizing.laying import lay
from twin.studies.sizing.morita import Step, correct

Rounding = Literal["split", "up"]

_METRIC_STOCK = (
    25, 40, 50, 75, 100, 125, 150, 200, 250, 300, 350, 400, 450, 500, 600, 700, 800, 900, 1000,
    1100, 1200, 1350, 1500, 1650, 1800, 2000, 2200, 2400, 2600,
)  # fmt: skip
_US_STOCK = (1, 2, 3, 4, 6, 8, 10, 12, 14, 16, 18, 20, 24, 30, 36, 42, 48, 54, 60, 72, 84, 96)
_SAME_SIZE = 1e-5  # relative
_SAME_HEAD = 0.01  # m


@dataclass(frozen=True, eq=False)
class Sizing:
    """Arrays follow the links, or the nodes, of the network that was asked about."""

    diameter: Floats
    steps: tuple[Step, ...]  # the guess first
    flow: Floats  # in the pipes that were sized
    smaller: Floats  # the stock sizes either side; equal where one will do
    larger: Floats
    smaller_length: Floats
    laid: Network
    head: Floats  # by a full solve of `laid`
    warnings: tuple[str, ...]


def size_pipes(
    wanted: WantedHeads,
    *,
    stock: Sequence[float] | None = None,
    rounding: Rounding = "split",
    most_steps: int | None = None,
) -> Sizing:
    """`stock` is in metres. Raises `SolveError`, naming the node, if no diameters will do."""
    if rounding not in ("split", "up"):
        raise ValueError(f"rounding must be 'split' or 'up', not {rounding!r}")
    network, sizes = wanted.network, _stock(wanted.network, stock)
    links, warnings = network.links, list[str]()
    drop = np.where(wanted.is_sized, wanted.head[links.start] - wanted.head[links.end], 0.0)
    steps = _steps(wanted, drop, most_steps, warnings)
    diameter = steps[-1].diameter
    flow = _carried(wanted, diameter, np.abs(drop))
    is_kept = wanted.is_built & np.isclose(diameter, links.diameter, rtol=1e-3, atol=0)
    smaller, larger = _either_side(diameter, sizes, is_kept, links.ids, warnings)
    smaller = np.where((drop == 0) | (rounding == "up"), larger, smaller)
    steep, gentle = (_loss(wanted, size, flow) for size in (smaller, larger))
    share = np.divide(abs(drop) - gentle, steep - gentle, out=0 * drop, where=smaller < larger)
    laid = lay(network, smaller, larger, share, drop > 0)
    head = solve_start(laid, wanted.options)[1].head
    head = np.delete(head, np.s_[network.nodes.junction_count : laid.nodes.junction_count])
    short = np.nan_to_num(wanted.head - head)
    if short.max() > _SAME_HEAD:
        name = quote(network.nodes.ids[np.argmax(short)])
        warnings.append(f"as laid, node {name} is {short.max():.2f} m under its wanted head")
    return Sizing(
        diameter, steps, flow * np.sign(drop), smaller, larger, share * links.length, laid, head,
        tuple(warnings),
    )  # fmt: skip


def _steps(
    wanted: WantedHeads, drop: Floats, most: int | None, warnings: list[str]
) -> tuple[Step, ...]:
    links, sized = wanted.network.links, np.flatnonzero(drop)
    high = np.where(drop > 0, links.start, links.end)[sized]
    low = np.where(drop > 0, links.end, links.start)[sized]
    check_heads(wanted.network.nodes.ids, high, low, wanted.demand)

    def among_all(diameter: Floats) -> Floats:
        every = links.diameter.copy()
        every[sized] = diameter
        return every

    def carried(diameter: Floats) -> Floats:
        return _carried(wanted, among_all(diameter), np.abs(drop))[sized]

    problem = high, low, wanted.demand, links.diameter[sized], carried, most
    if (steps := correct(*problem, is_relative=False)) is None:
        warnings.append(
            "from this guess Morita's corrections would shrink a pipe to nothing, so each "
            "correction was made relative to its pipe's diameter"
        )
        steps = correct(*problem, is_relative=True)
    if steps is None:
        raise SolveError("the diameters did not settle; start from a guess nearer to them")
    return tuple(replace(step, diameter=among_all(step.diameter)) for step in steps)


def _loss(wanted: WantedHeads, diameter: Floats, flow: Floats) -> Floats:
    return pipe_loss(with_diameters(wanted.network, diameter), wanted.options.constants, flow)


def _carried(wanted: WantedHeads, diameter: Floats, drop: Floats) -> Floats:
    """The flow that loses `drop`. One pass finds it for Morita's law, and a few for any other."""
    flow: Floats = np.where(drop > 0, diameter**2, 0.0)
    for _ in range(50):
        loss = _loss(wanted, diameter, flow)
        ratio = np.divide(drop, loss, out=np.ones(len(drop)), where=drop > 0)
        flow *= ratio**0.54
        if np.abs(ratio - 1).max() < 1e-11:
            break
    return flow


def _stock(network: Network, given: Sequence[float] | None) -> Floats:
    if given is None:
        is_us = network.units.is_us
        return np.asarray(np.array(_US_STOCK) * INCH if is_us else np.array(_METRIC_STOCK) / 1e3)
    sizes = np.unique(np.array(given, float))
    if not (len(sizes) and sizes[0] >= 0.005 and sizes[-1] <= 20):
        raise TwinError("stock sizes must be from 5 mm to 20 m")
    return sizes


def _either_side(
    diameter: Floats, sizes: Floats, is_kept: Flags, ids: tuple[str, ...], warnings: list[str]
) -> tuple[Floats, Floats]:
    above = np.searchsorted(sizes, diameter * (1 - _SAME_SIZE))
    below = np.searchsorted(sizes, diameter * (1 + _SAME_SIZE)) - 1
    is_special = above == len(sizes)
    for is_beyond, what in (
        (below < 0, f"needs less than the least stock size, and gets {sizes[0] * 1e3:g} mm"),
        (is_special, "needs more than the largest stock size, and keeps its exact diameter"),
    ):
        if len(named := np.flatnonzero(is_beyond & ~is_kept)):
            warnings.append(f"pipe {some_of(ids[link] for link in named)} {what}")
    smaller, larger = sizes[below.clip(0)], sizes[above.clip(max=len(sizes) - 1)]
    is_exact = is_kept | is_special
    return np.where(is_exact, diameter, smaller), np.where(is_exact, diameter, larger)
