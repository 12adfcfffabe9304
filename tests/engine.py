"""Fitting with the engine itself, as an estimator does, for the losses and responses that no estimator offers."""

from typing import NamedTuple

import numpy as np
from oracles import bound, wavy
from scipy.special import expit

from akrr import AdaptiveKernelRidge
from akrr._core.design import Penalty
from akrr._core.draws import RandomDraws
from akrr._core.problem import Problem
from akrr._estimators.data import training_data
from akrr._fitting.plan import SolverPlan, resolve_backend, resolve_components
from akrr._losses.base import Loss
from akrr._losses.huber import Huber
from akrr._losses.logistic import Logistic
from akrr._losses.quantile import Quantile
from akrr._losses.squared_error import SquaredError
from akrr._losses.tweedie import Tweedie
from akrr.kernels import Matern


class Case(NamedTuple):
    """A loss, with what tests it."""

    loss: Loss
    draw: object
    """From a generator and some raw predictions to a y that the loss allows."""
    deviance: object
    """From CVXPY, y and the raw predictions to the loss, up to a constant for each row."""


def _heavy_tailed(rng, f):
    return f + 0.3 * rng.standard_t(2, f.shape)


def _claims(rng, f):
    return rng.gamma(rng.poisson(np.exp(f / 2)), np.exp(f / 2))


def _smoothed_pinball(cp, y, f):
    """Twice that of the quantile 0.8, averaged over shifts of up to 0.2."""
    return cp.huber(f - y, 0.2) / 0.4 - 0.6 * f


POISSON = Tweedie(1.0)
LOSSES = {
    "squared error": Case(SquaredError(), _heavy_tailed, lambda cp, y, f: cp.square(y - f)),
    "huber": Case(Huber(np.array([0.4])), _heavy_tailed, lambda cp, y, f: cp.huber(y - f, 0.4)),
    "poisson": Case(
        POISSON, lambda rng, f: rng.poisson(np.exp(f)) * 1.0, lambda cp, y, f: 2 * (cp.exp(f) - cp.multiply(y, f))
    ),
    "tweedie": Case(
        Tweedie(1.4), _claims, lambda cp, y, f: 2 * (cp.exp(0.6 * f) / 0.6 + cp.multiply(y, cp.exp(-0.4 * f)) / 0.4)
    ),
    "gamma": Case(
        Tweedie(2.0), lambda rng, f: rng.gamma(2, np.exp(f) / 2), lambda cp, y, f: 2 * (f + cp.multiply(y, cp.exp(-f)))
    ),
    "quantile": Case(Quantile(0.8, 0.2), _heavy_tailed, _smoothed_pinball),
    "logistic": Case(
        Logistic(),
        lambda rng, f: 1.0 * (rng.random(f.shape) < expit(f)),
        lambda cp, y, f: 2 * (cp.logistic(f) - cp.multiply(y, f)),
    ),
}


def drawn(name, n, seed=0):
    """X, a y for this loss, and weights."""
    (X, f), rng = wavy(n, seed=seed, noise=0), np.random.default_rng(seed + 1)
    return X, LOSSES[name].draw(rng, f / 2), rng.uniform(0.2, 3, n)


def set_up(X, y, w=None, kernel=None, backend="exact", solver="direct", components=40, intercept=True):
    """The problem, and a fitter for it."""
    rows, kernel = training_data(AdaptiveKernelRidge(), X, y, w).rows, kernel or Matern(1.5)
    problem = Problem(rows, np.ones(rows.n_columns, bool), intercept)
    backend = resolve_backend(backend, "auto", solver, rows)
    plan = SolverPlan(backend, resolve_components(components, backend, rows.count), solver, RandomDraws(problem, 0))
    return problem, plan.for_kernels([kernel], problem, components, False).fitter(bound(kernel, rows.n_columns))


def fitted(loss, X, y, w=None, penalty=1e-3, mu=0.0, nu=None, **options):
    """The `Model`, whose predictions are raw."""
    problem, fitter = set_up(X, y, w, **options)
    each = np.ones(problem.rows.n_columns)
    return fitter.fit(problem, loss, Penalty(penalty, mu * each, nu and nu * each)).model
