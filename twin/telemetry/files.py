"""Reads recorded readings from wide or long CSV files."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta, timezone, tzinfo
from pathlib import Path

from twin.errors import Problems, quote, some_of
from twin.site.model import Site
from twin.site.sensors import Reading, SensorKind
from twin.telemetry.words import STATUS_WORDS, is_good_quality
from twin.text.numbers import NumberReader
from twin.text.tables import Table, read_table
from twin.text.times import DateOrder, evident_date_order, in_utc, parse_time

MOST_BYTES = 512 << 20

_TIME_NAMES = ("time", "timestamp", "datetime", "date_time", "date time", "date")
_GAPS = ("", "nan", "null", "none", "na", "n/a", "#n/a", "-", "--")
_UTC_IN_HEADING = re.compile(r"(?<![a-z])(?:utc|gmt)(?:([+-]\d\d?):?(\d\d)?)?(?![a-z])", re.I)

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
    timed = _with_times(rows, order, _zone_of(table, site), path, problems)
    numbers, count = NumberReader(path, problems), 0
    last: dict[str, Reading] = {}
    repeats = []
    for time, (line, _, _, cells) in timed:
        for tag, text in cells:
            value = numbers.read(text, line) if text else None
            if value is None and site.sensors[tag].kind is SensorKind.STATUS:
                value = STATUS_WORDS.get(text.lower())
            if value is not None:
                count += 1
                if tag in last and last[tag].time == time and last[tag].value != value:
                    repeats.append((line, tag))
                last[tag] = Reading(tag, time, value)
                yield last[tag]
            elif text.lower() not in _GAPS:
                problems.error(path, line, f"{quote(tag)} must be a number, not {quote(text)}")
    numbers.finish()
    if repeats:
        line, tag = repeats[0]
        what = f"{quote(tag)} has another value for the same time ({len(repeats)} such in all)"
        problems.warn(path, line, f"{what}; the last one counts")
    if not count and problems.error_count == errors_before:
        problems.error(path, table.header_line, "the file has no reading of any sensor of the site")


def _column_names(table: Table, site: Site) -> list[str]:
    """In lower case and without any zone; empty for a tag's column."""
    plain = (_UTC_IN_HEADING.sub("", name).strip(" _()[]").lower() for name in table.header)
    return [
        "" if own in site.sensors else name for own, name in zip(table.header, plain, strict=True)
    ]


def _time_columns(table: Table, site: Site) -> list[int]:
    names = _column_names(table, site)
    for time_of_day in ("time", "hour"):
        if "date" in names and time_of_day in names:
            return [names.index("date"), names.index(time_of_day)]
    return [next((names.index(name) for name in _TIME_NAMES if name in names), 0)]


def _zone_of(table: Table, site: Site) -> tzinfo:
    """The site's, unless the heading says otherwise, as "Time (UTC+1)" does."""
    for at in _time_columns(table, site):
        if stated := _UTC_IN_HEADING.search(table.header[at]):
            hours, minutes = int(stated[1] or 0), int(stated[2] or 0)
            if abs(hours) < 15 and minutes < 60:
                return timezone(timedelta(hours=hours, minutes=-minutes if hours < 0 else minutes))
    return site.zone


def _rows(table: Table, path: Path, site: Site, problems: Problems) -> Iterator[_Row]:
    names, time_at = _column_names(table, site), _time_columns(table, site)
    doubted = []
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
        elif "quality" in names and not is_good_quality(cells[names.index("quality")]):
            doubted.append(line)
        elif (tag := cells[names.index("tag")]) in site.sensors:
            yield line, tag, stamp, [(tag, cells[names.index("value")])]
        else:
            unknown.setdefault(tag, line)
    if doubted:
        problems.warn(path, doubted[0], f"skipped for its quality ({len(doubted)} such in all)")
    if unknown := {tag: line for tag, line in unknown.items() if tag not in site.sensors}:
        first = next(iter(unknown))
        hint = problems.suggest(first, site.sensors) if len(unknown) == 1 else ""
        problems.warn(path, unknown[first], f"skipped {some_of(unknown)}: no such sensor{hint}")


def _with_times(
    rows: list[_Row], order: DateOrder | None, zone: tzinfo, path: Path, problems: Problems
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
            previous[row[1]] = in_utc(time, zone, previous.get(row[1]))
            yield previous[row[1]], row
        except ValueError as cause:
            problems.error(path, row[0], str(cause))
