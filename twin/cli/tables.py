"""The CSV files that commands write."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np

from twin.arrays import Floats
from twin.text.tables import as_cell


class TableWriter:
    def __init__(self, file: TextIO, ids: Sequence[str]) -> None:
        self._file, self._ids = file, [as_cell(name) for name in ids]

    def write_columns(self, time: str, *columns: Iterable[str]) -> None:
        """One row for each id."""
        rows = map(",".join, zip(self._ids, *columns, strict=True))
        self._file.write("".join([f"{time},{row}\n" for row in rows]))

    def write_row(self, *cells: str) -> None:
        self._file.write(",".join(map(as_cell, cells)) + "\n")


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
