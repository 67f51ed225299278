"""Keeps each cycle's results in the journal, and what has been learned beside it."""

import asyncio
import logging
from datetime import datetime
from threading import Lock
from time import monotonic

from twin.estimation.layout import Layout
from twin.estimation.memory import Memory
from twin.history import frames
from twin.history.journal import Journal
from twin.history.learned import FILE_NAME, save_memory
from twin.service.outcome import Outcome
from twin.service.store import Store

_log = logging.getLogger(__name__)
_SAVE_EVERY = 600.0  # s


class Recorder:
    def __init__(self, layout: Layout, store: Store) -> None:
        self._layout, self._store, network = layout, store, layout.site.network
        self._spacing = frames.spacing(len(network.nodes), len(network.links))
        self._framed: datetime | None = None
        self._saved_at, self._saving = monotonic(), Lock()

    async def record(self, outcome: Outcome) -> None:
        """Results that a full disk refuses are lost. Replay can make them again."""
        time = outcome.result.time
        is_framed = self._framed is None or abs(time - self._framed) >= self._spacing
        self._framed = time if is_framed else self._framed

        def write(journal: Journal) -> None:
            journal.add_results(outcome.points)
            if is_framed:
                frames.add_frame(journal, outcome.frame)

        await self._store.attempt("results", write)
        if outcome.result.events or monotonic() - self._saved_at > _SAVE_EVERY:
            await asyncio.to_thread(self.save, outcome.state.memory)

    def save(self, memory: Memory | None) -> None:
        with self._saving:  # one may be under way when the service stops
            self._saved_at = monotonic()
            try:
                if memory:
                    save_memory(self._layout.site.data_dir / FILE_NAME, self._layout, memory)
            except OSError as error:
                _log.error("What has been learned cannot be saved: %s", error)
