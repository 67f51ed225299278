"""The journal as the event loop uses it: on a thread of its own."""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from twin.history.journal import Journal
from twin.service.reports import Health

_log = logging.getLogger(__name__)
_RETRY_SECONDS = 2.0

Result = TypeVar("Result")


class Store:
    def __init__(self, journal: Journal, health: Health) -> None:
        self._journal, self._health = journal, health
        self._thread = ThreadPoolExecutor(1, "journal")

    async def run(self, work: Callable[[Journal], Result]) -> Result:
        """Raises `sqlite3.Error`."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, work, self._journal)

    async def insist(self, work: Callable[[Journal], Result]) -> Result:
        """Tries until it succeeds, as it may once a full disk has been cleared."""
        has_failed = False
        while True:
            try:
                result = await self.run(work)
            except sqlite3.Error as error:
                if self._health.journal_error != str(error):
                    _log.error("The journal cannot be written, and readings wait: %s", error)
                self._health.journal_error, has_failed = str(error), True
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                if has_failed:
                    self._health.journal_error = None
                return result

    def close(self) -> None:
        self._thread.shutdown()
        self._journal.close()
