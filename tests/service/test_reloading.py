"""Edits of a site while `twin run` goes on."""

import asyncio
import json
import sqlite3
import time
from contextlib import closing, contextmanager
from threading import Event, Thread

import paho.mqtt.client as paho
import pytest

from tests.support.networks import copy_block9
from tests.support.night import TWO_AM, lowest, night_site, valves
from tests.support.room import COMMANDS_ON, PASSWORD, Client, Room
from tests.support.servers import Twin, eventually
from tests.support.sites import BUTTERFLY, small_site
from tests.support.wire import FAST, numbered, site_for
from twin.errors import TwinError
from twin.history.schema import FILE_NAME
from twin.service.cycle_loop import prepare_engine
from twin.service.reloading import reloader
from twin.service.reloading.edits import checked_engine, describe_refusal, keeps_valves
from twin.service.reloading.files import SiteFiles
from twin.service.reloading.reloader import Reloader, stop_tasks
from twin.service.runner import Service
from twin.service.runtime.clock import Clock
from twin.site.loading import load_site
from twin.telemetry.broker import free_port
from twin.telemetry.mqtt import BrokerAddress
from twin.web.context import Context
from twin.web.server import listen, serve
from twin.web.sessions import Sessions
from twin.web.users import Users


def edit(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


@contextmanager
def steady_readings(port, sent):
    """A reading every 5 ms, at QoS 0 and 1 in turn."""
    client, is_over = paho.Client(paho.CallbackAPIVersion.VERSION2), Event()
    client.connect("127.0.0.1", port)
    client.loop_start()

    def send():
        while not is_over.wait(0.005):
            client.publish(*numbered([len(sent)])[0], qos=len(sent) % 2).wait_for_publish(30)
            sent.append(len(sent))

    thread = Thread(target=send)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()
        client.disconnect()
        client.loop_stop()


@pytest.mark.parametrize("is_embedded", [False, True], ids=["mosquitto", "embedded"])
def test_a_bad_edit_is_refused_and_a_good_one_drops_no_reading_or_session(
    tmp_path, broker, is_embedded
):
    port = free_port() if is_embedded else broker.port
    mqtt = f"embedded_port = {port}" if is_embedded else f'url = "{broker.url}"'
    path = copy_block9(tmp_path / "site", FAST, more=f"\n[mqtt]\n{mqtt}\n")
    site, sensors, sent = load_site(path), path.with_name("sensors.csv"), []
    Users(site).add("olga", "operator", PASSWORD)

    def stored():
        with closing(sqlite3.connect(site.data_dir / FILE_NAME)) as db:
            return [row[0] for row in db.execute("SELECT value FROM reading ORDER BY time_us")]

    with Twin(path) as twin, Client(twin.url) as olga:

        def audited(action):
            try:
                return [entry for entry in olga.read("audit") if entry["action"] == action]
            except OSError:  # an idle connection is closed at the reload
                return []

        def alarms():
            return [
                a
                for a in olga.read("alarms")["alarms"]
                if a["kind"] == "settings" and a["is_active"]
            ]

        twin.wait_until_subscribed()
        assert olga.post("session", json={"name": "olga", "password": PASSWORD}).ok
        with steady_readings(port, sent):
            line = len(sensors.read_text().splitlines()) + 1
            sensors.write_text(sensors.read_text() + "Pnew,pressure,nowhere,m\n")
            (refusal,) = eventually(lambda: audited("site_edit_refused"), "the refusal", pause=0.2)
            assert f"sensors.csv:{line}: error" in refusal["detail"]
            assert f"sensors.csv:{line}" in eventually(alarms, "the alarm", pause=0.2)[0]["message"]
            edit(sensors, "nowhere", "29")
            (entry,) = eventually(lambda: audited("site_reloaded"), "the reload", pause=0.2)
            time.sleep(0.2)
        assert entry["detail"] == "Changed files: 'sensors.csv'. New sensors: 'Pnew'."
        assert olga.read("session")["name"] == "olga"
        assert "Pnew" in json.dumps(olga.read("network"))
        eventually(lambda: not alarms(), "the alarm to clear", pause=0.2)
        eventually(lambda: len(stored()) >= len(sent), "every reading", 10, pause=0.2)
        assert stored() == sent
        assert twin.stop() == 0
    assert "Traceback" not in twin.log.read_text()


class ReloadingRoom(Room):
    """Its service runs under a reloader, as in `twin run`."""

    service = property(lambda self: self.reloader.service)
    health = property(lambda self: self.service.health)

    def start(self):
        site, sessions = self.site, Sessions(self.site)
        listener = self._stack.enter_context(listen("127.0.0.1", 0))
        self.url, self._is_over = f"http://127.0.0.1:{listener.getsockname()[1]}", False

        def web_server(service):
            return serve(Context(service, sessions), listener.dup())

        async def run():
            task = asyncio.create_task(self.reloader.run())
            while not self._is_over:  # noqa: ASYNC110
                await asyncio.sleep(0.02)
            await stop_tasks([task])

        files, broker = SiteFiles(site.folder), BrokerAddress.of(site)
        self.reloader = Reloader(files, prepare_engine(site), broker, self.clock, web_server)
        self._thread = Thread(target=asyncio.run, args=[run()], daemon=True)
        self._thread.start()
        eventually(lambda: self.health.subscribed and self.health.cycles, "the service")

    def edit(self, old, new):
        before = self.service
        edit(self.site.folder / "site.toml", old, new)
        eventually(lambda: self.service is not before, "the reload")
        eventually(lambda: self.health.subscribed and self.health.cycles, "the new service")


def test_automatic_control_outlives_an_edit_unless_its_valves_are_edited(tmp_path, broker):
    path = site_for(tmp_path, broker, more=COMMANDS_ON + "[history]\ndays = 30\n")
    with ReloadingRoom(path, broker) as room:
        room.step()
        room.grant_automatic(room.client("olga"))
        room.step()
        granted = room.service.commands.supervisor.grant
        room.edit("days = 30", "days = 31")
        room.step(2)
        assert room.service.site.settings.history.days == 31
        assert room.service.commands.supervisor.grant == granted is not None
        room.edit('link = "23"', 'link = "23"\nmax = 99')
        room.step()
        assert room.service.commands.supervisor.grant is None


def test_a_day_plan_goes_on_after_an_edit_and_keeps_the_edited_minimum(tmp_path, broker):
    with ReloadingRoom(night_site(tmp_path, broker), broker, TWO_AM) as room:
        room.step()
        offer = room.approve_plan(room.client("olga"))
        assert any(room.step() and valves(room)["1"] < 12 for _ in range(10))
        granted, raised = room.service.commands.supervisor.grant, round(lowest(room) + 1, 1)
        room.edit("min_m = 20", f"min_m = {raised}")
        assert room.service.commands.supervisor.grant == granted is not None
        sent = len(room.commands)
        room.step(4)
        assert lowest(room) >= raised
        assert {(each["by"], each["advice"]) for each in room.commands[sent:]} == {
            ("olga", offer["id"])
        }
        assert "fallback" not in {each["purpose"] for each in room.commands}


def test_the_old_site_runs_again_if_the_new_service_cannot_start(tmp_path, broker, monkeypatch):
    def service(engine, *others):
        if engine.site.settings.history.days == 31:
            raise TwinError("a library is missing")
        return Service(engine, *others)

    monkeypatch.setattr(reloader, "Service", service)
    with ReloadingRoom(site_for(tmp_path, broker, more="[history]\ndays = 30\n"), broker) as room:
        room.edit("days = 30", "days = 31")
        assert eventually(lambda: room.health.settings_error, "why") == "a library is missing"
        assert room.step().sensors
        assert room.service.site.settings.history.days == 30


def looks(files):
    return [files.have_changed() for _ in range(3)]


def test_a_change_counts_once_it_has_settled_and_only_if_the_contents_differ(tmp_path):
    files = SiteFiles(small_site(tmp_path).parent)
    model = tmp_path / "m.inp"
    model.write_text(model.read_text())
    assert looks(files) == [False] * 3
    edit(model, "R 40", "R 41")
    assert looks(files) == [False, True, False]


def test_a_file_that_is_named_before_it_exists_is_watched(tmp_path):
    files = SiteFiles(path := small_site(tmp_path))
    edit(path, "name", 'sensors = "later.csv"\nname')
    assert any(looks(files))
    (tmp_path / "later.csv").write_text("tag,kind,element,unit\n")
    assert any(looks(files))


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        (
            "port = 8001",
            "port = 8002",
            "site.toml:4: error: http.port: a change of this needs a restart",
        ),
        ('name = "t"', 'name = "u"', "site.toml:1: error: name: a change of this needs a restart"),
        ("[http]", "[http", "site.toml:3: error"),
    ],
)
def test_a_refusal_names_its_line(tmp_path, old, new, reason):
    site = load_site(path := small_site(tmp_path, "[http]\nport = 8001\n"))
    edit(path, old, new)
    with pytest.raises(TwinError) as refused:
        checked_engine(path, site, [], Clock().now(), must_solve=True)
    assert reason in describe_refusal(refused.value)


@pytest.mark.parametrize(
    ("toml", "is_kept"),
    [
        (BUTTERFLY + "[pressure]\nmin_m = 21\n", True),
        (BUTTERFLY + "min = 30\n", False),
        ('closed = ["P"]\n' + BUTTERFLY, False),
        ("", False),
    ],
)
def test_a_plan_goes_on_only_if_its_valves_are_as_they_were(tmp_path, toml, is_kept):
    old, new = (load_site(small_site(tmp_path, each)) for each in (BUTTERFLY, toml))
    assert keeps_valves(old, new) == is_kept
