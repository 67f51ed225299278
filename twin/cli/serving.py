"""`twin run`, and the life of any long-running command: start, serve, stop on a signal."""

import asyncio
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable, Coroutine
from contextlib import ExitStack
from pathlib import Path

from twin.cli.offline import load_only_site
from twin.service.clock import Clock
from twin.service.runner import Service, prepare_engine
from twin.telemetry.broker import embedded_broker
from twin.telemetry.mqtt import BrokerAddress
from twin.web.app import build_app
from twin.web.server import listen, serve

_log = logging.getLogger(__name__)

Job = Coroutine[None, None, None]


def run_site(path: Path) -> None:
    exit_on_signal()
    site = load_only_site(path)
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s", force=True
    )
    mqtt = site.settings.mqtt
    with ExitStack() as stack:
        listener = stack.enter_context(listen(site.settings.http.port))
        if mqtt.url:
            broker = BrokerAddress.from_url(mqtt.url)
        else:
            broker = stack.enter_context(embedded_broker(mqtt.embedded_port))
        service = Service(prepare_engine(site), broker, Clock())
        _log.info(
            "Site %r: state at %s; journal in %s", site.name, state_url(listener), site.data_dir
        )
        run_until_stopped(service.run(), serve(build_app(service), listener))
    _log.info("Stopped")


def state_url(listener: socket.socket) -> str:
    return f"http://127.0.0.1:{listener.getsockname()[1]}/api/v1/state"


def _on_signal(action: Callable[[], object]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: action())


def exit_on_signal() -> None:
    """For the start, when nothing can be lost, and the compiler would swallow an exception."""
    _on_signal(lambda: os._exit(0))


def run_until_stopped(*jobs: Job) -> None:
    """Runs the jobs until one ends or a signal comes, and then cancels the rest in order."""

    async def supervise() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        _on_signal(lambda: loop.is_closed() or loop.call_soon_threadsafe(stop.set))
        tasks = [asyncio.create_task(job) for job in (*jobs, stop.wait())]
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            # Asked again, since on Python 3.11 `wait_for` can swallow a cancellation.
            while task.cancel():
                await asyncio.wait([task], timeout=5)
        for task in tasks:
            if not task.cancelled():
                task.result()

    # aiomqtt needs `add_reader`, which Windows' default loop lacks.
    factory = asyncio.SelectorEventLoop if sys.platform == "win32" else None
    with asyncio.Runner(loop_factory=factory) as runner:
        runner.run(supervise())
