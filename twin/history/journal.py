"""The durable store of readings and results, in SQLite."""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Literal, NamedTuple

from twin.errors import TwinError
from twin.site.sensors import Reading
from twin.text.times import EPOCH

FORMAT_VERSION = 1

Stream = Literal["reading", "result"]
STREAMS: tuple[Stream, ...] = ("reading", "result")

_MICROSECOND = timedelta(microseconds=1)
# AUTOINCREMENT never reuses an id, so "everything after this id" stays true for a forwarder.
_SCHEMA = f"""
BEGIN;
CREATE TABLE site (name TEXT NOT NULL);
CREATE TABLE reading (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    tag TEXT NOT NULL,
    time_us INTEGER NOT NULL,
    value REAL NOT NULL,
    UNIQUE (tag, time_us)
);
CREATE TABLE result (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    measurement TEXT NOT NULL,
    tags TEXT NOT NULL,
    time_us INTEGER NOT NULL,
    fields TEXT NOT NULL,
    UNIQUE (measurement, tags, time_us)
);
CREATE TABLE forwarded (
    destination TEXT NOT NULL,
    stream TEXT NOT NULL,
    last_id INTEGER NOT NULL,
    PRIMARY KEY (destination, stream)
);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""


class Point(NamedTuple):
    """One entry of a time series, as InfluxDB has them."""

    measurement: str
    tags: Mapping[str, str]
    time: datetime
    fields: Mapping[str, float | str | bool]


class Journal:
    """Use it from one thread at a time. A write has reached the disk when it returns."""

    def __init__(self, path: Path, site_name: str) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path, check_same_thread=False)
            refusal = self._prepare(site_name)
        except (OSError, sqlite3.Error) as error:
            raise TwinError(f"{path}: cannot open the journal: {error}") from None
        if refusal:
            self._db.close()
            raise TwinError(f"{path}: {refusal}")

    def _prepare(self, site_name: str) -> str | None:
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            return f"the journal has format {version}, from a later release; upgrade the twin"
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")
        if version == 0:
            self._db.executescript(_SCHEMA)
        with self._db:
            self._db.execute(
                "INSERT INTO site SELECT ? WHERE NOT EXISTS (SELECT * FROM site)", (site_name,)
            )
        (owner,) = self._db.execute("SELECT name FROM site").fetchone()
        if owner != site_name:
            return f"the journal belongs to the site {owner!r}; give this one another data_dir"
        return None

    def close(self) -> None:
        self._db.close()

    def add_readings(self, readings: Iterable[Reading]) -> None:
        """A second value for the same tag and time replaces the first, as in InfluxDB."""
        rows = ((reading.tag, _microseconds(reading.time), reading.value) for reading in readings)
        with self._db:
            self._db.executemany(
                "INSERT OR REPLACE INTO reading (tag, time_us, value) VALUES (?, ?, ?)", rows
            )

    def add_results(self, points: Iterable[Point]) -> None:
        rows = (
            (p.measurement, json.dumps(p.tags), _microseconds(p.time), json.dumps(p.fields))
            for p in points
        )
        with self._db:
            self._db.executemany(
                "INSERT OR REPLACE INTO result (measurement, tags, time_us, fields) "
                "VALUES (?, ?, ?, ?)",
                rows,
            )

    def latest_readings(self, tags: Iterable[str], until: datetime) -> list[Reading]:
        query = (
            "SELECT time_us, value FROM reading WHERE tag = ? AND time_us <= ? "
            "ORDER BY time_us DESC LIMIT 1"
        )
        return [
            Reading(tag, _time(time_us), value)
            for tag in tags
            for time_us, value in self._db.execute(query, (tag, _microseconds(until)))
        ]

    def unforwarded(self, destination: str, stream: Stream, most: int) -> list[tuple[int, Point]]:
        """The oldest entries that have not reached this destination, each with its id."""
        after = (
            "WHERE id > (SELECT coalesce(max(last_id), 0) FROM forwarded "
            "WHERE destination = ? AND stream = ?) ORDER BY id LIMIT ?"
        )
        arguments = destination, stream, most
        if stream == "reading":
            rows = self._db.execute(
                f"SELECT id, tag, time_us, value FROM reading {after}", arguments
            )
            return [
                (number, Point("reading", {"tag": tag}, _time(time_us), {"value": value}))
                for number, tag, time_us, value in rows
            ]
        rows = self._db.execute(
            f"SELECT id, measurement, tags, time_us, fields FROM result {after}", arguments
        )
        return [
            (number, Point(measurement, json.loads(tags), _time(time_us), json.loads(fields)))
            for number, measurement, tags, time_us, fields in rows
        ]

    def mark_forwarded(self, destination: str, stream: Stream, last_id: int) -> None:
        with self._db:
            self._db.execute(
                "INSERT OR REPLACE INTO forwarded VALUES (?, ?, ?)", (destination, stream, last_id)
            )


def _microseconds(time: datetime) -> int:
    return (time - EPOCH) // _MICROSECOND


def _time(microseconds: int) -> datetime:
    return EPOCH + microseconds * _MICROSECOND
