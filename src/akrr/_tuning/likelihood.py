"""Learning a kernel by maximising a Gaussian-process likelihood on patches of neighbouring rows.

Patches are treated as independent, each with the covariance

    s^2 (K / mean K(x, x) + noise / w + slopes Z Z' + 1),

where Z Z' stands for the linear part, with its slopes integrated out, and 1 for the patch's own level. The
*variances* are the logarithms of noise and slopes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize

from akrr._base import Array
from akrr._machine import blas, threads
from akrr._tuning.learnable import Node
from akrr._tuning.patches import Patch
from akrr.kernels import Kernel

_LIMIT = 12.0  # on each parameter
_NOISE_BOUNDS, _SLOPES_BOUNDS = (np.log(1e-8), np.log(1e4)), (np.log(1e-8), np.log(1e5))


def _inverse(patch: Patch, K: Array, size: float, variances: Array) -> tuple[Array, float]:
    """The inverse of a patch's covariance, and the logarithm of its determinant."""
    noise, slopes = np.exp(variances)
    features = np.column_stack([patch.Z * np.sqrt(slopes), np.ones(len(K))])
    covariance = K * (1 / size)
    covariance.flat[:: len(K) + 1] += noise / patch.w
    blas.add_square(covariance, np.ascontiguousarray(features.T))
    factor = blas.cholesky(covariance)
    logarithm = 2 * float(np.log(factor.diagonal()).sum())
    return blas.invert(factor), logarithm


def objective(point: Array, node: Node, patches: Sequence[Patch], size: float) -> tuple[float, Array]:
    """Minus the log posterior, with s^2 at its best, and its gradient. ``point`` is the variances, then theta."""
    variances, theta = point[:2], point[2:]
    targets, values = patches[0].y.shape[1], sum(patch.y.size for patch in patches)

    def forward(patch: Patch) -> tuple[Any, ...]:
        K, pull = node.forward(theta, patch.X)
        inverse, logarithm = _inverse(patch, K, size, variances)
        return patch, pull, inverse, inverse @ patch.y, logarithm

    states: list[tuple[Any, ...]] = []
    threads.each(forward, patches, states.append)
    quadratic = sum(np.vdot(patch.y, solved) for patch, _, _, solved, _ in states)

    def backward(state: tuple[Any, ...]) -> Array:
        patch, pull, G, solved, _ = state  # G becomes the gradient in the covariance, over targets / 2
        scaled = np.ascontiguousarray(solved.T) * np.sqrt(values / targets / quadratic)
        blas.add_product(G, -scaled, scaled)
        own = np.exp(variances) * [(G.diagonal() / patch.w).sum(), np.vdot(G @ patch.Z, patch.Z)]
        return np.r_[own, pull(G, False)[0] / size] * targets / 2

    gradients: list[Array] = []
    threads.each(backward, states, gradients.append)
    value = (targets * sum(state[-1] for state in states) + values * np.log(quadratic)) / 2
    return value + node.precision @ theta**2 / 2, sum(gradients) + np.r_[0, 0, node.precision * theta]


def maximise(node: Node, variances: Array, patches: Sequence[Patch], steps: int) -> tuple[Kernel, Array]:
    """The kernel and the variances after so many steps of L-BFGS."""
    size, rows = kernel_size(node.start, patches), sum(len(patch.w) for patch in patches)
    best = np.inf, np.r_[variances, np.zeros(node.size)]

    def per_row(point: Array) -> tuple[float, Array]:
        nonlocal best
        try:
            value, gradient = objective(point, node, patches, size)
        except np.linalg.LinAlgError:  # too far: make the line search step back
            return min(best[0] / rows, 1e6) + 1.0, np.zeros_like(point)
        if value < best[0]:
            best = value, point.copy()
        return value / rows, gradient / rows

    bounds = [_NOISE_BOUNDS, _SLOPES_BOUNDS, *[(-_LIMIT, _LIMIT)] * node.size]
    options = {"maxiter": steps, "maxfun": steps + steps // 2, "ftol": 0.0, "gtol": 0.03 / rows, "maxcor": 20}
    minimize(per_row, best[1], jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    kernel = node.kernel(best[1][2:])
    return kernel, best[1][:2] + np.log(size / kernel_size(kernel, patches))


def kernel_size(kernel: Kernel, patches: Sequence[Patch]) -> float:
    return float(kernel._diagonal(patches[0].X).mean()) or 1.0


def left_out_errors(kernel: Kernel, variances: Array, patches: Sequence[Patch]) -> Array:
    """Each row's weighted squared error when the rest of its patch predicts it."""
    size = kernel_size(kernel, patches)

    def one(patch: Patch) -> Array:
        inverse, _ = _inverse(patch, kernel._tiles(patch.X).matrix(patch.X), size, variances)
        return patch.w * ((inverse @ patch.y / inverse.diagonal()[:, None]) ** 2).mean(axis=1)

    errors: list[Array] = []
    try:
        threads.each(one, patches, errors.append)
    except np.linalg.LinAlgError:
        return np.full(sum(len(patch.w) for patch in patches), np.inf)
    return np.concatenate(errors)
