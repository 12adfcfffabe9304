"""How each kind of column is read: one number for each cell, and NaN for a gap.

A column of numbers needs no coding, and `read_numbers` reads it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from akrr._base import Array
from akrr._tables import text, times
from akrr._tables.column import Column, Content

UNSEEN = -1
"""The code of a level that the training rows did not have."""


def _require(column: Column, expected: Content, *accepted: Content) -> None:
    if column.content not in (expected, Content.NOTHING, *accepted):
        raise ValueError(
            f"{column.title} held {expected.value} in the fit, but holds {column.content.value} here, such as "
            f"{column.example()!r}. Convert it to {expected.value}, and make any placeholder a missing value."
        )


def read_numbers(column: Column) -> Array:
    _require(column, Content.NUMBERS)
    return column.numbers()


@dataclass(frozen=True)
class Ignored:
    """A column that is left out, for the ``reason`` given."""

    reason: str

    def read(self, column: Column) -> Array:
        return np.zeros(len(column.values))


@dataclass(frozen=True)
class Duration:
    """Durations, and times of day, in days."""

    def read(self, column: Column) -> Array:
        _require(column, Content.DURATIONS)
        return column.numbers() if column.content == Content.NOTHING else times.in_days(column.microseconds()[0])


@dataclass(frozen=True)
class Date:
    """Dates, in days since 1970 on the clocks of the training rows' time ``zone``, if they had one."""

    zone: str | None
    cycles: tuple[str, ...] = ()
    """The calendar cycles that get features."""

    def read(self, column: Column) -> Array:
        _require(column, Content.DATES, Content.TEXT)
        if column.content == Content.NOTHING:
            return column.numbers()
        microseconds, zone = column.microseconds()
        if None in (zone, self.zone) and (zone or self.zone or "UTC") != "UTC":  # it is not known whose clock is meant
            here, there = (f"the time zone {name}" if name else "no time zone" for name in (zone, self.zone))
            raise ValueError(
                f"{column.title} had {there} in the fit, but has {here} here, as in {str(column.example())!r}. Add or "
                "remove the zone, for instance with dt.tz_localize."
            )
        return times.in_days(times.on_the_clock(microseconds, self.zone or "UTC"))


@dataclass(frozen=True, eq=False)
class Category:
    """Levels, each coded by its position in ``levels``. None is the level of the missing cells.

    The first levels get an indicator each, and ``shares`` are their shares of the training rows.
    """

    levels: list[str | None]
    shares: Array = field(default_factory=lambda: np.empty(0))
    is_declared: bool = True
    """Whether the user or the column's type said that it is categorical. Otherwise it is plain text."""

    @cached_property
    def _codes(self) -> dict[str | None, int]:
        return {level: code for code, level in enumerate(self.levels)}

    @cached_property
    def _loose_codes(self) -> dict[str, int]:
        """Where two levels differ only in their spelling, the earlier and so commoner one has the entry."""
        return {text.loosely(level): code for level, code in reversed(self._codes.items()) if level is not None}

    def _code(self, level: str | None) -> int:
        if level in self._codes or level is None:
            return self._codes.get(level, UNSEEN)
        return self._loose_codes.get(text.loosely(level), UNSEEN)

    def read(self, column: Column) -> Array:
        levels, index = column.levels()
        return np.array([self._code(level) for level in levels], np.float64)[index]

    def indicators(self, codes: Array) -> Array:
        """A column for each common level. An unseen level has each one's share, and so their average effect."""
        return np.where((codes == UNSEEN)[:, None], self.shares, codes[:, None] == np.arange(len(self.shares)))


Coding = Ignored | Duration | Date | Category
Codings = Mapping[int, Coding]
"""By position, the coding of each column that is not numbers."""
