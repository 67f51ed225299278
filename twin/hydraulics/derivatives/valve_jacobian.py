"""The slopes of heads and flows by many valves, without a matrix of nodes by valves.

A valve disturbs only the nodes at its ends. So the effect of any one step costs one substitution,
and so do the slopes of any one head by all the valves. Small networks keep the matrix all the same.
"""

import numpy as np

from twin.arrays import Flags, Floats, Indices
from twin.hydraulics.derivatives.sensitivity import Linearisation
from twin.hydraulics.kernels.factor import solve_many

_LARGEST_MATRIX = 30_000
_COLUMNS_AT_ONCE = 16  # so that they stay in the processor's cache


class ValveJacobian:
    """By each valve's set point, in units of `metres`, or else by the logarithm of its loss."""

    def __init__(
        self,
        at: Linearisation,
        valves: Indices,
        is_set_point: Flags,
        metres: float,
        watched: Indices,
    ) -> None:
        self._at, self._count = at, len(valves)
        self.substitutions = 0
        self._known: dict[int, Floats] = {}
        links, conductance, row_of = at._links, at._conductance[:, 0], at._ends.row_of
        loss = at._slopes.log_valve_loss[valves, 0] * ~is_set_point
        self._direct = np.full(len(valves), -1)  # the node whose head each valve holds
        _, own, theirs = np.intersect1d(valves, at._regulators, return_indices=True)
        self._direct[own] = np.where(is_set_point[own], at._pinned[theirs], -1)
        self._holding, self._metres = np.flatnonzero(self._direct >= 0), metres
        self.reach = np.where(self._direct >= 0, metres, np.abs(loss))  # no head has more slope

        # The water that each valve adds at some rows while the free heads stay.
        held = self._direct[self._holding]
        pushes = [(valves, np.arange(len(valves)), -conductance[valves] * loss)]
        for ends, sign in ((links.start, metres), (links.end, -metres)):
            link, which = np.nonzero(ends[:, None] == held)
            pushes.append((link, self._holding[which], sign * conductance[link]))
        link, column, push = map(np.concatenate, zip(*pushes, strict=True))
        self._rows = row_of[np.concatenate([links.start[link], links.end[link], held])]
        self._columns = np.concatenate([column, column, self._holding])
        self._sizes = np.concatenate([-push, push, -metres * at._outlet_conductance[held, 0]])

        self._handed = at._handed
        self.substitutions += 2 + len(at._pinned) if len(at._pinned) else 0
        is_small = len(row_of) * len(valves) <= _LARGEST_MATRIX
        self._matrix = self._heads(np.eye(len(valves))) if is_small else None
        self.flow = np.zeros((0, len(valves)))  # the watched links by valves
        if len(watched):
            weights = np.zeros((len(conductance), len(watched)))
            weights[watched, np.arange(len(watched))] = 1.0
            by = at.gradient(np.zeros((len(row_of), len(watched))), weights)
            by_set_point = metres * by.by_settings(valves).T
            self.flow = np.where(is_set_point, by_set_point, by.loss[valves].T * loss)

    def along(self, step: Floats) -> Floats:
        """The change of every head."""
        return self._heads(step[:, None])[:, 0] if self._matrix is None else self._matrix @ step

    def of_sum(self, weights: Floats) -> Floats:
        """The slopes of a weighted sum of heads."""
        return self._sums(weights[:, None])[0] if self._matrix is None else weights @ self._matrix

    def of_nodes(self, nodes: Indices) -> Floats:
        if self._matrix is not None:
            return self._matrix[nodes]
        new = [node for node in dict.fromkeys(nodes.tolist()) if node not in self._known]
        for first in range(0, len(new), _COLUMNS_AT_ONCE):
            some = new[first : first + _COLUMNS_AT_ONCE]
            weights = np.zeros((len(self._handed), len(some)))
            weights[some, np.arange(len(some))] = 1.0
            self._known.update(zip(some, self._sums(weights), strict=True))
        return np.array([self._known[node] for node in nodes.tolist()]).reshape(-1, self._count)

    def _heads(self, steps: Floats) -> Floats:
        at, row_of = self._at, self._at._ends.row_of
        by_row = np.zeros((len(row_of), steps.shape[1]))
        np.add.at(by_row, self._rows, self._sizes[:, None] * steps[self._columns])
        self._substitute(by_row)
        if len(at._pinned):
            by_row += self._handed @ by_row[row_of[at._pinned]]
        head = by_row.take(row_of, axis=0)
        head[self._direct[self._holding]] += self._metres * steps[self._holding]
        head[~at._is_supplied[:, 0]] = 0.0
        return head

    def _sums(self, weights: Floats) -> Floats:
        """The transpose of `_heads`."""
        at, ends = self._at, self._at._ends
        by_row = weights.take(ends.node_of, axis=0)
        by_row[ends.row_of[~at._is_supplied[:, 0]]] = 0.0
        np.add.at(by_row, ends.row_of[at._pinned], self._handed.T @ by_row)
        self._substitute(by_row)
        slopes = np.zeros((self._count, weights.shape[1]))
        np.add.at(slopes, self._columns, self._sizes[:, None] * by_row[self._rows])
        slopes[self._holding] += self._metres * weights[self._direct[self._holding]]
        return slopes.T

    def _substitute(self, by_row: Floats) -> None:
        solve_many(self._at._factor, by_row)
        self.substitutions += 2 + by_row.shape[1]  # the first column of a pass costs three
