"""Slow, obvious versions of what the package computes, and data to try them on."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from akrr.backends import Backend, Centres, Sketch
from akrr.kernels import Gaussian, Kernel, Laplacian, Matern, PeriodicSpline, Polynomial, Warped
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample

RANDOM_BACKENDS = ["nystrom", "sketch", "fourier"]
BACKENDS = ["exact", *RANDOM_BACKENDS]


def close(actual, expected, tolerance=1e-8):
    assert np.shape(actual) == np.shape(expected)
    assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def bound(kernel, columns=3):
    """What the engine computes with, for a kernel that has numbers for all its parameters."""
    return bind(kernel, TrainingSample.blank(columns))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def wavy(n, d=3, seed=0, noise=0.1):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    return X, X @ np.linspace(-1, 2, d) + np.sin(2 * X[:, 0]) * X[:, min(1, d - 1)] + noise * rng.standard_normal(n)


def gaussian(X, Z, scale):
    return np.exp(-cdist(X / scale, Z / scale, "sqeuclidean") / 2)


def matern(X, Z, scale, nu):
    t = np.sqrt(2 * nu) * cdist(X / scale, Z / scale)
    return np.exp(-t) * {0.5: 1, 1.5: 1 + t, 2.5: 1 + t + t**2 / 3}[nu]


def bernoulli(x, z, period):
    """The periodic spline of order 1."""
    t = np.subtract.outer(x, z) / period % 1
    return 1 + 2 * np.pi**2 * (t**2 - t + 1 / 6)


class Quadratic(Kernel):
    def __init__(self, columns=None):
        self.columns = columns

    def evaluate(self, X, Z):
        assert X.flags.c_contiguous and Z.flags.c_contiguous and X.dtype == Z.dtype == np.float64
        return (1 + X @ Z.T / 4) ** 2


def laplacian(X, Z):
    return np.exp(-cdist(X, Z, "cityblock"))


class EveryOther(Backend):
    """A backend from outside the package: sums of neighbouring rows."""

    def make_basis(self, kernel, X, sample_weight, n_components, rng):
        return Centres(kernel, X[: 2 * n_components], np.repeat(np.eye(n_components), 2, axis=0))


_MATRIX = np.array([[1.0, 0.2], [-0.5, 1.0], [0.3, 0.4]])


def _bent(X):
    return np.column_stack([np.arcsinh(X[:, 0] - 0.1), X[:, 1], 2 * np.arcsinh((X[:, 2] + 0.3) / 2)]) @ _MATRIX


# Kernels on three columns, each with an independent formula.
SPECTRAL_KERNELS = {
    "gaussian": (Gaussian([1.0, 2.0, 1.5]), lambda X, Z: gaussian(X, Z, np.array([1, 2, 1.5]))),
    **{f"matern {nu}": (Matern(1.3, nu=nu), lambda X, Z, nu=nu: matern(X, Z, 1.3, nu)) for nu in (0.5, 1.5, 2.5)},
    "spline": (
        PeriodicSpline(period=[5, 7], columns=[0, 2]),
        lambda X, Z: bernoulli(X[:, 0], Z[:, 0], 5) * bernoulli(X[:, 2], Z[:, 2], 7),
    ),
    "composite": (
        Gaussian(2.0) * PeriodicSpline(period=3, columns=[1]) + 2.0 * Matern(1.0, columns=[0]),
        lambda X, Z: gaussian(X, Z, 2) * bernoulli(X[:, 1], Z[:, 1], 3) + 2 * matern(X[:, :1], Z[:, :1], 1, 1.5),
    ),
    "product of a sum": (
        (Gaussian(1.0) + 0.5 * Matern(2.0)) * Gaussian(3.0),
        lambda X, Z: (gaussian(X, Z, 1) + 0.5 * matern(X, Z, 2, 1.5)) * gaussian(X, Z, 3),
    ),
    "warped": (
        Warped(Matern(1.0), centre=[0.1, 0, -0.3], width=[1, np.inf, 2], matrix=_MATRIX),
        lambda X, Z: matern(_bent(X), _bent(Z), 1, 1.5),
    ),
    "laplacian": (Laplacian([2.0, 4.0, 3.0]), lambda X, Z: laplacian(X / [2, 4, 3], Z / [2, 4, 3])),
}
KERNELS = SPECTRAL_KERNELS | {
    "polynomial": (
        Polynomial(3, length_scale=[3.0, 4.0], coef0=0.5, centre=0.2, columns=[0, 2]) + Gaussian(1.0),
        lambda X, Z: (0.5 + (X[:, ::2] - 0.2) / [9, 16] @ (Z[:, ::2] - 0.2).T) ** 3 + gaussian(X, Z, 1),
    ),
    "subclass": (
        Quadratic(columns=[0, 1]) + Matern(1.0),
        lambda X, Z: (1 + X[:, :2] @ Z[:, :2].T / 4) ** 2 + matern(X, Z, 1, 1.5),
    ),
    "callable": (laplacian, laplacian),
}


def projected_system(gram, cross, X, y, T, penalty, mu=0.0, w=None, intercept=True):
    """The paper's (Q K + lambda I)^-1 Q y, with weights. Returns the predictions at T and the slopes."""
    n, d = X.shape
    root = np.sqrt(np.full(n, 1 / n) if w is None else w / w.sum())[:, None]
    F, G = (np.column_stack([A, np.ones((len(A), int(intercept)))]) for A in (X, T))
    ridge = np.diag(np.r_[np.broadcast_to(mu, d), [0.0] * intercept])
    F, Y, K = root * F, root * y.reshape(n, -1), root * gram * root.T
    regress = np.linalg.solve(F.T @ F + ridge, F.T)
    Q = np.eye(n) - F @ regress
    dual = np.linalg.solve(Q @ K + penalty * np.eye(n), Q @ Y)
    linear = regress @ (Y - K @ dual)
    return (G @ linear + cross @ (root * dual)).reshape(len(T), *y.shape[1:]), linear[:d].T.reshape(*y.shape[1:], d)


def kriging(kernel, X, y, T, penalty, mu, w):
    """Universal kriging with an intercept: the deviations at T, of the slopes, and of the noise."""
    w = w / w.mean()  # each row is one observation
    total, F, G = w.sum(), np.column_stack([np.ones(len(X)), X]), np.column_stack([np.ones(len(T)), T])
    inverse = np.linalg.inv(kernel(X, X) / (total * penalty) + np.diag(1 / w))
    prior = np.diag(np.r_[0, total * mu])
    covariance = np.linalg.inv(F.T @ inverse @ F + prior)
    a = covariance @ F.T @ inverse @ y
    noise = ((y - F @ a) @ inverse @ (y - F @ a) + a @ prior @ a) / (total - 1 - np.sum(mu == 0))
    cross = kernel(T, X) / (total * penalty)
    gap = G - cross @ inverse @ F
    variance = np.diag(kernel(T, T) / (total * penalty) - cross @ inverse @ cross.T + gap @ covariance @ gap.T)
    return np.sqrt(noise * variance), np.sqrt(noise * np.diag(covariance)[1:]), np.sqrt(noise)


def mixed(n, seed=0, noise=0.1):
    """A table with a number, a category, a date and a number with gaps; and a target that depends on each."""
    rng = np.random.default_rng(seed)
    size, days = rng.uniform(-2, 2, n), rng.integers(0, 1500, n)
    city = rng.choice(np.array(["Oslo", "Málaga", "Rome", None]), n, p=[0.4, 0.3, 0.2, 0.1])
    age = np.where(rng.random(n) < 0.2, np.nan, rng.integers(20, 60, n))
    frame = pd.DataFrame({"size": size, "city": city, "day": np.datetime64("2020-01-01") + days, "age": age})
    y = np.sin(2 * size) * np.where(city == "Oslo", 2, 1) + 3 * (city == "Rome") + np.nan_to_num(age / 20, nan=0.5)
    return frame, y + days / 500 + np.sin(2 * np.pi * days / 365.25) + noise * rng.standard_normal(n)


def convex_fit(features, X, y, w, penalty, mu=0.0, nu=0.0, threshold=None, deviance=None):
    """The fitted values by CVXPY, for a kernel part of ``features @ g`` with the norm |g|.

    The loss is squared error, Huber's at a ``threshold``, or any ``deviance`` of y and the fitted values.
    """
    import cvxpy as cp

    g, a, b = cp.Variable(features.shape[1]), cp.Variable(X.shape[1]), cp.Variable()
    fitted = b + X @ a + (features @ g if penalty < np.inf else 0)
    losses = cp.square(y - fitted) if threshold is None else cp.huber(y - fitted, threshold)
    losses = losses if deviance is None else deviance(y, fitted)
    objective = w / w.sum() @ losses + cp.sum(cp.multiply(mu, a**2) + cp.multiply(nu, cp.abs(a)))
    problem = cp.Problem(cp.Minimize(objective + (penalty * cp.sum_squares(g) if penalty < np.inf else 0)))
    problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return fitted.value


class RecordedSketch(Sketch):
    """A model keeps only the rows that its sketch touches, so this keeps the last basis with its mixing."""

    def make_basis(self, *arguments):
        RecordedSketch.basis = super().make_basis(*arguments)
        return RecordedSketch.basis


def recorded(backend):
    return RecordedSketch() if backend == "sketch" else backend


def orthonormal_features(model, X):
    """A fitted model's basis at X, in coordinates in which the norm of the kernel part is Euclidean."""
    basis = RecordedSketch.basis if isinstance(model.backend, RecordedSketch) else model.basis_
    if not isinstance(basis, Centres):
        return basis(X)
    half = basis(basis.points)
    values, vectors = np.linalg.eigh(half if basis.mixing is None else basis.mixing.T @ half)
    kept = values > 1e-12 * values[-1]
    return basis(X) @ vectors[:, kept] / np.sqrt(values[kept])
