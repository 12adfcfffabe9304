"""The splits that a user asks for with ``cv``. They are used as given, whatever copies they separate."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, check_cv

from akrr._base import Array, is_integer
from akrr._core.rows import ArrayRows, Rows
from akrr._tuning.splits import Factor, Split


def check_splittable(rows: Rows, cv: Any, groups: Any) -> None:
    if not rows.is_local and not (groups is None and (cv is None or is_integer(cv))):
        raise ValueError(
            "A splitter or groups would need all the rows in one place, and these are in Dask. Use cv=None or a "
            "number, without groups; or call compute() on the data first."
        )
    if rows.count == 1:
        raise ValueError("Cross-validation needs more than one sample of positive weight; got n_samples=1.")


def at_present_rows(rows: Rows, values: Array) -> Array:
    """``values``, which has one for every row of X, at the rows of positive weight."""
    assert isinstance(rows, ArrayRows)
    return values if rows.present is None else values[rows.present]


def group_numbers(rows: Rows, groups: Array) -> Array:
    """An integer in place of the label of each row of positive weight."""
    return np.unique(at_present_rows(rows, groups), return_inverse=True)[1]


def by_number(factors: Array) -> Factor:
    """The factor that looks each row up by its number."""
    return lambda block: factors[block.index]


def given_splits(rows: Rows, cv: Any, X: Any, y: Any, groups: Array | None) -> list[Split]:
    """The splits for whatever scikit-learn takes as ``cv``."""
    if is_integer(cv):
        return _unshuffled_folds(rows, cv, None if groups is None else at_present_rows(rows, groups))
    assert isinstance(rows, ArrayRows)
    splits = []
    for pair in check_cv(cv).split(X, y, groups):
        train, test = (at_present_rows(rows, _counts(side, rows.length)) for side in pair)
        if not train.any():
            raise ValueError("A split of cv has no training row of positive weight. Use other splits.")
        if test.any():
            splits.append(Split(by_number(train), by_number(test)))
    if not splits:
        raise ValueError(
            "cv gave no split with a test row. If it is a generator, pass a list: it can be read only once."
        )
    return splits


def _unshuffled_folds(rows: Rows, folds: int, groups: Array | None) -> list[Split]:
    """Those of ``GroupKFold``; or of ``KFold``, without listing the rows."""
    count = rows.count if groups is None else len(np.unique(groups))
    if not 2 <= folds <= count:
        raise ValueError(
            f"cv={folds} must be between 2 and the number of {'rows' if groups is None else 'groups'}, {count}."
        )
    if groups is not None:
        pairs = GroupKFold(folds).split(np.empty((rows.count, 0)), groups=groups)
        return [Split.holding_out(by_number(_counts(test, rows.count))) for _, test in pairs]

    def between(first: int, stop: int) -> Factor:
        return lambda block: (first <= block.index) & (block.index < stop)

    ends = np.cumsum(rows.count // folds + (np.arange(folds) < rows.count % folds)).tolist()
    return [Split.holding_out(between(first, stop)) for first, stop in zip([0, *ends], ends, strict=False)]


def _counts(chosen: Any, length: int) -> Array:
    """How often each row is chosen."""
    chosen = np.asarray(chosen)
    try:
        counts = np.bincount(np.arange(length)[chosen if chosen.size else []], minlength=length)
    except IndexError as error:
        raise ValueError(f"cv must yield positions among the {length} rows: {error}") from None
    return counts.astype(np.min_scalar_type(counts.max()))
