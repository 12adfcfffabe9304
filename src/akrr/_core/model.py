"""A fitted model. It knows nothing of the backend or solver that made it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from akrr._base import Array
from akrr._core.basis import Basis, Centres, Waves
from akrr._machine import blas


@dataclass(frozen=True)
class Model:
    """``offset + (x - centre) @ slopes + basis(x) @ weights``, with a column for each target."""

    centre: Array
    offset: Array
    slopes: Array
    basis: Basis
    weights: Array

    @classmethod
    def side_by_side(cls, models: Sequence[Model]) -> Model:
        """One model with all the targets of several that share their centre and basis."""
        offset, slopes, weights = (
            np.concatenate([getattr(model, name) for model in models], axis=-1)
            for name in ("offset", "slopes", "weights")
        )
        return cls(models[0].centre, offset, slopes, models[0].basis, weights)

    @property
    def intercept(self) -> Array:
        return self.offset - self.centre @ self.slopes

    @property
    def block_rows(self) -> int:
        return self.basis._tiles.block_rows(len(self.offset))

    @cached_property
    def _is_linear(self) -> bool:
        return not self.weights.any()

    def linear_part(self, X: Array) -> Array:
        return (X - self.centre) @ self.slopes + self.offset

    def add_kernel_part(self, X: Array, values: Array) -> Array:
        if not self._is_linear:
            scale = self.basis.amplitudes[:, None] if isinstance(self.basis, Waves) else 1.0
            self.basis._tiles.sweep(X, self.weights * scale, values)
        return values

    def predict(self, X: Array) -> Array:
        return self.add_kernel_part(X, self.linear_part(X))

    def parts(self, X: Array) -> Array:
        """The linear part, and beside it the kernel part."""
        return np.hstack([self.linear_part(X), self.add_kernel_part(X, np.zeros((len(X), len(self.offset))))])


@dataclass(frozen=True)
class Posterior:
    """The uncertainty of a fit, in units of s^2 / W, which all targets share.

    With p = ``factor``^-1 K(centres, x), the variance at x is the sum of

    - (K(x, x) - |p|^2) / penalty, the prior variance that the centres do not account for;
    - |``inner``^-1 p|^2, that of the coordinates along the centres (on the exact backend the first term has it);
    - |``offset`` + (x - centre) @ ``slopes`` - p @ ``trend``|^2, that of the linear part.

    At an infinite penalty there is no kernel part, and the kernel's fields are None.
    """

    centre: Array
    offset: Array
    slopes: Array
    penalty: float
    centres: Centres | None = None
    factor: Array | None = None
    inner: Array | None = None
    trend: Array | None = None

    def variance(self, X: Array) -> Array:
        linear = (X - self.centre) @ self.slopes + self.offset
        if self.centres is None or self.factor is None:
            return _squares(linear)
        p = blas.whiten(self.factor, self.centres._tiles.matrix(X))
        variance = np.maximum(self.centres.kernel._diagonal(X) - _squares(p), 0) / self.penalty
        variance += _squares(linear - p @ self.trend)
        return variance if self.inner is None else variance + _squares(blas.whiten(self.inner, p))


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)
