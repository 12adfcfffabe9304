"""Error bars, against universal kriging."""

import numpy as np
import pytest
from oracles import BACKENDS, KERNELS, RANDOM_BACKENDS, close, kriging, wavy

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr.kernels import Gaussian, Matern

X, y = wavy(60)
T, w = 2 * wavy(20, seed=1)[0], np.random.default_rng(2).uniform(0.2, 3, 60)


@pytest.mark.parametrize("name", ["gaussian", "composite", "warped", "subclass"])
@pytest.mark.parametrize("mu", [np.zeros(3), np.array([0, 0.01, 3])], ids=str)
@pytest.mark.parametrize("penalty", [1e-3, np.inf])
def test_exact_error_bars_are_universal_kriging(name, mu, penalty):
    kernel, formula = KERNELS[name]
    model = AdaptiveKernelRidge(kernel, penalty=penalty, linear_penalty=mu, error_bars=True).fit(X, y, w)
    mean, std = model.predict(T, return_std=True)
    close(mean, model.predict(T))
    for ours, theirs in zip(
        (std, model.coef_std_, model.noise_std_), kriging(formula, X, y, T, penalty, mu, w), strict=True
    ):
        close(ours, theirs, 1e-6)


@pytest.mark.parametrize("backend", ["exact", "nystrom"])
def test_slopes_that_the_rows_do_not_reach_keep_their_prior(backend):
    X, y = wavy(12, 20)
    X[:, 5], T, mu = 1.0, wavy(9, 20, seed=1)[0], np.r_[0, 0, np.linspace(0.1, 1, 18)]
    model = AdaptiveKernelRidge(Matern(4.0), penalty=0.01, linear_penalty=mu, backend=backend, error_bars=True).fit(
        X, y
    )
    std, coef_std, _ = kriging(Matern(4.0), X, y, T, 0.01, mu, np.ones(12))
    close(model.predict(T, return_std=True)[1], std, 1e-6)
    close(model.coef_std_, coef_std, 1e-6)


@pytest.mark.parametrize("backend", RANDOM_BACKENDS)
@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_approximate_error_bars_follow_the_exact_ones_near_and_far(backend, solver):
    X, y = wavy(1500)
    exact = AdaptiveKernelRidge(penalty=1e-4, error_bars=True).fit(X, y)
    model = AdaptiveKernelRidge(
        penalty=1e-4, backend=backend, solver=solver, n_components=400, error_bars=True, random_state=0
    ).fit(X, y)
    for points in T / 2, T + 50:
        assert (
            0.8 < np.median(model.predict(points, return_std=True)[1] / exact.predict(points, return_std=True)[1]) < 1.5
        )
    with_bars = model.predict(T)
    close(model.set_params(error_bars=False).fit(X, y).predict(T), with_bars)


def test_error_bars_must_be_asked_for_and_need_enough_rows():
    model = AdaptiveKernelRidge(error_bars=True).fit(X, y).set_params(error_bars=False).fit(X, y)
    assert not hasattr(model, "coef_std_")
    with pytest.raises(ValueError, match="error_bars=True"):
        model.predict(T, return_std=True)
    with pytest.raises(ValueError, match="more rows than the 4 unpenalised terms"), pytest.warns(match="exactly"):
        AdaptiveKernelRidge(error_bars=True).fit(X[:4], y[:4])


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("target", [y, np.c_[y, -y]], ids=["one", "two"])
def test_the_parts_add_up(estimator, backend, target):
    model = estimator(Gaussian(1.0), backend=backend, n_components=30, random_state=0).fit(X, target)
    linear, kernel = model.predict_parts(T)
    close(linear, T @ model.coef_.T + model.intercept_)
    close(linear + kernel, model.predict(T))


def test_a_band_beyond_what_the_residuals_support():
    search = AdaptiveKernelRidgeCV(Gaussian(1.0)).fit(X, y)
    with pytest.warns(UserWarning, match="at most 0.98"):
        assert np.isinf(search.predict_interval(T, 0.999)).all()
    with pytest.raises(ValueError, match="between 0 and 1"):
        search.predict_interval(T, 90)
