"""Sparse matrices times blocks of columns, without SciPy's cost for each call and its copies."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from twin.arrays import Floats, Indices
from twin.hydraulics.kernels.jit import kernel

SparseArray: TypeAlias = (
    "sparse.coo_array[np.float64] | sparse.csr_array[np.float64] | sparse.csc_array[np.float64]"
)


class SparseMap(NamedTuple):
    """A matrix as a list of its entries. Those in one place add up."""

    rows: Indices
    columns: Indices
    sizes: Floats
    shape: tuple[int, int]

    @staticmethod
    def of(matrix: "Floats | SparseArray") -> "SparseMap":
        if isinstance(matrix, np.ndarray):
            found = np.nonzero(matrix)
            entries = found[0], found[1], matrix[found]
        else:
            listed = matrix.tocoo()
            entries = listed.row.astype(np.intp), listed.col.astype(np.intp), listed.data
        rows, columns = np.array(entries[:2], np.intp)
        return SparseMap(
            rows, columns, np.array(entries[2], float), (matrix.shape[0], matrix.shape[1])
        )

    @property
    def transposed(self) -> "SparseMap":
        return SparseMap(self.columns, self.rows, self.sizes, self.shape[::-1])

    def scaled(self, rows: Floats | None = None, columns: Floats | None = None) -> "SparseMap":
        sizes = self.sizes if rows is None else self.sizes * rows[self.rows]
        return self._replace(sizes=sizes if columns is None else sizes * columns[self.columns])

    def times(self, source: Floats) -> Floats:
        """Return the product with a vector, or with columns."""
        product = np.zeros((self.shape[0], *source.shape[1:]))
        self.add_to(product, source)
        return product

    def add_to(self, total: Floats, source: Floats) -> None:
        if source.ndim == 1:
            total, source = total[:, None], source[:, None]
        add_entries(self.rows, self.columns, self.sizes, for_kernels(source), total)


def for_kernels(values: Floats) -> Floats:
    """Return the array, or a copy if a kernel would be compiled again for its kind."""
    flags = values.flags
    is_usual = flags.c_contiguous and flags.writeable and values.dtype == np.float64
    return values if is_usual else np.array(values, float, order="C")


@kernel
def add_entries(
    rows: Indices, columns: Indices, sizes: Floats, source: Floats, total: Floats
) -> None:
    for entry in range(len(rows)):
        row, column, size = np.uint64(rows[entry]), np.uint64(columns[entry]), sizes[entry]
        if size != 0.0:
            for i in range(total.shape[1]):
                total[row, i] += size * source[column, i]


@kernel
def pick_rows(rows: Indices, scale: Floats, source: Floats, picked: Floats) -> None:
    for at in range(len(rows)):
        row, size = np.uint64(rows[at]), scale[at]
        for i in range(picked.shape[1]):
            picked[at, i] = size * source[row, i]


@kernel
def differences(
    start: Indices, end: Indices, scale: Floats, source: Floats, across: Floats
) -> None:
    """Fills `across` with each link's scaled difference between its two ends."""
    for link in range(len(start)):
        first, second, size = np.uint64(start[link]), np.uint64(end[link]), scale[link]
        for i in range(across.shape[1]):
            across[link, i] = size * (source[first, i] - source[second, i])


@kernel
def add_at_ends(start: Indices, end: Indices, scale: Floats, source: Floats, total: Floats) -> None:
    """The transpose of `differences`, added to `total`."""
    for link in range(len(start)):
        first, second, size = np.uint64(start[link]), np.uint64(end[link]), scale[link]
        if size != 0.0:
            for i in range(total.shape[1]):
                total[first, i] += size * source[link, i]
            for i in range(total.shape[1]):
                total[second, i] -= size * source[link, i]
