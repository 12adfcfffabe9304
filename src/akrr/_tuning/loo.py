"""Scoring by leave-one-out, where the fitter has it in closed form."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._base import Array
from akrr._core.design import Penalty
from akrr._core.problem import Problem
from akrr._core.rows import hashed
from akrr._fitting.fitter import Fitter
from akrr._losses.base import Loss
from akrr._solvers.solver import Settings
from akrr._tuning.scores import HeldOut, Scorer, Scores, Validator


class LeaveOneOut(Validator):
    """A validator that predicts each row by the fit to all the others.

    A row is ``counts`` observations, of which one is left out. ``folds[k]`` is the share of each that part k scores.
    """

    def __init__(self, problem: Problem, counts: Array, folds: Array, seed: int) -> None:
        self.problem = problem
        self.withheld = [lambda block, fold=fold: fold[block.index] for fold in folds]  # type: ignore[misc]
        self._counts = counts
        self._folds = folds
        _, self._y, self._w, _ = problem.rows.take()
        self._is_sampled = hashed(np.arange(len(counts)), seed) / 2.0**64 < self.residual_rows / len(counts)

    def scorer(self, fitter: Fitter, loss: Loss, part: int | None = None) -> Scorer:
        assert loss.is_quadratic, "Leave-one-out has a closed form under squared error alone."
        folds = self._folds if part is None else self._folds[[part]]
        tested = np.flatnonzero(folds.any(axis=0))
        shares = (self._w * folds.sum(axis=0))[tested] / self.problem.weight

        def score(penalties: Sequence[Penalty], settings: Settings) -> Scores:
            fold, kept = np.nonzero(folds * (self._is_sampled & (len(penalties) <= self.room)))
            losses = np.full((len(penalties), self.problem.rows.n_targets), np.nan)
            raw = np.zeros((len(penalties), len(kept), self.problem.rows.n_targets))
            for k, errors in fitter.leave_one_out(self.problem, penalties, 1 / self._counts):
                predictions = self._y - errors
                losses[k] = shares @ loss.value(self._y[tested], predictions[tested])
                raw[k] = predictions[kept]
            return Scores(losses, HeldOut(self._y[kept], raw, self._w[kept] * folds[fold, kept], kept))

        return score
