"""From the X, y and weights that a user passes to rows that have been read, for fitting and for predicting."""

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

_BLOCK_ENTRIES = 2**21  # of the features of one block of predictions
_FEWEST_ROWS = 16  # in a block, however many the features are


def is_lazy(value: Any) -> bool:
    """Whether this is a Dask collection."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(value)


def in_memory(value: Any, name: str) -> Any:
    """An argument that goes with an X in memory. A Dask collection is computed, if its rows have a definite order."""
    if not is_lazy(value):
        return value
    from akrr._dask import join as dask_join

    return dask_join.in_memory(value, name)


def lazy_arguments(X: Any, y: Any, weights: Any, read_y: ReadY | None = None) -> tuple[Any, Any, Any]:
    """A Dask X with its targets and any weights, once those are known to have the right dimensions."""
    from akrr._dask.join import checked, outline

    y = checked(y, "y") if read_y is None else y
    _targets(outline(y))
    if weights is not None:
        weights = checked(weights, "sample_weight")
        _weights(outline(weights))
    return X, y, weights


class TrainingData(NamedTuple):
    """The training rows, with one number for each cell."""

    rows: Rows
    codings: Codings
    """What they were read with."""
    X: Any
    """As the user gave it, but collected if it was lazy, for a splitter."""
    y: Any
    """As numbers, in the shape that the user gave it."""
    labels: Labels
    """Those of the columns of X, if they are not names."""
    target_labels: Labels
    classes: Classes | None = None


def _header(X: Any) -> Table:
    """X itself, or an empty table with the columns of a Dask collection."""
    if not is_lazy(X):
        return as_table(X)
    from akrr._dask.join import template

    return as_table(template(X), may_be_empty=True)


def _codings(estimator: Any, X: Any, header: Table) -> Codings:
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
        y = _targets(as_numbers(in_memory(y, "y"), "y"))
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
    """The argument ``sample_weight`` for so many rows, checked."""
    if weights is None:
        return None
    weights = np.full(rows, weights) if np.isscalar(weights) else in_memory(weights, "sample_weight")
    weights = check_weights(_weights(as_numbers(weights, "sample_weight")))
    if len(weights) != rows:
        raise ValueError(f"sample_weight has {len(weights)} values, but there are {rows} rows.")
    return weights


def _targets(y: Any) -> Any:
    if y.ndim not in (1, 2) or 0 in y.shape[1:]:
        raise ValueError(f"y must have shape (n_samples,) or (n_samples, n_targets); got {y.shape}.")
    return y


def _weights(weights: Any) -> Any:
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
    """X, or an empty table like a Dask X, once its columns are known to match the fit."""
    encoder = estimator.encoder_
    header = _header(by_name(X, encoder.names))
    check_columns(estimator, header, encoder.n_columns, encoder.names, encoder.labels)
    return header


def apply(estimator: Any, X: Any, function: OfRows, width: int, block_rows: int) -> Any:
    """``function`` of the features of X, a block at a time, averaged over any gaps. A Dask X gives a lazy result."""
    return apply_to_values(estimator, X, estimator._fitted().new_rows.averaged(function), width, block_rows)


def apply_to_values(estimator: Any, X: Any, function: OfRows, width: int, block_rows: int) -> Any:
    """Likewise for a function of the columns as they were read, which sees to the gaps itself."""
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
