"""Bands on long tails and on counts, in each fifth of the predictions and for unfamiliar rows."""

import numpy as np
import pandas as pd
import pytest

from akrr import AdaptiveKernelRidgeCV

pytestmark = pytest.mark.filterwarnings("ignore:The worst")

# From a generator and the logarithms of the means to y.
DRAWS = {
    "long tail": lambda rng, f: np.exp(f + 0.8 * rng.standard_normal(len(f))),
    "counts": lambda rng, f: rng.poisson(np.exp(f)),
    "rare counts": lambda rng, f: rng.poisson(np.exp(f - 2.7)),
    "claims": lambda rng, f: rng.gamma(rng.poisson(np.exp(f / 2 - 1)), np.exp(f / 2)),
}


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("long tail", {}),
        ("long tail", {"loss": "gamma"}),
        ("long tail", {"loss": "quantile", "quantile": 0.9}),
        ("counts", {}),
        ("counts", {"loss": "poisson"}),
        ("rare counts", {}),
        ("rare counts", {"loss": "poisson"}),
        ("claims", {"loss": "tweedie"}),
    ],
    ids=str,
)
def test_each_fifth_is_covered(kind, options):
    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (11_200, 2))
    y = DRAWS[kind](rng, 0.7 * X[:, 0] + 0.7 * np.sin(2 * X[:, 1]))
    model = AdaptiveKernelRidgeCV(random_state=0, **options).fit(X[:1200], y[:1200])
    lower, upper = model.predict_interval(X[1200:])
    is_held = ((lower <= y[1200:]) & (y[1200:] <= upper))[np.argsort(model.predict(X[1200:]))]
    assert is_held.reshape(5, -1).mean(axis=1).min() > 0.84
    assert is_held.mean() < (0.94 if kind == "long tail" else 0.98)


@pytest.mark.parametrize(
    "options", [{"target_transform": "log"}, {"loss": "poisson"}, {"loss": "gamma"}, {"loss": "quantile"}], ids=str
)
def test_unseen_levels_and_later_dates_are_covered(options):
    rng = np.random.default_rng(0)
    shops, x = np.repeat(np.arange(130), 12), rng.uniform(-1, 1, 1560)
    y = rng.poisson(np.exp(6 + 0.5 * rng.standard_normal(130)[shops] + x))
    X = pd.DataFrame({"shop": pd.Categorical(shops), "x": x})
    lower, upper = AdaptiveKernelRidgeCV(random_state=0, **options).fit(X[:360], y[:360]).predict_interval(X[360:])
    assert 0.8 < np.mean((lower <= y[360:]) & (y[360:] <= upper)) < 0.99

    days, held = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=190)}), []
    for _ in range(4):
        y = rng.poisson(np.exp(8 + np.cumsum(0.04 * rng.standard_normal(190))))
        lower, upper = AdaptiveKernelRidgeCV(random_state=0, **options).fit(days[:160], y[:160]).predict_interval(days)
        held.append(((lower <= y) & (y <= upper))[160:].mean())
    assert np.mean(held) > 0.75
