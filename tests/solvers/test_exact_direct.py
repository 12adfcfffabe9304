"""The exact direct solver, against the paper's projected system and scikit-learn's linear models."""

import numpy as np
import pytest
from oracles import BACKENDS, KERNELS, close, gaussian, projected_system, wavy
from scipy.interpolate import RBFInterpolator
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, Ridge

from akrr import AdaptiveKernelRidge, TwoStepKernelRidge
from akrr.kernels import Gaussian

X, y = wavy(80)
T, w = wavy(20, seed=1)[0], np.random.default_rng(2).uniform(0.1, 3, 80)
Y = np.c_[y, np.cos(X[:, 2]) + 4]


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("mu", [0.0, 0.05, [0, 1e-6, 30]])
@pytest.mark.parametrize("intercept", [True, False])
def test_it_solves_the_papers_projected_system(name, mu, intercept):
    kernel, formula = KERNELS[name]
    model = AdaptiveKernelRidge(kernel, penalty=1e-3, linear_penalty=mu, fit_intercept=intercept).fit(X, Y, w)
    expected, slopes = projected_system(formula(X, X), formula(T, X), X, Y, T, 1e-3, mu, w, intercept)
    close(model.predict(T), expected)
    close(model.coef_, slopes)
    close(T @ model.coef_.T + model.intercept_ + model.basis_(T) @ model.dual_coef_, expected)


def test_it_matches_scipy_beyond_one_panel(two_threads):
    X, y = wavy(1300)
    theirs = RBFInterpolator(X, y, kernel="gaussian", epsilon=0.5**0.5, degree=1, smoothing=1300 * 1e-4)
    close(AdaptiveKernelRidge(Gaussian(1.0), penalty=1e-4).fit(X, y).predict(T), theirs(T))


def test_without_a_linear_part_it_is_kernel_ridge():
    ours = AdaptiveKernelRidge(Gaussian(2.0), penalty=1e-3, linear_penalty=np.inf, fit_intercept=False).fit(X, Y, w)
    theirs = KernelRidge(alpha=w.sum() * 1e-3, kernel="rbf", gamma=1 / 8).fit(X, Y, w)
    close(ours.predict(T), theirs.predict(T))
    close(ours.dual_coef_, theirs.dual_coef_)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("target", [y, Y, Y[:, :1]])
@pytest.mark.parametrize("intercept", [True, False])
def test_without_a_kernel_part_it_is_least_squares(backend, target, intercept):
    ours = AdaptiveKernelRidge(penalty=np.inf, backend=backend, fit_intercept=intercept).fit(X, target, w)
    theirs = LinearRegression(fit_intercept=intercept).fit(X, target, w)
    close(ours.predict(T), theirs.predict(T))
    close(ours.coef_, theirs.coef_)
    close(ours.intercept_, theirs.intercept_)


@pytest.mark.parametrize("d", [3, 200])
def test_without_a_kernel_part_it_is_ridge_in_the_datas_units(d):
    X = wavy(80, d)[0] * np.logspace(-3, 3, d)
    ours = AdaptiveKernelRidge(penalty=np.inf, linear_penalty=0.3).fit(X, y, w)
    close(ours.coef_, Ridge(0.3 * w.sum(), solver="svd").fit(X, y, w).coef_)


@pytest.mark.parametrize("backend", BACKENDS)
def test_dependent_columns_share_their_slope_in_standardised_units(backend):
    wide = np.c_[X, 1000 * X[:, 0] + 1e6, np.full(80, 0.1)]
    model = AdaptiveKernelRidge(backend=backend, random_state=0).fit(wide, 5 + X @ [2, 1, 0])
    close(model.coef_, [1, 1, 0, 1e-3, 0])
    assert model.coef_[-1] == 0


def test_linear_columns_leave_other_slopes_at_zero():
    model = AdaptiveKernelRidge(Gaussian(1.0), penalty=1e-3, linear_columns=[2]).fit(X, y)
    K, cross = Gaussian(1.0)(X), Gaussian(1.0)(T, X)
    close(model.predict(T), projected_system(K, cross, X[:, 2:], y, T[:, 2:], 1e-3)[0])
    assert not model.coef_[:2].any()
    assert not AdaptiveKernelRidge(linear_columns=[]).fit(X, y).coef_.any()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_linear_part_that_uses_up_the_rows_warns(backend):
    X, y = wavy(10, 30)
    with pytest.warns(UserWarning, match="linear_penalty") as caught:
        model = AdaptiveKernelRidge(backend=backend, random_state=0).fit(X, y)
    close(model.predict(X), y)
    assert caught[0].filename == __file__


def test_automatic_arguments_are_recorded():
    model = AdaptiveKernelRidge().fit(X, y, np.r_[0, w[1:]])
    assert (model.n_components_, model.solver_, model.n_iter_, repr(model.backend_)) == (79, "direct", 1, "Exact()")
    close(model.predict(X), AdaptiveKernelRidge(penalty=model.penalty_).fit(X[1:], y[1:], w[1:]).predict(X))


def test_a_kernel_that_is_not_positive_definite_is_refused():
    for backend in "exact", "nystrom", "sketch":
        with pytest.raises(ValueError, match="positive definite"):
            AdaptiveKernelRidge(lambda X, Z: np.sin(X @ Z.T), backend=backend, n_components=20).fit(X, y)


def test_two_steps_are_least_squares_and_then_kernel_ridge():
    first = LinearRegression().fit(X, Y, w)
    second = KernelRidge(alpha=w.sum() * 1e-3, kernel="rbf", gamma=0.5).fit(X, Y - first.predict(X), w)
    linear, kernel = TwoStepKernelRidge(Gaussian(1.0), penalty=1e-3).fit(X, Y, w).predict_parts(T)
    close(linear, first.predict(T))
    close(kernel, second.predict(T))


@pytest.mark.parametrize("backend", BACKENDS)
def test_two_steps_are_two_plain_fits_on_every_backend(backend):
    common = {"backend": backend, "n_components": 20, "random_state": 0}
    first = AdaptiveKernelRidge(penalty=np.inf, linear_penalty=0.1, **common).fit(X, y)
    second = AdaptiveKernelRidge(linear_penalty=np.inf, fit_intercept=False, **common).fit(X, y - first.predict(X))
    close(TwoStepKernelRidge(linear_penalty=0.1, **common).fit(X, y).predict(T), first.predict(T) + second.predict(T))


@pytest.mark.parametrize("mu", [0.0, 0.1])
@pytest.mark.parametrize("nearly_dependent", [False, True])
def test_a_wide_linear_part(mu, nearly_dependent):
    (X, y), (kernel, formula) = wavy(600, 220), (Gaussian(15.0), lambda X, Z: gaussian(X, Z, 15))
    X[:, -1] = X[:, 0] + (1e-4 if nearly_dependent else 1) * X[:, -1]
    model = AdaptiveKernelRidge(kernel, penalty=1e-3, linear_penalty=mu).fit(X, y)
    expected, slopes = projected_system(formula(X, X), formula(X, X), X, y, X, 1e-3, mu)
    close(model.predict(X), expected, 1e-5)
    np.testing.assert_allclose(model.coef_, slopes, rtol=1e-4, atol=1e-6)
