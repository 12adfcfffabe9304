"""How often the slopes' intervals and the constant band hold, over many draws."""

import numpy as np
import pytest
from oracles import close, wavy

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr.kernels import Gaussian


@pytest.mark.parametrize(("n", "backend"), [(500, "exact"), (5000, "nystrom")])
def test_intervals_for_the_slopes_cover_the_truth(n, backend):
    rng = np.random.default_rng(0)
    z = rng.uniform(-2, 2, n)
    X = np.c_[z, (np.sin(z) + rng.standard_normal(n))[:, None] + rng.standard_normal((n, 2))]
    Y = (np.sin(2 * z) + X[:, 1:] @ [1, -2])[:, None] + rng.standard_normal((n, 600))  # each target is one draw
    model = AdaptiveKernelRidge(
        Gaussian(columns=[0]), linear_columns=[1, 2], backend=backend, n_components=50, error_bars=True, random_state=0
    )
    model.fit(X, Y)
    assert model.coef_std_.shape == model.coef_.shape
    assert 0.92 < np.mean(abs(model.coef_[:, 1:] - [1, -2]) < 1.96 * model.coef_std_[:, 1:]) < 0.98
    assert not model.coef_std_[:, 0].any()


@pytest.mark.parametrize(("n", "backend"), [(1400, "exact"), (3000, "fourier"), (15_000, "nystrom")])
def test_the_band_covers_new_observations(n, backend):
    (X, y), (T, t) = wavy(n), wavy(5000, seed=1)
    search = AdaptiveKernelRidgeCV(Gaussian(1.0), backend=backend, n_components=200, random_state=0).fit(
        X, np.c_[y, 10 * y]
    )
    for coverage in 0.5, 0.9:
        lower, upper = search.predict_interval(T, coverage)
        close(np.mean((lower <= np.c_[t, 10 * t]) & (np.c_[t, 10 * t] <= upper), axis=0), [coverage] * 2, 0.025)
