"""The categories among the columns that are held fixed: in the training rows, and in new ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array
from akrr._tables import text
from akrr._tables.codings import Category, read_numbers
from akrr._tables.column import Column, Content
from akrr._tables.containers import Table, title
from akrr._tables.inference import NEARLY_ALL

_FEWEST_DUMMIES = 3  # two columns of 0s and 1s may easily exclude each other by chance


class Factor(NamedTuple):
    """A category, with a code from 0 for each training row. Its ``title`` is for messages."""

    title: str
    codes: Array
    columns: list[int]
    """The position of its one column, or those of its dummies."""
    levels: list[Any]
    """The level that each code stands for: its name; or for dummies, the position of the one that is 1, or None."""

    @classmethod
    def of(cls, column: Column, position: int, rows: Array) -> Factor:
        names, index = column.levels()
        present = {names[k] for k in np.unique(index[rows])}
        levels = sorted(present, key=lambda level: (level is None, level))
        return cls(column.title, Category(levels).read(column)[rows].astype(np.intp), [position], levels)

    @property
    def size(self) -> int:
        return len(self.levels)

    def at(self, rows: Array) -> Factor:
        """The same category in some of the rows, with the levels that those have."""
        present, codes = np.unique(self.codes[rows], return_inverse=True)
        return self._replace(codes=codes, levels=[self.levels[code] for code in present])

    def identifies(self, labels: Array) -> bool:
        """Whether all the rows of each level have the same value in ``labels``."""
        of_each_level = np.empty(self.size, labels.dtype)
        of_each_level[self.codes] = labels
        return bool((of_each_level[self.codes] == labels).all())


def holds_labels(column: Column) -> bool:
    """Whether a column holds text that is neither dates nor an identifier of each row."""
    if column.content != Content.TEXT:
        return False
    names, index = column.levels()
    is_named = np.array([name is not None for name in names])
    are_dates = all(text.as_date(name) for name in names if name is not None)
    return not are_dates and is_named.sum() < NEARLY_ALL * is_named[index].sum()


def spelt_out_factors(numbers: Mapping[int, Array], table: Table) -> Iterator[Factor]:
    """Yield a factor for each run of dummy columns, such as ``get_dummies`` makes.

    Such a run holds only 0s and 1s. Most rows have one 1 in it, and none has two.
    """
    pending = list(numbers)
    while pending:
        run = list[int]()
        chosen = np.full(len(numbers[pending[0]]), -1)
        for j in pending:
            is_one = numbers[j] == 1
            if not (is_one | (numbers[j] == 0)).all() or (chosen[is_one] >= 0).any():
                break
            run.append(j)
            chosen[is_one] = j
        if len(run) >= _FEWEST_DUMMIES and np.mean(chosen >= 0) > 0.5:
            levels, codes = np.unique(chosen, return_inverse=True)
            heading = f"{title('X', table.names, run[0])} and the dummies after it"
            yield Factor(heading, codes, run, [None if j < 0 else j for j in levels.tolist()])
        del pending[: max(len(run), 1)]


@dataclass(frozen=True)
class LevelConstants:
    """The constant that each level of a `Factor` adds to a prediction. A level unseen in the fit adds nothing."""

    columns: list[int]
    levels: list[Any]
    constants: Array

    def __call__(self, table: Table) -> Array:
        if len(self.columns) == 1:
            codes = Category(self.levels).read(table.column(self.columns[0]))
            return np.append(self.constants, 0.0)[codes.astype(np.intp)]  # an unseen level's code is -1
        constants = dict(zip(self.levels, self.constants, strict=True))
        base = constants.get(None, 0.0)
        return base + sum(read_numbers(table.column(j)) * (constants.get(j, 0.0) - base) for j in self.columns)
