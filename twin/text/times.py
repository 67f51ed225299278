"""Time stamps as historians and spreadsheets write them."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Literal

from twin.errors import quote

DateOrder = Literal["dmy", "mdy"]

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
EARLIEST, LATEST = datetime(1980, 1, 1, tzinfo=UTC), datetime(2200, 1, 1, tzinfo=UTC)

_WRITTEN = re.compile(
    r"(?P<a>\d{1,4})(?P<mark>[-/. 年])(?P<b>\d{1,2}|[a-z]{3})[-/. 月](?P<c>\d{1,4})日?"
    r"(?:[,\sT]*(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?)?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_SPREADSHEET_EPOCH = datetime.fromisoformat("1899-12-30")


def evident_date_order(stamps: Iterable[str]) -> DateOrder | None:
    """Whether day or month comes first, if any of these dates can be read only one way."""
    for stamp in stamps:
        date = _WRITTEN.fullmatch(stamp)
        if date and len(date["a"]) <= 2 and date["b"].isdigit():
            if int(date["a"]) > 12 or date["mark"] == ".":
                return "dmy"
            if int(date["b"]) > 12:
                return "mdy"
    return None


def parse_time(stamp: str, order: DateOrder | None) -> datetime:
    """The time as written, with a zone only if it states one. Raises ValueError with the cause."""
    try:
        time = _parse(stamp, order)
    except (ValueError, OverflowError):
        time = None
    if time is not None and EARLIEST.year <= time.year < LATEST.year:
        return time
    if order is None and evident_date_order([stamp]) is None and _reads_day_first(stamp):
        raise ValueError(f"{quote(stamp)} may be day first or month first; give --date-order")
    raise ValueError(f"{quote(stamp)} is not a time such as 2026-01-31 14:05 or 2026-01-31T14:05Z")


def _reads_day_first(stamp: str) -> bool:
    try:
        return _parse(stamp, "dmy") != _parse(stamp, "mdy")
    except (ValueError, OverflowError):
        return False


def _parse(stamp: str, order: DateOrder | None) -> datetime | None:
    try:
        return datetime.fromisoformat(stamp)
    except ValueError:
        date = _WRITTEN.fullmatch(stamp)
    if date is None:
        return _from_number(float(stamp.replace(",", ".")))
    a, c = int(date["a"]), int(date["c"])
    b = int(date["b"]) if date["b"].isdigit() else _MONTHS.index(date["b"].lower()) + 1
    if len(date["a"]) == 4:
        year, month, day = a, b, c
    elif order is None and a != b and date["b"].isdigit():
        return None
    else:
        year = c if c >= 100 else c + (2000 if c < 80 else 1900)
        month, day = (a, b) if order == "mdy" and date["b"].isdigit() else (b, a)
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
