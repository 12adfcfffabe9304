"""The lasso on the slopes, against scikit-learn's and by its optimality conditions."""

import re
import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from oracles import BACKENDS, KERNELS, close, convex_fit, mixed, orthonormal_features, recorded, rms, wavy
from sklearn.base import clone
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import KFold, cross_val_score

import akrr
from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr.kernels import Gaussian, Matern


def sparse_design(n, d, seed=0):
    """Three true slopes on correlated columns in unlike units, and a wave in the last column."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) + 0.5 * rng.standard_normal((n, 1))
    y = X[:, :3] @ [2, -1.5, 1] + np.cos(2 * X[:, -1]) + 0.3 * rng.standard_normal(n)
    return X * np.geomspace(1, 3, d) + 5, y


def assert_optimal(model, X, y, w, mu, nu):
    pull = 2 * (w / w.sum() * (y - model.predict(X))) @ X - 2 * mu * model.coef_
    is_kept, nu = model.coef_ != 0, np.broadcast_to(nu, len(pull))
    close(pull[is_kept], (nu * np.sign(model.coef_))[is_kept], 1e-7)
    assert (abs(pull[~is_kept]) <= nu[~is_kept] + 1e-7).all()


@pytest.mark.parametrize(("n", "d"), [(100, 10), (40, 120)])
@pytest.mark.parametrize(("mu", "nu"), [(0, 0.3), (0, 0.02), (0.2, 0.3)])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_without_a_kernel_it_is_the_elastic_net(n, d, mu, nu, fit_intercept):
    (X, y), w = sparse_design(n, d), np.random.default_rng(0).uniform(0.5, 2, n)
    X -= 5 * (not fit_intercept)
    ours = AdaptiveKernelRidge(penalty=np.inf, linear_penalty=mu, l1_penalty=nu, fit_intercept=fit_intercept)
    alpha = nu / 2 + mu
    theirs = ElasticNet(alpha, l1_ratio=nu / 2 / alpha, fit_intercept=fit_intercept, tol=1e-13, max_iter=10**6)
    close(ours.fit(X, y, w).coef_, theirs.fit(X, y, w).coef_, 1e-6)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    close(ours.predict(X), theirs.predict(X), 1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("threshold", [None, 0.2])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_penalty_per_column_agrees_with_a_convex_solver(backend, threshold):
    (X, y), w = sparse_design(70, 8), np.random.default_rng(0).uniform(0.5, 2, 70)
    mu, nu = np.array([0, 0.1, 0, 0, 0.2, 0, 0, 0]), np.array([0, 0.05, 0.1, 0.5, 0, 0.3, 0.3, 1])
    loss = {} if threshold is None else {"loss": "huber", "huber_threshold": threshold}
    options = {"backend": recorded(backend), "n_components": 30, "random_state": 0}
    model = AdaptiveKernelRidge(penalty=1e-2, linear_penalty=mu, l1_penalty=nu, **loss, **options).fit(X, y, w)
    close(model.predict(X), convex_fit(orthonormal_features(model, X), X, y, w, 1e-2, mu, nu, threshold), 1e-5)
    assert 0 < np.sum(model.coef_ == 0) < 6


@pytest.mark.parametrize("name", KERNELS)
def test_every_kernel_meets_the_optimality_conditions(name):
    X, y = wavy(80)
    model = AdaptiveKernelRidge(KERNELS[name][0], penalty=0.02, l1_penalty=0.1).fit(X, y)
    assert_optimal(model, X, y, np.ones(80), 0, 0.1)


@pytest.mark.parametrize("nu", [1e-6, 1e-3, 0.1, 1e3])
def test_copied_constant_and_too_many_columns(nu):
    X, y = sparse_design(50, 80)
    X = np.column_stack([X, X[:, 0], X[:, 1] + X[:, 2], np.ones(50)])
    model = AdaptiveKernelRidge(Gaussian(columns=[79]), penalty=1e-2, l1_penalty=nu).fit(X, y)
    assert_optimal(model, X, y, np.ones(50), 0, nu)
    assert model.coef_[-1] == 0 and model.coef_.any() == (nu < 1e3)


def test_infinite_penalties_drop_columns_and_targets_are_fitted_apart():
    X, y = sparse_design(80, 5)
    Y, model = np.column_stack([y, X[:, 4] - y]), AdaptiveKernelRidge(l1_penalty=[np.inf, 0.01, 0.01, 0.01, 0.01])
    close(clone(model).fit(X, Y).coef_, np.array([clone(model).fit(X, own).coef_ for own in Y.T]))
    assert model.fit(X, y).coef_[0] == 0


def test_auto_avoids_the_iterative_solver_and_dask_gives_the_same():
    X, y = sparse_design(60_000, 5)
    model = AdaptiveKernelRidge(penalty=1e-3, l1_penalty=0.02, n_components=50, random_state=0).fit(X, y)
    assert model.solver_ == "direct"
    assert_optimal(model, X, y, np.ones(len(y)), 0, 0.02)
    close(clone(model).fit(da.from_array(X, (25_000, 5)), da.from_array(y, 25_000)).coef_, model.coef_)


@pytest.mark.parametrize("model", [AdaptiveKernelRidge(l1_penalty=0.1), AdaptiveKernelRidgeCV(l1_penalties="auto")])
def test_what_cannot_serve_it_is_refused(model):
    for options, message in [({"solver": "iterative"}, "direct solver"), ({"error_bars": True}, "no error bars")]:
        with pytest.raises(ValueError, match=message):
            clone(model).set_params(**options).fit(*wavy(30))
    name = "l1_penalty" if isinstance(model, AdaptiveKernelRidge) else "l1_penalties"
    with pytest.raises(ValueError, match=name):
        clone(model).set_params(**{name: -1}).fit(*wavy(30))


def test_the_path_finds_the_true_slopes_and_beats_the_ridge():
    (X, y), (T, f) = sparse_design(120, 60), sparse_design(1000, 60, seed=1)
    kernel = Gaussian(columns=[59])
    ridge = AdaptiveKernelRidgeCV(kernel, linear_penalties=[0, 1e-3, 1e-2, 0.1, np.inf], random_state=0).fit(X, y)
    lasso = AdaptiveKernelRidgeCV(kernel, l1_penalties="auto", random_state=0).fit(X, y)
    assert lasso.coef_[:3].all() and np.sum(lasso.coef_ == 0) > 35
    assert rms(lasso.predict(T) - f) < 0.9 * rms(ridge.predict(T) - f)
    close(clone(lasso.best_estimator_).fit(X, y).coef_, lasso.coef_, 1e-6)


def test_a_path_under_the_huber_loss():
    X, y = sparse_design(80, 6)
    y[:2] = 1e3
    search = AdaptiveKernelRidgeCV(Gaussian(2.0, columns=[5]), penalties=1e-3, l1_penalties="auto", loss="huber", cv=2)
    assert search.fit(X, y).score(*sparse_design(500, 6, seed=1)) > 0.95


def test_given_candidates_are_scored_as_by_scikit_learn():
    X, y = sparse_design(90, 6)
    search = AdaptiveKernelRidgeCV(Matern(5.0), penalties=0.01, linear_penalties=0, l1_penalties=[0, 0.1], cv=3)
    results = search.fit(X, y).cv_results_
    for nu, score in zip(results["param_l1_penalty"], results["mean_test_score"], strict=True):
        plain = AdaptiveKernelRidge(Matern(5.0), penalty=0.01, l1_penalty=nu)
        assert score == pytest.approx(
            cross_val_score(plain, X, y, cv=KFold(3), scoring="neg_mean_squared_error").mean()
        )
    assert search.l1_penalty_ == results["param_l1_penalty"][results["rank_test_score"].argmin()]


def test_a_path_on_a_table_is_saved_and_summarised(tmp_path):
    X, y = mixed(150)
    search = AdaptiveKernelRidgeCV(l1_penalties="auto", random_state=0).fit(X, y)
    akrr.save(search, tmp_path / "model")
    loaded = akrr.load(tmp_path / "model")
    close(loaded.l1_penalty_, search.l1_penalty_, 0)
    assert "lasso" in repr(loaded.summary()) and loaded.score(*mixed(300, seed=1)) > 0.9


@pytest.mark.parametrize(
    "options", [{}, {"linear_penalty": 1.0}, {"backend": "nystrom", "loss": "huber", "huber_threshold": np.inf}]
)
def test_a_wide_table_needs_no_square_of_its_columns(options):
    (X, y), model = sparse_design(30, 4000), AdaptiveKernelRidge(l1_penalty=0.01, penalty=0.1, **options)
    model.fit(X[:, :50], y)  # compiles
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * X.nbytes
    assert_optimal(model, X, y, np.ones(30), options.get("linear_penalty", 0.0), 0.01)


def test_the_library_never_touches_the_filters_of_warnings():
    """They are shared by all threads, so even a filter that is meant to be brief can stay behind."""
    sources = [path.read_text("utf-8") for path in Path(akrr.__file__).parent.rglob("*.py")]
    assert sources and not any(re.search("catch_warnings|filterwarnings|simplefilter", text) for text in sources)
