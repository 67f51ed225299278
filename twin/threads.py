"""Blocking work beside the event loop or the cycle, and how many threads linear algebra takes."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import cached_property
from threading import Lock, Thread
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")


def on_own_thread(work: Callable[[], Result]) -> asyncio.Future[Result]:
    """Unlike an executor's, this thread can be left behind: it never holds up the exit."""
    return asyncio.wrap_future(in_background(work, is_daemon=True))


def in_background(work: Callable[[], Result], is_daemon: bool = False) -> Future[Result]:
    future: Future[Result] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work())
            except Exception as error:  # noqa: BLE001 - whoever waits gets it
                future.set_exception(error)

    Thread(target=run, name="work", daemon=is_daemon).start()
    return future


class _BlasLimit:
    """The limit holds for the whole process, so the first thread in sets it and the last resets."""

    def __init__(self) -> None:
        self._lock, self._users, self._held = Lock(), 0, ExitStack()

    @cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()  # it finds only the libraries that are loaded by now

    @contextmanager
    def one_thread(self) -> Iterator[None]:
        """Hold the linear algebra to one thread. More only spin when the machine is busy."""
        with self._lock:
            if not self._users:
                self._held.enter_context(self._controller.limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._held.close()


one_blas_thread = _BlasLimit().one_thread
