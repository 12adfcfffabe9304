"""Holding BLAS at one thread while our own threads run, and giving its setting back."""

from __future__ import annotations

import functools
import itertools
import os
import threading
from typing import Any

import scipy.linalg  # noqa: F401  (NumPy and SciPy each load a BLAS, and the controller must see both)
from threadpoolctl import ThreadpoolController


@functools.cache
def _libraries(per_thread: bool) -> list[Any]:
    """The libraries whose setting belongs to the calling thread, or those whose setting is process-wide."""

    def is_per_thread(library: Any) -> bool:
        api = library.internal_api
        return api == "mkl" or (api == "openblas" and library.threading_layer == "openmp")

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if is_per_thread(library) == per_thread]


@functools.cache
def _setter(library: Any) -> Any:
    # threadpoolctl obeys only the first thread that sets a process-wide OpenBLAS, and silently ignores the others.
    # Through it, a fit could neither restore what another thread's fit had set, nor leave the user in control.
    if library in _libraries(False) and library.internal_api == "openblas":
        for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64")):
            if function := getattr(library.dynlib, f"{prefix}openblas_set_num_threads{suffix}", None):
                return function
    return library.set_num_threads


class _Limit:
    """The first to hold it sets the limit, and the last to release it restores what was there."""

    per_thread = False

    def __init__(self) -> None:
        self._lock, self._holders, self._saved = threading.Lock(), 0, list[int]()

    def hold(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._saved = self._get()
                self._set([1] * len(self._saved))
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._set(self._saved)

    def unlimited(self) -> list[int]:
        with self._lock:
            return self._saved if self._holders else self._get()

    def reset(self) -> None:
        """Forget the holders, whose threads a fork leaves behind."""
        if self._holders:
            self._set(self._saved)
        self._lock, self._holders = threading.Lock(), 0

    def _get(self) -> list[int]:
        return [library.num_threads for library in _libraries(self.per_thread)]

    def _set(self, counts: list[int]) -> None:
        for library, threads in zip(_libraries(self.per_thread), counts, strict=True):
            _setter(library)(threads)


class _OwnLimit(_Limit, threading.local):
    per_thread = True


class _SerialBlas:
    """A context in which every BLAS uses one thread."""

    def __init__(self) -> None:
        self.shared, self.own = _Limit(), _OwnLimit()

    def __enter__(self) -> None:
        self.shared.hold()
        self.own.hold()

    def __exit__(self, *_: object) -> None:
        self.own.release()
        self.shared.release()

    def unlimited(self) -> list[int]:
        """Each library's threads, as they are when nobody holds the limit."""
        return self.shared.unlimited() + self.own.unlimited()


serial_blas = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=serial_blas.shared.reset)
