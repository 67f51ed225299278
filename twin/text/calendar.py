"""A place's clock and its days off."""

import re
from dataclasses import dataclass
from datetime import date
from functools import cache, lru_cache
from importlib import resources
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from twin.errors import did_you_mean, quote

_REGION = re.compile(r"([A-Za-z]{2,3})(?:-(.+))?")
_SATURDAY_AND_SUNDAY = (5, 6)


@dataclass(frozen=True)
class Calendar:
    zone: ZoneInfo
    country: str | None = None  # whose public holidays count
    region: str | None = None
    added: frozenset[date] = frozenset()
    weekend: tuple[int, ...] = _SATURDAY_AND_SUNDAY  # Monday is 0

    def is_holiday(self, day: date) -> bool:
        if day in self.added:
            return True
        return self.country is not None and day in _public(self.country, self.region, day.year)


def calendar_for(timezone: str, holidays: str | None = None) -> Calendar:
    """`holidays` lists, with commas, a country such as IT or IT-TS, or "none", and further dates.

    The country is by default the one that the zone belongs to. Raises ValueError with the cause.
    """
    zone = _zone_named(timezone)
    added, places = set(), []
    for item in filter(None, map(str.strip, (holidays or "").split(","))):
        if item[0].isdigit():
            added.add(_date_written(item))
        else:
            places.append(item)
    if len(places) > 1:
        raise ValueError(f"holidays takes one country, not {' and '.join(map(quote, places))}")
    country, region = _place_named(places[0]) if places else (_country_of(timezone), None)
    return Calendar(zone, country, region, frozenset(added), _weekend(country))


def _zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        hint = did_you_mean(name, sorted(available_timezones())) or "; use one such as Europe/Rome"
        raise ValueError(f"unknown time zone {quote(name)}{hint}") from None


def _date_written(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ValueError(f"the holiday {quote(text)} is not a date such as 2026-12-24") from None


def _place_named(name: str) -> tuple[str | None, str | None]:
    if name.lower() == "none":
        return None, None
    import holidays

    written = _REGION.fullmatch(name)
    country, region = (written[1].upper(), written[2]) if written else ("", None)
    if not _has_holidays(country):
        raise ValueError(f"no holidays are known for {quote(name)}; use a code such as IT or DE-BY")
    known = holidays.country_holidays(country).subdivisions
    if region is None:
        return country, None
    for each in known:
        if each.lower() == region.lower():
            return country, each
    raise ValueError(
        f"{country} has no region {quote(region)}; it has {', '.join(known) or 'none'}"
    )


def _has_holidays(country: str) -> bool:
    from holidays.registry import COUNTRIES  # listing them by the public call loads every country

    return any(country in names[1:] for names in COUNTRIES.values())


@cache
def _country_of(timezone: str) -> str | None:
    """By the time zone database's own table, and its list of older names such as Asia/Calcutta."""
    folder = resources.files("tzdata") / "zoneinfo"
    rows = (line.split("\t") for line in (folder / "zone.tab").read_text("utf-8").splitlines())
    countries = {row[2]: row[0] for row in rows if not row[0].startswith("#")}
    if timezone not in countries and timezone not in ("CET", "EET", "MET", "WET"):  # many countries
        links = (folder / "tzdata.zi").read_text("utf-8")
        if link := re.search(rf"^L (\S+) {re.escape(timezone)}$", links, re.MULTILINE):
            timezone = link[1]
    country = countries.get(timezone)
    return country if country and _has_holidays(country) else None


@cache
def _weekend(country: str | None) -> tuple[int, ...]:
    if country is None:
        return _SATURDAY_AND_SUNDAY
    import holidays

    return tuple(sorted(holidays.country_holidays(country).weekend))


@lru_cache(maxsize=256)
def _public(country: str, region: str | None, year: int) -> frozenset[date]:
    import holidays

    return frozenset(holidays.country_holidays(country, subdiv=region, years=year))
