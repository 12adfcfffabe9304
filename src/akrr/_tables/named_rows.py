"""Rows to predict whose cells are found by name: a dict, a list of dicts, a pandas series or a record array."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from scipy import sparse

from akrr._base import EPSILON, Array, listed
from akrr._tables.column import Column
from akrr._tables.containers import FEW_ROWS, Names, Table, as_array, as_series, title
from akrr._tables.labels import require_rows_in_one_order


class NamedRows(Table):
    """A table held as a list of ``columns`` with their ``names``. Each is a list of cells, an array or a series."""

    def __init__(self, columns: list[Any], names: Sequence[str]) -> None:
        self._columns = columns
        self.names = list(names)
        self.labels = list(names)
        self.shape = (len(columns[0]), len(names))
        self.native = dict(zip(names, columns, strict=True))

    def numeric(self) -> None:
        return None

    def cells(self) -> list[list[Any]] | None:
        are_lists = self.shape[0] <= FEW_ROWS and all(type(column) is list for column in self._columns)
        return self._columns if are_lists else None

    def column(self, position: int) -> Column:
        cells = self._columns[position]
        heading = title("X", self.names, position)
        if isinstance(cells, list | tuple):
            return Column(np.fromiter(cells, object, len(cells)), heading)
        column = as_series(cells, heading)
        return Column(as_array(cells, heading), heading) if column is None else column

    def part(self, rows: Array | slice, columns: list[int]) -> Any:
        """Select rows and columns by position, as a pandas frame, which another library's estimator can take."""
        from pandas import DataFrame

        assert self.names is not None
        return DataFrame({self.names[j]: self._columns[j] for j in columns}).iloc[rows]

    def rounding(self) -> float:
        return EPSILON


def _keys(rows: Any) -> Any:
    """Return the keys of a record or of a table of named columns, or None if ``rows`` is neither."""
    if isinstance(rows, Mapping) and not sparse.issparse(rows):  # one format of SciPy's is a dict
        return rows
    if isinstance(rows, np.ndarray | np.void):
        return rows.dtype.names
    return rows.index if nw.dependencies.is_pandas_like_series(rows) else None


def _is_sequence(value: Any) -> bool:
    return (
        not isinstance(value, str | bytes | float | int) and hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0
    )


def _cells_of(record: Any, names: Sequence[str], which: str = "X") -> list[Any]:
    if nw.dependencies.is_pandas_like_series(record):
        if not record.index.is_unique:
            raise ValueError(f"{which} has some name twice in its index. Give each once.")
        record = dict(zip(record.index.tolist(), record.tolist(), strict=True))
    keys = _keys(record)
    if missing := [name for name in names if name not in keys]:
        raise ValueError(
            f"{which} has no value for {listed(missing)}. It needs every column of the fit, by name; for a missing "
            "value, give None. For a table of one column, pass a frame."
        )
    return [record[name] for name in names]


def by_name(rows: Any, names: Names) -> Any:
    """Convert rows that name their cells to a `Table` with the fit's column ``names``, in that order.

    Rows in any other form are returned as they are.
    """
    is_list = isinstance(rows, list | tuple) and len(rows) > 0
    if _keys(rows[0] if is_list else rows) is None:
        return rows
    if not names:
        raise ValueError(
            f"X is a {type(rows).__name__} whose values would be matched by name, but the model was fitted without "
            "column names. Pass a two-dimensional array, such as np.reshape(row, (1, -1)), or fit on a frame."
        )
    if is_list:
        if any(_keys(row) is None for row in rows):
            raise ValueError("X has some rows that name their values, and some that do not. Give all in one form.")
        records = [_cells_of(row, names, f"Row {k} of X") for k, row in enumerate(rows)]
        return NamedRows([list(column) for column in zip(*records, strict=True)], names)
    cells = _cells_of(rows, names)
    lengths = {len(cell) if _is_sequence(cell) else None for cell in cells}
    if lengths == {None}:
        return NamedRows([[cell] for cell in cells], names)
    if len(lengths) > 1 or not min(lengths):  # type: ignore[type-var]
        found = listed(
            [
                f"{name}: {len(cell) if _is_sequence(cell) else 'one value'}"
                for name, cell in zip(names, cells, strict=True)
            ]
        )
        raise ValueError(f"X must have one value for each column, or as many, and at least one, for each; got {found}.")
    require_rows_in_one_order({f"X[{name!r}]": cell for name, cell in zip(names, cells, strict=True)})
    return NamedRows(cells, names)
