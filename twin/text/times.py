"""Time stamps as historians and spreadsheets write them."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal

from twin.errors import quote

DateOrder = Literal["dmy", "mdy", "ymd"]
_ORDERS: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
EARLIEST, LATEST = datetime(1980, 1, 1, tzinfo=UTC), datetime(2200, 1, 1, tzinfo=UTC)

_WRITTEN = re.compile(
    r"(?P<a>\d{1,4})(?P<mark>[-/. 年])(?P<b>\d{1,2}|[a-z]{3})[-/. 月](?P<c>\d{1,4})日?"
    r"(?:[,\sT]*(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?)?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(20\d{6})((?:\d\d){0,3})")  # as Unix time, ten such digits are after 2033
_NUMBER = re.compile(r"\d+([.,]\d+)?")
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_SPREADSHEET_EPOCH = datetime.fromisoformat("1899-12-30")


def evident_date_order(stamps: Iterable[str]) -> DateOrder | None:
    """The order of day, month and year, if these dates together can be read only one way."""
    written = filter(None, map(_WRITTEN.fullmatch, stamps))
    dates = {date.string[: date.end("c")] for date in written if len(date["a"]) <= 2}
    spans: dict[DateOrder, timedelta] = {}
    for order in _ORDERS:
        times = [time for date in dates if (time := _try_parse(date, order))]
        # A few faulty dates must not hide what the rest show.
        if times and len(times) >= len(dates) - len(dates) // 100:
            spans[order] = max(times) - min(times)
    if "dmy" in spans and all("." in date for date in dates):
        return "dmy"
    if "ymd" in spans and len(spans) > 1:  # days taken for years spread a record over decades
        others = min(span for order, span in spans.items() if order != "ymd")
        if spans["ymd"] * 20 < others:
            return "ymd"
        if spans["ymd"] > 2 * others:
            del spans["ymd"]
    return next(iter(spans)) if len(spans) == 1 else None


def parse_time(stamp: str, order: DateOrder | None) -> datetime:
    """The time as written, with a zone only if it states one. Raises ValueError with the cause."""
    if order and (time := _try_parse(stamp, order)):
        return time
    readings = set() if order else {_try_parse(stamp, each) for each in _ORDERS} - {None}
    if len(readings) > 1:
        raise ValueError(f"{quote(stamp)} does not show which is day and month; give --date-order")
    if readings and (time := readings.pop()):
        return time
    raise ValueError(f"{quote(stamp)} is not a time such as 2026-01-31 14:05 or 2026-01-31T14:05Z")


def _try_parse(stamp: str, order: DateOrder) -> datetime | None:
    try:
        time = _parse(stamp, order)
    except (ValueError, OverflowError):
        return None
    return time if time and EARLIEST.year <= time.year < LATEST.year else None


def _parse(stamp: str, order: DateOrder) -> datetime | None:
    if compact := _COMPACT.fullmatch(stamp):
        return datetime.fromisoformat(f"{compact[1]}T{compact[2] or '00'}")
    if _NUMBER.fullmatch(stamp):
        return _from_number(float(stamp.replace(",", ".")))
    try:
        return datetime.fromisoformat(stamp)
    except ValueError:
        date = _WRITTEN.fullmatch(stamp)
    if date is None:
        return None
    a, c = int(date["a"]), int(date["c"])
    b = int(date["b"]) if date["b"].isdigit() else _MONTHS.index(date["b"].lower()) + 1
    if len(date["a"]) == 4:
        order = "ymd"
    elif not date["b"].isdigit():
        order = "dmy"
    year, month, day = {"ymd": (a, b, c), "dmy": (c, b, a), "mdy": (c, a, b)}[order]
    if year < 100:
        year += 2000 if year < 80 else 1900
    hour, minute = int(date["hour"] or 0), int(date["minute"] or 0)
    second = float((date["second"] or "0").replace(",", "."))
    if date["half"] and hour <= 12:
        hour = hour % 12 + (12 if date["half"].upper() == "PM" else 0)
    if (hour, minute, second) > (24, 0, 0) or minute > 59 or second >= 61:
        return None
    zone = (date["zone"] or "").upper().replace("UTC", "Z").replace("GMT", "Z")
    midnight = datetime.fromisoformat(f"{year:04}-{month:02}-{day:02}T00:00{zone}")
    return midnight + timedelta(hours=hour, minutes=minute, seconds=second)


def _from_number(number: float) -> datetime | None:
    """A spreadsheet's day number, or Unix time in seconds or milliseconds."""
    if 1e4 < number < 1e5:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86400))
    return EPOCH + timedelta(seconds=number if number < 1e11 else number / 1e3)


def in_utc(time: datetime, zone: tzinfo, previous: datetime | None = None) -> datetime:
    """A time without a zone is in `zone`.

    When clocks go back an hour comes twice: it is the first, unless that would not follow
    `previous`. Raises ValueError for a time that the clocks skipped.
    """
    if time.tzinfo is not None:
        return time.astimezone(UTC)
    first, second = (time.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    if first > second:
        raise ValueError(f"the clocks in {zone} skipped {time}; is it in another time zone?")
    return second if previous is not None and first <= previous else first


def last_multiple(time: datetime, period: timedelta) -> datetime:
    """The latest instant up to this one that is a whole number of periods after 1970."""
    return EPOCH + (time - EPOCH) // period * period


def iso(time: datetime) -> str:
    return time.isoformat().replace("+00:00", "Z")
