"""Dividing the rows for cross-fitting."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import GroupKFold, KFold, check_cv

from akrr._base import Array
from akrr._effects.factors import Factor

Fold = tuple[Array, Array]
"""The positions of the rows to fit, and of those to predict, among the rows of positive weight."""


class RowTies(NamedTuple):
    """The ties between the rows of positive weight that folds must respect: copies, groups and categories."""

    observations: Array
    """A number for each row, which it shares with its copies."""
    groups: Array | None
    factors: list[Factor]
    """The categories, with the most levels first."""

    @property
    def panel(self) -> Factor | None:
        """The category that identifies the groups, if any. A learner must see its levels, so folds split the groups."""
        return next(
            (factor for factor in self.factors if self.groups is not None and factor.identifies(self.groups)), None
        )

    @property
    def whole_groups(self) -> Array | None:
        """The groups, if folds must keep them whole."""
        return self.groups if self.panel is None else None


def shuffled_folds(count: int, ties: RowTies, seed: int) -> list[Fold]:
    """Divide the rows at random into ``count`` folds, keeping each row with its copies.

    The folds keep groups whole, or else spread each level of a category evenly.
    """
    groups = ties.whole_groups
    observations = ties.observations
    units = int(observations.max()) + 1 if groups is None else len(np.unique(groups))
    if not 2 <= count <= units:
        what = f"distinct rows of positive weight (n_samples={units})" if groups is None else f"groups, {units}"
        raise ValueError(f"cv={count} must be between 2 and the number of {what}.")
    if groups is not None:
        return list(GroupKFold(count, shuffle=True, random_state=seed).split(groups, groups=groups))
    fold_of = np.empty(units, np.intp)
    if ties.factors:
        levels = np.empty(units, np.intp)
        levels[observations] = (ties.panel or ties.factors[0]).codes
        fold_of[np.lexsort([np.random.default_rng(seed).random(units), levels])] = np.arange(units) % count
    else:
        for k, (_, test) in enumerate(KFold(count, shuffle=True, random_state=seed).split(fold_of)):
            fold_of[test] = k
    return [
        (np.flatnonzero(fold_of[observations] != k), np.flatnonzero(fold_of[observations] == k)) for k in range(count)
    ]


def given_folds(cv: Any, X: Any, y: Array, groups: Array | None, is_present: Array, ties: RowTies) -> list[Fold]:
    """Check the user's splits of all the rows, and return them as folds without the rows of weight 0.

    ``groups`` are as the user gave them.
    """
    if cv is None:
        raise ValueError("cv must be a number of folds, a splitter or a list of splits; got None.")
    groups = groups if splits_by_groups(cv) else None  # they may be meant for the errors alone
    places = np.where(is_present, np.cumsum(is_present) - 1, -1)
    given = [(places[train], places[test]) for train, test in check_cv(cv).split(X, y, groups)]
    folds = [(train[train >= 0], test[test >= 0]) for train, test in given if (test >= 0).any()]
    every = places[is_present]
    if not folds or not np.array_equal(np.sort(np.concatenate([test for _, test in folds])), every):
        raise ValueError("cv must test every row exactly once, as KFold does. Give a number of folds, or such splits.")
    whole = ties.whole_groups
    if any(not len(train) for train, _ in folds) or not _keeps_apart(folds, every if whole is None else whole):
        raise ValueError(
            f"Each split of cv must train on some rows, and on no {'row' if whole is None else 'group'} that it "
            "tests. Give a number of folds, which keeps groups whole."
        )
    for factor in ties.factors:
        if _keeps_apart(folds, factor.codes):
            raise ValueError(
                f"{factor.title}: every level of this category that a split of cv tests is unseen in that "
                "split's training rows, so the learner cannot hold it fixed. Give a number of folds, which spreads "
                "each level over them and still clusters the errors by any groups; or drop that column."
            )
    return folds


def splits_by_groups(cv: Any) -> bool:
    """Whether ``cv`` is a splitter that may want groups.

    Only scikit-learn's own splitters can be trusted to say that they do not.
    """
    if not hasattr(cv, "split") or isinstance(cv, str):
        return False
    is_scikit_learns = type(cv).__module__.startswith("sklearn.")
    return not is_scikit_learns or bool(cv.get_metadata_routing().consumes("split", ["groups"]))


def _keeps_apart(folds: list[Fold], labels: Array) -> bool:
    """Whether no fold is fitted to a label that it tests."""
    return not any(np.isin(labels[test], labels[train]).any() for train, test in folds)
