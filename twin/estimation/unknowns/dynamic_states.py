"""The few unknowns that change from hour to hour and are followed from cycle to cycle."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from twin.arrays import Floats, Indices


class StateKind(StrEnum):
    ZONE = "zone"  # its demand, as a share of the forecast
    DISTRICT = "district"  # the same for a part that wrong valves divide off, by its first node
    SOURCE = "source"  # its head
    OUTFLOW = "outflow"  # at a node with a meter of its own
    BURST = "burst"
    LOSS = "loss"  # across a link, as `prior.valve_loss` has it
    SETTING = "setting"


Key = tuple[StateKind, int]


class StateEstimate(NamedTuple):
    value: float
    variance: float


class StateModel(NamedTuple):
    """A departure from what is otherwise expected."""

    kind: StateKind
    element: int
    usual: float  # its standard deviation, knowing nothing of the last cycle
    jump: float  # the least: a step that one cycle's readings must be able to show
    lasts: float  # seconds in which a departure fades to 1/e
    lowest: float = -math.inf
    highest: float = math.inf
    is_anchored: bool = False  # what is expected of it is the latest word already


@dataclass(frozen=True, eq=False)
class DynamicStates:
    """Correlations between them are dropped from cycle to cycle, which errs towards doubt."""

    keys: list[Key]
    mean: Floats
    deviation: Floats
    usual: Floats
    lowest: Floats
    highest: Floats
    places: Mapping[StateKind, tuple[Indices, Indices]]  # in these arrays, and in the network


def track(
    unknowns: Iterable[StateModel], last: Mapping[Key, StateEstimate], seconds: float
) -> DynamicStates:
    keys, rows = [], []
    places: dict[StateKind, list[int]] = {kind: [] for kind in StateKind}
    for at, (kind, element, usual, jump, lasts, lowest, highest, is_anchored) in enumerate(
        unknowns
    ):
        value, variance = last.get((kind, element), (0.0, usual**2))
        kept = math.exp(-seconds / lasts) if lasts else 0.0
        variance = min(kept**2 * (variance - usual**2) + jump**2, 0.0) + usual**2
        value = 0.0 if is_anchored else kept * value
        rows.append((min(max(value, lowest), highest), variance**0.5, usual, lowest, highest))
        keys.append((kind, element))
        places[kind].append(at)
    elements = np.array([element for _, element in keys], np.intp)
    mean, deviation, usuals, lows, highs = np.array(rows).reshape(-1, 5).T
    indices = {kind: (np.array(at, np.intp), elements[at]) for kind, at in places.items()}
    return DynamicStates(keys, mean, deviation, usuals, lows, highs, indices)
