"""Preconditioned conjugate gradients for many independent systems at once, one in each column."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from akrr._base import Array


def dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)


class ConjugateGradients:
    """The steps towards the solution of A x = b, from x = 0. The caller decides when to stop.

    Attributes
    ----------
    x, residual
        The current point, and b - A x by recurrence.
    preconditioned
        M^-1 times the residual.
    gap
        r' M^-1 r. With the preconditioner M close to A, it is how far x'A x - 2 x'b is above its minimum.
    gain
        How much lower that quadratic is at x than at 0.
    """

    def __init__(self, times: Callable[[Array], Array], precondition: Callable[[Array], Array], b: Array) -> None:
        self._times, self._precondition = times, precondition
        self.x, self.residual, self.gain = np.zeros_like(b), b, np.zeros(b.shape[1])
        self._direction = self.preconditioned = precondition(b)
        self.gap = dots(b, self._direction)

    def step(self, active: Array) -> None:
        """Take one product with A, and move the ``active`` columns. The others start afresh if they move again."""
        product = self._times(self._direction)
        curvature, before = dots(self._direction, product), self.gap
        length = np.divide(before, curvature, out=np.zeros_like(before), where=active & (curvature > 0))
        self.x = self.x + length * self._direction
        self.residual = self.residual - length * product
        self.gain = self.gain + length * before
        self.preconditioned = self._precondition(self.residual)
        self.gap = dots(self.residual, self.preconditioned)
        memory = np.divide(self.gap, before, out=np.zeros_like(before), where=active & (before > 0))
        self._direction = self.preconditioned + memory * self._direction
