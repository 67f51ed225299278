"""Runs one site: the broker link, cycles, alarms, commands and upkeep, side by side."""

import asyncio
import logging
from collections.abc import Callable
from datetime import datetime

from twin.cycle import CycleResult, Engine
from twin.errors import TwinError
from twin.history.influxdb.client import Influx
from twin.history.influxdb.outgoing import Outgoing
from twin.history.journal import Journal
from twin.history.resuming import resume
from twin.history.retention import Retention
from twin.history.schema import FILE_NAME
from twin.service.alarms.annunciator import Annunciator
from twin.service.commands.dispatcher import Dispatcher
from twin.service.cycle_loop import Cycler
from twin.service.ingest.intake import Intake
from twin.service.ingest.mqtt_link import BrokerLink
from twin.service.ingest.source_link import SourceLink
from twin.service.queries.look_ahead import LookAhead
from twin.service.reports.cycle_output import CycleOutput
from twin.service.runtime.clock import Clock
from twin.service.runtime.health import Health, News
from twin.service.runtime.journal_thread import JournalThread
from twin.service.shift.feedback import FeedbackDesk
from twin.service.storage.forwarding import Forwarder
from twin.service.storage.history_reader import HistoryReader
from twin.service.storage.housekeeping import Housekeeper
from twin.service.storage.recording import CycleRecorder
from twin.service.storage.work_register import WorkRegister
from twin.service.transports.routing import RoutedTransport
from twin.site.sensors.kinds import Reading
from twin.telemetry.mqtt import BrokerAddress
from twin.telemetry.sources.opening import open_sources

_log = logging.getLogger(__name__)


class Service:
    """Its caller must hold the store's lock."""

    def __init__(
        self,
        engine: Engine,
        broker: BrokerAddress,
        clock: Clock,
        on_result: Callable[[CycleResult], None] | None = None,
    ) -> None:
        self.site = site = engine.site
        self.clock, self._on_result = clock, on_result
        self.health, self.news = health, news = Health(), News()
        self.influx = Influx(site) if site.settings.influxdb.url else None
        outgoing = Outgoing(self.influx.destination, site.name) if self.influx else None
        retention = Retention(site.settings.history, site.sensors, outgoing)
        sources = open_sources(site, clock.now)
        journal = Journal(site.data_dir / FILE_NAME, site.name)
        state = (resumed := resume(site, journal, clock.now())).state
        retention.limit_size(journal)

        self.store = store = JournalThread(journal, health)
        self._recorder = CycleRecorder(engine.layout, store, resumed)
        self.intake = Intake(site, store, health, sources)
        self._link = link = BrokerLink(site, broker, self.intake, clock, health)
        self.cycler = Cycler(engine, state, clock, health, self._cycles_readings, self._tell)
        transport = RoutedTransport(site, link, self.intake.decoder, sources, clock)
        self.commands = Dispatcher(
            site, journal, store, link, self.cycler, self._readings, clock, news, transport
        )
        self.alarms = Annunciator(site, journal, store, link, self.commands, clock, health, news)
        self.work = WorkRegister(journal, store, self.cycler.change_state, clock, news)
        self.feedback = FeedbackDesk(engine.layout, self.cycler, store, clock, news)
        self.archive = HistoryReader(site, self.influx, self.cycler.is_done)
        self.foresight = LookAhead(site, self.cycler.is_done)
        self._jobs = [link.run, self.cycler.run, self.commands.run, self.alarms.run]
        self._jobs += [SourceLink(each, self.intake, clock, health).run for each in sources]
        self._jobs.append(Housekeeper(retention, store, clock, health).run)
        if self.influx and outgoing:
            self._jobs.append(Forwarder(self.influx, outgoing, store, health).run)

    @property
    def last(self) -> CycleOutput | None:
        return self.cycler.last

    async def run(self) -> None:
        """Until it is cancelled."""
        try:
            async with asyncio.TaskGroup() as tasks:
                for job in self._jobs:
                    tasks.create_task(job(), name=job.__qualname__)
                try:
                    await asyncio.Future()
                finally:  # the jobs are cancelled after this, so the fallback can still be sent
                    await self.commands.shut_down()
        except* TwinError as errors:
            raise errors.exceptions[0] from None
        finally:
            self.store.close()
            self._recorder.save(self.cycler.state)

    async def _readings(self, time: datetime) -> list[Reading]:
        stored = await self.store.run(
            lambda journal: journal.latest_readings(self.site.sensors, time)
        )
        return [*self.intake.held_at(time), *stored]

    async def _cycles_readings(self, time: datetime) -> list[Reading]:
        """Held values go into the journal too, so that it has all that each cycle saw."""
        held = self.intake.held_at(time)
        await self.store.attempt("held values", lambda journal: journal.add_held(held))
        return [*held, *await self._recorder.feed.readings_at(time)]

    async def _tell(self, outcome: CycleOutput) -> None:
        self._link.publish("advice", outcome.overview.advice.model_dump_json(), retain=True)
        self._link.publish("state", outcome.state_json)
        self.news.announce()
        if outcome.overview.stale:
            return
        for event in outcome.result.events:
            _log.warning("%s at %r: %s", event.kind, event.element, event.message)
        self.alarms.see(outcome.result, outcome.state.late.uploads.has_loggers)
        await self._recorder.record(outcome)
        if self._on_result:
            self._on_result(outcome.result)
