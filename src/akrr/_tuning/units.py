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
    origin: Array
    spread: Array

    @classmethod
    def of(cls, X: Array, spread: Array) -> Units:
        return cls(np.sort(X, axis=0)[len(X) // 2], spread)

    def standardise(self, X: Array) -> Array:
        return coarse((X - self.origin) / np.where(self.spread > 0, self.spread, np.inf)) + 0.0  # no -0.0

    def restore(self, kernel: Any) -> Any:
        """For radial kernels on all the columns, and their sums, multiples and warps."""
        spread = np.where(self.spread > 0, self.spread, 1.0)
        if isinstance(kernel, Pair):
            return kernel._with(k1=self.restore(kernel.k1), k2=self.restore(kernel.k2))
        if isinstance(kernel, Scaled):
            return kernel._with(kernel=self.restore(kernel.kernel))
        if not isinstance(kernel, Warped):
            return kernel._with(length_scale=kernel.length_scale * spread)
        width = kernel.width * spread if np.ndim(kernel.width) else kernel.width
        warp = kernel._with(centre=self.origin + kernel.centre * spread, width=width)
        if kernel.matrix is None:
            return warp._with(kernel=self.restore(kernel.kernel))
        return warp._with(matrix=kernel.matrix / spread[:, None])
