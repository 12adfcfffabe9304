"""The tables that users hold, behind one interface: arrays, lists and sparse matrices, and frames through narwhals."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.exceptions import DuplicateError
from scipy import sparse
from sklearn.utils import check_array

from akrr._base import Array, listed, quoted
from akrr._tables.column import Column, spacing
from akrr._tables.labels import Labels, require_column_order
from akrr._tables.lazy import collected

Names = Sequence[str] | None

FEW_ROWS = 16
"""The most rows for which reading cell by cell is quicker than reading a column at a time."""
_NOT_FRAMES = (np.ndarray, list, tuple, type(None))  # asking narwhals takes longer than predicting a row
_NUMPY_TYPES: dict[type, np.dtype[Any]] = {
    getattr(nw, name): np.dtype(name.lower())
    for name in ["Float32", "Float64", *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64))]
}


def title(name: str, names: Names, column: int) -> str:
    """Return the words by which a message refers to a column of the argument ``name``."""
    return f"Column {quoted(names[column] if names else column)} of {name}"


class Table(ABC):
    """A table in this process, not yet read.

    Attributes
    ----------
    names
        The columns' names, if it is a frame and all are strings.
    labels
        The columns' labels as text, if it is a frame.
    native
        The table as scikit-learn can take it.
    """

    shape: tuple[int, int]
    names: Names = None
    labels: Labels = None
    native: Any

    @abstractmethod
    def numeric(self) -> Any:
        """Return the table as an array or a CSR matrix of any numeric type, or None if it must be read by column."""

    def cells(self) -> list[list[Any]] | None:
        """Return a list of Python values for each column, or None unless the rows are few and quick to convert."""
        return None

    @abstractmethod
    def column(self, position: int) -> Column: ...

    @abstractmethod
    def part(self, rows: Array | slice, columns: list[int]) -> Any:
        """Select rows and columns by position, and return them in the kind of container that the user gave."""

    @abstractmethod
    def rounding(self) -> Array | float:
        """Return the `spacing` of each column's own type, or one value for all the columns."""

    def require_columns(self, count: int, names: Names, labels: Labels, name: str = "X") -> None:
        """Raise unless the table has the columns of a fit: the same ``count``, in the same order.

        The ``names`` must be equal too, if both the table and the fit have names.
        """
        if self.shape[1] != count or (self.names and names and list(self.names) != list(names)):
            expected = f": {listed(names)}" if names else ""
            raise ValueError(f"{name} must have all {count} columns of the fit, in the same order{expected}.")
        require_column_order(self.labels, names or labels, name)


class ArrayTable(Table):
    """A two-dimensional array of any type, or a CSR matrix. A numeric one is neither read nor copied."""

    def __init__(self, array: Any, name: str, names: Names = None) -> None:
        self.native = array
        self.shape = array.shape
        self._name = name
        self.names = names

    def numeric(self) -> Any:
        return self.native if self.native.dtype.kind in "biuf" else None

    def column(self, position: int) -> Column:
        values = (
            self.native[:, [position]].toarray()[:, 0] if sparse.issparse(self.native) else self.native[:, position]
        )
        return Column(values, title(self._name, self.names, position))

    def part(self, rows: Array | slice, columns: list[int]) -> Any:
        return self.native[rows][:, columns]

    def rounding(self) -> float:
        return spacing(self.native.dtype)


class FrameTable(Table):
    """A frame of any library that narwhals knows."""

    def __init__(self, frame: nw.DataFrame[Any], name: str, labels: list[Any]) -> None:
        self._frame = frame
        self._name = name
        self._labels = labels
        self.native = frame.to_native()
        self.shape = (len(frame), len(labels))
        self.names = labels if set(map(type, labels)) <= {str, np.str_} else None
        self.labels = self.names or list(map(str, labels))

    @cached_property
    def _dtypes(self) -> list[np.dtype[Any]] | None:
        """Each column's NumPy type, if all are plain numbers."""
        if self._frame.implementation.is_pandas():  # on a wide frame, narwhals' schema costs more than a prediction
            dtypes = self.native.dtypes.tolist()
        else:
            dtypes = [_NUMPY_TYPES.get(type(dtype)) for dtype in self._frame.schema.values()]
        return dtypes if all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in set(dtypes)) else None

    @cached_property
    def _array(self) -> Array | None:
        return None if self._dtypes is None else np.asarray(self.native)

    def numeric(self) -> Array | None:
        return self._array

    def cells(self) -> list[list[Any]] | None:
        is_quick = self.shape[0] <= FEW_ROWS and self._frame.implementation.is_pandas()
        return self.native.to_numpy(object).T.tolist() if is_quick else None

    @cached_property
    def _series(self) -> list[Any]:
        return list(self._frame.iter_columns())

    def _one_series(self, position: int) -> Any:
        return self._frame[:, position] if self.shape[0] <= FEW_ROWS else self._series[position]

    def column(self, position: int) -> Column:
        return series_column(self._one_series(position), title(self._name, self._labels, position))

    def part(self, rows: Array | slice, columns: list[int]) -> Any:
        return self._frame[rows, columns].to_native()

    def rounding(self) -> Array:
        dtypes = self._dtypes or list(map(_numpy_type, self._series))
        spacings = {dtype: spacing(dtype) for dtype in set(dtypes)}
        return np.array([spacings[dtype] for dtype in dtypes])


def _numpy_type(series: nw.Series[Any]) -> np.dtype[Any]:
    native = getattr(series.to_native(), "dtype", None)
    return native if isinstance(native, np.dtype) else _NUMPY_TYPES.get(type(series.dtype), np.dtype(object))


def _values(series: nw.Series[Any]) -> Array:
    is_too_wide = series.dtype in (nw.Int128, nw.UInt128)  # for any of NumPy's integers
    return np.array(series.to_list(), object) if is_too_wide else np.asarray(series.to_numpy())


def series_column(series: nw.Series[Any], heading: str) -> Column:
    """Convert a narwhals series to a `Column` with the title ``heading``.

    The nulls of integers and categories are kept apart from the values, since a single null would turn integers into
    floats, and change the type of a category's levels.
    """
    is_categorical = series.dtype in (nw.Categorical, nw.Enum)
    native = series.to_native()
    categories, is_ordered = _listed_levels(series) if is_categorical else ((), False)
    if is_categorical and series.implementation.is_pyarrow():  # a null may be among the codes or among the levels
        decoded = [chunk.dictionary_decode() for chunk in native.chunks]
        series = nw.from_native(sys.modules["pyarrow"].chunked_array(decoded, native.type.value_type), series_only=True)
    dtype = series.dtype
    is_present = None
    zone = dtype.time_zone if isinstance(dtype, nw.Datetime) else None
    if zone is not None and series.implementation.is_pandas():  # the zone itself says more than its name
        zone = native.dt.tz
    may_have_nulls = not isinstance(getattr(native, "dtype", None), np.dtype)
    if (is_categorical or dtype.is_integer()) and may_have_nulls and series.null_count():
        is_present = ~series.is_null().to_numpy()
        series = series.drop_nulls()
    return Column(_values(series), heading, zone, is_categorical, is_present, categories, is_ordered)


def _listed_levels(series: nw.Series[Any]) -> tuple[Any, bool]:
    """Return the levels that the type of a categorical series lists, and whether their order has a meaning."""
    native = series.to_native()
    if series.implementation.is_pandas():
        return getattr(native.dtype, "categories", ()), getattr(native.dtype, "ordered", False)
    if series.implementation.is_pyarrow() and native.type.ordered and native.num_chunks:
        return native.unify_dictionaries().chunk(0).dictionary.to_pylist(), True
    return (native.dtype.categories, True) if series.dtype == nw.Enum else ((), False)


def as_frame(table: Any, name: str) -> FrameTable | None:
    """Wrap a data frame as a `Table`, collecting it if it is lazy. Return None for anything but a frame."""
    if isinstance(table, _NOT_FRAMES):
        return None
    if (arrow := sys.modules.get("pyarrow")) is not None and isinstance(table, arrow.RecordBatch):
        table = arrow.Table.from_batches([table])
    try:
        frame = nw.from_native(table, pass_through=True)
        labels = None
    except DuplicateError:
        if not nw.dependencies.is_pandas_like_dataframe(table):
            twice = next(label for label, count in Counter(table.column_names).items() if count > 1)
            raise ValueError(f"{name} has two columns named {quoted(twice)}. Use rename_columns.") from None
        frame = nw.from_native(table.set_axis(range(table.shape[1]), axis=1))
        labels = list(table.columns)
    if isinstance(frame, nw.LazyFrame):
        frame = collected(frame, name)
    return FrameTable(frame, name, labels or frame.columns) if isinstance(frame, nw.DataFrame) else None


def as_series(values: Any, name: str) -> Column | None:
    """Convert a series of any library that narwhals knows to a `Column`. Return None for anything but a series."""
    if (arrow := sys.modules.get("pyarrow")) is not None and isinstance(values, arrow.Array):
        values = arrow.chunked_array([values])
    series = None if isinstance(values, _NOT_FRAMES) else nw.from_native(values, series_only=True, pass_through=True)
    return series_column(series, name) if isinstance(series, nw.Series) else None


def as_array(values: Any, name: str) -> Any:
    """Convert values that are neither a frame nor a series to an array of any shape, or to a CSR matrix.

    Masked cells become NaN, or NaT among dates and durations.
    """
    if type(values) is np.ndarray:
        return values
    if sparse.issparse(values):
        return check_array(values, accept_sparse="csr", ensure_all_finite=False, input_name=name)
    if np.ma.isMaskedArray(values):
        if values.dtype.kind in "fMm":
            return np.ma.filled(values, values.dtype.type("NaN" if values.dtype.kind == "f" else "NaT"))
        fits_a_float = values.dtype.kind in "biu" and not _is_beyond_exact_floats(values.compressed())
        return np.ma.filled(values.astype(np.float64 if fits_a_float else object), np.nan)
    array = np.asarray(values)
    if isinstance(values, list | tuple) and (array.dtype.kind in "US" or _is_beyond_exact_floats(array)):
        # Keep each cell's type. Given one string, NumPy makes text of all numbers; given one float, it rounds integers.
        return np.asarray(values, dtype=object)
    return array


def _is_beyond_exact_floats(array: Array) -> bool:
    return array.dtype.kind in "iuf" and bool((abs(array.astype(np.float64, copy=False)) >= 2**53).any())


def as_table(table: Any, name: str = "X", *, may_be_empty: bool = False) -> Table:
    """Wrap any supported container as a `Table`.

    It must have two dimensions and at least one column, and at least one row unless ``may_be_empty`` is set.
    """
    if isinstance(table, Table):
        return table
    frame = as_frame(table, name)
    array: Any = as_array(table, name) if frame is None else frame
    if len(array.shape) != 2 or not array.shape[1] or not (array.shape[0] or may_be_empty):
        shown = np.zeros(array.shape) if frame is not None or array.dtype.kind not in "biuf" else array
        check_array(shown, ensure_all_finite=False, input_name=name)  # raises scikit-learn's usual error
    return frame or ArrayTable(array, name)


def column_labels(table: Any) -> Labels:
    """Return the labels of a frame's columns as text, or None if it is no frame. A lazy frame is not collected."""
    if nw.dependencies.is_pandas_like_dataframe(table) or nw.dependencies.is_dask_dataframe(table):
        return list(map(str, table.columns))
    frame = None if isinstance(table, _NOT_FRAMES) else nw.from_native(table, pass_through=True)
    return frame.collect_schema().names() if isinstance(frame, nw.DataFrame | nw.LazyFrame) else None
