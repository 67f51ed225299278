"""The journal, and a real InfluxDB."""

import asyncio
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.servers import InfluxDB
from twin.errors import TwinError
from twin.history.influx import Influx, UnavailableError
from twin.history.journal import Journal, Point
from twin.site.sensors import Reading

T0 = datetime(2026, 1, 5, microsecond=123456, tzinfo=UTC)
T1 = T0 + timedelta(minutes=1)


def test_the_journal_keeps_one_value_for_a_tag_and_time_and_remembers_what_it_forwarded(tmp_path):
    with closing(Journal(tmp_path / "j", "s")) as journal:
        journal.add_readings([Reading("a", T1, 2.0), Reading("a", T0, 0.0)])
        journal.mark_forwarded(
            "there", "reading", journal.unforwarded("there", "reading", 9)[-1][0]
        )
        journal.add_readings([Reading("a", T0, 1.0)])
    with closing(Journal(tmp_path / "j", "s")) as journal:
        assert journal.latest_readings("ab", T0) == [Reading("a", T0, 1.0)]
        assert journal.latest_readings("ab", T1) == [Reading("a", T1, 2.0)]
        assert [p.fields for _, p in journal.unforwarded("there", "reading", 9)] == [{"value": 1.0}]
        assert len(journal.unforwarded("elsewhere", "reading", 9)) == 2


def test_a_journal_that_is_not_ours_to_use_is_refused(tmp_path):
    Journal(tmp_path / "j", "north").close()
    with pytest.raises(TwinError, match="belongs to the site 'north'"):
        Journal(tmp_path / "j", "south")
    with closing(sqlite3.connect(tmp_path / "j")) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(TwinError, match="later release"):
        Journal(tmp_path / "j", "north")
    (tmp_path / "text").write_text("not a database" * 99)
    with pytest.raises(TwinError, match="cannot open the journal"):
        Journal(tmp_path / "text", "north")


def write(url, points, database="twin"):
    async def once():
        influx = Influx(url, database, "a site")
        try:
            return await influx.write(points)
        finally:
            await influx.close()

    return asyncio.run(once())


def test_users_text_stays_text_and_a_refused_line_does_not_hold_up_the_rest(tmp_path):
    tags = ["a b,c=d", '"; DROP DATABASE twin', "圧力", r"PLC\P1"]
    points = [Point("reading", {"tag": tag}, T0, {"value": 21.0}) for tag in tags]
    clash = Point("reading", {"tag": "x"}, T0, {"value": "text"})
    with InfluxDB(tmp_path) as server:
        assert write(server.url, points[:1], 'my "db"') == 0
        assert write(server.url, [clash, *points[1:]], 'my "db"') == 1
        rows = server.rows("SELECT * FROM reading", db='my "db"')
    assert {(row["site"], row["tag"], row["value"]) for row in rows} == {
        ("a site", t, 21) for t in tags
    }


def test_a_wrong_password_keeps_the_data_waiting(tmp_path, monkeypatch):
    point = Point("reading", {"tag": "a"}, T0, {"value": 1.0})
    with InfluxDB(tmp_path, needs_login=True) as server:
        server.rows("CREATE USER admin WITH PASSWORD 'p@ss' WITH ALL PRIVILEGES")
        with pytest.raises(UnavailableError, match="401"):
            write(server.url.replace("//", "//admin:wrong@"), [point])
        monkeypatch.setenv("TWIN_INFLUXDB_PASSWORD", "p@ss")
        assert write(server.url.replace("//", "//admin@"), [point]) == 0
        assert len(server.rows("SELECT * FROM reading", u="admin", p="p@ss")) == 1
