"""Running blocks of work on as many threads as BLAS was given, and the process has processors for."""

from __future__ import annotations

import functools
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import joblib

from akrr._machine.blas_limit import serial_blas

__all__ = ["alone", "count", "each", "serial_blas", "spans"]

T = TypeVar("T")
R = TypeVar("R")


_this_thread = threading.local()


def count() -> int:
    """The threads that the caller may use."""
    if getattr(_this_thread, "alone", False):
        return 1
    limits = serial_blas.unlimited() or _limits_in_environment()
    if limits and min(limits) <= 1:
        return 1
    return min([*limits, _processors(int(time.monotonic()))])


def _limits_in_environment() -> list[int]:
    """What stands in for the setting of a BLAS that cannot be asked, such as Accelerate."""
    names = "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
    settings = [os.environ.get(name, "").partition(",")[0].strip() for name in names]  # OpenMP's may be a list
    return [int(setting) for setting in settings if setting.isdecimal() and int(setting) > 0]


@functools.lru_cache(maxsize=1)
def _processors(second: int) -> int:
    """The processors that affinity and a container's quota allow. Asking is slow, so it is done once a ``second``."""
    return joblib.cpu_count()


@contextmanager
def alone() -> Iterator[None]:
    """Start no threads, in BLAS or here: the caller is itself one of many."""
    before, _this_thread.alone = getattr(_this_thread, "alone", False), True
    try:
        with serial_blas:
            yield
    finally:
        _this_thread.alone = before


def _join_pool() -> None:
    _this_thread.alone = True
    serial_blas.own.hold()  # for the thread's life


def each(function: Callable[[T], R], items: Sequence[T], receive: Callable[[R], object] | None = None) -> None:
    """Call ``function`` on every item in parallel, and hand the results to ``receive`` in order.

    Only a few items are under way at once, which bounds memory and lets Ctrl-C act between them. The pool
    lives for one call, so a fork never inherits it.
    """
    receive = receive or (lambda _: None)
    workers = min(count(), len(items)) if len(items) > 1 else 1
    if workers == 1:
        for item in items:
            receive(function(item))
        return
    pending: deque[Future[R]] = deque()
    pool = ThreadPoolExecutor(workers, initializer=_join_pool)
    with serial_blas:
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 4 * workers:
                    receive(pending.popleft().result())
            while pending:
                receive(pending.popleft().result())
        finally:
            pool.shutdown(cancel_futures=True)


def spans(total: int, longest: int) -> list[slice]:
    """``range(total)`` cut into the fewest slices of at most ``longest``, all about as long."""
    parts = -(-total // longest)
    return [slice(total * k // parts, total * (k + 1) // parts) for k in range(parts)]
