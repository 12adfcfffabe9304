"""How each kind of column is read: one number for each cell, and NaN for a gap.

A column of numbers needs no coding, and `read_numbers` reads it.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from akrr._base import Array, quoted
from akrr._tables import text, times
from akrr._tables.column import Column, Content

UNSEEN = -1
"""The code of a level that the training rows did not have. One that has a rank has a code further below."""
_LONG_INTEGER = re.compile(r"-?[0-9]{16,300}")  # float64 holds any shorter one exactly


def _require(column: Column, expected: Content, *accepted: Content) -> None:
    if column.content not in (expected, Content.NOTHING, *accepted):
        raise ValueError(
            f"{column.title} held {expected.value} in the fit, but holds {column.content.value} here, such as "
            f"{column.example()}. Convert it to {expected.value}, and make any placeholder a missing value."
        )


def read_numbers(column: Column) -> Array:
    if not column.holds_numbers:
        _require(column, Content.NUMBERS)
    return column.numbers()


@dataclass(frozen=True)
class Ignored:
    """A column that is left out, for the ``reason`` given. That is saved with the model, so it quotes no cell."""

    reason: str

    def read(self, column: Column) -> Array:
        return np.zeros(len(column))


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
            raise ValueError(
                f"{column.title} had {_in_words(self.zone)} in the fit, but has {_in_words(zone)} here, as in "
                f"{column.example()}. Add or remove the zone, for instance with dt.tz_localize."
            )
        return times.in_days(times.on_the_clock(microseconds, self.zone or "UTC"))


def _in_words(zone: str | None) -> str:
    return {None: "no time zone", times.UNNAMED: "a time zone"}.get(zone, f"the time zone {zone}")


@dataclass(frozen=True, eq=False)
class Category:
    """Levels, each coded by its position in ``levels``. None is the level of the missing cells.

    The first levels get an indicator each, and ``shares`` are their shares of the training rows.
    """

    levels: list[str | None]
    shares: Array = field(default_factory=lambda: np.empty(0))
    is_declared: bool = True
    """Whether the user or the column's type said that it is categorical. Otherwise it is plain text."""
    order: list[str] = field(default_factory=list)
    """If its type puts the levels in an order: all that it lists, whether or not a training row has them."""

    @cached_property
    def _rank_of(self) -> dict[str | None, int]:
        return {level: rank for rank, level in enumerate(self.order)}

    @cached_property
    def _ranks_by_code(self) -> Array:
        """The negative codes count from its end. A level with no rank has the mean one."""
        ranks = np.array([self._rank_of.get(level, np.nan) for level in self.levels], float)
        shares = np.where(np.isnan(ranks), 0.0, np.pad(self.shares, (0, len(ranks) - len(self.shares))))
        middle = shares @ np.nan_to_num(ranks) / shares.sum() if shares.any() else (len(self.order) - 1) / 2
        return np.r_[np.nan_to_num(ranks, nan=middle), np.arange(len(self.order))[::-1], middle]

    def ranks(self, codes: Array) -> Array:
        """The place of each level in the `order`."""
        return self._ranks_by_code[codes.astype(np.intp)]

    @cached_property
    def _codes(self) -> dict[str | None, int]:
        """A level that a refit has kept only for its place, with a share of 0, is unseen."""
        absent = set(np.flatnonzero(self.shares == 0).tolist())
        return {level: code for code, level in enumerate(self.levels) if code not in absent}

    @cached_property
    def _loose_codes(self) -> dict[str, int]:
        """Where two levels differ only in their spelling, the earlier and so commoner one has the entry."""
        return {text.loosely(level): code for level, code in reversed(self._codes.items()) if level is not None}

    @cached_property
    def _fraction_codes(self) -> dict[float | None, int]:
        return {text.as_fraction(level): code for level, code in reversed(self._codes.items()) if level is not None}

    def _code(self, level: str | None, column: Column) -> int:
        if level in self._codes or level is None:
            return self._codes.get(level, UNSEEN)
        if level in self._rank_of:
            return UNSEEN - 1 - self._rank_of[level]
        if (fraction := text.as_fraction(level)) is not None and column.content == Content.NUMBERS:
            return self._fraction_codes.get(fraction, UNSEEN)  # as text, version 1.10 is not 1.1
        return self._loose_codes.get(text.loosely(level), UNSEEN)

    def read(self, column: Column) -> Array:
        levels, index = column.levels()
        codes = [self._code(level, column) for level in levels]
        for level, code in zip(levels, codes, strict=True):
            if level is not None and code == UNSEEN:
                self._refuse_a_new_quantity(level, column)
            if column.values.dtype.kind == "f" and level in self._rounded:
                raise ValueError(
                    f"{column.title} holds floats here, such as {level}, which have too few digits to tell the levels "
                    'of the fit apart. Read it as integers, for instance with dtype="Int64", which allows gaps.'
                )
        return np.array(codes, np.float64)[index]

    @cached_property
    def _rounded(self) -> set[str]:
        """What a float makes of the levels that are integers too long for it."""
        long = (level for level in self.levels if level is not None and _LONG_INTEGER.fullmatch(level))
        return {f"{float(level):.0f}" for level in long if float(level) != int(level)}

    @cached_property
    def _may_be_quantities(self) -> bool:
        """Whether it is text that was taken for labels only because its numbers were few. A word makes it labels."""
        named = [level for level in self.levels if level is not None and not text.is_placeholder(level)]
        return not self.is_declared and all(map(text.looks_like_a_number, named))

    def _refuse_a_new_quantity(self, level: str, column: Column) -> None:
        if text.looks_like_a_number(level) and self._may_be_quantities:
            raise ValueError(
                f"{column.title} held a few numbers as text in the fit, which were read as labels, and "
                f"{quoted(level)} is not among them. If they are quantities, convert the column to numbers and fit "
                "again. If they are labels, give it a categorical type or list it in categorical_columns."
            )


Coding = Ignored | Duration | Date | Category
Codings = Mapping[int, Coding]
"""By position, the coding of each column that is not numbers."""


def read_plain_cells(cells: list[Any], coding: Coding | None) -> list[Any] | None:
    """The same as reading their column, if they are all plain numbers, known levels or missing; or else None."""
    cells = [None if type(cell) is float and cell != cell else cell for cell in cells]
    if coding is None:
        if all(cell is None or type(cell) is float or (type(cell) is int and abs(cell) < 2**63) for cell in cells):
            return [np.nan if cell is None else cell for cell in cells]
    elif isinstance(coding, Category) and all(
        cell is None or (type(cell) is str and cell in coding._codes) for cell in cells
    ):
        return [coding._codes.get(cell, UNSEEN) for cell in cells]
    return None
