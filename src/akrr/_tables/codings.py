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
"""The code of a level that the training rows did not have.

An unseen level that an ordered category lists has the code ``UNSEEN - 1 - rank`` instead.
"""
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
    """The coding of a column that is left out, and read as zeros.

    The ``reason`` is saved with the model, so it must not quote a cell.
    """

    reason: str

    def read(self, column: Column) -> Array:
        return np.zeros(len(column))


@dataclass(frozen=True)
class Duration:
    """The coding of a column of durations or times of day, which are read in days."""

    def read(self, column: Column) -> Array:
        _require(column, Content.DURATIONS)
        return column.numbers() if column.content == Content.NOTHING else times.in_days(column.microseconds()[0])


@dataclass(frozen=True)
class Date:
    """The coding of a column of dates, which are read in days since 1970.

    If the training rows had a time ``zone``, every date is read as the clocks of that zone show it.
    """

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
    """The coding of a categorical column, in which a level's code is its position in ``levels``.

    None is the level of the missing cells. The first ``len(shares)`` levels get an indicator each, and ``shares`` are
    their shares of the training rows.
    """

    levels: list[str | None]
    shares: Array = field(default_factory=lambda: np.empty(0))
    is_declared: bool = True
    """Whether the user or the column's type said that the column is categorical. Otherwise it is plain text."""
    order: list[str] = field(default_factory=list)
    """Every level that an ordered type lists, in order, even if no training row has it. Empty if there is no order."""

    @cached_property
    def _rank_of(self) -> dict[str | None, int]:
        return {level: rank for rank, level in enumerate(self.order)}

    @cached_property
    def _ranks_by_code(self) -> Array:
        """The rank of each level, in an array that is indexed by code.

        The negative codes, of unseen levels, index it from the end. A level with no rank gets the mean rank.
        """
        ranks = np.array([self._rank_of.get(level, np.nan) for level in self.levels], float)
        shares = np.where(np.isnan(ranks), 0.0, np.pad(self.shares, (0, len(ranks) - len(self.shares))))
        middle = shares @ np.nan_to_num(ranks) / shares.sum() if shares.any() else (len(self.order) - 1) / 2
        return np.r_[np.nan_to_num(ranks, nan=middle), np.arange(len(self.order))[::-1], middle]

    def ranks(self, codes: Array) -> Array:
        """Return the position in `order` of the level that each code stands for."""
        return self._ranks_by_code[codes.astype(np.intp)]

    @cached_property
    def _codes(self) -> dict[str | None, int]:
        """The code of each level that the training rows had.

        A level that a refit has kept only to hold its position has a share of 0. It is left out, and so is unseen.
        """
        absent = set(np.flatnonzero(self.shares == 0).tolist())
        return {level: code for code, level in enumerate(self.levels) if code not in absent}

    @cached_property
    def _loose_codes(self) -> dict[str, int]:
        """The code of each level, keyed by its spelling under `text.loosely`.

        Where two levels have the same key, the earlier and so commoner one has the entry.
        """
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
            if column.values.dtype.kind == "f" and level in self._rounded_long_integers:
                raise ValueError(
                    f"{column.title} holds floats here, such as {level}, which have too few digits to tell the levels "
                    'of the fit apart. Read it as integers, for instance with dtype="Int64", which allows gaps.'
                )
        return np.array(codes, np.float64)[index]

    @cached_property
    def _rounded_long_integers(self) -> set[str]:
        """The spellings that the levels which are integers too long for a float get when rounded to one."""
        long = (level for level in self.levels if level is not None and _LONG_INTEGER.fullmatch(level))
        return {f"{float(level):.0f}" for level in long if float(level) != int(level)}

    @cached_property
    def _may_be_quantities(self) -> bool:
        """Whether the column is numbers written as text, taken for labels only because few were distinct.

        One level that is neither a number nor a placeholder, such as a word, shows that they are labels.
        """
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
"""The coding of each column that is not numbers, keyed by the column's position."""


def read_plain_cells(cells: list[Any], coding: Coding | None) -> list[Any] | None:
    """Read a list of cells without building a `Column`, or return None if they need one.

    This shortcut takes plain numbers, known levels and missing cells, and gives what reading their column would.
    """
    cells = [None if type(cell) is float and cell != cell else cell for cell in cells]
    if coding is None:
        if all(cell is None or type(cell) is float or (type(cell) is int and abs(cell) < 2**63) for cell in cells):
            return [np.nan if cell is None else cell for cell in cells]
    elif isinstance(coding, Category) and all(
        cell is None or (type(cell) is str and cell in coding._codes) for cell in cells
    ):
        return [coding._codes.get(cell, UNSEEN) for cell in cells]
    return None
