"""A search beside ridge regression, on tables that give a kernel little to find."""

import numpy as np
import pytest
from oracles import rms
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from akrr import AdaptiveKernelRidgeCV


def awkward(kind, n, rng):
    d = 300 if kind == "wide" else 12
    X = rng.standard_normal((n, d))
    if kind == "dummies":
        X = np.c_[X[:, :2], np.eye(40)[rng.integers(40, size=n)]]
    if kind == "outliers":
        X = rng.standard_t(2, (n, d))
    noise = rng.standard_t(2.5, n) if kind == "outliers" else rng.standard_normal(n)
    return X, X @ np.cos(np.arange(X.shape[1])) / (4 if kind == "wide" else 1) + noise


@pytest.mark.parametrize(
    ("kind", "n"), [("wide", 100), ("dummies", 150), ("outliers", 200), ("repeated", 100), ("tiny", 30)]
)
def test_on_awkward_tables_it_is_about_as_good_as_ridge_on_average(kind, n):
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        (X, y), (T, t) = awkward(kind, n, rng), awkward(kind, 2000, rng)
        if kind == "repeated":
            X, y = np.tile(X, (3, 1)), np.tile(y, 3)
        # Ridge follows the straight truth out to the wildest new row, which the default refuses to do.
        ours = AdaptiveKernelRidgeCV(extrapolation="linear" if kind == "outliers" else "auto", random_state=0)
        models = ours, make_pipeline(StandardScaler(), RidgeCV(np.logspace(-3, 4, 15)))
        ratios.append(np.divide(*(rms(model.fit(X, y).predict(T) - t) for model in models)))
    assert np.mean(ratios) < 1.05
