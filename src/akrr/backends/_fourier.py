"""The Fourier backend."""

from __future__ import annotations

from typing import Self

import numpy as np
from scipy.stats import qmc

from akrr._base import Array, check_word, is_word
from akrr._core.basis import Waves
from akrr._core.rows import Rows
from akrr.backends._base import Backend
from akrr.backends._spectra import lines
from akrr.kernels import Kernel, Warped


def _random(size: int, dimensions: int, rng: np.random.Generator) -> Array:
    return rng.random((size, dimensions))


def _sobol(size: int, dimensions: int, rng: np.random.Generator) -> Array:
    if dimensions > qmc.Sobol.MAXDIM:
        return _random(size, dimensions, rng)
    points = qmc.Sobol(dimensions, seed=rng).random_base2((size - 1).bit_length())[:size]
    return rng.permutation(points)  # so that the factors of a product are independent


_METHODS = {"random": _random, "sobol": _sobol}
_BEST = "sobol"


class Fourier(Backend):
    """The kernel part is a combination of m sines and cosines drawn from the kernel's spectrum.

    It serves the built-in kernels, with `Warped` only as the outermost. A periodic spline uses its own series.

    Parameters
    ----------
    frequencies : "auto", "sobol" or "random"
        "random" draws them independently. "sobol", which "auto" picks, spreads them more evenly.
    """

    def __init__(self, frequencies: str = "auto") -> None:
        self.frequencies = frequencies

    def make_basis(
        self, kernel: Kernel, X: Array, sample_weight: Array, n_components: int, rng: np.random.Generator
    ) -> Waves:
        """Waves whose inner products approximate the kernel."""
        method, warp = _METHODS[self._method()], None
        if isinstance(kernel, Warped) and kernel._is_stock:
            warp, kernel, X = kernel, kernel.kernel, kernel._warp(kernel._cut(X))
        frequencies, phases, powers = lines(
            kernel, X.shape[1], n_components, lambda size, width: method(size, width, rng).clip(1e-12, 1 - 1e-12)
        )
        return Waves(frequencies.T, phases, np.sqrt(powers), origin=np.median(X, axis=0), warp=warp)

    def _method(self) -> str:
        word = check_word("frequencies", self.frequencies, ["auto", *_METHODS])
        return _BEST if is_word(word) else word

    def _resolved(self, rows: Rows) -> Self:
        backend = super()._resolved(rows)
        backend.frequencies = self._method()
        return backend

    def _components(self, requested: int, rows: int) -> int:
        return requested
