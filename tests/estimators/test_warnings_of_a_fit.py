"""A fit says when its slopes or its penalty are not what the user may think."""

import numpy as np
import pytest
from oracles import RANDOM_BACKENDS, close, wavy
from scipy.linalg import LinAlgWarning

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr.kernels import Gaussian


@pytest.mark.parametrize(
    "model", [AdaptiveKernelRidge(), TwoStepKernelRidge(), AdaptiveKernelRidgeCV(Gaussian(5.0), linear_penalties=0)]
)
def test_slopes_that_take_most_of_the_rows_warn(model):
    X, y = wavy(60, 40)
    with pytest.warns(UserWarning, match="40 slopes for 60 rows.*linear_penalty above 0"):
        model.fit(X, y)
    model.fit(np.c_[X[:, :20], -X[:, :20]], y)  # as many columns, but half the slopes: no warning


@pytest.mark.parametrize("backend", RANDOM_BACKENDS)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_penalty_on_record_is_the_one_that_was_used(backend, solver):
    X, y = wavy(200)
    model = AdaptiveKernelRidge(penalty=1e-30, backend=backend, solver=solver, n_components=20, random_state=0)
    with pytest.warns(LinAlgWarning, match="lost in rounding"):
        predictions = model.fit(X, y).predict(X)
    assert 1e-18 < model.penalty_ < 1e-12
    close(model.set_params(penalty=1.001 * model.penalty_).fit(X, y).predict(X), predictions, 1e-4)
