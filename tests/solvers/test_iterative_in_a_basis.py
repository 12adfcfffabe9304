"""The iterative solver in a basis keeps its promise against the direct one, in either precision."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import RANDOM_BACKENDS, close, rms, wavy
from scipy.linalg import LinAlgWarning
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from akrr import AdaptiveKernelRidge
from akrr._core.problem import Problem
from akrr._core.rows import ArrayRows
from akrr._core.whitened import WhitenedBasis
from akrr._solvers import basis_system, iterative
from akrr._solvers.precision import float32_limit
from akrr.kernels import Gaussian, Matern, PeriodicSpline, Warped


def heavy_tailed(n, seed):
    """Skewed columns in their own units, a rare dummy, and uneven weights."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.lognormal(size=n), 1e4 * rng.standard_t(3, n), rng.random(n) < 0.002, rng.integers(0, 9, n)]
    return (
        X,
        np.log(X[:, 0]) * np.sin(X[:, 3]) + 1e-4 * X[:, 1] + 3 * X[:, 2] + rng.standard_t(4, n),
        rng.lognormal(size=n),
    )


X, y, w = heavy_tailed(25_000, 0)
T = heavy_tailed(2000, 1)[0]


def fit(solver, backend="nystrom", y=y, **arguments):
    return AdaptiveKernelRidge(backend=backend, n_components=150, solver=solver, random_state=0, **arguments).fit(
        X, y, w
    )


def assert_the_promise_holds(X, y, w=None, **arguments):
    """Within 0.6% of the residual RMS of the direct fit, at the training rows; or there is a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("always", LinAlgWarning)
        direct, passes = (
            AdaptiveKernelRidge(solver=solver, random_state=0, **arguments).fit(X, y, w).predict(X)
            for solver in ("direct", "iterative")
        )
    gap, residual = (np.sqrt(np.average(error**2, weights=w)) for error in (passes - direct, y - direct))
    assert caught or gap <= 0.006 * residual
    return not caught


UNIT_KERNELS = [
    Gaussian(1.0),
    Matern(1.0, nu=0.5),
    Matern(1.0, nu=2.5),
    Gaussian(1.0, columns=[0]) + Matern(1.0, columns=[1]),
    Matern(1.0, columns=[0]) * PeriodicSpline(2, period=3.0, columns=[1]),
    Warped(Matern(1.0), centre=0.0, width=[np.inf, 2.0], matrix=[[1.0, 0.3], [0.0, 1.0]]),
]


@settings(max_examples=30)
@given(
    st.sampled_from(RANDOM_BACKENDS),
    st.sampled_from(UNIT_KERNELS),
    st.integers(-10, -1),
    st.integers(0, 9),
    st.sampled_from([0.5, 0.02]),
    st.sampled_from([0.3, 1e-3]),
    st.sampled_from([15_000, 30_000, 100_000]),  # more rows than buckets; float32 is checked on all or on a sample
)
def test_the_promise_holds_when_some_rows_lie_far_away(backend, kernel, log_penalty, log_range, far_share, noise, n):
    rng = np.random.default_rng(0)
    X = rng.uniform(-3, 3, (n, 2))
    y = np.sin(2 * X[:, 0]) + X[:, 0] * np.cos(X[:, 1]) + noise * rng.standard_normal(n)
    X[rng.random(n) < far_share, 0] += 10.0**log_range
    assert_the_promise_holds(X, y, kernel=kernel, penalty=10.0**log_penalty, backend=backend, n_components=80)


@pytest.mark.parametrize("backend", RANDOM_BACKENDS)
def test_two_bursts_a_year_apart_in_unix_seconds(backend):
    rng = np.random.default_rng(0)
    t = 1.7e9 + 3600 * rng.random(40_000) + 365 * 86_400 * (np.arange(40_000) % 2)
    y = np.sin(t / 10) + 0.1 * rng.standard_normal(40_000)
    assert assert_the_promise_holds(t[:, None], y, kernel=Matern(10.0, nu=0.5), backend=backend, n_components=500)


def test_an_error_of_float32_that_no_bound_foresaw_is_caught(monkeypatch):
    monkeypatch.setattr(basis_system, "float32_limit", lambda *_: 0.0)  # the passes use float32, whatever it costs
    rng = np.random.default_rng(0)
    X = rng.uniform(-3, 3, (100_000, 1))
    y = np.sin(3 * X[:, 0]) + 0.01 * rng.standard_normal(len(X))
    X[::2] += 1e5
    assert assert_the_promise_holds(X, y, kernel=Matern(0.3), n_components=80)


@pytest.mark.parametrize("backend", RANDOM_BACKENDS)
@pytest.mark.parametrize("penalty", [1e-9, 1e-6, 1e-3, 1.0])
@pytest.mark.parametrize("kernel", [Gaussian(), Matern(nu=0.5)], ids=str)
def test_the_solvers_agree(backend, penalty, kernel, two_threads):
    direct, passes = (fit(solver, backend, kernel=kernel, penalty=penalty) for solver in ("direct", "iterative"))
    assert rms(direct.predict(T) - passes.predict(T)) < 0.02 * rms(direct.predict(X) - y)
    assert (direct.n_iter_, passes.solver_) == (1, "iterative")
    assert 2 < passes.n_iter_ < 20


@pytest.mark.parametrize("margin", [0.9, 1.1], ids=["float64", "float32"])
def test_the_solvers_agree_on_both_sides_of_the_limit_of_float32(margin):
    problem = Problem(ArrayRows(X, y[:, None], w), np.ones(4, bool), True)
    penalty = margin * float32_limit(problem.design, WhitenedBasis(fit("direct").basis_))
    direct, passes = (fit(solver, penalty=penalty) for solver in ("direct", "iterative"))
    assert rms(direct.predict(T) - passes.predict(T)) < 0.02 * rms(direct.predict(X) - y)


@pytest.mark.parametrize("targets", [5, 30])
def test_each_target_converges_at_its_own_scale(targets):
    scales = np.logspace(-40, 40, targets)
    expected = fit("iterative").predict(T)
    close(fit("iterative", y=np.outer(y, scales)).predict(T) / scales, np.outer(expected, np.ones(targets)), 1e-3)


def test_a_linear_or_constant_target_is_reproduced():
    slopes = np.array([2, 1e-3, 0, -1])
    close(
        fit("iterative", y=np.c_[5 + X @ slopes, np.zeros(len(X))]).predict(T), np.c_[5 + T @ slopes, np.zeros(len(T))]
    )


def test_the_result_does_not_depend_on_the_threads():
    with threadpool_limits(1):
        one = fit("iterative").predict(T)
    with threadpool_limits(3):
        close(fit("iterative").predict(T), one, 1e-4)


def test_it_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr(iterative, "MAX_PASSES", 2)
    with pytest.warns(ConvergenceWarning, match='solver="direct"'):
        fit("iterative")


def test_auto_picks_by_cost():
    X, y = wavy(120_000, 8)
    model = AdaptiveKernelRidge(backend="nystrom", random_state=0)
    assert model.set_params(n_components=50).fit(X, y).solver_ == "direct"
    assert model.set_params(n_components=800).fit(X, y).solver_ == "iterative"


@pytest.mark.parametrize(("backend", "solver"), [(b, s) for b in ("exact", "nystrom") for s in ("direct", "iterative")])
def test_progress_shows_only_when_verbose(backend, solver, capsys):
    model = AdaptiveKernelRidge(backend=backend, solver=solver, n_components=20)
    model.fit(X[:300], y[:300])
    assert capsys.readouterr() == ("", "")
    model.set_params(verbose=True).fit(X[:300], y[:300])
    shown = capsys.readouterr().err
    assert "100%" in shown
    assert "left" in shown
