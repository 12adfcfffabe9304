"""Sums, products and multiples of kernels."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np

from akrr._base import check_numbers, is_option
from akrr._bound import composite
from akrr._bound.parameters import Free, Kind
from akrr._tables.layout import Layout
from akrr.kernels._base import BuiltIn, Kernel, as_kernel, bind
from akrr.kernels._sample import Start, TrainingSample

_DEEPEST = 32  # the most levels of nested sums, or of products. Each costs several of Python's thousand frames


class Pair(BuiltIn):
    """Two kernels, combined entry by entry."""

    _bound_class: ClassVar[type[composite.Pair]]

    def __init__(self, k1: Any, k2: Any) -> None:
        self.k1 = k1
        self.k2 = k2

    def _shallow(self) -> Kernel:
        operands = []
        depth = 0
        pending = [(self, 0)]
        while pending:
            kernel, level = pending.pop()
            if type(kernel) is type(self):
                pending += [(kernel.k2, level + 1), (kernel.k1, level + 1)]
            else:
                operands.append(kernel)
                depth = max(depth, level)
        if depth <= _DEEPEST:
            return self
        while len(operands) > 1:  # pair the neighbours off, which halves their number
            pairs = [type(self)(*pair) for pair in zip(operands[::2], operands[1::2], strict=False)]
            operands = pairs + operands[2 * len(pairs) :]
        return operands[0]

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        k1, k2 = (as_kernel(part)._on_features(layout, compares_codes) for part in (self.k1, self.k2))
        return self._with(k1=k1, k2=k2)

    def _bind(self, data: TrainingSample) -> composite.Pair:
        parts = bind(self.k1, data), bind(self.k2, data)
        return self._bound_class(description=self, n_columns=data.columns, parts=parts)


class Sum(Pair):
    """The sum of two kernels, which ``k1 + k2`` also makes.

    The two have equal weights. Wrap each in `Scaled` to have `AdaptiveKernelRidgeCV` learn their balance.

    Parameters
    ----------
    k1, k2 : Kernel or callable
        The kernels to add. A callable ``f(X, Z)`` must return the matrix for all pairs of rows.
    """

    _bound_class = composite.Sum


class Product(Pair):
    """The product of two kernels, entry by entry, which ``k1 * k2`` also makes.

    Parameters
    ----------
    k1, k2 : Kernel or callable
        The kernels to multiply. A callable ``f(X, Z)`` must return the matrix for all pairs of rows.
    """

    _bound_class = composite.Product


class Scaled(BuiltIn):
    """A kernel multiplied by a positive number, which ``scale * kernel`` also makes.

    Parameters
    ----------
    kernel : Kernel or callable
        The kernel to multiply.
    scale : float or "auto"
        The positive factor. "auto" is 1 / the mean of K(x, x), and `AdaptiveKernelRidgeCV` learns it from there.
    """

    _approximate = ("scale",)

    def __init__(self, kernel: Any, scale: Any = "auto") -> None:
        self.kernel = kernel
        self.scale = scale

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        return self._with(kernel=as_kernel(self.kernel)._on_features(layout, compares_codes))

    def _bind(self, data: TrainingSample) -> composite.Scaled:
        inner = bind(self.kernel, data)
        scale = self.scale.value if isinstance(self.scale, Start) else self.scale
        if is_option(scale):
            data.require_rows("scale", "auto")
            scale = 1 / (np.average(inner.diagonal(data.X), weights=data.w) or 1.0)
        return composite.Scaled(
            description=self,
            n_columns=data.columns,
            parts=(inner,),
            free=(Free("scale", Kind.WEIGHT, np.arange(1)),) if data.frees(self.scale) else (),
            scale=float(check_numbers("scale", scale, 'a positive number or "auto"', above=0)),
        )


Kernel._combined.update(sum=Sum, product=Product, multiple=Scaled)
