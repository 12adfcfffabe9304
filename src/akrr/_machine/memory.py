"""Refusing work that would not fit in memory, before the operating system kills the process for it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_NEGLIGIBLE = 2**21  # less than this is not worth the time it takes to ask


def available() -> float:
    """The bytes that this process can still use, within the machine's, container's and its own limits."""
    return max(0, min([psutil.virtual_memory().available, *_container_room(), *_address_room()]))


def require(size: float, what: str, remedy: str | Callable[[float], str]) -> None:
    """Raise `MemoryError` unless ``size`` bytes are free. A ``remedy`` function is given the free bytes."""
    if size > _NEGLIGIBLE and size > (free := available()):
        advice = remedy if isinstance(remedy, str) else remedy(free)
        raise MemoryError(f"{what} needs {_spell(size)} of memory, and {_spell(free)} is available. {advice}")


def _spell(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


def _container_room(root: Path = Path("/")) -> Iterator[int]:
    """What each enclosing Linux control group still allows. Elsewhere there are none."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in groups:
        if not controllers:
            mount, limit, used, cache = "", "memory.max", "memory.current", "inactive_file"
        elif "memory" in controllers.split(","):
            mount, limit, used = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"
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
