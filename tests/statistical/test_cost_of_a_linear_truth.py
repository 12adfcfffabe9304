"""Where the truth is linear, a search loses little against least squares."""

import numpy as np
import pytest
from oracles import rms
from sklearn.linear_model import LinearRegression

from akrr import AdaptiveKernelRidgeCV

pytestmark = pytest.mark.filterwarnings("ignore:The best of:sklearn.exceptions.ConvergenceWarning")


def test_a_linear_truth_costs_little_more_than_least_squares():
    risks = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        X, T, a = rng.standard_normal((400, 5)), rng.standard_normal((500, 5)), rng.standard_normal(5)
        y = X @ a + rng.standard_normal(400)
        risks.append(
            [
                rms(m.fit(X, y).predict(T) - T @ a) ** 2
                for m in (AdaptiveKernelRidgeCV(random_state=0), LinearRegression())
            ]
        )
    ours, theirs = np.mean(risks, axis=0)
    assert ours <= 1.5 * theirs
