"""Deciding what each column of a training table is, from tallies of its parts that can be added up."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

import numpy as np

from akrr._base import quoted
from akrr._machine import threads
from akrr._tables import text, times
from akrr._tables.codings import Category, Coding, Date, Duration, Ignored
from akrr._tables.column import Column, Content, not_a_date
from akrr._tables.containers import ArrayTable, Table

MOST_LEVELS = 250_000
"""The most levels that are kept of one column, which bounds the memory that a column of identifiers can take."""
NEARLY_ALL = 0.9
"""The ratio of distinct values to cells at which a column of text is taken for identifiers, and not a category."""

_MANY_NUMBERS = 12  # up to 12 distinct numbers in text may be codes, such as months. More are taken for quantities
_FEWEST_QUANTITIES = 5  # this many distinct numbers are quantities too, if nearly every cell has its own
_BLOCK_ROWS = 2**18  # how many rows of a numeric array are tallied at a time, since it may be a mapped file


@dataclass
class Tally:
    """A summary of what some rows of one column hold, to which that of other rows can be added.

    ``levels`` counts the cells of each level, for text or a categorical column.
    """

    title: str
    is_declared: bool
    contents: set[Content] = field(default_factory=set)
    zones: set[str | None] = field(default_factory=set)
    levels: Counter[str | None] = field(default_factory=Counter)
    has_too_many: bool = False
    """Whether further levels were left out of ``levels``."""
    orders: set[tuple[str, ...]] = field(default_factory=set)
    """The orders of the levels, as the type of each part of the column declares them."""

    @classmethod
    def of(cls, column: Column, is_declared: bool) -> Tally:
        tally = cls(column.title, is_declared or column.is_categorical, {column.content} - {Content.NOTHING})
        if column.is_ordered:
            tally.orders.add(tuple(level for level in column.declared_levels if level is not None))
        if tally.is_declared or column.content in (Content.TEXT, Content.NOTHING):
            levels, index = column.levels()
            tally._count(zip(levels, np.bincount(index, minlength=len(levels)).tolist(), strict=True))
        elif column.content == Content.DATES:
            tally.zones.add(column.microseconds()[1])
        return tally

    def _count(self, levels: Iterable[tuple[str | None, int]]) -> None:
        for level, count in levels:
            if level in self.levels or len(self.levels) < MOST_LEVELS:
                self.levels[level] += count
            else:
                self.has_too_many = True

    def __iadd__(self, other: Tally) -> Tally:
        self.contents |= other.contents
        self.zones |= other.zones
        self.orders |= other.orders
        self.has_too_many |= other.has_too_many
        self._count(other.levels.items())
        return self


Tallies = dict[int, Tally]


def tally(table: Table, declared: Collection[int]) -> Tallies:
    """Tally each column that may need a coding. ``declared`` are the positions of the categorical columns."""
    if not isinstance(table, ArrayTable) or table.numeric() is None:
        wanted = declared if table.numeric() is not None else range(table.shape[1])
        return {j: Tally.of(table.column(j), j in declared) for j in wanted}
    total: Tallies = {}
    for span in threads.spans(table.shape[0], _BLOCK_ROWS) if declared else []:
        part = ArrayTable(table.native[span], "X")
        total = added(total, {j: Tally.of(part.column(j), True) for j in declared})
    return total


def added(total: Tallies, part: Tallies) -> Tallies:
    """Add the tallies of ``part`` to ``total`` in place, and return ``total``."""
    for j, column_tally in part.items():
        total[j] = total[j].__iadd__(column_tally) if j in total else column_tally
    return total


def codings_from(tallies: Tallies) -> dict[int, Coding]:
    """Choose the coding of each column that is not numbers. A category lists every level that any row has."""
    return {j: coding for j, column_tally in sorted(tallies.items()) if (coding := _coding(column_tally)) is not None}


def _coding(tally: Tally) -> Coding | None:
    if tally.is_declared:
        if tally.has_too_many:
            raise ValueError(f"{tally.title} has more than {MOST_LEVELS:,} levels. Merge the rare ones, or drop it.")
        return _category(tally)
    if len(tally.contents) > 1:
        found = " and ".join(sorted(content.value for content in tally.contents))
        raise ValueError(
            f"{tally.title} holds {found} in different partitions. Convert it to one type, or list it in "
            "categorical_columns."
        )
    if tally.contents == {Content.TEXT}:
        return _text_coding(tally)
    if tally.contents == {Content.DATES}:
        return Date(times.common_zone(tally.zones))
    return Duration() if tally.contents == {Content.DURATIONS} else None


def _category(tally: Tally) -> Category:
    """Build the `Category` of a tallied column.

    It is ordered if the longest declared order lists every level. An order of two levels says nothing, and is dropped.
    """
    levels = sorted(tally.levels, key=lambda level: (level is None, level))
    order = max(sorted(tally.orders), key=len, default=())
    is_ordered = 2 < len(order) <= MOST_LEVELS and {None, *order}.issuperset(levels)
    return Category(levels, is_declared=tally.is_declared, order=list(order) if is_ordered else [])


def _text_coding(tally: Tally) -> Coding:
    """Choose the coding of a column of text: dates, a category, or ignored if it has too many distinct values.

    Raise if the text looks like numbers, or like dates that cannot be read safely.
    """
    counts = {level: count for level, count in tally.levels.items() if level is not None}

    def are_most(levels: Collection[str]) -> bool:
        return 2 * len(levels) >= len(counts) or 2 * sum(counts[level] for level in levels) >= sum(counts.values())

    moments = {level: moment for level in counts if (moment := text.as_date(level)) is not None}
    if len(moments) == len(counts):  # offsets name no zone, and change with the season
        offsets = {moment.utcoffset() for moment in moments.values()}
        return Date(times.UNNAMED if any(offsets) else None if offsets == {None} else "UTC")
    if are_most([level for level in counts if level in moments or text.looks_like_a_date(level)]):
        raise not_a_date(tally.title, max(counts.keys() - moments.keys(), key=lambda level: (counts[level], level)))

    numbers = [level for level in counts if text.looks_like_a_number(level)]
    n_cells = sum(counts[level] for level in numbers)
    are_many = len(numbers) > _MANY_NUMBERS or len(numbers) >= max(_FEWEST_QUANTITIES, NEARLY_ALL * n_cells)
    if are_many and are_most(numbers):
        example = min(counts, key=lambda level: (text.is_plain_number(level), text.looks_like_a_number(level)))
        raise ValueError(
            f"{tally.title} holds numbers as text, such as {quoted(example)}. Convert it to numbers, for instance with "
            "astype(float), or with read_csv's decimal, thousands and na_values. If the cells are labels, list the "
            "column in categorical_columns."
        )
    return Ignored(f"it has more than {MOST_LEVELS:,} distinct values") if tally.has_too_many else _category(tally)
