"""What a plain fit makes of "auto": its penalty, its backend and its Huber threshold."""

import numpy as np
import pandas as pd
import pytest
from oracles import BACKENDS, close, gaussian, rms, wavy
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge, theory
from akrr._fitting import plan
from akrr.backends import Exact, Nystrom
from akrr.kernels import Gaussian

NEW, TRUTH = wavy(1000, seed=1, noise=0)


@pytest.mark.parametrize("noise", [0.003, 0.1, 3.0])
@pytest.mark.parametrize("n", [150, 1500])
def test_the_penalty_is_the_noise_of_a_gaussian_process(noise, n):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (n, 2))
    y = np.linalg.cholesky(gaussian(X, X, 1.0) + noise * np.eye(n)) @ rng.standard_normal(n)
    assert 1 / 4 < n * AdaptiveKernelRidge(Gaussian(1.0)).fit(X, 100 * y).penalty_ / noise < 4


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, TwoStepKernelRidge])
@pytest.mark.parametrize("backend", BACKENDS)
def test_on_noisy_data_it_is_as_good_as_least_squares(estimator, backend):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2500, 10))
    for rows, y, n in (X, X[:, 0] + rng.standard_normal(2500), 500), (*load_diabetes(return_X_y=True), 330):
        models = estimator(backend=backend, n_components=200, random_state=0), LinearRegression()
        ours, theirs = (model.fit(rows[:n], y[:n]).score(rows[n:], y[n:]) for model in models)
        assert ours > theirs - 0.02


@pytest.mark.parametrize("n", [30, 300, 2000])
def test_on_clean_data_it_beats_a_fixed_noise(n):
    X, y = wavy(n, noise=0)
    ours, fixed = (rms(AdaptiveKernelRidge(penalty=lam).fit(X, y).predict(NEW) - TRUTH) for lam in ("auto", 0.1 / n))
    assert ours < 1.02 * fixed


def test_outliers_do_not_raise_the_penalty_of_a_robust_fit():
    (X, y), model = wavy(400), AdaptiveKernelRidge(loss="huber")
    clean = model.fit(X, y).penalty_
    y[::40] = 1e6
    assert model.fit(X, y).penalty_ < 4 * clean


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV])
def test_the_scale_of_the_weights_changes_neither_the_fit_nor_its_error_bars(estimator):
    (X, y), model = wavy(150, noise=0.3), estimator(error_bars=True, random_state=0)
    expected = model.fit(X, y).predict(NEW, return_std=True)
    for scale in 1000, 1 / 150:
        close(model.fit(X, y, np.full(150, scale)).predict(NEW, return_std=True), expected, 1e-3)
    mean, std = model.fit(X, y, np.random.default_rng(0).integers(500, 3000, 150)).predict(NEW, return_std=True)
    assert rms(mean - TRUTH) < 1.3 * rms(expected[0] - TRUTH)
    assert np.mean(abs(mean - TRUTH) < 1.96 * std) > 0.85


def test_labels_that_agree_by_chance_count_by_their_weight():
    rng = np.random.default_rng(0)
    X = rng.integers(4, size=(2000, 2))
    y = 1.0 * (rng.random(2000) < 0.2 + 0.1 * X[:, 0])
    cells, counts = np.unique(np.c_[X, y], axis=0, return_counts=True)
    model = AdaptiveKernelRidge(penalty=np.inf, error_bars=True).fit(cells[:, :2], cells[:, 2], counts)
    close(model.coef_std_ * np.sqrt(2000) * X.std(axis=0) / model.noise_std_, [1, 1], 0.01)
    close(model.noise_std_, rms(y - model.predict(X)), 1e-3)


def test_theory_asks_for_a_penalty_that_does_not_follow_y():
    with pytest.raises(ValueError, match="Give penalty a number"):
        theory.risk(AdaptiveKernelRidge(), *wavy(20), noise=1)


def test_the_backend_stays_exact_where_landmarks_would_miss_much(monkeypatch):
    monkeypatch.setattr(plan, "EXACT_ROWS", 2000)
    rng = np.random.default_rng(0)
    levels, x = rng.integers(1500, size=4500), rng.random((4500, 1))
    f, X = rng.standard_normal(1500)[levels], pd.DataFrame({"level": pd.Categorical(levels)})
    model = AdaptiveKernelRidge(random_state=0).fit(X, f + 0.3 * rng.standard_normal(4500))
    assert (type(model.backend_), model.solver_) == (Exact, "iterative")
    assert rms(model.predict(X) - f) < 0.2
    assert type(model.fit(x, np.sin(5 * x[:, 0]) + f).backend_) is Nystrom


@pytest.mark.parametrize("estimator", [AdaptiveKernelRidge, AdaptiveKernelRidgeCV])
def test_a_given_size_selects_a_basis_of_that_size(estimator):
    model = estimator(n_components=40, random_state=0).fit(*wavy(200))
    assert (type(model.backend_), model.n_components_, len(model.basis_.points)) == (Nystrom, 40, 40)
    assert type(model.fit(*wavy(30)).backend_) is Exact


@pytest.mark.parametrize("wild", [0, 99, 999_999_999])
@pytest.mark.parametrize("n", [200, 1000])
def test_both_exact_solvers_find_one_threshold_however_wild_the_outliers(n, wild):
    X, y = wavy(n, noise=0.2)
    y[: n // 40] += wild
    direct, iterative = (
        AdaptiveKernelRidge(loss="huber", backend="exact", solver=solver, random_state=0).fit(X, y)
        for solver in ("direct", "iterative")
    )
    assert iterative.huber_threshold_ == pytest.approx(direct.huber_threshold_, rel=0.02)
    assert direct.huber_threshold_ < 0.45
    assert rms(iterative.predict(NEW) - direct.predict(NEW)) < 0.02 * np.hypot(0.2, rms(direct.predict(NEW) - TRUTH))
