"""Spending a time limit: on ever larger searches, each sized by how long the last one took.

Each gives a whole model, so one that overruns can be given up. Sizes grow steeply, so the last takes most of the time.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeVar

from akrr._machine import deadline
from akrr._tuning.scopes import Scope, Scopes

T = TypeVar("T")

_GRACE = 1.08  # times the limit, at which a search is given up
_PLANNED_SHARE = 0.9  # of the time that is left, for the last search
_LEAST_GROWTH = 1.3  # from one size to the next. Less would gain nothing
_SAFE_GROWTH = 7.0  # to the last size. Times are then foreseen well, and little is lost if they are not
_MOST_GROWTH = 20.0  # to a size on the way there, which has time to spare
_FULL_OVER_LARGEST = 3.0  # about the longest time of a full search, over that of the largest shortened one
_CLIMB_OVER_LARGEST = 1.4  # the time that it takes to reach the largest size, over that of its own search


class TimeBudget:
    """A time limit of ``seconds``, which runs from when this object is made."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._start = deadline.clock.now()

    @property
    def spent(self) -> float:
        return deadline.clock.now() - self._start

    @property
    def left(self) -> float:
        return self.seconds - self.spent

    def attempt(self, work: Callable[[], T], reserve: float = 0.0) -> T | None:
        """Run ``work`` and return its result, or None if it could not end with ``reserve`` seconds to spare."""
        allowed = self.seconds - reserve if reserve else _GRACE * self.seconds
        return deadline.result_by(self._start + allowed, work)


def largest_in_time(search: Callable[[Scope | None], T], scopes: Scopes, budget: TimeBudget) -> T | None:
    """The result of the largest ``search`` that ends in time, if any does. A scope of None asks for the full search."""
    best = None
    size = 1.0
    may_try_in_full = True
    while True:
        before = budget.spent
        if (found := budget.attempt(functools.partial(search, scopes.of_size(size)))) is None:
            return best
        best = found
        seconds = budget.spent - before
        seconds_per_size = seconds / size

        # The full search's time is unknown. It must leave enough for the largest, or a longer limit could do harm.
        for_largest = seconds_per_size * scopes.largest
        reserve = _CLIMB_OVER_LARGEST * for_largest if size < scopes.largest else 0.0
        if may_try_in_full and budget.left - reserve > (_FULL_OVER_LARGEST if reserve else 1.0) * for_largest:
            may_try_in_full = False
            if (found := budget.attempt(functools.partial(search, None), reserve)) is not None:
                return found

        affordable = _PLANNED_SHARE * budget.left / seconds_per_size
        if size >= scopes.largest or affordable < _LEAST_GROWTH * size:
            return best
        size = _next_size(size, affordable, scopes.largest)


def _next_size(size: float, affordable: float, largest: float) -> float:
    """Return the size of the next search: the largest that is ``affordable``, up to ``largest``.

    If that is far above the last ``size``, its time is hard to foresee, so a size on the way to it is returned.
    """
    wanted = min(affordable, largest)
    if wanted <= _SAFE_GROWTH * size or (2 * wanted <= affordable and wanted <= _MOST_GROWTH * size):
        return wanted
    return min(max(wanted / (_SAFE_GROWTH - 1), 2 * size), _MOST_GROWTH * size)
