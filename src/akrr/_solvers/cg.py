"""Preconditioned conjugate gradients for many independent systems at once, one in each column."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from akrr._base import Array


def dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


def conjugate_gradients(
    times: Callable[[Array], Array], precondition: Callable[[Array], Array], residual: Array, goal: Array, limit: int
) -> tuple[Array, Array, Array]:
    """Solve A x = ``residual`` until r' M^-1 r <= ``goal`` in every column, or for ``limit`` products.

    With M close to A, that quantity is how far x' A x - 2 x' b is above its minimum. Returns x, its residual,
    and how much lower that quadratic is at x than at 0.
    """
    x, gain = np.zeros_like(residual), np.zeros(residual.shape[1])
    direction = precondition(residual)
    gap = dots(residual, direction)
    for _ in range(limit):
        active = gap > goal
        if not active.any():
            break
        product = times(direction)
        curvature = dots(direction, product)
        length = np.divide(gap, curvature, out=np.zeros_like(gap), where=active & (curvature > 0))
        x += length * direction
        gain += length * gap
        residual = residual - length * product
        preconditioned = precondition(residual)
        gap, before = dots(residual, preconditioned), gap
        direction = preconditioned + np.divide(gap, before, out=np.zeros_like(gap), where=active) * direction
    return x, residual, gain
