"""Generators of the three simulated regression data sets in Bing and Wang's paper.

Each function returns ``X, y`` with ``n_samples`` rows, where y is a true function f of X plus Gaussian noise. f is a
linear function plus ``nonlinearity`` (the paper's alpha) times a nonlinear one. ``noise`` is the standard deviation of
the noise. With the same integer ``random_state``, X is the same whatever those two are, so ``noise=0`` gives f itself.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from akrr._base import Array, check_numbers, is_integer
from akrr._core.draws import seed_from

__all__ = ["make_correlated", "make_spline", "make_trigonometric"]


def _count(name: str, value: Any) -> int:
    if not is_integer(value) or value < 1:
        raise ValueError(f"{name} must be a positive integer; got {value!r}.")
    return int(value)


def _observed(linear: Array, nonlinear: Array, nonlinearity: float, noise: float, rng: np.random.Generator) -> Array:
    """Return y: the linear part, plus ``nonlinearity`` times the nonlinear part, plus Gaussian noise."""
    strength = check_numbers("nonlinearity", nonlinearity, "a finite number")
    deviation = check_numbers("noise", noise, "a standard deviation, 0 or more", at_least=0)
    return linear + strength * nonlinear + deviation * rng.standard_normal(len(linear))


def make_spline(
    n_samples: int = 100, *, nonlinearity: float = 1.0, noise: float = 1.5, random_state: Any = None
) -> tuple[Array, Array]:
    """Simulate ``X, y`` with one column x, uniform on (0, 1), and y = 2 x + nonlinearity sin(2 pi x) plus noise.

    Parameters
    ----------
    n_samples : int
        The number of rows.
    nonlinearity : float
        The factor on the nonlinear part. 0 makes the true function linear.
    noise : float
        The standard deviation of the Gaussian noise in y. 0 gives the true function itself.
    random_state : int, numpy.random.Generator or RandomState, optional
        The seed. The same int gives the same X, whatever ``nonlinearity`` and ``noise`` are.

    Examples
    --------
    >>> X, f = make_spline(5, nonlinearity=0, noise=0, random_state=0)
    >>> np.allclose(f, 2 * X[:, 0])
    True
    """
    rng = np.random.default_rng(seed_from(random_state))
    x = rng.random(_count("n_samples", n_samples))
    return x[:, None], _observed(2 * x, np.sin(2 * np.pi * x), nonlinearity, noise, rng)


def make_trigonometric(
    n_samples: int = 100, *, nonlinearity: float = 1.0, noise: float = 1.0, random_state: Any = None
) -> tuple[Array, Array]:
    """Simulate ``X, y`` with three columns, uniform on (-2, 2), and a linear trend plus trigonometric terms.

    y is 2 x1 - 1.5 x2 + 0.5 x3 + nonlinearity (sin(pi x1) + cos(pi x2 x3)), plus noise. The arguments are those of
    `make_spline`.
    """
    rng = np.random.default_rng(seed_from(random_state))
    X = rng.uniform(-2, 2, (_count("n_samples", n_samples), 3))
    nonlinear = np.sin(np.pi * X[:, 0]) + np.cos(np.pi * X[:, 1] * X[:, 2])
    return X, _observed(X @ [2, -1.5, 0.5], nonlinear, nonlinearity, noise, rng)


def make_correlated(
    n_samples: int = 100,
    *,
    n_features: int = 20,
    correlation: float = 0.9,
    correlation_length: float = 6,
    nonlinearity: float = 1.0,
    noise: float = 1.0,
    random_state: Any = None,
) -> tuple[Array, Array]:
    """Simulate ``X, y`` with correlated standard normal columns, and a linear trend plus trigonometric terms.

    With d columns, the linear part of y is the sum of (-1)^(j-1) x_j / sqrt(d). The part that ``nonlinearity``
    multiplies is the sum of (sin(pi x_j) + cos(2 pi x_j) / 2) / sqrt(d), plus the sum of
    sin(x_j x_(j+1)) / (2 sqrt(d - 1)).

    Parameters
    ----------
    n_features : int
        The number of columns, d.
    correlation : float
        The correlation of two columns that are ``correlation_length`` apart, between 0 and 1.
    correlation_length : float
        How slowly the correlation falls with the distance between columns. Columns j and k have the correlation
        ``correlation ** (|j - k| / correlation_length)``.
    n_samples, nonlinearity, noise, random_state
        As in `make_spline`.
    """
    d = _count("n_features", n_features)
    rng = np.random.default_rng(seed_from(random_state))
    if check_numbers("correlation", correlation, "between 0 and 1", at_least=0) > 1:
        raise ValueError(f"correlation must be between 0 and 1; got {correlation!r}.")
    step = correlation ** (1 / check_numbers("correlation_length", correlation_length, "positive", above=0))
    X = rng.standard_normal((_count("n_samples", n_samples), d))
    for j in range(1, d):  # a first-order autoregression across the columns has those correlations
        X[:, j] = step * X[:, j - 1] + np.sqrt(1 - step**2) * X[:, j]
    nonlinear = (np.sin(np.pi * X) + np.cos(2 * np.pi * X) / 2).sum(axis=1) / np.sqrt(d)
    nonlinear += np.sin(X[:, :-1] * X[:, 1:]).sum(axis=1) / (2 * np.sqrt(max(d - 1, 1)))
    return X, _observed(X @ (-1.0) ** np.arange(d) / np.sqrt(d), nonlinear, nonlinearity, noise, rng)
