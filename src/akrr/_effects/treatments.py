"""Reading a treatment: a column of numbers, or one of two levels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._base import Array, listed, quoted
from akrr._tables.codings import UNSEEN, Category
from akrr._tables.column import Column, Content


def two_levels(column: Column, rows: Array) -> list[str] | None:
    """The levels that stand for 0 and for 1 in these rows, or None if the column holds numbers.

    They are in the order of a categorical type's own levels, and otherwise in that of the alphabet.
    """
    if column.holds_numbers and not column.is_categorical:
        return None
    names, index = column.levels()
    found = sorted({names[k] for k in np.unique(index[rows])} - {None})  # type: ignore[type-var]
    if len(found) != 2 or not (column.is_categorical or column.content == Content.TEXT):
        raise ValueError(
            f"{column.title} is a treatment, so it must hold numbers or booleans, or else two levels; it has "
            f"{len(found):,}, such as {column.example()}. Give 0s and 1s for each level but one, as "
            "pandas.get_dummies does."
        )
    declared = [name for name in column.declared_levels if name in found]
    return declared if len(declared) == 2 else found  # type: ignore[return-value]


def read_treatment(column: Column, levels: Sequence[str] | None, rows: Array | slice) -> Array:
    """Read a treatment's column as numbers, with its two ``levels`` as 0 and 1 if it has any.

    The values in these ``rows`` must be finite.
    """
    if levels is not None:
        values = Category([*levels, None]).read(column)
        if (is_unseen := values[rows] == UNSEEN).any():
            names, index = column.levels()
            stray = names[index[rows][is_unseen][0]]
            raise ValueError(
                f"{column.title} is a treatment with the levels {listed(levels)}, and holds {quoted(stray)}."
            )
        values[values == len(levels)] = np.nan
    elif column.holds_numbers:
        values = column.numbers()
    else:
        raise ValueError(f"{column.title} is a treatment that held numbers in the fit, and holds {column.example()}.")
    if not np.isfinite(values[rows]).all():
        raise ValueError(f"{column.title} is a treatment, and has missing values (NaN) or inf. Drop those rows.")
    return values
