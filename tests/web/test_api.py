"""The HTTP API, and the Grafana dashboard's queries, on a service with a real InfluxDB."""

import csv
import io
import json
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path
from threading import Event, Thread

import numpy as np
import pytest

from tests.support.room import EVENING, Room
from tests.support.servers import InfluxDB, Mosquitto, eventually
from tests.support.wire import site_for
from twin.districts.layout import districts_of
from twin.history import queries
from twin.text.times import iso

ODD = "=1+1' OR \"圧,力"
ELEMENTS = {"reading": ODD, "fit": ODD, "node": "14", "link": "1", "advice": "1", "cycle": ""}
TANK = (
    ("model.inp", "[PIPES]\n", "[TANKS]\nT 20 3 0 9 5\n\n[PIPES]\nfill 14 T 500 25 100\n"),
    ("sensors.csv", "P7,", "L,level,T,m,0.01\nP7,"),
)
CYCLES = 12


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    odd = ("sensors.csv", "P4,", '"{}",'.format(ODD.replace('"', '""')))
    with (
        Mosquitto(folder) as broker,
        InfluxDB(folder) as influxdb,
        Room(site_for(folder, broker, influxdb, odd, *TANK), broker) as room,
    ):
        room.influxdb, room.pressures = influxdb, []
        for _ in range(CYCLES):
            room.step(P7=0.0)
            room.pressures.append(room.service.last.result.estimate.solution.pressure)
        count = "SELECT count(flow_m3h) FROM link WHERE link = '1'"
        eventually(lambda: [r["count"] for r in influxdb.rows(count)] == [CYCLES + 1], "InfluxDB")
        last = iso(room.service.last.result.time)
        for measurement in queries.SERIES:  # the journal's streams are forwarded one by one
            newest = f"SELECT * FROM {measurement} WHERE time >= '{last}'"
            eventually(partial(influxdb.rows, newest), f"the last {measurement} in InfluxDB")
        eventually(lambda: influxdb.rows("SELECT * FROM alarm"), "the alarm")
        yield room


@pytest.mark.parametrize("measurement", queries.SERIES)
@pytest.mark.parametrize("step", [1, 170, 86400])
def test_sqlite_and_influxdb_give_the_same_history(room, measurement, step):
    zone, district = next(iter(room.service.last.overview.zones)), districts_of(room.site).names[0]
    element = (ELEMENTS | {"zone": zone, "district": district, "tank": "T"})[measurement]
    question = {
        "measurement": measurement,
        "element": element,
        "step": step,
        "start": "2026-01-05T22:02:30",
    }
    own, other = (
        room.client().read("history", source=source, **question)
        for source in ("journal", "influxdb")
    )
    assert own["series"].keys() == set(queries.SERIES[measurement][1])
    for field, series in own["series"].items():
        assert series["time"]
        assert other["series"][field] == series | {"mean": pytest.approx(series["mean"], rel=1e-11)}


def test_history_is_paged_and_holds_what_the_cycles_found(room):
    client, node = room.client(), room.site.network.nodes.index["14"]
    question = {"measurement": "node", "element": "14", "field": "pressure_m", "step": 1}
    start, pages, values = "2026-01-05T20:58:00+09:00", 0, []
    while start:
        page = client.read("history", start=start, **question)
        start, pages = page["next"], pages + 1
        values += page["series"]["pressure_m"]["mean"]
    assert pages == 3
    assert values[1:] == pytest.approx([pressure[node] for pressure in room.pressures], abs=1e-3)
    past = client.read("map", time=iso(EVENING + 3.5 * room.site.period))
    assert past["pressure_m"] == pytest.approx(room.pressures[2], abs=1e-3)


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("history?measurement=cycle&field=x", "fields of cycle are"),
        ("history?measurement=node", "Name the node"),
        ("history?measurement=cycle&start=2027-01-01", "before the end"),
        ("history?measurement=cycle&start=0001-01-01", "start: the year"),
        ("history.csv?measurement=cycle&step=1", "over 20,000 steps"),
        ("forecast?zone=nowhere", "no zone 'nowhere'"),
    ],
)
def test_a_faulty_question_is_told_the_cause(room, path, cause):
    reply = room.client().get(path)
    assert (reply.status_code, cause in reply.json()["detail"]) == (422, True), reply.text


def test_a_tag_stays_text_in_a_spreadsheet(room):
    reply = room.client().get(
        "history.csv", params={"measurement": "reading", "element": ODD, "step": 60}
    )
    rows = list(csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig"))))
    assert [row["element"] for row in rows] == [f"'{ODD}"] * CYCLES
    assert rows[0]["time"] == "2026-01-05T22:01:00+09:00"


def test_a_what_if_agrees_with_the_town_and_leaves_the_live_state_alone(room):
    client = room.client()
    state, answer = client.read("state"), client.post("what-if", json={"shut": ["2"]}).json()
    truth = room.plant.set_valves({"2": 0.0}).pressure
    room.plant.set_valves({"2": 70.0})
    assert np.abs(answer["pressure_m"] - truth).max() < 0.3
    assert answer["then"]["mean_m"] < answer["now"]["mean_m"]
    assert client.read("state") == state


def test_every_query_of_the_dashboard_finds_data(room):
    board = json.loads(
        (Path(__file__).parents[2] / "deploy/grafana/dashboard.json").read_text("utf-8")
    )
    targets = [*board["templating"]["list"], *(t for p in board["panels"] for t in p["targets"])]
    day = "time >= '2026-01-05' AND time < '2026-01-06'"
    for query in (target["query"] for target in targets):
        for name, value in {
            "site": "block9",
            "tag": "(P10|P14)",
            "timeFilter": day,
            "__interval": "1m",
        }.items():
            query = query.replace(f"${name}", value)
        assert room.influxdb.rows(query), query


def test_schemathesis_finds_no_server_error(room, tmp_path):
    ((name, value),) = room.client("olga").cookies.items()
    checks = "not_a_server_error,response_schema_conformance,content_type_conformance"
    command = [
        *(Path(sys.executable).with_name("schemathesis"), "run", f"{room.url}/openapi.json"),
        *("--checks", checks, "--header", f"Cookie: {name}={value}", "--seed", "0"),
        *("--max-examples", "20", "--phases", "coverage,fuzzing", "--request-timeout", "30"),
        *("--exclude-path", "/api/v1/events", "--exclude-method", "DELETE"),  # no end; sign-out
    ]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    print(done.stdout[-600:])
    assert done.returncode == 0, done.stdout


def test_cycles_go_on_beside_a_stalled_client_and_a_query_that_never_ends(room, monkeypatch):
    release, began = Event(), Event()
    monkeypatch.setattr(queries, "from_journal", lambda *_: [began.set(), release.wait(60)][:0])
    asking = Thread(target=room.client().get, args=["history?measurement=cycle&source=journal"])
    with socket.create_connection(("127.0.0.1", room.port)) as stalled:
        stalled.sendall(b"GET /api/v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        asking.start()
        assert began.wait(10)
        assert room.step(3).time == EVENING + (CYCLES + 3) * room.site.period
        assert asking.is_alive()
        release.set()
        asking.join()
