"""A user's kernel that is not positive definite is refused, or skipped."""

import numpy as np
import pytest
from oracles import close, laplacian, wavy
from scipy.spatial.distance import cdist

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr.kernels import Gaussian

ESTIMATORS = [AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge]


def lopsided(X, Z):
    return laplacian(X, Z) + 0.01 * X[:, :1] * Z[:, 1]


@pytest.mark.parametrize("kernel", [cdist, lopsided, Gaussian() * cdist, lambda X, Z: -laplacian(X, Z)], ids=range(4))
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("backend", ["exact", "nystrom", "sketch"])
def test_what_is_no_kernel_is_refused(kernel, estimator, backend):
    with pytest.raises(ValueError, match="positive definite"):
        estimator(kernel, backend=backend, n_components=30).fit(*wavy(100))


def test_in_a_list_it_is_skipped_with_a_warning():
    X, y = wavy(100)
    with pytest.warns(UserWarning, match="cdist is not positive definite.*skips it"):
        search = AdaptiveKernelRidgeCV([cdist, Gaussian(1.0)]).fit(X, y)
    close(search.predict(X), AdaptiveKernelRidgeCV(Gaussian(1.0)).fit(X, y).predict(X), 0)


def test_a_penalty_that_outweighs_a_slight_indefiniteness_is_accepted():
    def sigmoid(X, Z):
        return np.tanh(X @ Z.T / 10 + 1)

    X, y = wavy(100)
    search = AdaptiveKernelRidgeCV(sigmoid, penalties=0.1, linear_penalties=0).fit(X, y)
    close(search.predict(X), AdaptiveKernelRidge(sigmoid, penalty=0.1).fit(X, y).predict(X))
