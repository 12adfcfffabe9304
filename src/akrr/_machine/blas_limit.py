"""Holding BLAS at one thread while our own threads run, and giving its setting back."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from akrr._machine import blas_libraries


class _Limit:
    """A limit of one thread on BLAS libraries, which several callers may hold at once.

    The first to hold it sets the limit, and the last to release it restores what was there.
    """

    per_thread = False
    """Whether it covers the libraries whose setting belongs to the calling thread, or the process-wide ones."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.holders = 0
        self._counts_before: list[int] = []
        self._undo: list[Callable[[], object]] = []

    def hold(self) -> None:
        with self._lock:
            if self.holders == 0:
                self._counts_before = self._counts()
                self._undo = [library.make_serial() for library in self._libraries()]
            self.holders += 1

    def release(self) -> None:
        with self._lock:
            self.holders -= 1
            if self.holders == 0:
                self._restore()

    def unlimited(self) -> list[int]:
        with self._lock:
            return self._counts_before if self.holders else self._counts()

    def reset(self) -> None:
        """Forget the holders, whose threads a fork leaves behind."""
        if self.holders:
            self._restore()
        self._lock = threading.Lock()
        self.holders = 0

    def _libraries(self) -> list[blas_libraries.Library]:
        return [library for library in blas_libraries.libraries() if library.per_thread == self.per_thread]

    def _counts(self) -> list[int]:
        return [count for library in self._libraries() if (count := library.threads()) is not None]

    def _restore(self) -> None:
        for undo in reversed(self._undo):  # two libraries may share one setting, that of OpenMP
            undo()


class _PerThreadLimit(_Limit, threading.local):
    """The limit for libraries in which each thread has a setting of its own."""

    per_thread = True


class _SerialBlas:
    """A context in which the BLAS of NumPy and of SciPy use one thread."""

    def __init__(self) -> None:
        self.shared = _Limit()
        self.thread_local = _PerThreadLimit()

    def __enter__(self) -> None:
        self.shared.hold()
        self.thread_local.hold()

    def __exit__(self, *_: object) -> None:
        self.thread_local.release()
        self.shared.release()

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Release the calling thread's hold on the limit until the context ends. Another thread may still hold it."""
        depth = self.thread_local.holders
        for _ in range(depth):
            self.__exit__()
        try:
            yield
        finally:
            for _ in range(depth):
                self.__enter__()

    def unlimited(self) -> list[int]:
        """The threads of each library that reports them, as they are when nobody holds the limit."""
        return self.shared.unlimited() + self.thread_local.unlimited()


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.shared.reset)
