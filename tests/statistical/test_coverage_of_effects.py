"""How often an effect's interval holds, over many draws."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold
from studies import confounded, linear

from akrr import PartiallyLinear


def test_the_interval_allows_for_the_noise_that_folds_share():
    """Given the folds and the other columns, least squares makes the error a bilinear form with a known variance."""
    rng, n = np.random.default_rng(0), 300
    W, folds = rng.standard_normal((n, 45)), list(KFold(5).split(range(n)))
    leaves = np.eye(n)  # it turns a target into its held-out residuals
    for train, test in folds:
        leaves[np.ix_(test, train)] = -W[test] @ np.linalg.pinv(W[train])
    form = leaves.T @ leaves
    truth = np.linalg.norm(form) / form.trace()

    learner, found = LinearRegression(fit_intercept=False), []
    for treatment, y in rng.standard_normal((30, 2, n)):
        model = PartiallyLinear([0], estimator=learner, cv=folds).fit(np.column_stack([treatment, W]), y)
        (lower,), (upper,) = model.coef_interval(0.6827)  # one standard deviation
        found.append([model.coef_std_[0] / truth, (upper - lower) / 2 / truth])
    sandwich, whole = np.mean(found, axis=0)
    assert sandwich < 0.93 and 0.96 < whole < 1.08


@pytest.mark.parametrize("design", ["unequal variance", "clustered"])
def test_its_interval_covers(design):
    """A quick version of benchmarks/effects.py. Classical errors cover about 70% and 55% of these."""
    covered, groups = [], np.arange(300) // 10
    for seed in range(100):
        rng = np.random.default_rng(seed)
        W, v, noise = rng.standard_normal((3, 300))
        if design == "clustered":
            v, noise = (own / 2 + rng.standard_normal(30)[groups] for own in (v, noise))
        else:
            noise *= v**2
        model = linear(cv=2).fit(
            np.column_stack([W + v, W]), 2 * W + v + noise, groups=groups if design == "clustered" else None
        )
        lower, upper = model.coef_interval()
        covered.append(lower[0] <= 1 <= upper[0])
    assert np.mean(covered) >= 0.89


def test_strong_confounding_does_not_mislead_the_default_learner():
    X, y = confounded(300, left=0.3)
    model = PartiallyLinear([0], cv=3, random_state=0).fit(X, y)
    assert abs(model.coef_[0] - 1) < 3 * model.coef_std_[0] < 0.7
