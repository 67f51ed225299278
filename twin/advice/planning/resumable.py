"""Work that is too long for a cycle, and so is done in the background, a part after each cycle.

It is counted in solves and never timed, so a replay has its result in the same cycle. A cycle
waits only if the last part has not ended by then.
"""

import weakref
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from threading import Condition, Thread
from typing import Generic, TypeVar

from twin.threads import one_blas_thread

_T = TypeVar("_T")

CountWork = Callable[[int], None]  # is told of so many solves, and may wait before it returns


class _AbandonedError(Exception):
    pass


class _WorkCounter:
    """What the two threads share. It has no reference to its `ResumableWork`."""

    def __init__(self) -> None:
        self.done, self.allowed, self.is_abandoned = 0, 0, False
        self.changed, self.running = Condition(), ExitStack()

    def count(self, solves: int) -> None:
        with self.changed:
            self.done += solves
            if self.done > self.allowed:
                self.running.close()
                self.changed.notify_all()
                self.changed.wait_for(lambda: self.done <= self.allowed or self.is_abandoned)
                self.running.enter_context(one_blas_thread())
        if self.is_abandoned:
            raise _AbandonedError

    def allow(self, solves: int) -> None:
        with self.changed:
            self.allowed = max(self.allowed, solves)
            self.changed.notify_all()

    def abandon(self) -> None:
        self.is_abandoned = True
        self.allow(0)


class ResumableWork(Generic[_T]):
    """`work` must call its argument between solves. Work that nobody refers to any more ends."""

    def __init__(self, work: Callable[[CountWork], _T]) -> None:
        self._counter = counter = _WorkCounter()
        self._result: Future[_T] = Future()
        Thread(target=_run, args=(work, counter, self._result), name="review", daemon=True).start()
        weakref.finalize(self, counter.abandon).atexit = False

    def allow(self, solves: int) -> None:
        """Let it go on in the background, up to so many solves in all."""
        self._counter.allow(solves)

    def has_failed_within(self, solves: int) -> bool:
        return self._has_ended_within(solves) and self._result.exception() is not None

    def result_within(self, solves: int) -> _T | None:
        """Return the result if it takes no more than so many solves in all, or raise its error."""
        return self._result.result() if self._has_ended_within(solves) else None

    def _has_ended_within(self, solves: int) -> bool:
        counter = self._counter
        counter.allow(solves)
        with counter.changed:
            counter.changed.wait_for(lambda: counter.done > solves or self._result.done())
            return counter.done <= solves


def _run(work: Callable[[CountWork], _T], counter: _WorkCounter, result: Future[_T]) -> None:
    try:
        with counter.running:
            counter.count(1)  # so it waits until it is first allowed to run
            result.set_result(work(counter.count))
    except _AbandonedError:
        pass
    except Exception as error:  # noqa: BLE001 - whoever asks for the result gets it
        result.set_exception(error)
    finally:
        counter.allow(0)  # wakes whoever waits
