"""Runs one site: the broker link, the cycles and the forwarder, side by side."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from threading import Lock
from time import monotonic

from twin.cycle import CycleResult, CycleState, Engine, run_cycle
from twin.errors import SolveError
from twin.history.influx import Influx
from twin.history.journal import Journal, Point
from twin.history.learned import FILE_NAME, load_state, save_memory
from twin.service.clock import Clock
from twin.service.forwarding import forward
from twin.service.link import BrokerLink
from twin.service.reports import Health, state_report
from twin.service.series import history_points
from twin.service.store import Store
from twin.site.model import Site
from twin.site.sensors import Reading
from twin.telemetry.mqtt import BrokerAddress
from twin.text.times import last_multiple

_log = logging.getLogger(__name__)
_LONGEST_GRACE = timedelta(seconds=2)
_SAVE_EVERY = 600.0  # s


def prepare_engine(site: Site) -> Engine:
    """Compiles or loads every kernel now, so that the first cycle is as quick as the rest."""
    engine = Engine(site, advises=False)
    with suppress(SolveError):  # readings may yet give the model a state
        run_cycle(engine, CycleState(), [], Clock().now())
    engine.advises = True
    return engine


class Service:
    def __init__(
        self,
        engine: Engine,
        broker: BrokerAddress,
        clock: Clock,
        on_result: Callable[[CycleResult], None] | None = None,
    ) -> None:
        self.site = site = engine.site
        self.health = Health()
        self.state_json: str | None = None  # the last cycle's `StateReport`
        self._engine, self._clock, self._on_result = engine, clock, on_result
        self._state = load_state(site)
        self._saved_at, self._saving = monotonic(), Lock()
        self._store = Store(Journal(site.data_dir / "journal.sqlite", site.name), self.health)
        self._link = BrokerLink(site, broker, self._store, clock, self.health)

    async def run(self) -> None:
        """Until it is cancelled."""
        influxdb = self.site.settings.influxdb
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._link.run(), name="broker link")
                tasks.create_task(self._keep_cycling(), name="cycles")
                if influxdb.url:
                    influx = Influx(influxdb.url, influxdb.database, self.site.name)
                    tasks.create_task(forward(influx, self._store, self.health), name="forwarder")
        finally:
            self._store.close()
            self._save_memory()

    def _save_memory(self) -> None:
        with self._saving:  # a last cycle may still be running when the service stops
            self._saved_at, memory = monotonic(), self._state.memory
            try:
                if memory:
                    save_memory(self.site.data_dir / FILE_NAME, self._engine.layout, memory)
            except OSError as error:
                _log.error("What has been learned cannot be saved: %s", error)

    async def _keep_cycling(self) -> None:
        """Each cycle waits a moment for the readings stamped at its instant, and skips the past."""
        period = self.site.period
        grace = min(period / 4, _LONGEST_GRACE * self._clock.speed)
        while True:
            time = last_multiple(self._clock.now() - grace, period)
            try:
                await self._cycle(time)
            except (SolveError, sqlite3.Error) as error:
                self._record_failure(time, error, is_expected=True)
            except Exception as error:  # noqa: BLE001 - the next cycle may well succeed
                self._record_failure(time, error, is_expected=False)
            latest = last_multiple(self._clock.now() - grace, period)
            await self._clock.sleep_until(min(time, latest) + period + grace)

    async def _cycle(self, time: datetime) -> None:
        tags = self.site.sensors
        readings = await self._store.run(lambda journal: journal.latest_readings(tags, time))
        result, state_json, advice_json, points = await asyncio.to_thread(
            self._compute, readings, time
        )
        self.state_json = state_json
        self._link.publish("advice", advice_json, retain=True)
        self._link.publish("state", state_json)
        health = self.health
        health.cycles, health.last_cycle, health.cycle_error = health.cycles + 1, time, None
        for event in result.events:
            _log.warning("%s at %r: %s", event.kind, event.element, event.message)
        if self._on_result:
            self._on_result(result)
        await self._store.run(lambda journal: journal.add_results(points))

    def _compute(
        self, readings: list[Reading], time: datetime
    ) -> tuple[CycleResult, str, str, list[Point]]:
        self._state, result = run_cycle(self._engine, self._state, readings, time)
        if result.events or monotonic() - self._saved_at > _SAVE_EVERY:
            self._save_memory()
        report = state_report(self.site, result)
        return (
            result,
            report.model_dump_json(),
            report.advice.model_dump_json(),
            history_points(report),
        )

    def _record_failure(self, time: datetime, error: Exception, is_expected: bool) -> None:
        if str(error) != self.health.cycle_error:
            _log.error(
                "The cycle at %s failed: %s", time, error, exc_info=None if is_expected else error
            )
        self.health.cycle_error = str(error)
        self.health.failed_cycles += 1
