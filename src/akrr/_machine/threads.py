"""Running blocks of work on as many threads as BLAS was given."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from akrr._machine.blas_limit import serial_blas

__all__ = ["alone", "count", "each", "serial_blas", "spans"]

T = TypeVar("T")
R = TypeVar("R")


_this_thread = threading.local()


def count() -> int:
    """The threads that the caller may use."""
    if getattr(_this_thread, "alone", False):
        return 1
    if counts := serial_blas.unlimited():
        return max(1, min(counts))
    setting = os.environ.get("OMP_NUM_THREADS", "")  # a BLAS that cannot be asked, such as Accelerate
    return max(1, int(setting)) if setting.isdigit() else os.cpu_count() or 1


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
