"""Sparse LDLᵀ of a grounded Laplacian, on a pattern that is fixed in advance.

Eliminating a node is the star-mesh transform: its neighbours are joined in pairs by
w_i w_j / d, where d is the sum of its conductances. Carrying each node's conductance to ground,
not its diagonal, means that nothing is ever subtracted (Grassmann, Taksar and Heyman). So a
nearly shut valve beside a lossless one loses no digits.
"""

import numpy as np

from twin.arrays import Floats, Rows
from twin.hydraulics.kernels.jit import inner, kernel
from twin.hydraulics.kernels.layout import LONGEST_LISTED_COLUMN, Factor

_1, _2 = np.uint64(1), np.uint64(2)  # with a plain 1, numba would make the sum signed


@kernel
def tree_levels(column_start: Rows, rows: Rows, level: Rows) -> None:
    """Each column's height in the elimination tree. Those of one level are independent."""
    for column in range(len(level)):
        if column_start[column + 1] > column_start[column]:
            parent = rows[column_start[column]]
            level[parent] = max(level[parent], level[column] + 1)


@kernel
def list_targets(column_start: Rows, rows: Rows, targets: Rows) -> None:
    count = 0
    for column in range(len(column_start) - 1):
        first, stop = np.int64(column_start[column]), np.int64(column_start[column + 1])
        if stop - first <= LONGEST_LISTED_COLUMN:
            for a in range(first, stop):
                target = np.int64(column_start[rows[a]])
                for b in range(a + 1, stop):
                    while rows[target] != rows[b]:
                        target += 1
                    targets[count] = target
                    count += 1


@inner
def factorise(factor: Factor, surplus: Floats) -> None:
    """Factorises in place, and takes `surplus` through the forward substitution on the way."""
    column_start, _, targets, weight, ground = factor
    listed = np.uint64(0)
    for column in range(np.uint64(len(ground))):
        first, stop = np.uint64(column_start[column]), np.uint64(column_start[column + _1])
        own_ground, own_surplus = ground[column], surplus[column]
        # Most columns are the tip of a branch or a node between two pipes.
        if stop == first + _1:
            inverse = 1.0 / (own_ground + weight[first])
            _hand_on(factor, surplus, first, inverse, own_ground, own_surplus)
        elif stop == first + _2:
            inverse = 1.0 / (own_ground + weight[first] + weight[first + _1])
            weight[targets[listed]] += weight[first] * weight[first + _1] * inverse
            listed += _1
            _hand_on(factor, surplus, first, inverse, own_ground, own_surplus)
            _hand_on(factor, surplus, first + _1, inverse, own_ground, own_surplus)
        else:
            total = own_ground
            for a in range(first, stop):
                total += weight[a]
            inverse = 1.0 / total
            for a in range(first, stop):
                _hand_on(factor, surplus, a, inverse, own_ground, own_surplus)
                share = weight[a]
                if stop - first > LONGEST_LISTED_COLUMN:
                    _join_by_search(factor, a, stop)
                    continue
                for b in range(a + _1, stop):
                    weight[targets[listed]] += share * weight[b]
                    listed += _1
        ground[column] = inverse


@inner
def _hand_on(
    factor: Factor,
    surplus: Floats,
    entry: int | np.uint64,
    inverse: float,
    own_ground: float,
    own_surplus: float,
) -> None:
    share = factor.weight[entry] * inverse
    factor.weight[entry] = share
    row = factor.rows[entry]
    factor.ground[row] += share * own_ground
    surplus[row] += share * own_surplus


@inner
def _join_by_search(factor: Factor, entry: int | np.uint64, stop: np.uint64) -> None:
    column_start, rows, _, weight, _ = factor
    share, rest = weight[entry], entry + _1
    target = np.uint64(column_start[rows[entry]])
    if np.uint64(column_start[rows[entry] + _1]) - target == stop - rest:  # the same pattern
        for offset in range(stop - rest):
            weight[target + offset] += share * weight[rest + offset]
        return
    for b in range(rest, stop):
        while rows[target] != rows[b]:
            target += _1
        weight[target] += share * weight[b]


@inner
def substitute_back(factor: Factor, values: Floats) -> None:
    column_start, rows, _, weight, inverse = factor
    column = np.uint64(len(inverse))
    while column:
        stop = np.uint64(column_start[column])
        column -= _1
        first = np.uint64(column_start[column])
        total = values[column] * inverse[column]
        if stop == first + _1:
            total += weight[first] * values[rows[first]]
        elif stop == first + _2:
            total += weight[first] * values[rows[first]]
            total += weight[first + _1] * values[rows[first + _1]]
        else:
            for entry in range(first, stop):
                total += weight[entry] * values[rows[entry]]
        values[column] = total


@inner
def forward_along(factor: Factor, columns: Rows, values: Floats) -> None:
    """Forward substitution for values that are zero outside `columns` and their ancestors."""
    for column in columns:
        value = values[column]
        if value != 0.0:
            for entry in range(factor.column_start[column], factor.column_start[column + _1]):
                values[factor.rows[entry]] += factor.weight[entry] * value


@inner
def back_along(factor: Factor, columns: Rows, values: Floats) -> None:
    """Back substitution for `columns` alone, which must include their ancestors."""
    for i in range(len(columns) - 1, -1, -1):
        column = columns[i]
        total = values[column] * factor.ground[column]
        for entry in range(factor.column_start[column], factor.column_start[column + _1]):
            total += factor.weight[entry] * values[factor.rows[entry]]
        values[column] = total


@kernel
def solve_many(factor: Factor, values: Floats) -> None:
    """Solves in place for each column of `values`."""
    column_start, rows, _, weight, inverse = factor
    size, count = values.shape
    for column in range(size):
        for entry in range(column_start[column], column_start[column + 1]):
            row, share = rows[entry], weight[entry]
            for i in range(count):
                values[row, i] += share * values[column, i]
    for column in range(size - 1, -1, -1):
        for i in range(count):
            values[column, i] *= inverse[column]
        for entry in range(column_start[column], column_start[column + 1]):
            row, share = rows[entry], weight[entry]
            for i in range(count):
                values[column, i] += share * values[row, i]
