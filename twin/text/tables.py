"""CSV files as spreadsheets and historians save them, and CSV that a spreadsheet opens safely."""

import csv
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from twin.errors import Problems
from twin.text.decoding import read_text

_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS = 30
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")

Rows = Iterator[tuple[int, list[str]]]


@dataclass(frozen=True)
class Table:
    header: list[str]
    header_line: int
    rows: Rows  # each with its line, and as wide as the header


def read_table(
    path: Path,
    problems: Problems,
    header_score: Callable[[list[str]], int],
    most_bytes: int,
    encoding: str | None = None,
) -> Table | None:
    """The delimiter and the header row are those that give the best-scoring header."""
    text = read_text(path, problems, most_bytes, encoding)
    if text is None:
        return None
    delimiters = _DELIMITERS
    if hint := _SEPARATOR_HINT.match(text):
        delimiters, text = hint[1], text[hint.end() - 1 :]
    top = text[: 1 << 22]
    candidates = [
        (header_score(cells), -line, len(cells), delimiter)
        for delimiter in delimiters
        for line, cells in islice(_rows(top, delimiter, path, Problems()), _MOST_TITLE_ROWS)
    ]
    if not candidates:
        problems.error(path, None, "the file holds no table")
        return None
    _, negated_line, _, delimiter = max(candidates, key=lambda candidate: candidate[:3])
    rows = _rows(text, delimiter, path, problems)
    line, header = next(row for row in rows if row[0] == -negated_line)
    while not header[-1]:
        header.pop()
    return Table(header, line, _fitted(rows, header, path, problems))


def _rows(text: str, delimiter: str, path: Path, problems: Problems) -> Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line, has_stray_quote = 1, text.count('"') % 2 == 1
    try:
        for cells in reader:
            stripped = [cell.strip() for cell in cells]
            if has_stray_quote and reader.line_num > line:
                problems.error(path, line, "a quotation mark opens here and never closes")
                return
            if any(stripped):
                yield line, stripped
            line = reader.line_num + 1
    except csv.Error as error:
        problems.error(path, line, f"not CSV from here on: {error}")


def _fitted(rows: Rows, header: list[str], path: Path, problems: Problems) -> Rows:
    width = len(header)
    for line, cells in rows:
        is_comment = cells[0].startswith("#") and not any(cells[1:])
        if any(cells[width:]):
            problems.error(
                path,
                line,
                f"this row has more cells than the header's {width}; "
                "put any value that holds the delimiter in quotes",
            )
        elif not is_comment and cells[:width] != header:  # joined exports repeat the header
            yield line, cells[:width] + [""] * (width - len(cells))


def as_cell(text: str) -> str:
    """Users' text as a CSV cell. A leading apostrophe keeps a spreadsheet from running it."""
    if text.startswith(("=", "+", "-", "@", "\t", "\r")) and not _PLAIN_NUMBER.fullmatch(text):
        text = "'" + text
    if any(mark in text for mark in ',;"\n\r\t'):
        return '"' + text.replace('"', '""') + '"'
    return text
