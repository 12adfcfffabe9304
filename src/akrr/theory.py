"""The fixed-design risk, the oracle inequalities and the kernel complexity of Bing and Wang's paper.

The risk is the expected mean squared error of a fit against the true function f, at the n rows of X on which it was
fitted. Only the noise in y is random. K is the Gram matrix, that of the kernel between all pairs of those rows, divided
by n. KRR is kernel ridge regression.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from akrr._base import Array, check_numbers, is_integer, is_option
from akrr._estimators import inputs
from akrr._estimators.ridge import AdaptiveKernelRidge, TwoStepKernelRidge
from akrr._machine import memory
from akrr._tables.containers import as_table
from akrr.backends import Exact, Nystrom

__all__ = ["critical_radius", "kernel_complexity", "oracle_bound", "risk", "statistical_dimension"]


def _checked(estimator: Any, X: Any, f: Any, noise: float) -> tuple[Any, Array, float]:
    """Check the arguments, and return a clone of the estimator, f as an array, and the noise variance over n."""
    if not isinstance(estimator, AdaptiveKernelRidge | TwoStepKernelRidge):
        raise ValueError(
            "The fit must be linear in y, so the estimator must be an AdaptiveKernelRidge or a TwoStepKernelRidge; "
            f"got {type(estimator).__name__}."
        )
    n = as_table(X).shape[0]
    values = check_numbers("f", np.asarray(f), "a finite value for each row of X", dimensions=(1,))
    if len(values) != n:
        raise ValueError(f"f must have a value for each of the {n} rows of X; got {len(values)}.")
    memory.require(12 * 8 * n * n, f"The theory for {n:,} rows", "Use fewer rows.")
    return clone(estimator), values, float(check_numbers("noise", noise, "0 or more", at_least=0)) ** 2 / n


def _require_a_given_penalty(model: Any) -> None:
    if is_option(model.penalty):
        raise ValueError('The fit must be linear in y, and penalty="auto" follows its noise. Give penalty a number.')


def risk(estimator: Any, X: Any, f: Any, noise: float) -> tuple[float, float]:
    """Return the exact risk of an estimator on the rows of X, as the pair (squared bias, variance).

    Their sum is the expected mean squared error against f at those rows, of a fit to ``y = f + noise``.

    Parameters
    ----------
    estimator : AdaptiveKernelRidge or TwoStepKernelRidge
        The estimator to assess. A clone is fitted with the direct solver, so yours is left as it is. Its ``penalty``
        must be a number, and on a random backend it needs an integer ``random_state``.
    X : array of shape (n_samples, n_features)
        The rows on which the estimator is both fitted and judged.
    f : array of shape (n_samples,)
        The values of the true function at those rows.
    noise : float
        The standard deviation of the noise in y.
    """
    model, f, unit = _checked(estimator, X, f, noise)
    if model.solver == "iterative":
        raise ValueError('The iterative solver is not exactly linear in y. Use solver="direct".')
    model.set_params(solver="direct").fit(X, np.eye(len(f)))
    backend = model.backend_
    fixed = isinstance(backend, Exact) or (isinstance(backend, Nystrom) and not isinstance(backend.landmarks, str))
    if not fixed and not is_integer(model.random_state):
        raise ValueError("The risk depends on this backend's draw. Set random_state to an integer.")
    _require_a_given_penalty(model)
    hat = model.predict(X)
    return float(np.mean((hat @ f - f) ** 2)), unit * float(np.sum(hat**2))


def oracle_bound(estimator: Any, X: Any, f: Any, noise: float) -> float:
    """Return the right-hand side of the paper's oracle inequality: an upper bound on the sum of what `risk` returns.

    The arguments are those of `risk`. The estimator must use the exact backend, and have one number as
    ``linear_penalty``. That number selects the bound: inf for standard KRR, 0 for adaptive or two-step KRR, and
    anything between for ridge-adaptive KRR. At 0 an intercept counts as one more column. Any other value needs
    ``fit_intercept=False``.
    """
    model, f, unit = _checked(estimator, X, f, noise)
    if np.ndim(model.linear_penalty):
        raise ValueError("The bounds hold for one scalar linear_penalty, not for one per column.")
    model.fit(X, f)
    mu = float(model.linear_penalty)
    lam = model.penalty_
    two_step = isinstance(model, TwoStepKernelRidge)
    if not isinstance(model.backend_, Exact):
        raise ValueError('The bounds hold for the exact method. Use backend="exact".')
    if mu > 0 and two_step:
        raise ValueError("The two-step bound is for least squares. Use linear_penalty=0.")
    if mu > 0 and model.fit_intercept:
        raise ValueError("With linear_penalty above 0 the bounds have no intercept. Use fit_intercept=False.")
    _require_a_given_penalty(model)

    rows = model.encoder_.transform(X)
    n = len(f)
    layout = replace(model.encoder_._layout, by_feature=getattr(model, "encoder", None) is not None)
    K = model.kernel_(rows) / n
    identity = np.eye(n)
    F = rows[:, inputs.linear_mask(model.linear_columns, layout)]
    if mu == np.inf:
        return _bias(K, f, lam) + unit * _freedom(K, lam)
    if mu > 0:
        outer = F @ F.T / n
        Q = mu * np.linalg.inv(outer + mu * identity)
        bias = _bias(outer, f, mu) if lam == np.inf else _bias(K + lam / mu * outer, f, lam)
        return bias + 2 * unit * (_freedom(outer, mu) + _freedom(Q @ K @ Q, lam))

    Q = identity - clone(model).set_params(penalty=np.inf).fit(X, identity).predict(X)
    d = round(n - Q.trace())
    if not two_step:
        return _bias(Q @ K @ Q, Q @ f, lam) + unit * (d + _freedom(Q @ K @ Q, lam))
    smoothing, vectors = _spectrum(K, lam)
    return _bias(K, Q @ f, lam) + unit * (d + float(np.sum((Q @ vectors * smoothing) ** 2)))


def _spectrum(matrix: Array, penalty: float) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of the smoother M (M + penalty)^-1, where M is the ``matrix``."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 0)
    return values / (values + penalty), vectors


def _bias(matrix: Array, target: Array, penalty: float) -> float:
    """Return the bias term of a bound: the least mean squared error plus penalty of a noiseless fit to ``target``.

    The fit is a kernel ridge regression whose K is the ``matrix``.
    """
    smoothing, vectors = _spectrum(matrix, penalty)
    return float(np.mean((1 - smoothing) * (target @ vectors) ** 2))


def _freedom(matrix: Array, penalty: float) -> float:
    """Return the degrees of freedom in the variance term of a bound: the trace of the smoother's square."""
    return float(np.sum(_spectrum(matrix, penalty)[0] ** 2))


def _eigenvalues(eigenvalues: Any, n_samples: int) -> Array:
    """Check the arguments, and return the eigenvalues in falling order.

    Slightly negative ones, which rounding leaves in a Gram matrix, count as 0.
    """
    values = check_numbers("eigenvalues", eigenvalues, "a sequence of finite numbers", dimensions=(1,))
    if not len(values) or values.min() < -1e-8 * abs(values).max():
        raise ValueError("eigenvalues must be those of a kernel: at least one, and none negative.")
    check_numbers("n_samples", n_samples, "at least 1", at_least=1)
    return np.sort(np.maximum(values, 0))[::-1]


def kernel_complexity(eigenvalues: Any, delta: float, n_samples: int) -> float:
    """Return the kernel complexity R(delta) = sqrt(sum_j min(delta, eigenvalue_j) / n_samples).

    Parameters
    ----------
    eigenvalues : sequence of float
        The kernel's eigenvalues, in any order: those of the Gram matrix divided by ``n_samples``, or those of the
        population operator.
    delta : float
        The level at which each eigenvalue is capped, 0 or more.
    n_samples : int
        The number of rows.
    """
    level = check_numbers("delta", delta, "a number, 0 or more", at_least=0, infinite=True)
    return float(np.sqrt(np.minimum(_eigenvalues(eigenvalues, n_samples), level).sum() / n_samples))


def critical_radius(eigenvalues: Any, n_samples: int) -> float:
    """Return the critical radius: the positive delta at which `kernel_complexity` equals delta.

    The arguments are those of `kernel_complexity`.

    Examples
    --------
    >>> critical_radius([1.0, 1.0, 1.0, 1.0], 100)
    0.04
    """
    values = _eigenvalues(eigenvalues, n_samples)
    # R(delta)^2 is the least, over k, of (k delta + the sum of all but the k largest eigenvalues) / n. So the radius is
    # the least, over k, of the delta whose square equals that expression.
    k = np.arange(len(values) + 1)
    tails = np.r_[np.cumsum(values[::-1])[::-1], 0.0]
    return float(np.min((k + np.sqrt(k**2 + 4.0 * n_samples * tails)) / (2 * n_samples)))


def statistical_dimension(eigenvalues: Any, n_samples: int) -> int:
    """Return the statistical dimension: the number of positive eigenvalues that are at least the `critical_radius`.

    The arguments are those of `kernel_complexity`.
    """
    values = _eigenvalues(eigenvalues, n_samples)
    return int(np.count_nonzero((values >= critical_radius(values, n_samples)) & (values > 0)))
