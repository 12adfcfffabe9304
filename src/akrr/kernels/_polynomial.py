"""The polynomial kernel."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from akrr._base import check_numbers, is_option
from akrr._bound import polynomial
from akrr._bound.parameters import Free, Kind
from akrr._tables.layout import Layout, Role
from akrr.kernels._base import BuiltIn, per_column
from akrr.kernels._sample import TrainingSample

HIGHEST_DEGREE = 64  # far beyond any use. The compiled loop multiplies once for each degree


class Polynomial(BuiltIn):
    """The kernel (coef0 + u(x) . u(z))^degree, with u(x) = (x - centre) / length_scale.

    Parameters
    ----------
    degree : int
        The degree of the polynomial, from 1 to 64.
    length_scale : float, array of shape (n_columns,) or "auto"
        One scale, or one for each column that the kernel sees. scikit-learn's ``gamma`` is 1 / length_scale^2. "auto"
        follows each column's spread, and `AdaptiveKernelRidgeCV` learns it.
    coef0 : float
        The constant term, 0 or more. At 0 there are no terms of lower degree.
    centre : float, array of shape (n_columns,) or "auto"
        The point that is subtracted from each row. "auto" is each column's mean if ``length_scale`` is "auto" too, and
        otherwise 0, as in scikit-learn.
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
        features = layout.chosen("columns", self.columns)
        is_seen = layout.roles[features] != Role.CODE
        kernel = super()._on_features(layout, compares_codes)
        for name in "length_scale", "centre":
            if np.ndim(value := getattr(self, name)):
                setattr(kernel, name, layout.cut(features).per_feature(name, value)[is_seen])
        return kernel

    def _bind(self, data: TrainingSample) -> polynomial.Polynomial:
        if np.ndim(self.degree) or self.degree not in range(1, HIGHEST_DEGREE + 1):
            raise ValueError(f"degree must be a whole number from 1 to {HIGHEST_DEGREE}; got {self.degree!r}.")
        coef0 = float(check_numbers("coef0", self.coef0, "a number >= 0", at_least=0))
        scale = self.length_scale
        centre = 0.0 if is_option(self.centre) else self.centre
        if is_option(scale):
            data.require_rows("length_scale", "auto")
            varies = data.spread > 0
            scale = np.where(varies, data.spread * math.sqrt(varies.sum()), np.inf)  # then |u| is about 1
            centre = np.average(data.X, axis=0, weights=data.w) if is_option(self.centre) else centre
        expected = 'number, one per column, or "auto"'
        scale = check_numbers(
            "length_scale", scale, f"a positive {expected}", dimensions=(0, 1), above=0, infinite=True
        )
        centre = check_numbers("centre", centre, f"a {expected}", dimensions=(0, 1))
        free = Free("length_scale", Kind.LENGTH, np.flatnonzero(np.isfinite(scale)))
        return polynomial.Polynomial(
            description=self,
            n_columns=data.columns,
            free=(free,) if data.frees(self.length_scale) else (),
            degree=int(self.degree),
            length_scale=per_column("length_scale", scale, data.columns),
            coef0=coef0,
            centre=per_column("centre", centre, data.columns),
        )
