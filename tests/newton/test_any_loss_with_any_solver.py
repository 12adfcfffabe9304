"""Every loss on every backend and solver, against a general convex solver and scikit-learn's linear models."""

import functools
from types import SimpleNamespace

import cvxpy
import dask.array as da
import numpy as np
import pytest
from engine import LOSSES, POISSON, drawn, fitted, set_up
from oracles import BACKENDS, KERNELS, close, convex_fit, orthonormal_features, recorded, rms, wavy
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from akrr._core.design import Penalty
from akrr._fitting.fitter import Workspace
from akrr._losses.base import Loss
from akrr._losses.logistic import Logistic
from akrr._newton import driver
from akrr._solvers.solver import Purpose, Settings
from akrr.kernels import Gaussian

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
WAYS = [(backend, solver) for backend in BACKENDS for solver in ("direct", "iterative")]
NEW = ["poisson", "gamma", "quantile", "logistic"]


def by_cvxpy(deviance, model, backend, X, y, w, penalty, mu, nu=0.0):
    features = orthonormal_features(SimpleNamespace(backend=backend, basis_=model.basis), X)
    return convex_fit(features, X, y, w, penalty, mu, nu, deviance=functools.partial(deviance, cvxpy))


def tolerance(backend, solver):
    return 2e-3 if (backend, solver) == ("exact", "iterative") else 1e-4


@pytest.mark.parametrize(("backend", "solver"), WAYS)
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize(("penalty", "mu"), [(1e-2, 0), (1e-4, 0.1)])
def test_it_agrees_with_a_convex_solver(name, backend, solver, penalty, mu):
    (X, y, w), case, own = drawn(name, 90), LOSSES[name], recorded(backend)
    model = fitted(case.loss, X, y, w, penalty, mu, backend=own, solver=solver)
    expected = by_cvxpy(case.deviance, model, own, X, y, w, penalty, mu)
    close(model.predict(X)[:, 0], expected, tolerance(backend, solver))


@pytest.mark.parametrize("backend", ["exact", "nystrom"])
@pytest.mark.parametrize("name", NEW)
def test_a_lasso_works_under_any_loss(name, backend):
    (X, y, w), case = drawn(name, 90), LOSSES[name]
    model = fitted(case.loss, X, y, w, 1e-2, nu=0.1, backend=backend)
    close(model.predict(X)[:, 0], by_cvxpy(case.deviance, model, backend, X, y, w, 1e-2, 0, nu=0.1), 1e-4)
    assert not model.slopes.all()


@pytest.mark.parametrize(("backend", "solver"), WAYS)
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("name", ["poisson", "logistic"])
def test_without_a_kernel_it_is_scikit_learns_linear_model(name, intercept, backend, solver):
    (X, y, w), mu, options = (
        drawn(name, 150),
        0.02,
        {"fit_intercept": intercept, "tol": 1e-12, "solver": "newton-cholesky"},
    )
    theirs = (
        PoissonRegressor(alpha=mu, **options)
        if name == "poisson"
        else LogisticRegression(C=1 / (w.sum() * mu), **options)
    )
    theirs.fit(X, y, w)
    model = fitted(LOSSES[name].loss, X, y, w, np.inf, mu, backend=backend, solver=solver, intercept=intercept)
    close(model.slopes[:, 0], theirs.coef_.ravel(), 1e-6)
    close(model.intercept, np.ravel(theirs.intercept_), 1e-6)
    assert not model.coefficients.any()


def stationarity(loss, model, kernel, X, y, w, penalty):
    """The fit's kernel part, and what it must be if the gradient of the exact problem is 0."""
    pulls = -loss.gradient(y[:, None], model.predict(X)) * (w / w.sum())[:, None]
    return (model.predict(X) - model.linear_part(X))[:, 0], (kernel(X, X) @ pulls)[:, 0] / penalty


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", NEW)
def test_every_kernel_meets_the_optimality_conditions(name, kernel):
    (X, y, w), loss, (own, formula) = drawn(name, 80), LOSSES[name].loss, KERNELS[kernel]
    close(*stationarity(loss, fitted(loss, X, y, w, 1e-2, kernel=own), formula, X, y, w, 1e-2), 1e-5)


@pytest.mark.parametrize("name", NEW)
def test_weights_are_repeats(name):
    (X, y, _), counts, loss = drawn(name, 80), np.random.default_rng(0).integers(0, 4, 80), LOSSES[name].loss
    repeated = fitted(loss, X.repeat(counts, axis=0), y.repeat(counts))
    close(fitted(loss, X, y, counts).predict(X), repeated.predict(X), 1e-6)


@pytest.mark.parametrize(("backend", "solver"), WAYS)
@pytest.mark.parametrize("name", NEW)
def test_mapped_files_and_dask_give_the_fit_in_memory(name, backend, solver, tmp_path):
    arrays, fit = drawn(name, 400), functools.partial(fitted, LOSSES[name].loss, backend=backend, solver=solver)
    expected = fit(*arrays).predict(arrays[0])
    for k, array in enumerate(arrays):
        np.save(tmp_path / f"{k}.npy", array)
    mapped = [np.load(tmp_path / f"{k}.npy", mmap_mode="r") for k in range(3)]
    lazy = [da.from_array(array, (150, *array.shape[1:])) for array in arrays]
    for given in mapped, lazy:
        close(fit(*given).predict(arrays[0]), expected, 1e-5)


@pytest.mark.parametrize("name", NEW)
def test_on_many_rows_the_solvers_agree_within_a_small_share_of_the_error(name):
    (X, y, w), loss, T = drawn(name, 30_000), LOSSES[name].loss, wavy(1000, seed=5)[0]
    direct, passes = (fitted(loss, X, y, w, 1e-4, backend="nystrom", solver=own) for own in ("direct", "iterative"))
    assert rms(direct.predict(T) - passes.predict(T)) < 0.01
    few = X[:2500], y[:2500], w[:2500]
    direct, passes = (fitted(loss, *few, 1e-5, solver=own) for own in ("direct", "iterative"))
    steadied = loss.link.steadied_raw  # where a mean is tiny, the rows say little of its logarithm
    assert rms(steadied(direct.predict(T)) - steadied(passes.predict(T))) < 0.01


@pytest.mark.parametrize(("backend", "solver"), WAYS[:4])
def test_penalties_that_are_solved_together_get_their_own_fits(backend, solver):
    X, y, w = drawn("poisson", 100)
    problem, fitter = set_up(X, y, w, backend=backend, solver=solver)
    penalties = [Penalty(lam, np.full(3, mu)) for lam in (1e-3, np.inf, 1e-1) for mu in (0.0, 0.1)]
    together = dict(Workspace(fitter, problem, POISSON).solve(penalties, Settings(Purpose.SCORE)))
    for k, penalty in enumerate(penalties):
        close(together[k].model.predict(X), fitter.fit(problem, POISSON, penalty).model.predict(X), 1e-3)


@pytest.mark.parametrize(("backend", "solver"), WAYS[:4])
@pytest.mark.parametrize("size", [1e-6, 1e8])
def test_counts_in_other_units_only_move_the_intercept(size, backend, solver):
    X, y, w = drawn("poisson", 120)
    plain, scaled = (fitted(POISSON, X, s * y, w, s * 1e-3, backend=backend, solver=solver) for s in (1, size))
    close(scaled.predict(X), plain.predict(X) + np.log(size), 1e-3)


@pytest.mark.parametrize(("backend", "solver"), WAYS[:4])
@pytest.mark.parametrize("kind", ["one huge count", "means over eight decades", "separable classes", "one positive"])
def test_a_curvature_that_varies_wildly_still_converges(kind, backend, solver):
    (X, y, w), rng = drawn("poisson", 150), np.random.default_rng(0)
    loss, y = {
        "one huge count": (POISSON, np.r_[1e6, y[1:]]),
        "means over eight decades": (POISSON, rng.poisson(np.exp(4 * X[:, 0])) * 1.0),
        "separable classes": (Logistic(), 1.0 * (X[:, 0] > 0)),
        "one positive": (Logistic(), 1.0 * (np.arange(150) == 7)),
    }[kind]
    model = fitted(loss, X, y, w, 1e-4, 1e-4, kernel=Gaussian(1.0), backend=backend, solver=solver)
    pulls = -loss.gradient(y, model.predict(X)[:, 0]) * w / w.sum()
    close(np.r_[pulls.sum(), pulls @ X], np.r_[0, 1e-4 * model.slopes[:, 0]], 1e-4 * y.mean())


@pytest.mark.parametrize(("backend", "solver"), WAYS[:4])
def test_a_far_row_of_little_weight_does_not_overflow(backend, solver):
    X, y, w = drawn("poisson", 150)
    X[0, 2], w[0] = 1e4, 1e-9  # the other rows' slope would predict exp(10,000) there
    model = fitted(POISSON, X, y, w, 1e-2, 1e-3, backend=backend, solver=solver)
    pulls = (y - np.exp(model.predict(X)[:, 0])) * w / w.sum()
    close(np.r_[pulls.sum(), pulls @ X], np.r_[0, 1e-3 * model.slopes[:, 0]], 1e-3)


class LogCosh(Loss):
    """A loss from outside the package: three methods and a bound."""

    name = "log cosh"
    curvature_bound = 1.0

    def value(self, y, raw):
        return 2 * (np.logaddexp(raw - y, y - raw) - np.log(2))

    def gradient(self, y, raw):
        return np.tanh(raw - y)

    def curvature(self, y, raw):
        return 1 - np.tanh(raw - y) ** 2


@pytest.mark.parametrize(("backend", "solver"), WAYS)
def test_a_new_loss_takes_one_class(backend, solver):
    (X, y, w), own = drawn("huber", 90), recorded(backend)
    model = fitted(LogCosh(), X, y, w, backend=own, solver=solver)
    expected = by_cvxpy(lambda cp, y, f: 2 * (cp.logistic(2 * (f - y)) - f), model, own, X, y, w, 1e-3, 0)
    close(model.predict(X)[:, 0], expected, tolerance(backend, solver))


def test_shares_are_rows_of_both_classes():
    X, f = wavy(60)
    both = fitted(Logistic(), np.r_[X, X], np.r_[np.ones(60), np.zeros(60)], np.r_[expit(f), expit(-f)])
    close(fitted(Logistic(), X, expit(f)).predict(X), both.predict(X), 1e-6)


def test_a_fit_that_stops_short_says_so(monkeypatch):
    monkeypatch.setattr(driver, "_MOST_ROUNDS", 0)
    with pytest.warns(ConvergenceWarning, match="Poisson fit stopped.*Raise the penalties"):
        fitted(POISSON, *drawn("poisson", 100))


@pytest.mark.parametrize(("y", "message"), [(-np.ones(30), "never negative"), (np.ones((30, 2)), "takes one target")])
def test_targets_that_the_loss_cannot_take_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        fitted(POISSON, wavy(30)[0], y)
