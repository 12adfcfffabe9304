"""Checking what a user passes to an estimator."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.validation import validate_data

from akrr._base import Array, check_numbers, check_word, is_word
from akrr._core.rows import ArrayRows, Rows, check_weights, map_rows
from akrr._tables import Names, as_numbers, as_table, column_names, column_rounding, positions
from akrr.kernels import Gaussian, Kernel, Matern, PeriodicSpline
from akrr.kernels._base import as_kernel

KERNELS: dict[str, Callable[[], Kernel]] = {"gaussian": Gaussian, "matern": Matern, "periodic_spline": PeriodicSpline}


def is_lazy(value: Any) -> bool:
    """Whether this is a Dask collection."""
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(value)


def in_memory(value: Any, name: str) -> Any:
    """An argument that goes with an X in memory. A Dask collection is computed, if its rows have a definite order."""
    if not is_lazy(value):
        return value
    from akrr._dask import join as dask_join

    return dask_join.in_memory(value, name)


def lazy_arguments(X: Any, y: Any, weights: Any) -> tuple[Any, Any, Any]:
    """A Dask X with its targets and any weights, all as Dask collections of the right dimensions."""
    from akrr._dask.join import as_collection, outline

    X, y = as_collection(X, "X"), as_collection(y, "y")
    _targets(outline(y))
    if weights is not None:
        weights = as_collection(weights, "sample_weight")
        _weights(outline(weights))
    return X, y, weights


def checked_lazy_names(estimator: Any, X: Any) -> Names:
    """The column names of a Dask X, once its columns are known to match the fit."""
    from akrr._dask import join as dask_join

    header = dask_join.template(X)
    validate_data(estimator, header, skip_check_array=True, reset=False)
    return column_names(header)


def training_rows(estimator: Any, X: Any, y: Any, weights: Any) -> tuple[Rows, bool]:
    """The rows, and whether y is one-dimensional. It records the features on the estimator."""
    if y is None:
        raise ValueError(f"{type(estimator).__name__} requires y to be passed, but the target y is None.")
    if sparse.issparse(y):
        y = y.toarray()
    if np.isscalar(weights):
        scalar, weights = check_weights(np.array([weights], float)), None
    else:
        scalar = None
    rows: Rows
    if is_lazy(X):
        from akrr._dask import join as dask_join
        from akrr._dask import rows as dask_rows

        header = dask_join.template(X)
        X, y, weights = lazy_arguments(X, y, weights)
        rows = dask_rows.DaskRows(X, y, weights, column_names(header))
    else:
        y, weights = in_memory(y, "y"), in_memory(weights, "sample_weight")
        header, X, y = X, as_table(X), _targets(as_numbers(y, "y"))
        if len(y) != X.shape[0]:
            raise ValueError(f"X and y have inconsistent numbers of samples: {X.shape[0]} and {len(y)}.")
        if weights is not None:
            weights = check_weights(_weights(as_numbers(weights, "sample_weight")))
            if len(weights) != len(y):
                raise ValueError(f"sample_weight has {len(weights)} values, but there are {len(y)} rows.")
        rows = ArrayRows(X, y.reshape(len(y), -1), weights, column_names(header))
        header = header if hasattr(header, "columns") else X
    validate_data(estimator, header, skip_check_array=True)
    rows.rounding = column_rounding(header)
    return rows if scalar is None else rows.reweighted(lambda _: scalar), y.ndim == 1


def _targets(y: Any) -> Any:
    if y.ndim not in (1, 2) or 0 in y.shape[1:]:
        raise ValueError(f"y must have shape (n_samples,) or (n_samples, n_targets); got {y.shape}.")
    return y


def _weights(weights: Any) -> Any:
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must have one value per row; got shape {weights.shape}.")
    return weights


def apply(estimator: Any, X: Any, function: Callable[[Array], Array], width: int, block_rows: int) -> Any:
    """``function`` of the rows of X, once they are known to match the fit. A Dask X gives a lazy result."""
    if is_lazy(X):
        from akrr._dask import predictions as dask_predictions

        names = checked_lazy_names(estimator, X)
        return dask_predictions.map_lazily(lambda part: map_rows(function, part, names, width, block_rows), X, width)
    table = as_table(X)
    if type(X) is not np.ndarray or X.shape[1] != estimator.n_features_in_ or hasattr(estimator, "feature_names_in_"):
        validate_data(estimator, X if hasattr(X, "columns") else table, skip_check_array=True, reset=False)
    return map_rows(function, table, column_names(X), width, block_rows)


def kernel_from(kernel: Any) -> Kernel:
    if is_word(kernel):
        raise ValueError('kernel="auto" learns the kernel, which AdaptiveKernelRidgeCV does. Here, name one: "matern".')
    if isinstance(kernel, str):
        return KERNELS[check_word("kernel", kernel, KERNELS, "a Kernel or a callable")]()
    if isinstance(kernel, list | tuple):
        raise ValueError("kernel must be one kernel. To choose from a list, use AdaptiveKernelRidgeCV.")
    return as_kernel(kernel)


def kernels_from(kernels: Any) -> list[Kernel | None]:
    """The kernels to choose from. None stands for "auto"."""
    given = list(kernels) if isinstance(kernels, list | tuple | np.ndarray) else [kernels]
    if not given:
        raise ValueError('kernel is an empty list. Give at least one kernel, or "auto".')
    return [None if is_word(kernel) else kernel_from(kernel) for kernel in given]


def _is_missing(label: Any) -> bool:
    """Whether a label is None, or not plainly equal to itself, as NaN, NaT and pandas' NA are not."""
    same = label == label
    return label is None or not (isinstance(same, bool | np.bool_) and same)


def groups_from(groups: Any, rows: Rows) -> Array | None:
    if groups is None:
        return None
    assert isinstance(rows, ArrayRows)
    groups = in_memory(groups, "groups")
    labels = np.asarray(groups)
    if labels.shape != (rows.length,):
        raise ValueError(f"groups must have one label for each of the {rows.length} rows; got shape {labels.shape}.")
    # NumPy turns a NaN in a list of strings into the string "nan", so look at a list's own items.
    given = groups if isinstance(groups, list | tuple) else labels.tolist()
    if (np.ma.isMaskedArray(groups) and np.ma.is_masked(groups)) or any(map(_is_missing, set(given))):
        raise ValueError("groups has missing values (NaN). Give every row a label.")
    return labels


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def penalty_from(penalty: Any) -> float | None:
    """lambda, or None for "auto"."""
    expected = 'a positive number, inf or "auto"'
    return None if is_word(penalty) else float(check_numbers("penalty", penalty, expected, above=0, infinite=True))


def penalties_from(penalties: Any) -> list[float] | None:
    """The candidates for lambda, or None for "auto"."""
    if is_word(penalties):
        return None
    expected = '"auto", a positive number, or a sequence of them'
    values = check_numbers("penalties", penalties, expected, dimensions=(0, 1), above=0, infinite=True)
    if not values.size:
        raise ValueError(f"penalties must be {expected}; got an empty sequence.")
    return np.atleast_1d(values).tolist()


def linear_mask(linear_columns: Any, count: int, names: Names) -> Array:
    """Which columns the linear part sees."""
    if linear_columns is None:
        return np.ones(count, bool)
    return np.isin(np.arange(count), positions("linear_columns", linear_columns, count, names))


def linear_penalty_from(mu: Any, mask: Array, name: str = "linear_penalty") -> Array:
    """mu for each column of X, and inf outside the ``mask``."""
    expected = f"a number >= 0 (inf allowed), or one for each of the {len(mask)} columns of X"
    values = check_numbers(name, mu, expected, dimensions=(0, 1), at_least=0, infinite=True)
    if values.ndim and len(values) != len(mask):
        raise ValueError(f"{name} must be {expected}; got {len(values)} values.")
    return np.where(mask, values, np.inf)


def linear_penalties_from(candidates: Any, mask: Array) -> list[Any] | None:
    """The candidates for mu, each a float or an array as the user gave it, or None for "auto"."""
    if is_word(candidates):
        return None
    given = list(candidates) if np.iterable(candidates) and not isinstance(candidates, str) else [candidates]
    if not given:
        raise ValueError('linear_penalties must be "auto", a number, or a sequence of candidates; got none.')
    for mu in given:
        linear_penalty_from(mu, mask, "Each of linear_penalties")
    return [np.array(mu, float) if np.ndim(mu) else float(mu) for mu in given]
