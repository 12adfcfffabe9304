"""Learning in standard units.

Hundreds of optimiser steps magnify rounding, until a change of units would give a visibly different kernel. So
the rows are standardised and cut to 16 bits, after which any units give the very same numbers, and the kernel
that was learned is put back into the data's units.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array
from akrr.kernels import Scaled, Warped
from akrr.kernels._composite import Pair


def coarse(values: Array) -> Array:
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2**16), exponent - 16)


class Units(NamedTuple):
    """Each feature's origin and unit. A category's codes stay as they are."""

    origin: Array
    spread: Array
    is_code: Array
    columns: list[int] | None = None
    """Which features these are, unless they are all."""

    @classmethod
    def of(cls, X: Array, spread: Array, is_code: Array | None) -> Units:
        is_code = np.zeros(len(spread), bool) if is_code is None else is_code
        origin = np.where(is_code, 0.0, np.sort(X, axis=0)[len(X) // 2])
        return cls(origin, np.where(is_code & (spread > 0), 1.0, spread), is_code)

    def standardise(self, X: Array) -> Array:
        standard = coarse((X - self.origin) / np.where(self.spread > 0, self.spread, np.inf)) + 0.0  # no -0.0
        return np.where(self.is_code, X, standard)

    def seen_by(self, kernel: Any) -> Units:
        """The units of the kernel's own columns."""
        own = slice(None) if kernel.columns is None else kernel.columns
        return Units(self.origin[own], self.spread[own], self.is_code[own], kernel.columns)

    def standard_kernel(self, radial: Any) -> Any:
        """A radial kernel on all of these features, and no others."""
        return radial._with(columns=None, categorical=np.flatnonzero(self.is_code).tolist() or None)

    def restore(self, kernel: Any) -> Any:
        """A kernel that was learned in these units, on all the features and in their own units.

        It is made of standard kernels, and their sums, multiples and warps.
        """
        return self._placed(self._rescaled(kernel))

    def _placed(self, kernel: Any) -> Any:
        if self.columns is None:
            return kernel
        if isinstance(kernel, Pair):
            return kernel._with(k1=self._placed(kernel.k1), k2=self._placed(kernel.k2))
        if isinstance(kernel, Scaled):
            return kernel._with(kernel=self._placed(kernel.kernel))
        if isinstance(kernel, Warped):
            return kernel._with(columns=self.columns)
        return kernel._with(columns=self.columns, categorical=np.array(self.columns)[self.is_code].tolist() or None)

    def _rescaled(self, kernel: Any) -> Any:
        spread = np.where(self.spread > 0, self.spread, 1.0)
        if isinstance(kernel, Pair):
            return kernel._with(k1=self._rescaled(kernel.k1), k2=self._rescaled(kernel.k2))
        if isinstance(kernel, Scaled):
            return kernel._with(kernel=self._rescaled(kernel.kernel))
        if not isinstance(kernel, Warped):
            return kernel._with(length_scale=kernel.length_scale * spread)
        width = kernel.width * spread if np.ndim(kernel.width) else kernel.width
        warp = kernel._with(centre=self.origin + kernel.centre * spread, width=width)
        if kernel.matrix is None:
            return warp._with(kernel=self._rescaled(kernel.kernel))
        return warp._with(matrix=kernel.matrix / spread[:, None])
