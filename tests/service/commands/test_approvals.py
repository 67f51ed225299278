"""No valve moves without a live approval."""

import asyncio
import re
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import aiomqtt
import pytest

from tests.support.cycles import cycle
from tests.support.room import COMMANDS_ON, LONG_STEPS, SHORT_ADVICE, Room
from tests.support.servers import eventually
from tests.support.sites import small_site
from tests.support.wire import Wire, site_for
from twin.advice.control.dispatch_check import UnsafeError, next_stage
from twin.advice.result import ValveMove
from twin.history import audit
from twin.network.units import M3H
from twin.service.commands import checking
from twin.service.ingest.mqtt_link import BrokerLink
from twin.site.loading import load_site
from twin.site.solving import solver_for, start_conditions


@pytest.fixture
def room(tmp_path, broker):
    """With advice that opens one valve, and then throttles the trunk main in one move."""
    with Room(site_for(tmp_path, broker, None, LONG_STEPS, more=COMMANDS_ON), broker) as room:
        room.step()
        yield room


def approve(room, client):
    return client.post(f"advice/{room.service.last.overview.advice.id}/approve")


def assert_nothing_sent(room):
    time.sleep(0.4)
    assert room.commands == []


def test_approved_moves_go_out_once_are_followed_and_are_on_record(room):
    olga, advice = room.client("olga"), room.service.last.overview.advice
    before = room.site.mean_pressure(room.plant.truth.pressure)
    with ThreadPoolExecutor() as pool:  # a double click
        replies = list(pool.map(lambda _: approve(room, olga).status_code, range(3)))
    assert sorted(replies) == [202, 409, 409]
    assert room.see_through().state == "done"

    sent = room.commands
    assert [(c["link"], c["setting"]) for c in sent] == [(m.link, m.advised) for m in advice.moves]
    assert len({command["id"] for command in sent}) == len(sent)
    for command in sent:
        assert (command["by"], command["advice"]) == ("olga", advice.id)
        assert advice.time < datetime.fromisoformat(command["expires"]) <= advice.expires
    assert room.site.mean_pressure(room.plant.truth.pressure) < before - 3
    assert room.plant.truth.pressure[room.site.has_customers].min() >= room.site.floor
    with Wire(room.broker.port, "twin/block9/commands/#") as latecomer:
        time.sleep(0.3)
        assert latecomer.heard == []
    trail = eventually(lambda: (t := olga.read("audit"))[0]["action"] == "order_done" and t, "it")
    done = [entry["action"] for entry in reversed(trail)]
    assert done[:3] == ["sign_in", "approve", "command"]
    assert done.count("command") == done.count("followed") == len(sent)
    assert olga.post(f"advice/{advice.id}/approve").status_code == 409


def test_no_other_route_role_or_topic_moves_a_valve(room):
    advice, anyone = room.service.last.overview.advice, room.client()
    vic, olga = room.client("vic"), room.client("olga")
    assert advice.moves
    assert [approve(room, client).status_code for client in (anyone, vic)] == [401, 403]
    assert olga.post("advice/0123/approve").status_code == 409
    assert olga.get(f"advice/{advice.id}/approve").status_code == 405
    tempting = [{}, {"valves": {"1": 9}}, {"kind": "reset"}, {"id": advice.id, "action": "approve"}]
    for path, methods in anyone.read("/openapi.json")["paths"].items():
        is_approval = "approve" in path or "restore" in path
        clients, address = (
            (anyone, vic, *[olga] * (not is_approval)),
            re.sub("{.*}", advice.id, path),
        )
        for method in methods if not re.search("events|session|/plan$", path) else ():
            for client in clients:
                for body in tempting if method == "post" else [None]:
                    reply = client.request(method, address, json=body)
                    assert reply.status_code < 500
    leaves = ["advice", "approve", f"advice/{advice.id}/approve", "readings/commands/1", "alarms"]
    room.wire.send((f"twin/block9/{leaf}", advice.model_dump_json()) for leaf in leaves)
    room.step(2)
    assert_nothing_sent(room)


def test_commands_are_off_unless_the_site_turns_them_on(tmp_path, broker):
    with Room(site_for(tmp_path, broker, more=SHORT_ADVICE), broker) as room:
        assert room.step().advice.moves
        assert "Commands are off" in approve(room, room.client("olga")).json()["detail"]
        assert_nothing_sent(room)


@pytest.mark.parametrize(
    ("what", "cause"),
    [
        ("rejected", "has been rejected"),
        ("old", "too old"),
        ("moved by hand", "has moved from"),
        ("no trail", "audit trail cannot be written"),
    ],
)
def test_advice_that_is_no_longer_fresh_or_safe_is_refused(room, monkeypatch, what, cause):
    def fail(*_, **__):
        raise sqlite3.OperationalError("database or disk is full")

    olga, advice = room.client("olga"), room.service.last.overview.advice
    if what == "rejected":
        assert olga.post(f"advice/{advice.id}/reject", json={"reason": "works"}).ok
    elif what == "old":
        monkeypatch.setattr(room.clock, "sleep_until", lambda _: asyncio.sleep(99))
        advice = room.step().advice
        room.clock.time += timedelta(minutes=3)
    elif what == "no trail":
        monkeypatch.setattr(audit, "record", fail)
    else:  # after the cycle, and before the click
        room.plant.set_valves({advice.moves[0].link: 60.0})
        room.report(room.clock.time + timedelta(seconds=20))
    reply = olga.post(f"advice/{advice.id}/approve")
    assert (reply.status_code, cause in reply.json()["detail"]) == (409, True), reply.text
    assert_nothing_sent(room)


def test_a_draw_that_begins_after_the_advice_stops_the_move_that_it_makes_unsafe(room):
    olga = room.client("olga")
    room.plant.draw(room.site.network.nodes.index["29"], 150 * M3H)
    room.report(room.clock.time + timedelta(seconds=20))
    assert approve(room, olga).ok  # its first move only opens a valve
    order = room.see_through()
    assert "It would now leave node '29'" in order.reason
    assert order.moves[-1].state == "not_sent"
    assert room.plant.truth.pressure[room.site.has_customers].min() >= room.site.floor


def test_a_valve_that_does_not_follow_stops_the_rest_and_raises_an_alarm(room):
    room.obeys = False
    assert approve(room, room.client("olga")).ok
    first_stage = eventually(lambda: time.sleep(0.3) or room.commands, "the first commands")
    order = room.see_through()
    assert (order.state, "did not follow" in order.reason) == ("stopped", True)
    assert room.commands == first_stage
    alarm = f"valve:{first_stage[0]['link']}"
    eventually(lambda: room.alarms.get(alarm) == "unacknowledged", "the alarm", 5)


@pytest.mark.parametrize("cause", ["olga stopped it", "has expired"])
def test_an_order_ends_before_its_next_stage_when_stopped_or_expired(room, cause):
    olga, orders = room.client("olga"), room.service.commands.orders
    order = approve(room, olga).json()
    sent = eventually(lambda: time.sleep(0.3) or room.commands, "the first commands")
    assert len(sent) < len(order["moves"])
    if "olga" in cause:
        assert olga.post(f"advice/{order['advice']}/reject").ok
    else:
        orders.order.expires = room.clock.time + timedelta(seconds=1)
    assert cause in room.see_through().reason
    assert room.commands == sent


def test_moves_go_together_only_if_any_one_may_stick_and_never_throttle_on_a_doubt(tmp_path):
    """Water runs past one customer. An inlet opened before the outlet would pass the ceiling."""
    sections = {
        "reservoirs": "High 90|Low 40",
        "junctions": "A 0|B 0|C 0 100",
        "pipes": "P High A 100 200 120|Q A C 100 200 120|S C B 100 200 120|T B Low 100 200 120",
    }
    valves = "".join(f'[[valves]]\nlink = "{name}"\nsetting = 10\n' for name in "PT")
    site = load_site(small_site(tmp_path, f"[pressure]\nmax_m = 70\n{valves}", **sections))
    now, solver = cycle(site, [], advises=False), solver_for(site)

    def stage(*moves):
        steps, settings = [], site.stated_settings
        for valve, to in moves:
            settings[valve] = to
            then = solver.solve(site.with_valves(start_conditions(site), settings))
            steps.append(ValveMove(valve, 10, to, then.pressure))
        return next_stage(site, solver, now.assessment, steps)

    inlet, outlet = site.valves
    assert stage((outlet, 10.5), (inlet, 10.5)) == 2
    assert stage((outlet, 60), (inlet, 60)) == 1
    with pytest.raises(UnsafeError, match="No recent pressure"):
        stage((inlet, 9.9))


def test_nothing_is_sent_again_after_a_restart(room):
    room.obeys = False
    assert approve(room, room.client("olga")).ok
    sent = eventually(lambda: time.sleep(0.3) or room.commands, "the first commands")
    room.stop()
    room.start()
    room.step(3)
    time.sleep(0.4)
    assert room.commands == sent
    assert room.client().read("orders")["order"]["state"] == "stopped"
    first = room.orders.order.moves[0]
    assert first.state == "sent"  # and it is still watched
    room.step(3)
    eventually(lambda: first.state == "not_followed", "the verdict", 5)
    eventually(lambda: f"valve:{first.link}" in room.alarms, "the alarm", 5)


def test_a_command_that_timed_out_is_on_record_and_its_valve_is_watched(room, monkeypatch):
    deliver = BrokerLink.send_command

    async def deliver_without_an_answer(*arguments, **options):
        await deliver(*arguments, **options)
        raise aiomqtt.MqttError("Operation timed out")

    monkeypatch.setattr(BrokerLink, "send_command", deliver_without_an_answer)
    olga = room.client("olga")
    assert approve(room, olga).ok
    eventually(lambda: room.commands and room.orders.order.state == "stopped", "the failure")
    room.step()
    eventually(lambda: olga.read("audit")[0]["action"] == "followed", "the valve")
    assert "command_failed" in [entry["action"] for entry in olga.read("audit")]
    assert [move.state for move in room.orders.order.moves[:2]] == ["followed", "not_sent"]


def test_a_dead_valve_is_not_said_to_follow_a_small_move(room):
    room.obeys = False
    assert room.client("olga").post("valves/set", json={"settings": {"2": 70.9}}).ok
    assert room.see_through().moves[0].state == "not_followed"


def test_an_unforeseen_fault_between_stages_stops_the_order_and_not_the_service(room, monkeypatch):
    assert approve(room, room.client("olga")).ok
    monkeypatch.setattr(checking, "next_stage", lambda *_: [][0])
    assert "IndexError" in room.see_through().reason
    assert room.step().advice
