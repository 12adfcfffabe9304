"""How the loops are compiled, and how the machine code is kept on disk between processes.

Numba's own cache is not used. It watches only the file that defines a function, so it misses a change to the code
which that function calls. It numbers its files through an index that it does not lock, so two processes can be handed
each other's code. And a full disk or a damaged file stops the program.

Here each file is named after everything that its code depends on, is written in one step, and starts with a checksum.
Whatever goes wrong with a file, the loop is simply compiled.
"""

from __future__ import annotations

import functools
import hashlib
import importlib.util
import os
import pickle
import pkgutil
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import llvmlite
import numba
import numpy as np
import scipy
from numba.core import codegen, compiler, serialize
from numba.misc.appdirs import AppDirs

from akrr import _base, _machine
from akrr._machine import deadline

_NAME_DIGITS = 16  # hex digits of a hash in a file name: 64 bits never collide by chance, and keep Windows paths short
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_PACKAGE_FOLDER = Path(__file__).parent / "__pycache__"


def compiled(function: Callable[..., Any]) -> Any:
    """Make ``function`` a serial loop that releases the GIL, and is compiled or loaded from disk at first use."""
    if numba.config.DISABLE_JIT:
        return _refuse_to_interpret
    loop = numba.njit(nogil=True)(function)
    loop.compile = deadline.clock.stopped()(loop.compile)
    if _SOURCES is not None:
        loop._cache = _DiskCache(f"{function.__module__}.{function.__name__}", _SOURCES)
    return loop


def processor_features() -> str:
    """The instruction sets that Numba may use, in LLVM's notation: ``"+avx2,-avx512f,..."``."""
    chosen = numba.config.CPU_FEATURES
    return codegen.get_host_cpu_features() if chosen is None else chosen


def _refuse_to_interpret(*_: Any) -> NoReturn:
    raise RuntimeError(
        "akrr cannot run while NUMBA_DISABLE_JIT is set: its loops are made of vector instructions, which exist only "
        "in compiled code. Unset NUMBA_DISABLE_JIT, or set it to 0, before starting Python."
    )


def _short_hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:_NAME_DIGITS]


def _hash_sources() -> str | None:
    """A hash of every module that a loop can draw on, or None where they cannot be read, as in a frozen program.

    Those are the modules of this package, and `akrr._base`, which is all else of akrr that they may import. Each is
    read through its loader, so it may be source or bytecode, in a folder or in a zip file.
    """
    names = {module.name for module in pkgutil.walk_packages(_machine.__path__, f"{_machine.__name__}.")}
    if __name__ not in names:
        return None
    specs: list[Any] = [importlib.util.find_spec(name) for name in sorted({_base.__name__, _machine.__name__, *names})]
    try:
        return _short_hash([(spec.name, hashlib.sha256(spec.loader.get_data(spec.origin)).digest()) for spec in specs])
    except (OSError, AttributeError):
        return None


_SOURCES = _hash_sources()  # hashed at import, since the files may be replaced before the first use of a loop


@functools.cache
def _folders() -> list[Path]:
    """Where compiled code may be kept, in order of preference. They are the places that Numba would use."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR).absolute() / "akrr"]
    personal = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir)
    # The path is relative where the user has no home folder.
    return [_PACKAGE_FOLDER, personal / "akrr"] if personal.is_absolute() else [_PACKAGE_FOLDER]


class _DiskCache:
    """The machine code of one loop, in a file for each kind of argument. Numba's dispatcher calls these methods."""

    def __init__(self, loop_name: str, sources: str) -> None:
        self._loop_name = loop_name
        self._sources = sources

    @property
    def cache_path(self) -> str:
        return str(_folders()[0])

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled loop for arguments of these types, or None if it has to be compiled."""
        context.refresh()
        name = self._file_name(signature, context.codegen())
        for folder in _folders():
            with suppress(Exception):  # missing, unreadable, or not what this Numba can load
                stored = (folder / name).read_bytes()
                checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == _checksum(name, code):  # damaged machine code would load, and then crash or lie
                    return compiler.CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep a newly compiled loop in the first folder that takes it, if any does."""
        if result.library.has_dynamic_globals:  # the code holds addresses that belong to this process
            return
        name = self._file_name(signature, result.codegen)
        for folder in _folders():
            with suppress(Exception):  # full, read-only, or not what this Numba can store
                code = serialize.dumps(result._reduce())
                _write_at_once(folder / name, _checksum(name, code) + code)
                break
        self._remove_outdated()

    def flush(self) -> None:
        """Do nothing. Numba calls this to drop stale code, but code that has changed has another file name."""

    def _file_name(self, signature: Any, generator: Any) -> str:
        processor = generator.magic_tuple()  # its architecture, name and features, after Numba's settings
        # NumPy and SciPy compute the coefficients of the polynomials that are compiled in.
        versions = [library.__version__ for library in (numba, llvmlite, np, scipy)]
        python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
        settings = numba.config.OPT, numba.config.BOUNDSCHECK, numba.config.DEBUGINFO_DEFAULT
        target = _short_hash(signature, processor, processor_features(), versions, python, settings)
        return f"{self._loop_name}-{self._sources}-{target}.nbc"

    def _remove_outdated(self) -> None:
        """Delete what earlier sources left in the package. In the other folders it may serve another installation."""
        with suppress(OSError):
            for path in _PACKAGE_FOLDER.glob(f"{self._loop_name}-*.nbc"):
                if self._sources not in path.name:
                    path.unlink()


def _checksum(file_name: str, code: bytes) -> bytes:
    return hashlib.sha256(file_name.encode() + code).digest()


def _write_at_once(path: Path, contents: bytes) -> None:
    """Write a file so that no other process can see a part of it, and leave nothing behind on failure."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(contents)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
