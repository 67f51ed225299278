"""Sets the demo up."""

import secrets
import socket
import webbrowser
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Timer

from twin.cli.demo.clock import PatientClock
from twin.cli.demo.director import Director
from twin.cli.demo.operator import SimulatedOperator
from twin.cli.demo.prelude import play_prelude, prelude_cycles
from twin.cli.demo.towns import first_evening, lasting_town, model_start
from twin.cli.demo.view import DemoView
from twin.cli.offline import load_only_site
from twin.cli.serving import exit_on_signal, run_until_stopped
from twin.cli.terminal import err
from twin.cycle import CycleResult, Engine
from twin.errors import TwinError
from twin.service.cycle_loop import prepare_engine
from twin.service.runner import Service
from twin.site.loading import is_site
from twin.site.model import Site
from twin.site.sensors.kinds import FLOW_KINDS, HEAD_KINDS, Signal
from twin.site.settings.commands import CommandSettings
from twin.site.settings.control_room import HttpSettings
from twin.site.settings.history import HistorySettings, InfluxSettings
from twin.site.settings.telemetry import MqttSettings
from twin.site.starter.template import write_site
from twin.telemetry.broker import embedded_broker
from twin.web.context import Context, Demo
from twin.web.server import listen, page_url, serve
from twin.web.sessions import Sessions
from twin_simulators.mishaps import Mishaps
from twin_simulators.plant import Plant
from twin_simulators.ready_sites import block9
from twin_simulators.town import Town

_CYCLE_SECONDS = 300.0
_WILL_RUN_DRY = (
    "warning: in EPANET, the model itself stops supplying some customers within {} h, so the "
    "simulated town will too. `twin simulate --hours 168` shows when and where."
)


def run_demo(
    network: Path | None,
    encoding: str | None,
    cycles: int | None,
    speed: float,
    seed: int,
    port: int | None,
    opens_page: bool,
) -> None:
    exit_on_signal()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="twin-demo-")))
        site = _demo_site(network, encoding, folder)
        listener = stack.enter_context(_listener(site, port))
        engine = prepare_engine(site)
        # A model without patterns was most likely made for its peak hour.
        plant, untouched = _towns_with_a_past(stack, engine, seed, is_peak=bool(network))
        broker = stack.enter_context(embedded_broker(0))
        title, url = (
            repr(network.name) if network else "Fukuoka's block 9",
            page_url(site, listener),
        )
        view = stack.enter_context(DemoView(site, title, f"The page: {url}  The broker: {broker}"))

        clock, results = PatientClock(plant.truth.time, speed), list[CycleResult]()
        town, mishaps = Town(plant, broker, clock), Mishaps([plant, untouched], seed)
        service, sessions = Service(engine, broker, clock, results.append), Sessions(site)
        context = Context(service, sessions)
        operator = SimulatedOperator(service)
        director = Director(context, clock, view, results, town, untouched, mishaps, operator)
        context.demo = Demo(secrets.token_urlsafe(12), director.cause)
        sessions.users.add("demo", "operator", context.demo.password)
        if opens_page:
            _open_page(url)
        run_until_stopped(
            director.run(cycles),
            town.run(),
            service.run(),
            serve(context, listener),
        )


def _towns_with_a_past(
    stack: ExitStack, engine: Engine, seed: int, is_peak: bool
) -> tuple[Plant, Plant]:
    """Return the town and its untouched copy, at the demo's first cycle."""
    site = engine.site
    start = model_start(site, datetime.now(UTC))
    town = lasting_town(site, start, seed, is_peak)
    plant, untouched = (
        stack.enter_context(closing(Plant(site, start, seed, is_peak, town.character)))
        for _ in range(2)
    )
    if town.dry_after:
        err.print(_WILL_RUN_DRY.format(town.dry_after // timedelta(hours=1)), soft_wrap=True)
        cycles = prelude_cycles(site, town.dry_after / 3)  # the rest of its water is for the demo
    else:
        cycles = prelude_cycles(site)
        prelude = cycles * site.period
        for each in (plant, untouched):
            each.advance_to(first_evening(site, start + prelude) - prelude)
    play_prelude(engine, plant, untouched, cycles)
    return plant, untouched


def _listener(site: Site, port: int | None) -> socket.socket:
    http = site.settings.http
    if port is None:
        with suppress(TwinError):
            return listen(http.host, http.port)
    return listen(http.host, port or 0)


def _open_page(url: str) -> None:
    """On a thread, since a browser may not return until it is closed."""
    opening = Timer(0.5, webbrowser.open, [url])
    opening.daemon = True
    opening.start()


def _demo_site(network: Path | None, encoding: str | None, folder: Path) -> Site:
    """A user's own site is parted from its sources, stores and valves, which are real."""
    path = network or block9()
    site = load_only_site(path if is_site(path) else write_site(path, folder, encoding))
    if not any(sensor.kind in HEAD_KINDS + FLOW_KINDS for sensor in site.sensors.values()):
        raise TwinError(f"{path}: there is no pressure or flow to measure")
    apart: dict[str, object] = {
        "cycle_seconds": _CYCLE_SECONDS,
        "max_age_seconds": None,
        "mqtt": MqttSettings(),
        "gateways": [],
        "opcua_sources": [],
        "sql_sources": [],
        "folder_sources": [],
        "command_routes": [],
        "influxdb": InfluxSettings(),
        "http": HttpSettings(),
        "alarms": site.settings.alarms.model_copy(update={"notify": []}),
        "history": HistorySettings(days=7),
        "commands": CommandSettings(enabled=True),
    }
    # The simulated town sends plain samples, and its gateways all have a watchdog.
    sensors = {
        tag: replace(sensor, signal=Signal(), raw_scale=1.0, raw_offset=0.0, source="")
        for tag, sensor in site.sensors.items()
    }
    return replace(
        site,
        settings=site.settings.model_copy(update=apart),
        data_dir=folder,
        gateways=(),
        sensors=sensors,
        valves=tuple(replace(valve, has_watchdog=True) for valve in site.valves),
    )
