"""The exact variance of every head under independent demands, for the cost of a few solves.

With A the solver's matrix and W the demands' variances, the heads' covariance is A⁻¹ W A⁻¹, which
is minus the derivative of (A + εW)⁻¹ by ε. Takahashi's recurrence gives an inverse on the pattern
of the factor alone, and so does its derivative. Every term is positive, so no digits are lost.
"""

import numpy as np

from twin.arrays import Floats
from twin.hydraulics.derivatives.sensitivity import Linearisation
from twin.hydraulics.kernels.jit import kernel
from twin.hydraulics.kernels.layout import PINNED, Factor


def head_variance(linearisation: Linearisation, demand_variance: Floats) -> Floats:
    """By node, with every status held as it is; zero where no source reaches."""
    factor, ends = linearisation._factor, linearisation._ends
    variance = demand_variance * linearisation._served[:, 0] ** 2
    by_row, by_entry = variance[ends.node_of], np.zeros(len(factor.weight))
    _spread_forward(factor, by_row, by_entry)
    _spread_back(factor, by_row, by_entry, np.zeros(len(by_row)), np.zeros((2, len(by_entry))))
    heads = by_row[ends.row_of]
    if len(linearisation._pinned):
        heads += _through_regulators(linearisation, variance)
    return np.asarray(heads * linearisation._is_supplied[:, 0])


def _through_regulators(linearisation: Linearisation, variance: Floats) -> Floats:
    """A pressure valve hands the demand behind it to its other node, which adds U Vᵀ to A⁻¹."""
    count = len(linearisation._pinned)
    inflow = np.zeros((len(variance), count))
    inflow[linearisation._pinned, np.arange(count)] = PINNED
    u, v = linearisation._handed[linearisation._row_of] / PINNED, linearisation._solve(inflow)
    weighted = variance[:, None] * v
    cross = 2 * linearisation._solve(weighted) + u @ (v.T @ weighted)
    return np.asarray(np.einsum("ij,ij->i", u, cross))


@kernel
def _spread_forward(factor: Factor, by_row: Floats, by_entry: Floats) -> None:
    """Turns W into minus the derivatives of 1 / D and of the multipliers."""
    column_start, rows, _, share, inverse = factor
    for column in range(len(inverse)):
        first, stop = np.int64(column_start[column]), np.int64(column_start[column + 1])
        own = by_row[column]
        for a in range(first, stop):
            carried = by_entry[a] + share[a] * own
            by_row[rows[a]] += share[a] * (by_entry[a] + carried)
            target = np.int64(column_start[rows[a]])
            for b in range(a + 1, stop):
                while rows[target] != rows[b]:
                    target += 1
                by_entry[target] += share[a] * by_entry[b] + share[b] * carried
            by_entry[a] = carried * inverse[column]
        by_row[column] = own * inverse[column] ** 2


@kernel
def _spread_back(
    factor: Factor, by_row: Floats, by_entry: Floats, diagonal: Floats, below: Floats
) -> None:
    """Leaves the variances in `by_row`. `below` takes the inverse, and then the covariance."""
    column_start, rows, _, share, inverse = factor
    for column in range(len(inverse) - 1, -1, -1):
        first, stop = np.int64(column_start[column]), np.int64(column_start[column + 1])
        diagonal[column] = inverse[column]
        for a in range(first, stop):
            row = rows[a]
            below[0, a] += share[a] * diagonal[row]
            below[1, a] += share[a] * by_row[row] + by_entry[a] * diagonal[row]
            target = np.int64(column_start[row])
            for b in range(a + 1, stop):
                while rows[target] != rows[b]:
                    target += 1
                between, covariance = below[0, target], below[1, target]
                below[0, a] += share[b] * between
                below[0, b] += share[a] * between
                below[1, a] += share[b] * covariance + by_entry[b] * between
                below[1, b] += share[a] * covariance + by_entry[a] * between
            diagonal[column] += share[a] * below[0, a]
            by_row[column] += share[a] * below[1, a] + by_entry[a] * below[0, a]
