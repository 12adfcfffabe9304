"""Running blocks of work on as many threads as BLAS was given, and the process has processors for."""

from __future__ import annotations

import functools
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import joblib

from akrr._machine import deadline
from akrr._machine.blas_limit import serial_blas

__all__ = ["alone", "count", "each", "for_a_fit", "for_one_call", "results", "serial_blas", "spans"]

T = TypeVar("T")
R = TypeVar("R")


_LONG_CALL = 4e9  # operations: about a tenth of a second, for which BLAS's threads then spin
_this_thread = threading.local()


def count() -> int:
    """Return the number of threads that the caller may use."""
    if getattr(_this_thread, "alone", False):
        return 1
    limits = serial_blas.unlimited() or _limits_in_environment()
    if limits and min(limits) <= 1:
        return 1
    return min([*limits, _processors(int(time.monotonic()))])


def _limits_in_environment() -> list[int]:
    """Return the thread limits in the environment, for a BLAS that cannot be asked, such as Accelerate."""
    names = "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
    settings = [os.environ.get(name, "").partition(",")[0].strip() for name in names]  # OpenMP's may be a list
    return [int(setting) for setting in settings if setting.isdecimal() and int(setting) > 0]


@functools.lru_cache(maxsize=1)
def _processors(second: int) -> int:
    """The processors that affinity and a container's quota allow. Asking is slow, so it is done once a ``second``."""
    return joblib.cpu_count()


@contextmanager
def alone() -> Iterator[None]:
    """Run the context on the calling thread alone, in BLAS and here, for a caller that is itself one of many."""
    before = getattr(_this_thread, "alone", False)
    _this_thread.alone = True
    try:
        with serial_blas:
            yield
    finally:
        _this_thread.alone = before


def for_one_call(operations: float) -> AbstractContextManager[None]:
    """Return a context that lets BLAS use its own threads for one long call, which ours cannot share.

    For a short call it does nothing. BLAS's threads spin for a while afterwards, and slow ours, so everywhere else in a
    fit they are left asleep.
    """
    return serial_blas.lifted() if operations > _LONG_CALL and count() > 1 else nullcontext()


def _join_pool() -> None:
    _this_thread.alone = True
    serial_blas.thread_local.hold()  # for the thread's life


@contextmanager
def for_a_fit() -> Iterator[None]:
    """Hold BLAS at one thread, and keep our own threads alive between the calls of `each`.

    Our threads end with the context, so a later fork does not inherit their pools.
    """
    if getattr(_this_thread, "pools", None) is not None:
        yield
        return
    _this_thread.pools = pools = dict[int, ThreadPoolExecutor]()
    try:
        with serial_blas:
            yield
    finally:
        _this_thread.pools = None
        for pool in pools.values():
            pool.shutdown()


def each(function: Callable[[T], R], items: Sequence[T], receive: Callable[[R], object] | None = None) -> None:
    """Call ``function`` on every item in parallel, and hand the results to ``receive`` in order.

    Only a few items are under way at once, which bounds memory and lets Ctrl-C or a deadline act between them.
    """
    receive = receive or (lambda _: None)
    workers = count() if len(items) > 1 else 1
    if workers == 1:
        for item in items:
            deadline.check()
            receive(function(item))
        return
    end = deadline.current()

    def in_time(item: T) -> R:
        with deadline.at(end):
            return function(item)

    pending: deque[Future[R]] = deque()
    with for_a_fit(), serial_blas:  # even where the limit has been lifted
        if workers not in (pools := _this_thread.pools):
            pools[workers] = ThreadPoolExecutor(workers, initializer=_join_pool)
        try:
            for item in items:
                pending.append(pools[workers].submit(in_time, item))
                if len(pending) > 4 * workers:
                    receive(pending.popleft().result())
            while pending:
                receive(pending.popleft().result())
        finally:
            wait([future for future in pending if not future.cancel()])


def results(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return ``function(item)`` for each item, in order, computed in parallel."""
    found: list[R] = []
    each(function, items, found.append)
    return found


def spans(total: int, longest: int) -> list[slice]:
    """``range(total)`` cut into the fewest slices of at most ``longest``, all about as long."""
    parts = -(-total // longest)
    return [slice(total * k // parts, total * (k + 1) // parts) for k in range(parts)]
