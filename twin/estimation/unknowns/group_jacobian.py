"""The slopes of the instruments by a group of unknowns, written out only if they are few.

A city's would take 100 MB, and a product with them would cost ten times as much as going through
the network's sparse factor again.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from twin.arrays import Floats
from twin.hydraulics.derivatives.sensitivity import Gradient, Outputs, SolutionChange
from twin.hydraulics.derivatives.sparse_map import SparseMap

COLUMNS_AT_ONCE = 16  # few enough to stay in the processor's cache


class UnknownsMap(Protocol):
    """What a group of unknowns does to the network and to the instruments, to first order."""

    @property
    def size(self) -> int: ...

    def change(self, values: Floats) -> tuple[SolutionChange, Floats | float]:
        """Return what columns of values change in the network, and add to the readings."""

    def slopes(self, gradient: Gradient, mixing: Floats) -> Floats:
        """Return the transpose of that, for the sums of instruments that `mixing` gives."""


@dataclass(frozen=True, eq=False)
class DemandMap:
    """One unknown for each node's demand."""

    diagonal: SparseMap

    @staticmethod
    def of(spread: Floats) -> "DemandMap":
        nodes = np.arange(len(spread))
        return DemandMap(SparseMap(nodes, nodes, np.array(spread), (len(nodes), len(nodes))))

    @property
    def size(self) -> int:
        return self.diagonal.shape[0]

    def change(self, values: Floats) -> tuple[SolutionChange, float]:
        return SolutionChange(demand=self.diagonal.times(values)), 0.0

    def slopes(self, gradient: Gradient, mixing: Floats) -> Floats:
        return self.diagonal.times(gradient.demand)


class GroupJacobian:
    """Jᵀ: unknowns by instruments."""

    def __init__(self, outputs: Outputs, unknowns: UnknownsMap, whole: Gradient | None) -> None:
        """With the `whole` gradient of the instruments, it is written out."""
        self._outputs, self._unknowns, self.size = outputs, unknowns, unknowns.size
        self._rows = unknowns.slopes(whole, np.eye(outputs.count)) if whole else None

    @property
    def is_written_out(self) -> bool:
        return self._rows is not None

    def times(self, weights: Floats) -> Floats:
        """Return Jᵀ times weights on the instruments."""
        if self._rows is not None:
            return self._rows @ weights
        return _by_groups(
            lambda some: self._unknowns.slopes(self._outputs.gradient(some), some), weights
        )

    def effect(self, unknowns: Floats) -> Floats:
        """Return J times unknowns."""
        if self._rows is not None:
            return self._rows.T @ unknowns
        return _by_groups(self._effect, unknowns)

    def product(self, other: "GroupJacobian") -> Floats:
        """Return J times the transpose of another's, over the same unknowns."""
        if self._rows is not None and other._rows is not None:
            return self._rows.T @ other._rows
        return _by_groups(lambda some: self.effect(other.times(some)), np.eye(other._outputs.count))

    def square_along(self, gradient: Gradient, mixing: Floats) -> Floats:
        """Return J Jᵀ times `mixing`, whose gradient is at hand."""
        if self._rows is not None:
            return self._rows.T @ self._rows @ mixing
        return self._effect(self._unknowns.slopes(gradient, mixing))

    def _effect(self, columns: Floats) -> Floats:
        change, direct = self._unknowns.change(columns)
        return self._outputs.respond(change) + direct


def column_groups(count: int) -> Iterator[slice]:
    """Yield at least one, so that no columns give an empty result of the right height."""
    for first in range(0, max(count, 1), COLUMNS_AT_ONCE):
        yield slice(first, min(first + COLUMNS_AT_ONCE, count))


def _by_groups(function: Callable[[Floats], Floats], columns: Floats) -> Floats:
    if columns.ndim == 1:
        return function(columns[:, None])[:, 0]
    parts = [function(columns[:, group]) for group in column_groups(columns.shape[1])]
    return parts[0] if len(parts) == 1 else np.hstack(parts)
