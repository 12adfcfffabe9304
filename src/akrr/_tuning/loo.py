"""Scoring by leave-one-out, where the fitter has it in closed form."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._core.problem import Penalty, Problem, Solution
from akrr._fitting.fitter import Fitter
from akrr._tuning.scores import Scores, residual_rows


class LeaveOneOut:
    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed

    def __call__(self, fitter: Fitter, penalties: Sequence[Penalty], start: Solution | None = None) -> Scores:
        problem, targets, w = self._problem, self._problem.rows.n_targets, self._problem.rows.take().w
        root = np.sqrt(w / problem.weight)[:, None]
        kept = np.random.default_rng(self._seed).permutation(problem.count)[: residual_rows(len(penalties), targets)]
        losses, residuals = np.full(len(penalties), np.nan), np.zeros((len(penalties), len(kept), targets))
        for k, errors in fitter.leave_one_out(problem, penalties):
            losses[k], residuals[k] = np.sum((errors * root) ** 2) / targets, errors[kept]
        return Scores(losses, residuals, w[kept])
