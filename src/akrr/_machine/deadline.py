"""Giving up work when its time has run out. Like Ctrl-C, a deadline acts between the blocks of any long job."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")


class _OutOfTime(BaseException):
    """The signal that unwinds work whose deadline has passed.

    It is not an `Exception`, so that no handler on the way takes it for a failure to mend.
    """


class _Clock:
    """A clock in seconds, which stands still for as long as any thread has stopped it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._stops = 0
        self._stopped_at = 0.0
        self._lost = 0.0

    def now(self) -> float:
        return (self._stopped_at if self._stops else time.perf_counter()) - self._lost

    @contextmanager
    def stopped(self) -> Iterator[None]:
        with self._lock:
            if not self._stops:
                self._stopped_at = time.perf_counter()
            self._stops += 1
        try:
            yield
        finally:
            with self._lock:
                if self._stops == 1:
                    self._lost += time.perf_counter() - self._stopped_at
                self._stops -= 1


clock = _Clock()
"""The clock for all deadlines. It stops while a loop is compiled, or a first fit would spend all its time on that."""

_end: ContextVar[float] = ContextVar("end", default=math.inf)


def current() -> float:
    """The time on the `clock` by which this thread's work must end."""
    return _end.get()


@contextmanager
def at(end: float) -> Iterator[None]:
    """Set this thread's deadline, and give up at once if it has passed."""
    token = _end.set(end)
    try:
        check()
        yield
    finally:
        _end.reset(token)


def check() -> None:
    """Give up, if the deadline has passed."""
    if (end := _end.get()) < math.inf and clock.now() > end:
        raise _OutOfTime


def result_by(end: float, work: Callable[[], T]) -> T | None:
    """Run ``work`` with a deadline at the time ``end``. Return its result, or None if it ran out of time."""
    with suppress(_OutOfTime), at(end):
        return work()
    return None
