"""A first look: a fit with no arguments, what the linear part is for, and half a million rows."""

import time

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr.datasets import make_trigonometric

rng = np.random.default_rng(0)


def compare(models, X, y, X_test, truth):
    for name, model in models.items():
        start = time.perf_counter()
        model.fit(X, y)
        seconds = time.perf_counter() - start
        error = np.sqrt(np.mean((model.predict(X_test) - truth) ** 2))
        print(f"  {name:14} RMSE {error:6.3f}   fit {seconds:5.1f} s")


def friedman(rows):
    """Friedman's function (1991) of five columns, beside five that play no part."""
    X = rng.random((rows, 10))
    truth = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + 10 * X[:, 3] + 5 * X[:, 4]
    return X, truth


def trend_and_curve(rows, reach):
    """A straight trend in 30 columns, which go as far as ``reach`` from 0, and a curve in the first."""
    X = rng.uniform(-1, 1, (rows, 30)) * np.r_[1, np.full(29, reach)]
    return X, X @ np.linspace(-1, 1, 30) + np.sin(4 * X[:, 0])


print("Each error is against the true function on new rows. The first fit ever also compiles the loops.")

print("\n1. No arguments: 500 noisy rows, in which five columns of ten matter.")
(X, truth), (X_test, truth_test) = friedman(500), friedman(5000)
search = AdaptiveKernelRidgeCV(random_state=0)
models = {"akrr": search, "boosted trees": HistGradientBoostingRegressor(random_state=0)}
compare(models, X, truth + rng.standard_normal(500), X_test, truth_test)
print("", search.summary(), sep="\n")

print("\n2. The linear part: a trend in 30 columns and a curve, from 200 rows. The new rows reach twice as far.")
(X, truth), (X_test, truth_test) = trend_and_curve(200, reach=1), trend_and_curve(5000, reach=2)
models = {
    "adaptive KRR": AdaptiveKernelRidgeCV("gaussian", linear_penalties=0, random_state=0),
    "standard KRR": AdaptiveKernelRidgeCV("gaussian", linear_penalties=np.inf, random_state=0),
    "least squares": LinearRegression(),
}
compare(models, X, truth + 0.3 * rng.standard_normal(200), X_test, truth_test)

print("\n3. Many rows: 500,000 of a plane plus waves, with a given kernel and penalty.")
X, y = make_trigonometric(500_000, random_state=0)
X_test, truth_test = make_trigonometric(10_000, noise=0, random_state=1)
models = {
    "akrr": AdaptiveKernelRidge("matern", penalty=1e-6, n_components=1000, random_state=0),
    "boosted trees": HistGradientBoostingRegressor(random_state=0),
}
compare(models, X, y, X_test, truth_test)
