"""The polynomial kernel, bound."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._bound.parameters import Backward, Gradient
from akrr._bound.spectrum import no_spectrum
from akrr._machine.interpreter import Op, Step


@dataclass(frozen=True, eq=False, kw_only=True)
class Polynomial(BoundKernel):
    """The kernel (coef0 + u(x) . u(z))^degree, with u(x) = (x - centre) / length_scale."""

    degree: int
    length_scale: Any
    coef0: float
    centre: Any

    number_names = ("degree", "length_scale", "coef0", "centre")

    @property
    def title(self) -> str:
        return f"{super().title} (degree {self.degree})"

    @property
    def program(self) -> list[Step]:
        return [Step(Op.DOT, self.n_columns + 1), Step(Op.POWER, power=self.degree)]

    def embed(self, X: Array, origin: Array | None = None) -> Array:
        """Return u(x) for each row, with a last column whose square is coef0."""
        return np.column_stack([(X - self.centre) / self.length_scale, np.full(len(X), math.sqrt(self.coef0))])

    def row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        rows, centres = self.embed(X), self.embed(Z)
        return self.degree * (G * (rows @ centres.T) ** (self.degree - 1)) @ centres[:, :-1] / self.length_scale

    def differentiable(self, X: Array) -> tuple[Array, Backward]:
        rows = self.embed(X)
        base = rows @ rows.T
        lower = math.prod([base] * (self.degree - 1), start=np.ones(base.shape))

        def backward(G: Array, wants_rows: bool) -> Gradient:
            in_u = 2 * self.degree * (G * lower) @ rows[:, :-1]
            in_scales = -np.einsum("ij,ij->j", in_u, rows[:, :-1])
            return Gradient(self._vector({"length_scale": in_scales}), in_u / self.length_scale)

        return lower * base, backward

    def frequencies(self, size: int, rng: np.random.Generator) -> Array:
        raise no_spectrum("only kernels of x - z, which a polynomial is not")
