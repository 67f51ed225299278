"""Keeps the alarms up to date, tells of them, and has them outlive a restart."""

import asyncio
import logging
import sqlite3
from collections import deque
from contextlib import suppress
from datetime import datetime, timedelta

from pydantic import BaseModel

from twin.cycle import CycleResult
from twin.history import audit
from twin.history.audit import Deed
from twin.history.journal import Journal
from twin.history.schema import Point
from twin.service.alarms import of_network, states
from twin.service.alarms.book import Book
from twin.service.alarms.notifying.notifier import Notifier
from twin.service.alarms.of_service import service_conditions
from twin.service.alarms.states import Action, Alarm, AlarmNote, Condition, NotNowError
from twin.service.commands.dispatcher import Dispatcher
from twin.service.ingest.mqtt_link import BrokerLink
from twin.service.runtime.clock import Clock
from twin.service.runtime.health import Health, News
from twin.service.runtime.journal_thread import JournalThread
from twin.site.model import Site
from twin.site.sensors.kinds import FLOW_KINDS, HEAD_KINDS

_log = logging.getLogger(__name__)
_KEPT_AS = "alarms"
_LOOK_EVERY = 0.25  # s
_MOST_UNWRITTEN, _MOST_NOTES = 10_000, 20
_TICK = timedelta(microseconds=1)


class AlarmsReport(BaseModel):
    time: datetime
    alarms: list[Alarm]


class Annunciator:
    """It works from memory, since the alarm that matters most may be that the disk is full."""

    def __init__(
        self,
        site: Site,
        journal: Journal,
        store: JournalThread,
        link: BrokerLink,
        commands: Dispatcher,
        clock: Clock,
        health: Health,
        news: News,
    ) -> None:
        self._site, self._store, self._link, self._commands = site, store, link, commands
        self._clock, self._health, self._news = clock, health, news
        seconds = site.settings.alarms.delay_seconds
        self._delay = 2 * site.period if seconds is None else timedelta(seconds=seconds)
        kept = journal.kept(_KEPT_AS)
        self._book = Book(
            AlarmsReport.model_validate_json(kept).alarms if kept else (), self._delay
        )
        self._network: list[Condition] | None = None  # None while there is no telling
        self._is_blind: bool | None = None
        self._told: list[Alarm] | None = None
        self._unwritten: deque[Point | Deed] = deque(maxlen=_MOST_UNWRITTEN)
        self._is_saved, self._saving = True, asyncio.Lock()
        self._recorded = clock.now()
        self.notifier = Notifier(site, journal, store, clock, self._book.in_order)

    @property
    def report(self) -> AlarmsReport:
        return AlarmsReport(time=self._clock.now(), alarms=self._book.in_order())

    def see(self, result: CycleResult, has_loggers: bool) -> None:
        # Any tag is awaited until it has reported on time. That excuses its silence only once the
        # site has shown that it has loggers, or a dead gateway would go unnoticed after a start.
        excused = result.awaited if has_loggers else frozenset()
        kinds = {sensor.kind for tag, sensor in self._site.sensors.items() if tag not in excused}
        self._is_blind = not result.estimate.fits and not kinds.isdisjoint(HEAD_KINDS + FLOW_KINDS)
        self._network = None
        if not self._is_blind:
            arguments = self._site, result, self._delay, self._book.is_active
            self._network = of_network.network_conditions(*arguments)
        self._update()

    async def act(
        self, name: str, action: Action, who: str, reason: str | None, span: timedelta | None
    ) -> Alarm:
        now = self._clock.now()
        alarm = states.after_action(self._alarm(name), action, who, reason, now, span)
        detail = [
            f"For {span / timedelta(minutes=1):g} min." if span else "",
            reason,
            alarm.message,
        ]
        deed = Deed(
            time=now, who=who, action=action, subject=name, detail=" ".join(filter(None, detail))
        )
        self._unwritten.append(deed)
        self._tell(self._book.put(alarm))
        await self.save()
        return alarm

    async def add_note(self, name: str, who: str, text: str) -> Alarm:
        alarm, now = self._alarm(name), self._clock.now()
        notes = [*alarm.notes, AlarmNote(time=now, by=who, text=text)][-_MOST_NOTES:]
        self._unwritten.append(
            Deed(time=now, who=who, action="alarm_note", subject=name, detail=text)
        )
        self._tell(self._book.put(alarm := alarm.changed(notes=notes)))
        await self.save()
        return alarm

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self.notifier.run())
            await self._watch()

    def _alarm(self, name: str) -> Alarm:
        if name not in self._book.alarms:
            raise NotNowError("There is no such alarm now.")
        return self._book.alarms[name]

    async def _watch(self) -> None:
        try:
            while True:
                self._update()
                await self.save()
                await asyncio.sleep(_LOOK_EVERY)
        finally:
            with suppress(sqlite3.Error):
                await self.save()

    def _update(self) -> None:
        if self._health.cycle_error:
            self._network = self._is_blind = None
        conditions = [
            *service_conditions(self._health, bool(self._is_blind), self._delay),
            *self._commands.conditions(),
            *self.notifier.conditions(),
            *(self._network or ()),
        ]
        unknown = of_network.KINDS if self._network is None else ()
        unknown += ("no_data",) if self._is_blind is None else ()
        self._tell(self._book.update(conditions, self._clock.now(), unknown))

    def _tell(self, changed: list[Alarm]) -> None:
        report = self.report
        for alarm in changed:
            _log.warning("Alarm %r (%s): %s", alarm.id, alarm.state, alarm.message)
            tags = {"kind": alarm.kind, "element": alarm.element}
            fields = alarm.model_dump(include={"id", "state", "priority", "message", "is_active"})
            # A series keeps one point for an instant, and a clock may stand still between changes.
            is_too_soon = report.time <= self._recorded < report.time + _TICK * 1000
            self._recorded = self._recorded + _TICK if is_too_soon else report.time
            self._unwritten.append(Point("alarm", tags, self._recorded, fields))
        if changed or report.alarms != self._told:
            self._told, self._is_saved = report.alarms, False
            self._link.publish("alarms", report.model_dump_json(), retain=True)
            self._news.announce()

    async def save(self) -> None:
        """Write every change so far. On a full disk they wait for the next try."""
        async with self._saving:
            if self._is_saved and not self._unwritten:
                return
            entries, text, self._is_saved = (
                list(self._unwritten),
                self.report.model_dump_json(),
                True,
            )
            self._unwritten.clear()

            def write(journal: Journal) -> None:
                journal.keep(_KEPT_AS, text)
                journal.add_results(each for each in entries if isinstance(each, Point))
                audit.record(journal, *(each for each in entries if isinstance(each, Deed)))

            if not await self._store.attempt("alarms", write):
                self._unwritten.extendleft(reversed(entries))
                self._is_saved = False
