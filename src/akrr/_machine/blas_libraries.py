"""The BLAS libraries that NumPy and SciPy call, and the number of threads of each.

Other packages load BLAS libraries of their own, often serial ones. Those are neither asked nor limited.
"""

from __future__ import annotations

import ctypes
import functools
import importlib
import itertools
import os
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

from threadpoolctl import ThreadpoolController

_CALLERS = (
    "numpy._core._multiarray_umath",
    "numpy.linalg._umath_linalg",
    "scipy.linalg.cython_blas",
    "scipy.linalg.cython_lapack",
)
"""The extension modules through which NumPy and SciPy reach BLAS and LAPACK."""


class Library:
    """The thread setting of one BLAS library, given threadpoolctl's controller for it."""

    def __init__(self, controller: Any) -> None:
        self._controller = controller
        self._set = controller.set_num_threads
        self._is_mkl = controller.internal_api == "mkl"
        is_openblas = controller.internal_api == "openblas"
        uses_openmp = is_openblas and controller.threading_layer == "openmp"
        self.per_thread = self._is_mkl or uses_openmp
        """Whether the setting belongs to the calling thread, rather than to the whole process."""
        self._ask_openmp = None
        if uses_openmp:
            # Where OpenBLAS adds a suffix to its names, threadpoolctl adds it to OpenMP's too, and finds nothing.
            self._ask_openmp = self._function("omp_get_max_threads")
            self._set = self._function("omp_set_num_threads") or self._set
        elif is_openblas:
            # threadpoolctl obeys only the first thread that sets a process-wide OpenBLAS, and ignores the others.
            # Through it, a fit could neither restore what another thread's fit had set, nor leave the user in control.
            affixes = itertools.product(("", "scipy_"), ("", "64_", "_64"))
            self._set = self._function(*(f"{a}openblas_set_num_threads{b}" for a, b in affixes)) or self._set

    def threads(self) -> int | None:
        """Return the number of threads that the library may use, or None if it does not say."""
        count = self._controller.num_threads
        return self._ask_openmp() if count is None and self._ask_openmp else count

    def make_serial(self) -> Callable[[], object]:
        """Limit the library to one thread, and return the function that undoes this."""
        before = self.threads()
        if before is None:  # the setting could not be restored
            return lambda: None
        replaced = self._set(1)
        # MKL's setter returns the thread's own count, which is 0 while the thread follows the process-wide one.
        # Restoring the count that was in effect would cut the thread off from later process-wide settings.
        return functools.partial(self._set, replaced if self._is_mkl and replaced is not None else before)

    def _function(self, *names: str) -> Any:
        """The first of these C functions that the library can reach, or None."""
        return next(filter(None, (getattr(self._controller.dynlib, name, None) for name in names)), None)


@functools.cache
def libraries() -> list[Library]:
    """The BLAS libraries that NumPy and SciPy call. One that has no thread control, as Accelerate, is not listed."""
    callers = _open_callers()  # first, since this loads the libraries
    loaded = ThreadpoolController().select(user_api="blas").lib_controllers
    if callers is None:
        return [Library(controller) for controller in loaded if not _is_in_another_package(controller.filepath)]
    return [Library(controller) for controller in loaded if any(_is_linked(controller, caller) for caller in callers)]


def _open_callers() -> list[ctypes.CDLL] | None:
    """Handles to `_CALLERS`, or None where handles cannot tell which libraries they use."""
    importlib.import_module("scipy.linalg")
    if os.name == "nt":  # Windows looks for a name in the module alone, and not in what it links to
        return None
    try:
        return [ctypes.CDLL(str(importlib.import_module(name).__file__)) for name in _CALLERS]
    except (ImportError, AttributeError, OSError):  # renamed, or built into the interpreter
        return None


def _is_linked(controller: Any, caller: ctypes.CDLL) -> bool:
    """Whether a name that marks this library, looked up from ``caller``, leads to this very copy of it."""
    for name in getattr(controller, "check_symbols", ()):
        ours, reached = (getattr(handle, name, None) for handle in (controller.dynlib, caller))
        if ours and reached and ctypes.cast(ours, ctypes.c_void_p).value == ctypes.cast(reached, ctypes.c_void_p).value:
            return True
    return False


def _is_in_another_package(path: str) -> bool:
    """Whether a library was installed inside a Python package other than NumPy and SciPy."""
    parts = [part.lower() for part in PurePath(path).parts]
    packages = [inner for outer, inner in itertools.pairwise(parts) if outer in ("site-packages", "dist-packages")]
    return bool(packages) and not packages[-1].startswith(("numpy", "scipy"))
