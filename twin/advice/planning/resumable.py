"""Work that is too long for one cycle, and so is done a part in each.

It is counted in solves and never timed, so a replay finishes it in the same cycle. A thread keeps
its place between the parts. That thread runs only while its caller waits, so the two can share a
solver.
"""

import weakref
from collections.abc import Callable
from concurrent.futures import Future
from threading import Semaphore, Thread
from typing import Generic, TypeVar

_T = TypeVar("_T")

CountWork = Callable[[int], None]  # is told of so many solves, and may wait before it returns


class _AbandonedError(Exception):
    pass


class _WorkCounter:
    """What the two threads share. It has no reference to its `ResumableWork`."""

    def __init__(self) -> None:
        self.done, self.allowed, self.is_abandoned = 0, 0, False
        self.resumed, self.stopped = Semaphore(0), Semaphore(0)

    def count(self, solves: int) -> None:
        self.done += solves
        while self.done > self.allowed and not self.is_abandoned:
            self.stopped.release()
            self.resumed.acquire()
        if self.is_abandoned:
            raise _AbandonedError

    def abandon(self) -> None:
        self.is_abandoned = True
        self.resumed.release()


class ResumableWork(Generic[_T]):
    """`work` must call its argument between solves. Work that nobody refers to any more ends."""

    def __init__(self, work: Callable[[CountWork], _T]) -> None:
        self._counter = counter = _WorkCounter()
        self._result: Future[_T] = Future()
        Thread(target=_run, args=(work, counter, self._result), name="review", daemon=True).start()
        weakref.finalize(self, counter.abandon).atexit = False

    @property
    def has_failed(self) -> bool:
        return self._result.done() and self._result.exception() is not None

    def result_within(self, solves: int) -> _T | None:
        """Return the result if it takes no more than so many solves in all, or raise its error."""
        counter = self._counter
        if solves > counter.allowed and not self._result.done():
            counter.allowed = solves
            counter.resumed.release()
            counter.stopped.acquire()
        return self._result.result() if self._result.done() and counter.done <= solves else None


def _run(work: Callable[[CountWork], _T], counter: _WorkCounter, result: Future[_T]) -> None:
    counter.resumed.acquire()
    try:
        counter.count(0)
        result.set_result(work(counter.count))
    except _AbandonedError:
        pass
    except Exception as error:  # noqa: BLE001 - whoever asks for the result gets it
        result.set_exception(error)
    finally:
        counter.stopped.release()
