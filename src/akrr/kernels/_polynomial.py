"""The polynomial kernel."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from akrr._base import Array, check_numbers, is_option
from akrr._machine.tiles import Op, Step
from akrr._tables.layout import Layout, Role
from akrr.kernels._base import BuiltIn, TrainingSample, per_column
from akrr.kernels._gradients import Backward, Free, Gradients, Kind
from akrr.kernels._spectrum import no_spectrum

HIGHEST_DEGREE = 64  # far beyond any use. The compiled loop multiplies once for each degree


class Polynomial(BuiltIn):
    """The kernel (coef0 + u(x) . u(z))^degree, with u(x) = (x - centre) / length_scale.

    Parameters
    ----------
    degree : int
        1 or more.
    length_scale : float, array of shape (n_columns,) or "auto"
        scikit-learn's ``gamma`` is 1 / length_scale^2. "auto" follows each column's spread, and
        `AdaptiveKernelRidgeCV` learns it.
    coef0 : float
        0 or more. At 0 there are no terms of lower degree.
    centre : float, array of shape (n_columns,) or "auto"
        "auto" is each column's mean if ``length_scale`` is "auto" too, and otherwise 0, as in scikit-learn.
    columns : list of int or str, optional
        The columns that the kernel sees. By default all.

    Examples
    --------
    >>> Polynomial(2, length_scale=1.0)([[1.0], [2.0]])
    array([[ 4.,  9.],
           [ 9., 25.]])
    """

    _approximate = ("length_scale",)

    def __init__(
        self,
        degree: int = 3,
        *,
        length_scale: Any = "auto",
        coef0: float = 1.0,
        centre: Any = "auto",
        columns: Any = None,
    ) -> None:
        self.degree = degree
        self.length_scale = length_scale
        self.coef0 = coef0
        self.centre = centre
        self.columns = columns

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        own = layout.chosen("columns", self.columns)
        is_seen, kernel = layout.roles[own] != Role.CODE, super()._on_features(layout, compares_codes)
        for name in "length_scale", "centre":
            if np.ndim(value := getattr(self, name)):
                setattr(kernel, name, layout.cut(own).per_feature(name, value)[is_seen])
        return kernel

    def _resolve(self, data: TrainingSample) -> None:
        if np.ndim(self.degree) or self.degree not in range(1, HIGHEST_DEGREE + 1):
            raise ValueError(f"degree must be a whole number from 1 to {HIGHEST_DEGREE}; got {self.degree!r}.")
        self.degree = int(self.degree)
        self.coef0 = float(check_numbers("coef0", self.coef0, "a number >= 0", at_least=0))
        scale, centre = self.length_scale, 0.0 if is_option(self.centre) else self.centre
        if is_option(scale):
            data.require_rows("length_scale", "auto")
            varies = data.spread > 0
            scale = np.where(varies, data.spread * math.sqrt(varies.sum()), np.inf)  # then |u| is about 1
            centre = np.average(data.X, axis=0, weights=data.w) if is_option(self.centre) else centre
        expected = 'number, one per column, or "auto"'
        scale = check_numbers(
            "length_scale", scale, f"a positive {expected}", dimensions=(0, 1), above=0, infinite=True
        )
        self.length_scale = per_column("length_scale", scale, data.columns)
        centre = check_numbers("centre", centre, f"a {expected}", dimensions=(0, 1))
        self.centre = per_column("centre", centre, data.columns)

    @property
    def _formula(self) -> str:
        return f"{type(self).__name__} (degree {self.degree})"

    def _steps(self, columns: int) -> list[Step]:
        return [Step(Op.DOT, columns + 1), Step(Op.POWER, power=self.degree)]

    def _embed(self, X: Array, origin: Array) -> Array:
        """u(x), and a last column whose square is coef0."""
        return np.column_stack([(X - self.centre) / self.length_scale, np.full(len(X), math.sqrt(self.coef0))])

    def _require_spectrum(self) -> None:
        raise no_spectrum("only kernels of x - z, which a polynomial is not")

    def _own_parameters(self, template: Any, X: Array) -> list[Free]:
        if not is_option(template.length_scale):
            return []
        return [Free(self, "length_scale", Kind.LENGTH, np.flatnonzero(np.isfinite(self.length_scale)))]

    def _own_row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        rows, centres = self._embed(X, X), self._embed(Z, Z)
        return self.degree * (G * (rows @ centres.T) ** (self.degree - 1)) @ centres[:, :-1] / self.length_scale

    def _forward(self, X: Array) -> tuple[Array, Backward]:
        rows = self._embed(X, X)
        base = rows @ rows.T
        lower = math.prod([base] * (self.degree - 1), start=np.ones(base.shape))

        def backward(G: Array, gradients: Gradients, inputs: bool) -> Any:
            in_u = 2 * self.degree * (G * lower) @ rows[:, :-1]
            gradients[id(self), "length_scale"] = -np.einsum("ij,ij->j", in_u, rows[:, :-1])
            return in_u / self.length_scale

        return lower * base, backward
