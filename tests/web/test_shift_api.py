"""Alarm history, notes, the log, reports and sessions, over HTTP."""

import csv
from datetime import timedelta

import pytest

from tests.support.room import EVENING
from twin.service.alarms import annunciator
from twin.text.times import iso
from twin.web.sessions import SESSIONS_FILE
from twin.web.users import Users

ACTIONS = {
    "alarms/notes": {"id": "a", "text": "b"},
    "findings/feedback": {"id": "a", "outcome": "false"},
    "handover": {"to": "a"},
    "log": {"text": "a"},
    "notifications/test": {"name": "a"},
}


def test_only_an_operator_acts_and_bad_input_is_refused_with_its_cause(room):
    nobody, vic, olga = room.client(), room.client("vic"), room.client("olga")
    for path, body in ACTIONS.items():
        assert [each.post(path, json=body).status_code for each in (nobody, vic)] == [401, 403]
    refusals = [
        (olga.post("alarms/notes", json=ACTIONS["alarms/notes"]), "no such alarm"),
        (olga.post("findings/feedback", json=ACTIONS["findings/feedback"]), "no such open finding"),
        (olga.post("notifications/test", json={"name": "a"}), "no recipient 'a'"),
        (olga.post("log", json={"text": " "}), "text:"),
        (olga.post("log", json={"text": "a" * 2001}), "text:"),
        (olga.post("log", json={"text": "a\x1b[2J"}), "control characters"),
        (olga.post("log", json={"text": "\ud800"}), "not JSON"),
        (olga.get("reports/day?day=2030-01-01"), "in the past"),
        (olga.get("reports/day?day=9999-12-31"), "day:"),
        (olga.get("reports/shift?start=2025-01-01T00:00"), "7 days or less"),
    ]
    for reply, words in refusals:
        assert reply.status_code in (400, 409, 422), reply.text
        assert words in reply.json()["detail"]
    assert olga.read("log") == []


def test_the_history_the_log_and_the_report_tell_what_happened(room):
    olga, normal = room.client("olga"), {v.id: at for v, at in room.site.stated_settings.items()}
    room.plant.set_valves({"1": 5.0, "2": 5.0})
    low = [room.step() for _ in range(4)]
    assert olga.post("alarms/notes", json={"id": "low_pressure", "text": "=Flushing, 水"}).ok
    assert olga.post("alarms/actions", json={"id": "low_pressure", "action": "acknowledge"}).ok
    room.stop()
    room.start()
    alarm = olga.read("reports/shift")["open"]["alarms"][0]
    assert (alarm["state"], alarm["notes"][0]["text"]) == ("acknowledged", "=Flushing, 水")
    room.plant.set_valves(normal)
    cycles = [*low, *(room.step() for _ in range(5))]
    assert olga.post("handover", json={"to": "Mia"}).status_code == 201  # on the same session

    (past,) = olga.read("alarms/history")
    assert (past["priority"], past["by"], len(past["notes"])) == ("high", "olga", 1)
    assert past["raised"] <= past["acknowledged"] < past["cleared"]
    assert [entry["action"] for entry in olga.read("log")] == ["handover"]
    text = olga.get("log.csv", params={"start": iso(EVENING)}).content.decode("utf-8-sig")
    rows = {row["action"]: row["text"] for row in csv.DictReader(text.splitlines())}
    assert set(rows) == {"alarm_raised", "alarm_note", "acknowledge", "alarm_cleared", "handover"}
    assert rows["alarm_note"] == "'=Flushing, 水"

    report = olga.read("reports/shift", start=iso(low[0].time - timedelta(minutes=1)))
    totals = report["totals"]
    assert totals["inflow_m3"] == pytest.approx(sum(c.inflow_m3h for c in cycles) / 60, abs=0.1)
    assert (totals["minutes_below_minimum"], totals["coverage"]) == (4, 1)
    worst = min(cycle.pressure.lowest_m for cycle in cycles)
    assert report["lowest_pressures"][0]["pressure_m"] == pytest.approx(worst, abs=0.01)
    moves = [move["end"] for move in report["moves"] if move["link"] == "1"]
    assert moves == pytest.approx([5, normal["1"]], abs=2.5)
    assert {move["link"] for move in report["moves"]} == {"1", "2"}
    day = olga.read("reports/day", day="2026-01-05")  # in Fukuoka
    assert (day["start"], len(day["alarms"])) == ("2026-01-04T15:00:00Z", 1)
    assert day["totals"]["coverage"] < 0.02
    assert olga.read("reports/day")["alarms"] == []


@pytest.mark.parametrize("path", ["alarms/history", "log", "reports/shift"])
def test_the_records_hold_an_alarm_as_soon_as_it_is_announced(room, monkeypatch, path):
    room.stop()
    monkeypatch.setattr(annunciator, "_LOOK_EVERY", 3600)  # so nothing else writes it
    room.start()
    room.plant.set_valves({"1": 5.0, "2": 5.0})
    room.step(4)
    answer = room.client("olga").read(path)
    assert "below the minimum" in str(answer["alarms"] if path == "reports/shift" else answer)


def test_a_restart_keeps_sessions_but_revives_none_that_ended(room):
    wall, left, olga = room.client("vic"), room.client("vic"), room.client("olga")
    cookies = left.cookies.copy()
    assert left.delete("session").ok
    left.cookies = cookies
    room.stop()
    Users(room.site).add("olga", "operator", "another long password")
    room.start()
    assert [each.read("session")["name"] for each in (wall, left, olga)] == ["vic", None, None]
    assert wall.cookies.values()[0] not in (room.site.data_dir / SESSIONS_FILE).read_text()
