import numpy as np
import pytest
from oracles import RANDOM_BACKENDS, close, rms, wavy
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from akrr import AdaptiveKernelRidge
from akrr._core.frame import Frame
from akrr._solvers import iterative
from akrr._solvers.cg import conjugate_gradients
from akrr._solvers.sketch import single_limit
from akrr.kernels import Gaussian, Matern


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


def test_conjugate_gradients_solves_each_column():
    rng = np.random.default_rng(0)
    A, b = np.cov(rng.random((8, 50))), np.c_[rng.random((8, 2)), np.zeros(8)]
    x, residual, gain = conjugate_gradients(lambda p: A @ p, lambda r: r, b, np.full(3, 1e-24), 50)
    close(x, np.linalg.solve(A, b))
    close(residual, b - A @ x)
    close(gain, (x * b).sum(axis=0))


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
    penalty = margin * single_limit(Frame(fit("direct").basis_))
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


@pytest.mark.parametrize(("backend", "solver"), [("exact", "direct"), ("nystrom", "direct"), ("nystrom", "iterative")])
def test_progress_shows_only_when_verbose(backend, solver, capsys):
    model = AdaptiveKernelRidge(backend=backend, solver=solver, n_components=20)
    model.fit(X[:300], y[:300])
    assert capsys.readouterr() == ("", "")
    model.set_params(verbose=True).fit(X[:300], y[:300])
    shown = capsys.readouterr().err
    assert "100%" in shown
    assert "left" in shown
