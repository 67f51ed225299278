"""`twin demo`: a broker, the simulated town and the twin, on one fast clock."""

import asyncio
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from twin.cli.demo_view import DemoView, Scene
from twin.cli.serving import exit_on_signal, run_until_stopped, state_url
from twin.cycle import CycleResult
from twin.service.clock import FastClock
from twin.service.runner import Service, prepare_engine
from twin.site.loading import load_site
from twin.site.model import Site
from twin.telemetry.broker import embedded_broker, free_port
from twin.web.app import build_app
from twin.web.server import listen, serve
from twin_simulators.control_room import follow_advice
from twin_simulators.plant import Plant
from twin_simulators.ready_sites import block9
from twin_simulators.town import Town

_CYCLE_SECONDS = 300.0
_CYCLES_WATCHED = 3  # before the operator starts to follow the advice


def run_demo(cycles: int | None, speed: float, seed: int) -> None:
    exit_on_signal()
    site = load_site(block9())
    site = replace(
        site, settings=site.settings.model_copy(update={"cycle_seconds": _CYCLE_SECONDS})
    )
    start = datetime.now(site.zone).replace(hour=5, minute=0, second=0, microsecond=0)
    engine = prepare_engine(site)
    with ExitStack() as stack:
        plant = stack.enter_context(closing(Plant(site, start, seed)))
        untouched = stack.enter_context(closing(Plant(site, start, seed)))
        listener = stack.enter_context(listen(free_port(site.settings.http.port)))
        broker = stack.enter_context(embedded_broker(free_port(site.settings.mqtt.embedded_port)))
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="twin-demo-")))
        engine.site = site = replace(site, data_dir=folder)
        view = stack.enter_context(DemoView(site, f"{broker}  {state_url(listener)}"))
        clock = FastClock(start, speed)
        town = Town(plant, broker, clock)
        results: asyncio.Queue[CycleResult] = asyncio.Queue()
        service = Service(engine, broker, clock, results.put_nowait)
        run_until_stopped(
            _show(site, view, results, town, untouched, cycles),
            follow_advice(site, broker, start + _CYCLES_WATCHED * site.period),
            town.run(),
            service.run(),
            serve(build_app(service), listener),
        )


async def _show(
    site: Site,
    view: DemoView,
    results: asyncio.Queue[CycleResult],
    town: Town,
    untouched: Plant,
    cycles: int | None,
) -> None:
    shown = 0
    while shown != cycles:
        result = await results.get()
        truth = town.recent.get(result.time)
        if truth and result.estimate.fits:
            view.show(Scene(site, result, truth, untouched.advance_to(result.time)))
            shown += 1
