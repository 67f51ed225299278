"""One field of one series over a range, in steps. The journal and InfluxDB give the same answer."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from statistics import fmean
from typing import Literal, NamedTuple

from twin.history import frames
from twin.history.influxdb.client import Influx, UnavailableError, literal
from twin.history.journal import Journal, tags_key
from twin.history.schema import instant, microseconds

Measurement = Literal[
    "reading", "fit", "node", "link", "zone", "district", "tank", "advice", "cycle"
]

# The tag that tells a measurement's series apart, and its fields that are numbers.
SERIES: dict[str, tuple[str | None, tuple[str, ...]]] = {
    "reading": ("tag", ("value",)),
    "fit": ("tag", ("estimated",)),
    "node": ("node", frames.FIELDS["node"]),
    "link": ("link", frames.FIELDS["link"]),
    "zone": ("zone", ("consumption_m3h", "forecast_m3h")),
    "district": (
        "district",
        ("inflow_m3h", "outflow_m3h", "found_leaks_m3h", "stored_m3", "pressure_m"),
    ),
    "tank": ("node", ("level_m",)),
    "advice": ("link", ("present", "setting")),
    "cycle": (
        None,
        (
            "mean_pressure_m", "lowest_pressure_m", "lowest_margin_m", "advised_mean_pressure_m",
            "inflow_m3h", "forecast_m3h", "leakage_saved_m3h", "advised_saving_m3h",
            "capacity_index", "consumption_m3h",
        ),
    ),
}  # fmt: skip

_MOST_PARTS = 250  # of one answer from InfluxDB
_DIGITS = 12  # of a mean; beyond them, the order of summing shows


@dataclass(frozen=True)
class Query:
    """From `start` to just before `end`. Steps fall on multiples of their length since 1970."""

    measurement: Measurement
    element: str
    field: str
    start: datetime
    end: datetime
    step_seconds: int

    def __post_init__(self) -> None:
        """The field's name goes into the text of a query, so it must be one of ours."""
        if self.field not in (fields := SERIES[self.measurement][1]):
            raise ValueError(f"the fields of {self.measurement} are {', '.join(fields)}")


class Bucket(NamedTuple):
    time: datetime
    mean: float
    min: float
    max: float


def from_journal(journal: Journal, query: Query) -> list[Bucket]:
    start, end, step = (
        microseconds(query.start),
        microseconds(query.end),
        query.step_seconds * 10**6,
    )
    key = SERIES[query.measurement][0]
    if query.measurement in frames.FIELDS:
        grouped = defaultdict(list)
        arguments = query.measurement, query.element, query.field, start, end
        for time_us, value in frames.element_series(journal, *arguments):
            grouped[time_us // step * step].append(value)
        return [_bucket(at, fmean(own), min(own), max(own)) for at, own in sorted(grouped.items())]
    if query.measurement == "reading":
        source = "SELECT time_us, value FROM reading WHERE tag = :element AND only IS NOT 'live'"
    else:
        source = (
            f"SELECT time_us, json_extract(fields, '$.{query.field}') AS value FROM result WHERE "
            "series = (SELECT id FROM series WHERE measurement = :measurement AND tags = :tags)"
        )
    rows = journal.db.execute(
        f"SELECT time_us / :step * :step, avg(value), min(value), max(value) FROM ({source}) "
        "WHERE time_us >= :start AND time_us < :end AND value NOT NULL GROUP BY 1 ORDER BY 1",
        {
            "element": query.element,
            "measurement": query.measurement,
            "tags": tags_key({key: query.element} if key else {}),
            "start": start,
            "end": end,
            "step": step,
        },
    )
    return [_bucket(*row) for row in rows]


async def from_influxdb(influx: Influx, site_name: str, query: Query) -> list[Bucket]:
    """Ask in parts where the server limits the rows or the files of one answer."""
    key, field = SERIES[query.measurement][0], f'"{query.field}"'
    own = f'AND "{key}" = {literal(query.element)} ' if key else ""
    start, end = microseconds(query.start), microseconds(query.end)
    step, span = query.step_seconds * 10**6, end - start
    buckets: list[Bucket] = []
    for _ in range(_MOST_PARTS):
        until = end if start + span >= end else (start + span) // step * step
        try:
            rows, is_cut_short = await influx.query(
                f'SELECT mean({field}), min({field}), max({field}) FROM "{query.measurement}" '
                f'WHERE "site" = {literal(site_name)} {own}'
                f"AND time >= {start * 1000} AND time < {until * 1000} "
                f"GROUP BY time({query.step_seconds}s) fill(none)"
            )
        except UnavailableError as error:
            if "file limit" not in str(error) or span <= step:
                raise
            span = max(span // 2, step)  # InfluxDB 3 Core reads about 72 hours at once
            continue
        buckets += [_bucket(nanoseconds // 1000, *values) for nanoseconds, *values in rows]
        start = rows[-1][0] // 1000 + step if is_cut_short and rows else until
        if start >= end:
            return buckets
    raise UnavailableError(f"InfluxDB's limits would cut this into over {_MOST_PARTS} answers")


def _bucket(time_us: int, mean: float, least: float, most: float) -> Bucket:
    return Bucket(instant(time_us), float(f"{mean:.{_DIGITS}g}"), float(least), float(most))
