"""Checking and reading the X, y and weights that a user passes, for fitting and for predicting."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.validation import validate_data

from akrr._base import Array
from akrr._core.rows import ArrayRows, Rows, check_weights, map_rows
from akrr._tables.classes import Classes, ReadY
from akrr._tables.codings import Category, Codings
from akrr._tables.containers import Names, Table, as_table, column_labels
from akrr._tables.encoder import TableEncoder, read
from akrr._tables.inference import Tallies, codings_from, tally
from akrr._tables.labels import Labels, require_rows_in_one_order
from akrr._tables.layout import positions
from akrr._tables.named_rows import by_name
from akrr._tables.new_rows import Doubt, OfRows
from akrr._tables.numeric import as_numbers
from akrr._tables.template import EncoderTemplate

_BLOCK_ENTRIES = 2**21  # about the most feature values in one block of rows to predict
_FEWEST_ROWS = 16  # in a block, however many the features are


def is_lazy(value: Any) -> bool:
    """Whether this is a Dask collection."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(value)


def in_memory(value: Any, name: str) -> Any:
    """Return an argument in memory, to go with an X that is in memory.

    A Dask collection is computed, provided that its rows have a definite order. Anything else is returned as it is.
    """
    if not is_lazy(value):
        return value
    from akrr._dask import join as dask_join

    return dask_join.in_memory(value, name)


def lazy_arguments(X: Any, y: Any, weights: Any, read_y: ReadY | None = None) -> tuple[Any, Any, Any]:
    """Check the dimensions of the y and the weights that go with a Dask X, and return all three."""
    from akrr._dask.join import checked, outline

    y = checked(y, "y") if read_y is None else y
    _checked_target_shape(outline(y))
    if weights is not None:
        weights = checked(weights, "sample_weight")
        _checked_weight_shape(outline(weights))
    return X, y, weights


class TrainingData(NamedTuple):
    """The training rows, with one number for each cell."""

    rows: Rows
    codings: Codings
    """The codings with which the columns were read."""
    X: Any
    """The X that the user gave, kept for a splitter. A lazy frame has been collected, unless it is Dask's."""
    y: Any
    """The targets as numbers, in the shape that the user gave them."""
    labels: Labels
    """The labels of the columns of X, or None if the columns have names."""
    target_labels: Labels
    classes: Classes | None = None


def _header(X: Any) -> Table:
    """Return X as a table; or, for a Dask collection, an empty table with its columns."""
    if not is_lazy(X):
        return as_table(X)
    from akrr._dask.join import template

    return as_table(template(X), may_be_empty=True)


def _codings(estimator: Any, X: Any, header: Table) -> Codings:
    """Decide how each column of X is read, by the estimator's ``encoder`` if it has one, or else from the values."""
    match getattr(estimator, "encoder", None):
        case None:
            columns = estimator.categorical_columns
            listed = [] if columns is None else positions("categorical_columns", columns, header.shape[1], header.names)
            return codings_from(_tallies(X, header, listed))
        case TableEncoder() as encoder:
            encoder._checked(header)
            return encoder._codings
        case EncoderTemplate(encoder=encoder):
            categories = [j for j, coding in encoder.coded if isinstance(coding, Category)]
            tallies = _tallies(X, encoder._checked(header), categories)
            return encoder._codings | codings_from({j: tallies[j] for j in categories})
        case other:
            raise ValueError(
                f"encoder must be None or the encoder_ of a fitted akrr model; got {other!r}. For a scikit-learn "
                "transformer, use a Pipeline."
            )


def _tallies(X: Any, header: Table, declared: list[int]) -> Tallies:
    if not is_lazy(X):
        return tally(header, declared)
    from akrr._dask.join import tallies_of

    return tallies_of(X, declared)


def require_y(estimator: Any, y: Any) -> None:
    if y is None:
        raise ValueError(f"{type(estimator).__name__} requires y to be passed, but the target y is None.")


def training_data(
    estimator: Any, X: Any, y: Any, weights: Any, groups: Any = None, read_y: ReadY | None = None
) -> TrainingData:
    """Check and read the arguments of ``fit``. It records the number and the names of the columns on the estimator."""
    require_y(estimator, y)
    if sparse.issparse(y):
        y = y.toarray()
    require_rows_in_one_order({"X": X, "y": y, "sample_weight": weights, "groups": groups})
    scalar = None
    header = _header(X)
    target_labels = column_labels(y)
    if np.isscalar(weights):
        scalar = weights_in_memory(weights, 1)
        weights = None
    rows: Rows
    if is_lazy(X):
        from akrr._dask.rows import DaskRows

        X, y, weights = lazy_arguments(X, y, weights, read_y)
        codings = _codings(estimator, X, header)
        rows = DaskRows(X, y, weights, header.names, codings, read_y)
    else:
        X = header.native
        y = _checked_target_shape(as_numbers(in_memory(y, "y"), "y"))
        if len(y) != header.shape[0]:
            raise ValueError(f"X and y have inconsistent numbers of samples: {header.shape[0]} and {len(y)}.")
        weights = weights_in_memory(weights, len(y))
        codings = _codings(estimator, X, header)
        rows = ArrayRows(read(header, codings), y.reshape(len(y), -1), weights, header.names)
    rows.rounding = header.rounding()
    record_columns(estimator, header)
    rows = rows if scalar is None else rows.reweighted(lambda _: scalar)
    return TrainingData(rows, codings, X, y, None if header.names else header.labels, target_labels)


def record_columns(estimator: Any, table: Table) -> None:
    """Set ``n_features_in_``, and ``feature_names_in_`` if the columns have names."""
    validate_data(estimator, table.native, skip_check_array=True)
    if table.names:  # scikit-learn does not know every kind of frame
        estimator.feature_names_in_ = np.array(table.names, dtype=object)


def weights_in_memory(weights: Any, rows: int) -> Array | None:
    """Check ``sample_weight``, and return it as an array with one weight for each of the ``rows``, or None."""
    if weights is None:
        return None
    weights = np.full(rows, weights) if np.isscalar(weights) else in_memory(weights, "sample_weight")
    weights = check_weights(_checked_weight_shape(as_numbers(weights, "sample_weight")))
    if len(weights) != rows:
        raise ValueError(f"sample_weight has {len(weights)} values, but there are {rows} rows.")
    return weights


def _checked_target_shape(y: Any) -> Any:
    if y.ndim not in (1, 2) or 0 in y.shape[1:]:
        raise ValueError(f"y must have shape (n_samples,) or (n_samples, n_targets); got {y.shape}.")
    return y


def _checked_weight_shape(weights: Any) -> Any:
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must have one value per row; got shape {weights.shape}.")
    return weights


def check_columns(estimator: Any, table: Table, count: int, names: Names, labels: Labels) -> None:
    """Raise or warn as scikit-learn does, unless the table has the ``count`` and the ``names`` of the fit's columns.

    ``labels`` are those of the fit's columns, if they were not names.
    """
    if table.shape[1] != count or table.names != names:
        validate_data(estimator, table.native, skip_check_array=True, reset=False)
    table.require_columns(count, names, labels)  # scikit-learn knows neither every kind of frame, nor such labels


def checked_header(estimator: Any, X: Any) -> Table:
    """Check that the columns of X match the fit, and return X as a table, which is empty for a Dask X."""
    encoder = estimator.encoder_
    header = _header(by_name(X, encoder.names))
    check_columns(estimator, header, encoder.n_columns, encoder.names, encoder.labels)
    return header


def apply(estimator: Any, X: Any, function: OfRows, width: int, block_rows: int) -> Any:
    """Apply ``function`` to the features of X, a block at a time. A Dask X gives a lazy result.

    The function gives ``width`` numbers for each row. Where a row has a gap that the fit did not foresee, its results
    are averaged over stand-in values.
    """
    return apply_to_values(estimator, X, estimator._fitted().new_rows.averaged(function), width, block_rows)


def apply_to_values(estimator: Any, X: Any, function: OfRows, width: int, block_rows: int) -> Any:
    """Apply ``function`` to the columns of X as they were read, a block at a time, and warn of doubtful rows.

    Unlike in `apply`, the function must expand the columns into features and handle any gaps itself. A Dask X gives a
    lazy result.
    """
    header = checked_header(estimator, X)
    new_rows = estimator._fitted().new_rows
    encoder = estimator.encoder_
    block_rows = min(block_rows, _BLOCK_ENTRIES // encoder._layout.size + _FEWEST_ROWS)

    def on_values(values: Any) -> Array:
        doubts: list[Doubt] = []

        def on_block(block: Array) -> Array:
            doubts.extend(new_rows.doubts(block))
            return function(block)

        results = map_rows(on_block, values, width, block_rows)
        new_rows.warn_of(doubts)
        return results

    if not is_lazy(X):
        return on_values(encoder._read(header))
    from akrr._dask.predictions import map_lazily

    return map_lazily(on_values, X, encoder._codings, width)
