"""Reads recorded readings from wide or long CSV files."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from twin.errors import Problems, quote, some_of
from twin.site.model import Site
from twin.site.sensors import Reading, SensorKind
from twin.text.numbers import NumberReader
from twin.text.tables import Table, read_table
from twin.text.times import DateOrder, evident_date_order, in_utc, parse_time

MOST_BYTES = 512 << 20

_TIME_NAMES = ("time", "timestamp", "datetime", "date_time", "date time", "date")
_GAPS = ("", "nan", "null", "none", "na", "n/a", "#n/a", "-", "--")
_STATUS_WORDS = {
    **dict.fromkeys(("on", "open", "true", "running"), 1.0),
    **dict.fromkeys(("off", "closed", "shut", "false", "stopped"), 0.0),
}

_Row = tuple[int, str, str, list[tuple[str, str]]]  # line, series, stamp, and (tag, value) pairs


def read_readings(
    paths: Iterable[Path], site: Site, problems: Problems, order: DateOrder | None = None
) -> list[Reading]:
    """The readings of all the files, oldest first."""
    readings = [reading for path in paths for reading in _read_file(path, site, problems, order)]
    return sorted(readings, key=lambda reading: reading.time)


def _read_file(
    path: Path, site: Site, problems: Problems, order: DateOrder | None
) -> Iterator[Reading]:
    lower = Counter(tag.lower() for tag in site.sensors)
    by_lower = {tag.lower(): tag for tag in site.sensors if lower[tag.lower()] == 1}

    def as_tag(cell: str) -> str:
        """A column's letter case matters only between tags that differ in nothing else."""
        return cell if cell.lower() in _TIME_NAMES else by_lower.get(cell.lower(), cell)

    def header_score(cells: list[str]) -> int:
        if {"tag", "value"} <= {cell.lower() for cell in cells}:
            return len(site.sensors) + 2
        return sum(as_tag(cell) in site.sensors or cell.lower() in _TIME_NAMES for cell in cells)

    table = read_table(path, problems, header_score, MOST_BYTES, site.settings.encoding)
    if table is None:
        return
    table = replace(table, header=[as_tag(cell) for cell in table.header])
    errors_before = problems.error_count
    rows = list(_rows(table, path, site, problems))
    order = order or evident_date_order(stamp for _, _, stamp, _ in rows)
    timed = _with_times(rows, order, path, site, problems)
    numbers, count = NumberReader(path, problems), 0
    for time, (line, _, _, cells) in timed:
        for tag, text in cells:
            value = numbers.read(text, line) if text else None
            if value is None and site.sensors[tag].kind is SensorKind.STATUS:
                value = _STATUS_WORDS.get(text.lower())
            if value is not None:
                count += 1
                yield Reading(tag, time, value)
            elif text.lower() not in _GAPS:
                problems.error(path, line, f"{quote(tag)} must be a number, not {quote(text)}")
    numbers.finish()
    if not count and problems.error_count == errors_before:
        problems.error(path, table.header_line, "the file has no reading of any sensor of the site")


def _rows(table: Table, path: Path, site: Site, problems: Problems) -> Iterator[_Row]:
    names = [name.lower() if name not in site.sensors else "" for name in table.header]
    time_at = [names.index(name) for name in ("date", "time") if name in names]
    if len(time_at) < 2:  # else the date and the time of day have a column each
        time_at = [next((names.index(name) for name in _TIME_NAMES if name in names), 0)]
    is_long = "tag" in names and "value" in names
    columns = [(at, tag) for at, tag in enumerate(table.header) if at not in time_at and tag]
    unknown = {} if is_long else {tag: table.header_line for _, tag in columns}
    columns = [(at, tag) for at, tag in columns if tag in site.sensors]
    if twice := [tag for _, tag in columns if table.header.count(tag) > 1]:
        problems.error(path, table.header_line, f"the column {quote(twice[0])} stands twice")
    for line, cells in table.rows:
        stamp = " ".join(cells[at] for at in time_at)
        if not is_long:
            yield line, "", stamp, [(tag, cells[at]) for at, tag in columns]
        elif (tag := cells[names.index("tag")]) in site.sensors:
            yield line, tag, stamp, [(tag, cells[names.index("value")])]
        else:
            unknown.setdefault(tag, line)
    if unknown := {tag: line for tag, line in unknown.items() if tag not in site.sensors}:
        first = next(iter(unknown))
        hint = problems.suggest(first, site.sensors) if len(unknown) == 1 else ""
        problems.warn(path, unknown[first], f"skipped {some_of(unknown)}: no such sensor{hint}")


def _with_times(
    rows: list[_Row], order: DateOrder | None, path: Path, site: Site, problems: Problems
) -> Iterator[tuple[datetime, _Row]]:
    parsed, causes = [], set()
    for row in rows:
        try:
            parsed.append((parse_time(row[2], order), row))
        except ValueError as cause:
            kind = str(cause).rpartition("' ")[2]
            if kind not in causes or len(parsed) > len(rows) // 100:  # not one for every row
                problems.error(path, row[0], str(cause))
            causes.add(kind)
    if parsed and parsed[0][0].replace(tzinfo=None) > parsed[-1][0].replace(tzinfo=None):
        parsed.reverse()  # newest first; only the order tells the two passes of a repeated hour
    previous: dict[str, datetime] = {}
    for time, row in parsed:
        try:
            previous[row[1]] = in_utc(time, site.zone, previous.get(row[1]))
            yield previous[row[1]], row
        except ValueError as cause:
            problems.error(path, row[0], str(cause))
