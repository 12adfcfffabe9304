"""Refusing work that would not fit in memory, before the operating system kills the process for it."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_HEAP_BLOCK_BYTES = 2**24  # see `keep_heap`. glibc raises its threshold only for sizes up to 32 MB
_NEGLIGIBLE = 2**21  # bytes. A smaller request is not worth the time it takes to ask the system
_VARIABLE = "AKRR_MEMORY_LIMIT"
_UNITS = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("", 1000), ("b", 1000), ("i", 1024), ("ib", 1024))
}


def available() -> float:
    """The bytes that this process can still use, within the machine's, container's and its own limits.

    The environment variable AKRR_MEMORY_LIMIT, where it is set, is taken in place of all those.
    """
    if (stated := _stated_limit()) is not None:
        return stated
    return max(0, min([psutil.virtual_memory().available, *_container_room(), *_address_room()]))


def require(size: float, what: str, remedy: str | Callable[[float], str]) -> None:
    """Raise `MemoryError` unless ``size`` bytes are free. A ``remedy`` function is given the free bytes."""
    is_stated = _stated_limit() is not None
    if (is_stated or size > _NEGLIGIBLE) and size > (free := available()):
        advice = remedy if isinstance(remedy, str) else remedy(free)
        override = (
            f"The memory available was set by the environment variable {_VARIABLE}."
            if is_stated
            else f"If more memory is free than the system reports, set the environment variable {_VARIABLE} to it."
        )
        raise MemoryError(
            f"{what} needs {_spell(size)} of memory, and {_spell(free)} is available. {advice} {override}"
        )


def _stated_limit() -> float | None:
    """The bytes that the environment variable gives, or None if it is unset or empty."""
    setting = os.environ.get(_VARIABLE, "").strip()
    if not setting:
        return None
    match = re.fullmatch(r"(inf(?:inity)?|(?:\d+\.?\d*|\.\d+)(?:e\+?\d+)?)\s*([a-z]*)", setting.lower())
    if not match or match[2] not in _UNITS:
        raise ValueError(
            f'The environment variable {_VARIABLE} must be a size such as "12GB" or "500 MB", a number of bytes, '
            f'or "inf"; got {setting!r}.'
        )
    return float(match[1]) * _UNITS[match[2]]


def _spell(size: float) -> str:
    if size < 1e6:
        return f"{size:,.0f} bytes"
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def _container_room(root: Path = Path("/")) -> Iterator[int]:
    """Yield the bytes that each enclosing Linux control group still allows. Other systems have no such groups."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in groups:
        if not controllers:
            mount = ""
            limit = "memory.max"
            used = "memory.current"
            cache = "inactive_file"
        elif "memory" in controllers.split(","):
            mount = "memory"
            limit = "memory.limit_in_bytes"
            used = "memory.usage_in_bytes"
            cache = "total_inactive_file"
        else:
            continue
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            with suppress(OSError, ValueError):  # not mounted here, or the limit is "max"
                room = int((folder / limit).read_text()) - int((folder / used).read_text())
                with suppress(OSError):  # cached files are dropped when memory runs short
                    counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                    room += int(counts.get(cache, 0)) + int(counts.get(cache.replace("inactive", "active"), 0))
                yield room


def _address_room() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms


@functools.cache
def keep_heap() -> None:
    """Have the C library keep freed arrays of up to a few megabytes for reuse, and not hand their pages back each time.

    glibc does so for any size that it has once freed, so one call in a process is enough.
    """
    bytes(_HEAP_BLOCK_BYTES)
