"""Stores each district's flows among the journal's results, and reads them back."""

import json

import numpy as np

from twin.arrays import Floats
from twin.districts.flows import DistrictFlows, district_flows
from twin.districts.layout import districts_of
from twin.estimation.result import Assessment
from twin.history.journal import Journal, tags_key
from twin.history.schema import Point
from twin.hydraulics.extended_period.schedule import schedule_of
from twin.site.model import Site

MEASUREMENT = "district"

_LEAST_SPACING = 60  # s
_SERIES = "series = (SELECT id FROM series WHERE measurement = ? AND tags = ?)"


def flows_now(site: Site, assessment: Assessment) -> DistrictFlows:
    return district_flows(site, districts_of(site), schedule_of(site.network), assessment)


def district_points(site: Site, assessment: Assessment) -> list[Point]:
    """Return a point for each district, at most once a minute."""
    time = assessment.time
    if time.timestamp() % _LEAST_SPACING >= site.settings.cycle_seconds:
        return []
    rows = np.nan_to_num(flows_now(site, assessment)).round(3).T.tolist()
    return [
        Point(
            MEASUREMENT,
            {"district": name},
            time,
            dict(zip(DistrictFlows._fields, row, strict=True)),
        )
        for name, row in zip(districts_of(site).names, rows, strict=True)
    ]


def revision(journal: Journal, district: str, start: float, end: float) -> tuple[int, int | None]:
    """Return a value that changes when a point between these Unix times is added or replaced."""
    query = f"SELECT count(*), max(id) FROM result WHERE {_SERIES} AND time_us BETWEEN ? AND ?"
    count, last = journal.db.execute(query, _arguments(district, start, end)).fetchone()
    return count, last


def stored_flows(
    journal: Journal, district: str, start: float, end: float
) -> tuple[Floats, DistrictFlows]:
    """Return the Unix times of a district's points between these two, and its flows then."""
    query = (
        f"SELECT time_us, fields FROM result WHERE {_SERIES} AND time_us BETWEEN ? AND ? "
        "ORDER BY time_us"
    )
    rows = journal.db.execute(query, _arguments(district, start, end)).fetchall()
    points = json.loads(f"[{','.join(fields for _, fields in rows)}]")
    columns = (np.array([point[name] for point in points], float) for name in DistrictFlows._fields)
    return np.array([time_us / 1e6 for time_us, _ in rows]), DistrictFlows(*columns)


def _arguments(district: str, start: float, end: float) -> tuple[str, str, int, int]:
    return MEASUREMENT, tags_key({"district": district}), round(start * 1e6), round(end * 1e6)
