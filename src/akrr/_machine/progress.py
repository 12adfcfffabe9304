"""Progress bars. Any layer may report a task, and it is shown only inside a verbose fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} spent, {remaining} left"
_depth: ContextVar[int | None] = ContextVar("depth", default=None)


@contextmanager
def shown(verbose: object) -> Iterator[None]:
    """Show the tasks within, if ``verbose``."""
    token = _depth.set(0 if verbose else None)
    try:
        yield
    finally:
        _depth.reset(token)


@contextmanager
def task(name: str, total: float, *, quiet: bool = False) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with each amount of work done. ``total`` may be an estimate."""
    depth = _depth.get()
    if depth is None or (quiet and depth > 0):
        yield lambda _: None
        return

    from tqdm import tqdm

    def advance(amount: float) -> None:
        bar.total = max(bar.total, bar.n + amount)
        bar.update(amount)

    token = _depth.set(depth + 1)
    try:
        delay = 1.0 if depth else 0.0
        with tqdm(desc=name, total=max(total, 1), bar_format=_FORMAT, leave=not depth, delay=delay) as bar:
            yield advance
            bar.n = bar.total
    finally:
        _depth.reset(token)
