"""Running blocks of work on as many threads as BLAS was given."""

from __future__ import annotations

import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (NumPy and SciPy each load a BLAS, and the controller must see both)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")


@functools.cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


class _BlasLimit:
    """Holds BLAS at one thread. Its setting is process-wide, so the first in sets it and the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._saved: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._saved = [library.num_threads for library in _libraries()]
                self._set([1] * len(self._saved))
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._set(self._saved)

    def _set(self, counts: list[int]) -> None:
        for library, threads in zip(_libraries(), counts, strict=True):
            library.set_num_threads(threads)

    def unlimited(self) -> list[int]:
        """Each library's threads, as they are when nobody holds the limit."""
        with self._lock:
            return self._saved if self._holders else [library.num_threads for library in _libraries()]

    def reset(self) -> None:
        """Forget the holders, whose threads a fork leaves behind."""
        if self._holders:
            self._set(self._saved)
        self._lock, self._holders = threading.Lock(), 0


serial_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.reset)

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
    pool = ThreadPoolExecutor(workers, initializer=lambda: setattr(_this_thread, "alone", True))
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
