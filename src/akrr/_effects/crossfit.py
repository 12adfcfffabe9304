"""Cross-fitting: each row is predicted by a learner that was fitted to the other folds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import sklearn
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold, check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from akrr._base import TINY, Array, is_integer, warn

_LEAST_KEPT = 0.5  # of a residual. What a closer fit leaves is more its own quirk than a shrunken error

Fold = tuple[Array, Array]
"""The positions of the rows to fit, and of those to predict."""


class Refit(NamedTuple):
    """What one fold's learners make of the rows that they were fitted to."""

    shifts: Array
    """Their residuals, at the scale of the held-out ones, less those. A column for y, then one for each treatment."""
    has_seen: Array
    """Whether they were fitted to each row. The other rows' shifts mean nothing."""

    @classmethod
    def of(cls, residuals: Array, held_out: Array, has_seen: Array, w: Array) -> Refit:
        """A learner leans towards its own rows, which shrinks their ``residuals`` by 1 - leverage. Undo that."""
        own, unshrunk = (np.sqrt(w[has_seen] @ values[has_seen] ** 2) for values in (residuals, held_out))
        kept = np.clip(own / (unshrunk + TINY), _LEAST_KEPT, 1)
        return cls(residuals / kept - held_out, has_seen)


def shuffled_folds(count: int, rows: Array, groups: Array | None, seed: int) -> list[Fold]:
    """Deal the ``rows``, given by position, into ``count`` folds. The ``groups`` have a number for each, if any."""
    units = len(rows) if groups is None else len(np.unique(groups))
    if not 2 <= count <= units:
        what = f"rows of positive weight (n_samples={units})" if groups is None else f"groups, {units}"
        raise ValueError(f"cv={count} must be between 2 and the number of {what}.")
    splitter = (KFold if groups is None else GroupKFold)(count, shuffle=True, random_state=seed)
    return [(rows[train], rows[test]) for train, test in splitter.split(rows, groups=groups)]


def folds_for(cv: Any, X: Any, y: Array, w: Array, groups: Array | None, seed: int) -> list[Fold]:
    """The folds for the argument ``cv``, without the rows of weight 0."""
    present = np.flatnonzero(w)
    if is_integer(cv):
        return shuffled_folds(cv, present, None if groups is None else groups[present], seed)
    if cv is None:
        raise ValueError("cv must be a number of folds, a splitter or a list of splits; got None.")
    every = np.arange(len(y))
    given = [(every[train], every[test]) for train, test in check_cv(cv).split(X, y, groups)]
    folds = [(train[w[train] > 0], test[w[test] > 0]) for train, test in given if w[test].any()]
    if not folds or not np.array_equal(np.sort(np.concatenate([test for _, test in folds])), present):
        raise ValueError("cv must test every row exactly once, as KFold does. Give a number of folds, or such splits.")
    units = every if groups is None else groups
    if any(not len(train) or np.isin(units[test], units[train]).any() for train, test in folds):
        raise ValueError(
            f"Each split of cv must train on some rows, and on no {'row' if groups is None else 'group'} that it "
            "tests. Give a number of folds, which keeps groups whole."
        )
    return folds


def fitted_copy(learner: Any, X: Any, y: Array, w: Array | None, groups: Array | None) -> Any:
    """A clone of the learner, fitted with whichever of the weights and the groups it takes."""
    learner = last = clone(learner)
    prefix, is_routed = "", sklearn.get_config()["enable_metadata_routing"]
    while isinstance(last, Pipeline):
        name, last = last.steps[-1]
        prefix += "" if is_routed else f"{name}__"
    given = {"sample_weight": w, "groups": groups}
    taken = {
        prefix + name: value for name, value in given.items() if value is not None and has_fit_parameter(last, name)
    }
    if w is not None and not has_fit_parameter(last, "sample_weight"):
        warn(f"{type(last).__name__} takes no sample_weight, so the weights apply to the final regression alone.")
    learner.fit(X, y, **taken)
    return learner


def predictions(learners: list[Any], X: Any) -> Array:
    """A column for each learner."""
    found = np.column_stack([np.ravel(learner.predict(X)) for learner in learners]).astype(np.float64)
    if not np.isfinite(found).all():
        raise ValueError(f"The estimator {learners[0]!r} predicted NaN or inf. Check it, or use another.")
    return found
