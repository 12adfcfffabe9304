"""The splits and the groups that a user gives. Splits are used as given, whatever copies they separate."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.model_selection import TimeSeriesSplit, check_cv

from akrr._base import Array, is_integer, listed
from akrr._core.draws import RandomDraws
from akrr._core.problem import Problem
from akrr._core.rows import ArrayRows, Rows
from akrr._statistics import distinct
from akrr._tables.layout import Layout, Role
from akrr._tuning.splits import Split, by_number
from akrr.kernels import Kernel
from akrr.kernels._base import bind


def check_splittable(rows: Rows, cv: Any, groups: Any) -> None:
    if not rows.is_local and not (groups is None and (cv is None or is_integer(cv))):
        raise ValueError(
            "A splitter or groups would need all the rows in one place, and these are in Dask. Use cv=None or a "
            "number, without groups; or call compute() on the data first."
        )
    if rows.count == 1:
        raise ValueError("Cross-validation needs more than one sample of positive weight; got n_samples=1.")


def at_present_rows(rows: Rows, values: Array) -> Array:
    """Select the ``values`` at the rows of positive weight, from an array that has one for every row of X."""
    assert isinstance(rows, ArrayRows)
    return values if rows.present is None else values[rows.present]


def group_numbers(rows: Rows, groups: Array) -> Array:
    """Return an integer in place of the group label of each row of positive weight."""
    return np.unique(at_present_rows(rows, groups), return_inverse=True)[1]


def groups_by_category(
    groups: Array | None, kernels: list[Kernel | None], problem: Problem, layout: Layout, draws: RandomDraws
) -> dict[int, Array]:
    """Find the categorical columns that are nested in the ``groups``, and map each one's position to those groups.

    A column counts if the model may read it, its levels recur, and each level lies within one group.
    """
    if groups is None:
        return {}
    read = set(np.flatnonzero(problem.used).tolist())
    for kernel in kernels:
        read.update(range(layout.size) if kernel is None else bind(kernel, draws.data()).seen_columns)
    sample = draws.sample()
    found = {}
    for j in np.intersect1d(layout.sources[list(read)], np.flatnonzero(layout.roles == Role.CODE)).tolist():
        levels = len(np.unique(sample.X[:, j]))
        if 1 < levels <= len(sample.w) / 2 and levels == len(distinct(np.c_[sample.X[:, j], groups[sample.index]])):
            found[j] = groups
    return found


def given_splits(
    rows: Rows, cv: Any, X: Any, y: Any, groups: Array | None, dates: dict[int, str]
) -> list[Split] | int | None:
    """Convert a splitter or a list of splits to `Split` objects. None and a number of folds stay as they are.

    ``dates`` has the names of the date columns, by their positions.
    """
    if cv is None or is_integer(cv):
        return None if cv is None else int(cv)
    assert isinstance(rows, ArrayRows)
    # For each row of positive weight, the position at which the splitter sees it.
    positions = at_present_rows(rows, np.arange(rows.length))
    if isinstance(cv, TimeSeriesSplit) and dates:
        positions[_order_in_time(rows, dates)] = positions.copy()
    splits = []
    for pair in check_cv(cv).split(X, y, groups):
        train, test = (_counts(side, rows.length)[positions] for side in pair)
        if not train.any():
            raise ValueError("A split of cv has no training row of positive weight. Use other splits.")
        if test.any():
            splits.append(Split(by_number(train), by_number(test)))
    if not splits:
        raise ValueError(
            "cv gave no split with a test row. If it is a generator, pass a list: it can be read only once."
        )
    return splits


def _order_in_time(rows: ArrayRows, dates: dict[int, str]) -> Array:
    """Return the indices that put the rows in order of time.

    The rows keep their order if any date column rises along it. Otherwise all the date columns must agree on one.
    """
    days = np.vstack(rows.sum(lambda block: ([block.X[:, list(dates)]],))[0])
    if ((np.diff(days, axis=0) >= 0).all(axis=0) & (np.ptp(days, axis=0) > 0)).any():
        return np.arange(len(days))
    order = np.lexsort(days.T[::-1])
    if (np.diff(days[order], axis=0) < 0).any():
        raise ValueError(
            f"TimeSeriesSplit needs the rows in the order of time, and the date columns {listed([*dates.values()])} "
            "would order them differently. Sort the rows by the date that tells when y became known."
        )
    return order


def _counts(chosen: Any, length: int) -> Array:
    """Count how often each of ``length`` rows is among those ``chosen``."""
    chosen = np.asarray(chosen)
    try:
        counts = np.bincount(np.arange(length)[chosen if chosen.size else []], minlength=length)
    except IndexError as error:
        raise ValueError(f"cv must yield positions among the {length} rows: {error}") from None
    return counts.astype(np.min_scalar_type(counts.max()))
