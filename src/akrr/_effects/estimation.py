"""From the rows to the effects: the steps of this package, in order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array, is_integer
from akrr._effects import overlap
from akrr._effects.controls import Controls
from akrr._effects.crossfit import Refit, predictions
from akrr._effects.factors import LevelConstants
from akrr._effects.final import Effects, Regression
from akrr._effects.folds import Fold, RowTies, given_folds, shuffled_folds
from akrr._effects.learners import fitted_copy
from akrr._effects.levels import Levels
from akrr._tables.containers import Table
from akrr._tables.layout import positions
from akrr._tables.new_rows import without_warnings_of_rows


class Study(NamedTuple):
    """The arguments of a fit, checked. Rows of weight 0 are among them, since a user's splits count those too."""

    table: Table
    others: list[int]
    """The positions of the columns that are held fixed."""
    targets: Array
    """The columns that the learners predict: y, and then each treatment."""
    names: Sequence[str]
    """The names of the treatments."""
    weights: Array | None
    groups: Array | None


class Estimate(NamedTuple):
    """The effects, and what predicts the rest of y."""

    effects: Effects
    learners: list[list[Any]]
    """The fitted learners of each fold: one for y, and then one for each treatment."""
    level_constants: list[LevelConstants]


def estimate(study: Study, learner: Any, cv: Any, seed: int) -> Estimate:
    w = np.ones(len(study.targets)) if study.weights is None else study.weights
    is_present = w > 0
    present = np.flatnonzero(w)
    targets = study.targets[present]
    w = w[present]
    names = study.names
    groups = None if study.groups is None else np.unique(study.groups[present], return_inverse=True)[1]

    controls = Controls.of(study.table, present, study.others, _declared_categories(learner, study))
    observations = controls.observations(targets[:, 0], targets[:, 1:], groups)
    levels = Levels(controls.factors, w, int(observations.max()) + 1)
    ties = RowTies(observations, groups, levels.factors)
    if is_integer(cv):
        folds = shuffled_folds(cv, ties, seed)
    else:
        folds = given_folds(cv, study.table.native, study.targets[:, 0], study.groups, is_present, ties)
    overlap.require_no_linear_dependence(targets[:, 1:], controls.numbers, levels, names)

    constants = levels.constants_beside(np.hstack([controls.numbers, controls.codes]), targets)
    study = study._replace(targets=study.targets.copy())
    study.targets[present] -= levels.in_each_row(constants)
    learners = [_fitted_learners(study, learner, present[train], ties) for train, _ in folds]
    residuals, refits, tested_in = _cross_fitted(study, present, learners, folds, levels, w)
    within = levels.removed_from(targets)
    left = overlap.shares_left(within[:, 1:], residuals[:, 1:], w, names)
    regression = Regression(residuals, w, observations if groups is None else groups, tested_in)
    overlap.require_several_units(regression.carrying_units(), "row" if groups is None else "group", names)
    count = None if groups is None else int(groups.max()) + 1
    effects = Effects.of(regression, refits, count, levels.variance_factor(groups))
    kept = np.mean([refit.kept[1:] for refit in refits], axis=0)
    effects = effects.widened_by(overlap.likely_bias(left, within - residuals, kept, effects.estimates, w, names))
    net = [of_factor[:, 0] - of_factor[:, 1:] @ effects.estimates for of_factor in constants]
    level_constants = [
        LevelConstants(f.columns, f.levels, values) for f, values in zip(levels.factors, net, strict=True)
    ]
    return Estimate(effects, learners, level_constants)


def _declared_categories(learner: Any, study: Study) -> list[int]:
    """The positions in X of the columns that one of akrr's own learners lists in ``categorical_columns``."""
    if (listed := getattr(learner, "categorical_columns", None)) is None:
        return []
    names = study.table.names and [study.table.names[j] for j in study.others]
    return [study.others[k] for k in positions("categorical_columns", listed, len(study.others), names)]


def _fitted_learners(study: Study, learner: Any, rows: Array, ties: RowTies) -> list[Any]:
    X = study.table.part(rows, study.others)
    w, groups = (None if values is None else values[rows] for values in (study.weights, study.groups))
    return [fitted_copy(learner, X, y, w, groups, ties.panel is None) for y in study.targets[rows].T]


def _cross_fitted(
    study: Study, present: Array, learners: list[list[Any]], folds: list[Fold], levels: Levels, w: Array
) -> tuple[Array, list[Refit], Array]:
    """Return the held-out residuals, a `Refit` for each fold, and the number of the fold that tested each row.

    The levels come out of each fold's residuals on all the rows, which cancels whatever constants its learners gave
    them. They come out once more at the end, for a learner that leaves nothing of its own rows.
    """
    X = study.table.part(present, study.others)
    targets = study.targets[present]
    with without_warnings_of_rows():
        by_fold = [levels.removed_from(targets - predictions(fold_learners, X)) for fold_learners in learners]
    held_out = np.empty(targets.shape)
    tested_in = np.empty(len(w), np.intp)
    for k, (_, test) in enumerate(folds):
        held_out[test] = by_fold[k][test]
        tested_in[test] = k
    held_out = levels.removed_from(held_out)
    every = np.arange(len(w))
    refits = [
        Refit.of(residuals, held_out, np.isin(every, train), w)
        for residuals, (train, _) in zip(by_fold, folds, strict=True)
    ]
    return held_out, refits, tested_in
