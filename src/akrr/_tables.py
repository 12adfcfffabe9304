"""Reading the tables that users hold: arrays, lists, sparse matrices, and pandas and Polars frames."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from akrr._base import EPSILON, Array, is_integer

Names = Sequence[str] | None

_ENCODE = "Encode it as numbers first, for instance with OneHotEncoder in a ColumnTransformer, or drop it."
_REMEDIES = {
    "categories": _ENCODE,
    "text": _ENCODE,
    "dates or times": "Convert it to a number, such as days since a start date, or drop it.",
    "complex numbers": "Complex data not supported: split it into its real and imaginary parts.",
    "nested values": "Give each number a column of its own, or drop it.",
}
_NUMPY_KINDS = {"U": "text", "S": "text", "T": "text", "M": "dates or times", "m": "dates or times"}


def _is_from(library: str, value: object) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, module.DataFrame | module.Series)


def column_names(table: Any) -> list[str] | None:
    """The names of a frame's columns, if all are strings."""
    columns = getattr(table, "columns", None)
    return list(columns) if columns is not None and all(isinstance(c, str) for c in columns) else None


def column_rounding(table: Any) -> Array | float:
    """The relative spacing of the numbers in each column's own type, or one value for all the columns."""

    def spacing(dtype: Any) -> float:
        name = str(dtype).lower()  # the names agree between NumPy, pandas, Polars and Arrow, but for Arrow's own
        if "float16" in name or "halffloat" in name or name.endswith("f2"):
            return float(np.finfo(np.float16).eps)
        if "float32" in name or name.startswith("float[") or name.endswith("f4"):
            return float(np.finfo(np.float32).eps)
        return EPSILON

    if hasattr(table, "columns"):
        dtypes = table.dtypes if hasattr(table, "dtypes") else [np.asarray(column).dtype for column in table.columns]
        return np.array([spacing(dtype) for dtype in dtypes])
    return spacing(table.dtype)


def _not_numbers(name: str, column: object, content: str) -> ValueError:
    where = name if column is None else f"Column {column!r} of {name}"
    return ValueError(f"{where} holds {content}, not numbers. {_REMEDIES[content]}")


def _from_objects(values: Array, name: str, column: object) -> Array:
    for kind in set(map(type, values)):
        if issubclass(kind, str | bytes):
            raise _not_numbers(name, column, "text")
        if any(word in kind.__name__.lower() for word in ("date", "time", "period")):
            raise _not_numbers(name, column, "dates or times")
    if pandas := sys.modules.get("pandas"):
        values = np.where(pandas.isna(values), np.nan, values)
    return values.astype(np.float64)


def _from_pandas(series: Any, name: str, column: object) -> Array:
    dtype = series.dtype
    if dtype.kind in "biuf":
        return series.to_numpy(np.float64, na_value=np.nan)
    if dtype.name == "category":
        raise _not_numbers(name, column, "categories")
    if content := (_NUMPY_KINDS | {"c": "complex numbers"}).get(dtype.kind):
        raise _not_numbers(name, column, content)
    return _from_objects(series.to_numpy(object), name, column)


def _from_polars(series: Any, name: str, column: object) -> Array:
    polars, dtype = sys.modules["polars"], series.dtype
    if dtype.is_numeric() or dtype in (polars.Boolean, polars.Null):
        return series.cast(polars.Float64).to_numpy()
    if dtype.is_temporal() or dtype.is_nested():
        raise _not_numbers(name, column, "dates or times" if dtype.is_temporal() else "nested values")
    raise _not_numbers(name, column, "categories" if dtype in (polars.Categorical, polars.Enum) else "text")


def _side_by_side(shape: tuple[int, ...], columns: Iterable[Array]) -> Array:
    out = np.empty(shape, order="F")
    for j, values in enumerate(columns):
        out[:, j] = values
    return out


def as_numbers(table: Any, name: str) -> Any:
    """A numeric array of any shape and dtype, or a CSR matrix. Arrays are neither read nor copied.

    Missing values become NaN, for `check_finite` to report.
    """
    if sparse.issparse(table):
        return check_array(table, accept_sparse="csr", ensure_all_finite=False, input_name=name)
    if _is_from("pandas", table):
        if table.ndim == 1:
            return _from_pandas(table, name, None)
        if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in table.dtypes):
            return table.to_numpy()
        return _side_by_side(table.shape, (_from_pandas(s, name, label) for label, s in table.items()))
    if _is_from("polars", table):
        if len(table.shape) == 1:
            return _from_polars(table, name, None)
        return _side_by_side(table.shape, (_from_polars(s, name, s.name) for s in table.get_columns()))
    if np.ma.isMaskedArray(table):
        table = np.ma.filled(table.astype(np.float64), np.nan)
    array = np.asarray(table)
    if array.dtype.kind in "US" and not isinstance(table, np.ndarray):
        array = np.asarray(table, dtype=object)  # one string has made strings of all the numbers
    if array.dtype.kind == "O" and array.ndim == 2:
        return _side_by_side(array.shape, (_from_objects(c, name, j) for j, c in enumerate(array.T)))
    if array.dtype.kind == "O":
        return _from_objects(array.ravel(), name, None).reshape(array.shape)
    if array.dtype.kind not in "biuf":
        content = (_NUMPY_KINDS | {"c": "complex numbers"}).get(array.dtype.kind, "nested values")
        raise _not_numbers(name, 0 if array.ndim == 2 else None, content)
    return array


def as_table(table: Any, name: str = "X") -> Any:
    """`as_numbers`, with two dimensions, a row and a column."""
    array = as_numbers(table, name)
    if array.ndim != 2 or 0 in array.shape:
        check_array(array, ensure_all_finite=False, input_name=name)  # raises, in the words that users know
    return array


def dense(table: Any) -> Array:
    """The result of `as_numbers`, or some rows of it, in C-ordered float64."""
    return np.ascontiguousarray(table.toarray() if sparse.issparse(table) else table, dtype=np.float64)


def check_finite(array: Array, name: str, names: Names = None) -> Array:
    """``array``, unless it has a missing or infinite value."""
    if np.isfinite(array).all():
        return array
    j = int(np.argmin(np.isfinite(array).all(axis=0)))
    where = name if name == "y" and array.shape[1] == 1 else f"Column {names[j] if names else j!r} of {name}"
    if not np.isnan(array[:, j]).any():
        raise ValueError(f"{where} contains infinity (inf). Drop those rows, or replace the values.")
    remedy = "" if name == "y" else ", or fill the gaps, for instance with SimpleImputer"
    raise ValueError(f"{where} has missing values (NaN). Drop those rows{remedy}.")


def as_matrix(table: Any, name: str = "X") -> Array:
    """Any table, whole, as finite C-ordered float64."""
    return check_finite(dense(as_table(table, name)), name, column_names(table))


def positions(name: str, columns: Any, count: int, names: Names) -> list[int]:
    """Where the ``columns`` are: integers are positions and strings are names."""
    if isinstance(columns, slice):
        return list(range(count)[columns])
    chosen = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    if len(chosen) == count and all(isinstance(c, bool | np.bool_) for c in chosen):
        return np.flatnonzero(chosen).tolist()
    found = []
    for column in chosen:
        if is_integer(column) and -count <= column < count:
            found.append(int(column) % count)
        elif not isinstance(column, str):
            raise ValueError(f"{name} takes names, or positions from 0 to {count - 1}; got {column!r}.")
        elif names is None:
            raise ValueError(
                f"{name} names the column {column!r}, but the data has no column names. Use positions or a "
                'data frame; in a Pipeline, call set_output(transform="pandas").'
            )
        elif column not in names:
            raise ValueError(f"{name} names the column {column!r}, which is not among {list(names)}.")
        else:
            found.append(list(names).index(column))
    if len(set(found)) < len(found):
        raise ValueError(f"{name} lists a column twice: {columns!r}. List each once.")
    return found
