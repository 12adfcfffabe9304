"""Progress bars. Any layer may report a task, and it is shown only inside a verbose fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed} spent, {remaining} left{postfix}"
_depth: ContextVar[int | None] = ContextVar("depth", default=None)
_innermost: ContextVar[Callable[[float], None] | None] = ContextVar("innermost", default=None)
_outermost: ContextVar[Any] = ContextVar("outermost", default=None)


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
    """Show a bar for a task, and yield the function to call with each amount of work done.

    ``total`` may be an estimate. A ``quiet`` task gets no bar when it is inside another task.
    """
    depth = _depth.get()
    if depth is None or (quiet and depth > 0):
        yield lambda _: None
        return

    from tqdm import tqdm

    def advance(amount: float) -> None:
        bar.total = max(bar.total, bar.n + amount)
        bar.update(amount)

    depth_token = _depth.set(depth + 1)
    inner_token = _innermost.set(advance)
    try:
        delay = 1.0 if depth else 0.0
        with tqdm(desc=name, total=max(total, 1), bar_format=_FORMAT, leave=not depth, delay=delay) as bar:
            _outermost.set(_outermost.get() if depth else bar)
            yield advance
            bar.n = bar.total
    finally:
        _depth.reset(depth_token)
        _innermost.reset(inner_token)
        _outermost.set(_outermost.get() if depth else None)


def of_current_task(amount: float) -> None:
    """Report work done to the innermost task that is shown, for code that was set up before that task began."""
    if (advance := _innermost.get()) is not None:
        advance(amount)


def remark(text: str) -> None:
    """Show ``text`` at the end of the outermost task's bar, until the next remark."""
    if _depth.get() and (bar := _outermost.get()) is not None:
        bar.set_postfix_str(text)
