"""Validation scores every loss through its interface."""

import numpy as np
import pytest
from engine import LOSSES, drawn, fitted, set_up
from oracles import close

from akrr._core.design import Penalty
from akrr._solvers.solver import Purpose, Settings
from akrr._tuning.splits import Split, SplitValidator
from akrr.backends import Nystrom


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("folds", [1, 3])
@pytest.mark.parametrize("is_exact", [True, False])
@pytest.mark.parametrize("is_pooled", [True, False])
def test_a_score_is_the_mean_loss_of_fits_without_the_test_rows(name, folds, is_exact, is_pooled):
    (X, y, w), loss, lambdas = drawn(name, 120), LOSSES[name].loss, [1e-3, 1e-1, np.inf]
    backend, fold = "exact" if is_exact else Nystrom(X[:40]), np.arange(120) % 3
    problem, fitter = set_up(X, y, w, backend=backend)
    splits = [Split.holding_out(lambda block, k=k: block.index % 3 == k) for k in range(folds)]
    scorer = SplitValidator(problem, splits, 0, is_pooled).scorer(fitter, loss)
    scores = scorer([Penalty(lam, np.full(3, 0.01)) for lam in lambdas], Settings(Purpose.SCORE))

    for position, lam in enumerate(lambdas):
        raw, means = np.empty((120, 1)), []
        for test in (fold == k for k in range(folds)):
            raw[test] = fitted(loss, X[~test], y[~test], w[~test], lam, 0.01, backend=backend).predict(X[test])
            means.append(np.average(loss.score(y[test, None], raw[test])[:, 0], weights=w[test]))
        close(
            scores.losses[position, 0],
            np.average(means, weights=np.bincount(fold, w)[:folds] if is_pooled else None),
            1e-6,
        )
        held_out = scores.held_out._replace(raw=scores.held_out.raw[position])
        close(held_out.raw, raw[held_out.index], 1e-5)
        close(held_out.y[:, 0], y[held_out.index], 0)
