"""Sums, products and multiples of kernels."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np

from akrr._base import Array, check_numbers, is_word
from akrr._machine.tiles import Op, Step
from akrr._tables.layout import Layout
from akrr.kernels._base import Data, Kernel, Stock, as_kernel


class Pair(Stock):
    """Two kernels, combined entry by entry."""

    _op: ClassVar[Op]
    _combine: ClassVar[np.ufunc]

    def __init__(self, k1: Any, k2: Any) -> None:
        self.k1 = k1
        self.k2 = k2

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        k1, k2 = (as_kernel(part)._on_features(layout, compares_codes) for part in (self.k1, self.k2))
        return self._with(k1=k1, k2=k2)

    def _resolve(self, data: Data) -> None:
        self.k1, self.k2 = as_kernel(self.k1)._resolved(data), as_kernel(self.k2)._resolved(data)

    def _steps(self, columns: int) -> list[Step] | None:
        first, second = self.k1._program(columns), self.k2._program(columns)
        return first and second and [*first, *second, Step(self._op)]

    def _embed(self, X: Array, origin: Array) -> Array:
        return np.hstack([self.k1._embedded(X, origin), self.k2._embedded(X, origin)])

    def _evaluate(self, X: Array, Z: Array) -> Array:
        return self._combine(self.k1._tiles(Z).matrix(X), self.k2._tiles(Z).matrix(X))


class Sum(Pair):
    """The kernel k1 + k2, with equal weights. Wrap each in `Scaled` to have their balance learned.

    Parameters
    ----------
    k1, k2 : Kernel or callable
    """

    _op, _combine = Op.ADD, np.add


class Product(Pair):
    """The kernel k1 * k2.

    Parameters
    ----------
    k1, k2 : Kernel or callable
    """

    _op, _combine = Op.MULTIPLY, np.multiply


class Scaled(Stock):
    """The kernel scale * kernel.

    Parameters
    ----------
    kernel : Kernel or callable
    scale : float or "auto"
        Positive. "auto" is 1 / the mean of K(x, x), and `AdaptiveKernelRidgeCV` learns it from there.
    """

    _approximate = ("scale",)

    def __init__(self, kernel: Any, scale: Any = "auto") -> None:
        self.kernel = kernel
        self.scale = scale

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        return self._with(kernel=as_kernel(self.kernel)._on_features(layout, compares_codes))

    def _resolve(self, data: Data) -> None:
        self.kernel = as_kernel(self.kernel)._resolved(data)
        if is_word(self.scale):
            data.require_rows("scale", "auto")
            self.scale = 1 / (np.average(self.kernel._diagonal(data.X), weights=data.w) or 1.0)
        self.scale = float(check_numbers("scale", self.scale, 'a positive number or "auto"', above=0))

    def _steps(self, columns: int) -> list[Step] | None:
        steps = self.kernel._program(columns)
        return steps and [*steps, Step(Op.SCALE, constants=[self.scale])]

    def _embed(self, X: Array, origin: Array) -> Array:
        return self.kernel._embedded(X, origin)

    def _evaluate(self, X: Array, Z: Array) -> Array:
        return self.scale * self.kernel._tiles(Z).matrix(X)


Kernel._combined.update(sum=Sum, product=Product, multiple=Scaled)
