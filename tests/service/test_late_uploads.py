"""A logger's upload, through a real broker into the journal and a real InfluxDB."""

import csv
import json
from contextlib import closing
from datetime import datetime, timedelta

import pytest

from tests.support.room import EVENING, Room
from tests.support.servers import InfluxDB, eventually
from tests.support.sites import small_site
from tests.support.wire import reading
from twin.cli.replay import run_replay
from twin.history.frames import frame_at
from twin.history.journal import Journal
from twin.history.schema import FILE_NAME, microseconds

MINUTE = timedelta(minutes=1)
TOWN = {
    "junctions": "A 10 0|B 12 5.6|C 15 4.4",
    "reservoirs": "R 60",
    "pipes": "main R A 800 200 110|ab A B 500 150 110|bc B C 700 100 110",
}
SENSORS = "PB,pressure,B,m\nPC,pressure,C,m\nFIN,flow,main,m3/h\n"


def room_for(folder, broker, toml):
    return Room(
        small_site(folder, f'{toml}\n[mqtt]\nurl = "{broker.url}"\n', SENSORS, **TOWN), broker
    )


def upload(room, values):
    """One message, as loggers' portals send it."""
    heard = room.health.readings + len(values)
    batch = [{"time": int(time.timestamp()), "value": value} for time, value in values.items()]
    room.wire.send([("twin/t/readings/PC", json.dumps(batch))])
    eventually(lambda: room.health.readings >= heard, "the upload")


def test_the_newest_of_a_batch_is_used_and_the_rest_are_learned_from(tmp_path, broker):
    with room_for(tmp_path, broker, "cycle_seconds = 2") as room:
        values = {EVENING - (10 + 15 * k) * MINUTE: 38.4 + 0.01 * k for k in range(25)}
        upload(room, values)
        revised = []
        for _ in range(2):
            sensors = room.step(is_silent=True).sensors
            revised += [past.time for past in room.service.last.result.revised]
        assert sensors["PC"].measured == 38.4
        assert revised == [*sorted(values), EVENING]
        assert room.service.cycler.state.memory.seconds_learned > 5 * 3600


def test_a_site_of_loggers_raises_no_alarm_between_uploads_also_after_a_restart(tmp_path, broker):
    with room_for(tmp_path, broker, "cycle_seconds = 900") as room:
        upload(room, {EVENING - (6 - k) * 60 * MINUTE: 38.4 + 0.01 * k for k in range(3)})
        room.step(is_silent=True)
        room.stop()
        room.start()
        assert not room.step(5, is_silent=True).sensors
        assert room.alarms.get("no_data", "returned") == "returned"


def test_the_stored_past_is_corrected_and_a_replay_repeats_what_was_seen(tmp_path, broker):
    with InfluxDB(tmp_path) as influxdb:
        room, seen = room_for(tmp_path, broker, f'[influxdb]\nurl = "{influxdb.url}"'), {}
        then = EVENING + 3 * MINUTE
        query = f"SELECT * FROM node WHERE node = 'C' AND time = {microseconds(then)}000"

        def step():
            heard, time = room.health.readings + 1, EVENING + (len(seen) + 1) * MINUTE
            room.clock.time = time
            room.wire.send([reading("FIN", time, 36.0, "t")])
            eventually(lambda: room.health.readings >= heard, "the flow")
            room.clock.time = time - MINUTE / 2
            room.step(is_silent=True)
            seen[time] = room.service.last.result.estimate.solution.pressure[2]

        with room:
            for _ in range(12):
                step()
            true = seen[then] - 1.5
            (row,) = eventually(lambda: influxdb.rows(query), "the first estimate")
            assert row["pressure_m"] == pytest.approx(seen[then], abs=0.001)
            upload(room, {EVENING + n * MINUTE: true + n % 2 / 100 for n in range(1, 12)})
            step()
            eventually(
                lambda: abs(influxdb.rows(query)[0]["pressure_m"] - true) < 0.2, "the change"
            )
            (cycle,) = influxdb.rows(f"SELECT * FROM cycle WHERE time = {microseconds(then)}000")
    assert cycle["lowest_pressure_m"] == pytest.approx(true, abs=0.2)
    assert cycle["verdict"] == "hold"
    path = room.site.data_dir / FILE_NAME
    with closing(Journal(path, "t", read_only=True)) as journal:
        assert frame_at(journal, then).values["pressure_m"][2] == pytest.approx(true, abs=0.2)
    run_replay(tmp_path, [path], tmp_path / "out", None, None, False)
    with (tmp_path / "out" / "nodes.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["node"] == "C"]
    again = {datetime.fromisoformat(row["time"]): float(row["pressure_m"]) for row in rows}
    assert again == pytest.approx(seen, abs=0.02)
