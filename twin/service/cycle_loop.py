"""Runs the cycles on time, and goes on whatever becomes of one."""

import asyncio
import logging
import sqlite3
import threading
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from time import monotonic

from twin.cycle import CycleState, Engine, run_cycle
from twin.errors import SolveError, TwinError
from twin.service.reports.cycle_output import CycleOutput
from twin.service.runtime.clock import Clock
from twin.service.runtime.health import Health
from twin.site.model import Site
from twin.site.sensors.kinds import Reading
from twin.text.times import last_multiple
from twin.threads import on_own_thread

_log = logging.getLogger(__name__)
_LONGEST_GRACE = timedelta(seconds=2)
_MOST_ABANDONED = 2

StateChange = Callable[[CycleState], CycleState]


class StuckError(TwinError):
    """Only a new process can free the threads."""


def prepare_engine(site: Site) -> Engine:
    """Loads the kernels and lays out the reports now, to spare the first cycle that work."""
    engine = Engine(site, advises=False)
    with suppress(SolveError):  # readings may yet give the model a state
        CycleOutput.of(engine, *run_cycle(engine, CycleState(), [], Clock().now()), None)
    engine.advises = True
    return engine


class Cycler:
    def __init__(
        self,
        engine: Engine,
        state: CycleState,
        clock: Clock,
        health: Health,
        readings_at: Callable[[datetime], Awaitable[list[Reading]]],
        on_outcome: Callable[[CycleOutput], Awaitable[None]],
    ) -> None:
        """`on_outcome` gets each new one, and the last one again when it goes stale."""
        self.state = state
        self.last: CycleOutput | None = None
        self._engine: Engine | None = engine
        self._site, self._clock, self._health = engine.site, clock, health
        self._readings_at, self._on_outcome = readings_at, on_outcome
        self._abandoned: list[asyncio.Future[CycleOutput]] = []
        self._changes: list[StateChange] = []
        self.is_done = asyncio.Event()  # or overdue. Visitors' questions wait for it
        self.is_done.set()
        self._is_idle = threading.Event()  # the same, for other threads
        self._is_idle.set()
        self.overlong_after = max(self._site.settings.cycle_seconds, 5.0)
        self.abandon_after = max(3 * self.overlong_after, 120.0)

    def change_state(self, change: StateChange) -> None:
        """Queue a quick, pure change of the state, to be applied once before the next cycle.

        Changes are applied in order, and also when the service stops. A cycle that is running
        now does not see the change, and cannot undo it. Call this on the event loop.
        """
        self._changes.append(change)

    def give_way(self) -> None:
        """Block while a cycle is running and on time. Long work on other threads calls it often."""
        self._is_idle.wait(self.overlong_after)

    async def run(self) -> None:
        """Run cycles until cancelled."""
        try:
            await self._run_on_time()
        finally:
            self._apply_changes()

    def _apply_changes(self) -> None:
        changes, self._changes = self._changes, []
        for change in changes:
            try:
                self.state = change(self.state)
            except Exception:  # noqa: BLE001 - one faulty change must not stop the cycles
                _log.exception("A change of the twin's state failed, and was left out")

    async def _run_on_time(self) -> None:
        """Each cycle waits a moment for the readings stamped at its instant, and skips the past."""
        period = self._site.period
        grace = min(period / 4, _LONGEST_GRACE * self._clock.speed)
        while True:
            time = last_multiple(self._clock.now() - grace, period)
            try:
                await self._cycle(time)
            except StuckError:
                raise
            except Exception as error:  # noqa: BLE001 - the next cycle may well succeed
                is_foreseen = isinstance(error, TwinError | sqlite3.Error)
                self._health.failed_cycles += 1
                cause = str(error) if is_foreseen else f"a fault in the twin itself: {error!r}"
                await self._fail(time, cause, None if is_foreseen else error)
            latest = last_multiple(self._clock.now() - grace, period)
            await self._clock.sleep_until(min(time, latest) + period + grace)

    async def _cycle(self, time: datetime) -> None:
        health, readings, began = self._health, await self._readings_at(time), monotonic()
        self._apply_changes()
        work = on_own_thread(partial(self._compute, self.state, readings, time))
        self.is_done.clear()
        self._is_idle.clear()
        is_on_time = (await asyncio.wait([work], timeout=self.overlong_after))[0]
        self.is_done.set()
        self._is_idle.set()
        if not is_on_time:
            health.overlong_cycles += 1
            await self._fail(time, f"it has taken over {self.overlong_after:g} s")
            rest = self.abandon_after - self.overlong_after
            if not (await asyncio.wait([work], timeout=rest))[0]:
                self._abandon(work)
        self.last = outcome = work.result()
        self.state = outcome.state
        health.cycles, health.last_cycle, health.cycle_error = health.cycles + 1, time, None
        health.cycle_seconds = round(monotonic() - began, 4)
        await self._on_outcome(outcome)

    def _compute(self, state: CycleState, readings: list[Reading], time: datetime) -> CycleOutput:
        engine = self._engine = self._engine or Engine(self._site)
        return CycleOutput.of(engine, *run_cycle(engine, state, readings, time), self.last)

    def _abandon(self, work: asyncio.Future[CycleOutput]) -> None:
        """A thread cannot be stopped, so it keeps its engine and the next cycle gets a new one."""
        self._abandoned = [each for each in (*self._abandoned, work) if not each.done()]
        work.add_done_callback(lambda late: late.cancelled() or late.exception())  # or it is logged
        self._engine = None
        if len(self._abandoned) > _MOST_ABANDONED:
            raise StuckError(
                f"{len(self._abandoned)} cycles have never ended; start the twin again"
            )
        raise TwinError(f"it was given up after {self.abandon_after:g} s")

    async def _fail(self, time: datetime, cause: str, fault: Exception | None = None) -> None:
        if cause != self._health.cycle_error:
            _log.error("The cycle at %s has no result: %s", time, cause, exc_info=fault)
        self._health.cycle_error = cause
        if self.last and not self.last.overview.stale:
            self.last = await asyncio.to_thread(self.last.gone_stale)
            await self._on_outcome(self.last)
