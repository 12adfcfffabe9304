"""Scoring by leave-one-out, where the fitter has it in closed form."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._base import Array
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.rows import hashed
from akrr._fitting.fitter import Fitter
from akrr._tuning.scores import Residuals, Scores, Validator


class LeaveOneOut(Validator):
    """Each row is predicted by the fit to all the others.

    A row is ``counts`` observations, of which one is left out. ``folds[k]`` is the share of each that part k scores.
    """

    def __init__(self, problem: Problem, counts: Array, folds: Array, seed: int) -> None:
        self.problem, self._counts, self._folds, self._w = problem, counts, folds, problem.rows.take().w
        self.withheld = [lambda block, fold=fold: fold[block.index] for fold in folds]  # type: ignore[misc]
        self._is_sampled = hashed(np.arange(len(counts)), seed) / 2.0**64 < self.residual_rows / len(counts)

    def score(
        self, fitter: Fitter, penalties: Sequence[Penalty], part: int | None = None, start: Solution | None = None
    ) -> Scores:
        folds, targets = self._folds if part is None else self._folds[[part]], self.problem.rows.n_targets
        tested = np.flatnonzero(folds.any(axis=0))
        shares = (self._w * folds.sum(axis=0))[tested] / self.problem.weight
        fold, kept = np.nonzero(folds * (self._is_sampled & self.has_room(len(penalties))))
        losses, values = np.full(len(penalties), np.nan), np.zeros((len(penalties), len(kept), targets))
        for k, errors in fitter.leave_one_out(self.problem, penalties, 1 / self._counts):
            losses[k], values[k] = shares @ np.mean(errors[tested] ** 2, axis=1), errors[kept]
        return Scores(losses, Residuals(values, self._w[kept] * folds[fold, kept], kept))
