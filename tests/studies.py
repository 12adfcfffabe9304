"""A study with a known effect, and a quick estimator of it."""

import numpy as np
from sklearn.linear_model import LinearRegression

from akrr import PartiallyLinear


def confounded(n, seed=0, left=1.0):
    """The treatment is column 0, and its effect is 1. Its deviation is ``left`` once the other columns are known."""
    rng = np.random.default_rng(seed)
    W = rng.uniform(-2, 2, (n, 3))
    f = np.sin(2 * W[:, 0]) + W[:, 1] ** 2 + W[:, 0] * W[:, 2] / 2
    D = f + left * rng.standard_normal(n)
    return np.column_stack([D, W]), D + f + rng.standard_normal(n)


def linear(treatments=(0,), **options):
    return PartiallyLinear(list(treatments), **{"estimator": LinearRegression(), "random_state": 0} | options)
