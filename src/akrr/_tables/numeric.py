"""Arguments that must be numbers throughout: targets, weights, and the rows given to a kernel or a basis."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from akrr._base import Array
from akrr._tables.column import Column
from akrr._tables.containers import Names, Table, as_array, as_frame, as_series, as_table, title


def _numbers(column: Column) -> Array:
    if column.is_categorical or not column.holds_numbers:
        content = "categories" if column.is_categorical else column.content.value
        remedy = "Convert it to numbers, for instance with astype(float)."
        if " of " in column.title and not column.title.endswith(" of y"):
            remedy = "A kernel or a basis takes features: pass what the fitted model's encoder_.transform returns."
        example = f", such as {column.example()}," if len(column.values) else ""
        raise ValueError(f"{column.title} holds {content}{example} and not numbers. {remedy}")
    return column.numbers()


def numeric_table(table: Table) -> Any:
    """Convert a table to a numeric array or a CSR matrix, without a copy if it is one. Missing values become NaN."""
    if (array := table.numeric()) is not None:
        return array
    return np.transpose([_numbers(table.column(j)) for j in range(table.shape[1])]).reshape(table.shape)


def as_numbers(values: Any, name: str) -> Any:
    """Convert an argument of any shape to a numeric array or a CSR matrix, without a copy if it is one.

    Missing values become NaN.
    """
    if (frame := as_frame(values, name)) is not None:
        return numeric_table(frame)
    if (series := as_series(values, name)) is not None:
        return _numbers(series)
    array = as_array(values, name)
    return array if array.dtype.kind in "biuf" else _numbers(Column(array.ravel(), name)).reshape(array.shape)


def dense(table: Any) -> Array:
    """Convert the result of `as_numbers`, or some rows of it, to a dense C-ordered float64 array."""
    return np.ascontiguousarray(table.toarray() if sparse.issparse(table) else table, dtype=np.float64)


def check_finite(array: Array, name: str, names: Names = None) -> Array:
    """Raise if ``array`` has a missing or infinite value, naming the column. Otherwise return it."""
    if np.isfinite(array).all():
        return array
    j = int(np.argmin(np.isfinite(array).all(axis=0)))
    where = name if name == "y" and array.shape[1] == 1 else title(name, names, j)
    if not np.isnan(array[:, j]).any():
        raise ValueError(f"{where} contains infinity (inf). Drop those rows, or replace the values.")
    remedy = "" if name == "y" else ", or fill the gaps, as a fitted model's encoder_.transform does"
    raise ValueError(f"{where} has missing values (NaN). Drop those rows{remedy}.")


def refuse_infinity(array: Array, names: Names) -> Array:
    """Raise if a block of X has an infinite value. Otherwise return a mask of its missing values."""
    missing = np.isnan(array)
    check_finite(np.where(missing, 0.0, array), "X", names)
    return missing


def as_matrix(table: Any, name: str = "X") -> Array:
    """Convert a whole table of numbers to a C-ordered float64 array, and raise unless every value is finite."""
    table = as_table(table, name)
    return check_finite(dense(numeric_table(table)), name, table.names)
