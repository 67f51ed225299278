"""`twin demo`: a broker, the simulated town and the twin, on one fast clock."""

import asyncio
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from twin.cli.demo_clock import PatientClock, until
from twin.cli.demo_view import DemoView, Scene
from twin.cli.offline import load_only_site
from twin.cli.serving import exit_on_signal, run_until_stopped, state_url
from twin.cycle import CycleResult
from twin.errors import TwinError
from twin.service.runner import Service, prepare_engine
from twin.site.loading import is_site
from twin.site.model import Site
from twin.site.sensors import FLOW_KINDS, HEAD_KINDS
from twin.site.settings import HttpSettings, InfluxSettings, MqttSettings
from twin.site.template import write_site
from twin.telemetry.broker import embedded_broker, free_port
from twin.web.app import build_app
from twin.web.server import listen, serve
from twin_simulators.control_room import follow_advice
from twin_simulators.plant import Plant
from twin_simulators.ready_sites import block9
from twin_simulators.town import Town

_CYCLE_SECONDS = 300.0
_PATIENCE = 5.0  # s, for a message
_GOODBYE = 0.5  # s, for the last cycle to be published before the links are cut
_MOST_FAILURES = 12  # cycles in a row
_CYCLES_WATCHED = 3  # before the operator starts to follow the advice


def run_demo(
    network: Path | None, encoding: str | None, cycles: int | None, speed: float, seed: int
) -> None:
    exit_on_signal()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="twin-demo-")))
        site = _demo_site(network, encoding, folder)
        start = datetime.now(site.zone).replace(hour=5, minute=0, second=0, microsecond=0)
        engine = prepare_engine(site)
        # A model without patterns was most likely drawn up for its peak hour.
        plant, untouched = (
            stack.enter_context(closing(Plant(site, start, seed, is_peak=bool(network))))
            for _ in range(2)
        )
        listener = stack.enter_context(listen(free_port(site.settings.http.port)))
        broker = stack.enter_context(embedded_broker(free_port(site.settings.mqtt.embedded_port)))
        title = repr(network.name) if network else "Fukuoka's block 9"
        view = stack.enter_context(DemoView(site, title, f"{broker}  {state_url(listener)}"))
        clock = PatientClock(start, speed)
        town = Town(plant, broker, clock)
        results: list[CycleResult] = []
        service = Service(engine, broker, clock, results.append)
        run_until_stopped(
            _show(service, clock, view, results, town, untouched, cycles),
            follow_advice(site, broker, start + _CYCLES_WATCHED * site.period),
            town.run(),
            service.run(),
            serve(build_app(service), listener),
        )


def _demo_site(network: Path | None, encoding: str | None, folder: Path) -> Site:
    """A user's own site is parted from its broker and stores, which must get nothing made up."""
    path = network or block9()
    site = load_only_site(path if is_site(path) else write_site(path, folder, encoding))
    if not any(sensor.kind in HEAD_KINDS + FLOW_KINDS for sensor in site.sensors.values()):
        raise TwinError(f"{path}: there is no pressure or flow to measure")
    apart = {"cycle_seconds": _CYCLE_SECONDS, "mqtt": MqttSettings(), "influxdb": InfluxSettings()}
    settings = site.settings.model_copy(update={**apart, "http": HttpSettings()})
    return replace(site, settings=settings, data_dir=folder)


async def _show(
    service: Service,
    clock: PatientClock,
    view: DemoView,
    results: list[CycleResult],
    town: Town,
    untouched: Plant,
    cycles: int | None,
) -> None:
    site, health, start = service.site, service.health, untouched.truth.time
    await until(lambda: health.subscribed and health.cycles + health.failed_cycles > 0, _PATIENCE)
    shown, failures = 0, 0
    for number in count():
        time = start + number * site.period
        results.clear()
        heard, failed = health.readings + len(site.sensors), health.failed_cycles
        await clock.run_to(time + timedelta(seconds=1))
        await until(lambda heard=heard: health.readings >= heard, _PATIENCE)  # type: ignore[misc]
        await clock.run_to(time + site.period / 2)
        await until(lambda failed=failed: bool(results) or health.failed_cycles > failed)  # type: ignore[misc]
        if not (results and results[-1].estimate.fits and results[-1].time == time):
            if (failures := failures + 1) == _MOST_FAILURES:
                cause = health.cycle_error or "no reading can be used"
                raise TwinError(f"the twin cannot follow this town: {cause}")
            continue
        view.show(Scene(site, results[-1], town.recent[time], untouched.advance_to(time)))
        shown, failures = shown + 1, 0
        if shown == cycles:
            await asyncio.sleep(_GOODBYE)
            return
        if number >= _CYCLES_WATCHED:
            asked = {step.valve: step.end for step in results[-1].advice.steps}
            await until(partial(town.stands_at, asked), _PATIENCE)
