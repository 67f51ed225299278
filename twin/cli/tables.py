"""The CSV files that commands write."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from twin.arrays import Floats
from twin.text.tables import as_cell

_TABULATED = 100_000  # five digits, before the point and after it


class TableWriter:
    def __init__(self, file: TextIO, ids: Sequence[str]) -> None:
        self._file, self._ids = file, [as_cell(name) for name in ids]

    def write_columns(self, time: str, *columns: Iterable[str]) -> None:
        """One row for each id."""
        rows = map(",".join, zip(self._ids, *columns, strict=True))
        self._file.write("".join([f"{time},{row}\n" for row in rows]))

    def write_numbers(self, time: str, *columns: Floats) -> None:
        """As `write_columns` with `cells`, several times faster."""
        values = np.column_stack(columns)
        is_blank = np.isnan(values)
        scaled = np.rint(np.where(is_blank, 0.0, values) * _TABULATED)
        if np.abs(scaled).max(initial=0.0) >= _TABULATED**2:
            self.write_columns(time, *map(cells, columns))
            return
        whole, fraction = np.divmod(np.abs(scaled).astype(np.int64), _TABULATED)
        # Every row is laid out at one width, padded with zero bytes that are then dropped.
        start, ids = f"{time},".encode(), self._id_bytes
        cell = [("lead", "S2"), ("whole", "S8"), ("fraction", "S8")]
        layout = [("time", f"S{len(start)}"), ("id", ids.dtype), ("cells", cell, len(columns))]
        rows = np.empty(len(ids), [*layout, ("end", "S1")])
        rows["time"], rows["id"], rows["end"] = start, ids, b"\n"
        numbers, (wholes, fractions) = rows["cells"], _digits()
        numbers["lead"] = np.where(scaled < 0, b",-", b",")
        numbers["whole"], numbers["fraction"] = wholes[whole], fractions[fraction]
        numbers[is_blank] = b",", b"", b""
        self._file.write(rows.tobytes().translate(None, b"\0").decode())

    @cached_property
    def _id_bytes(self) -> NDArray[np.bytes_]:
        return np.array([name.encode() for name in self._ids], np.bytes_)

    def write_row(self, *cells: str) -> None:
        self._file.write(",".join(map(as_cell, cells)) + "\n")


@cache
def _digits() -> tuple[NDArray[np.bytes_], NDArray[np.bytes_]]:
    numbers = range(_TABULATED)
    return np.array([b"%d" % n for n in numbers], "S8"), np.array(
        [b".%05d" % n for n in numbers], "S8"
    )


@contextmanager
def open_table(path: Path, header: str, ids: Sequence[str] = ()) -> Iterator[TableWriter]:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(header + "\n")
        yield TableWriter(file, ids)


def cells(values: Floats) -> list[str]:
    """Five decimals, and an empty cell for NaN."""
    texts = [f"{value:.5f}" for value in (values.round(5) + 0.0).tolist()]  # + 0.0 turns -0 to 0
    for i in np.flatnonzero(np.isnan(values)).tolist():
        texts[i] = ""
    return texts
