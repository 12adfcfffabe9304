"""The Fourier backend: a basis of random waves, whose products approximate the kernel (Rahimi and Recht)."""

from __future__ import annotations

from typing import Self

import numpy as np

from akrr._base import Array, check_option
from akrr._core.basis import Waves, warped_rows
from akrr._tables.encoder import TableEncoder
from akrr.backends._base import Backend
from akrr.kernels import Kernel, Warped
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample


class Fourier(Backend):
    """The backend of random Fourier features: sines and cosines drawn from the kernel's spectrum.

    The estimator's ``n_components`` is their number. It takes the built-in kernels other than `Polynomial`, and
    `Warped` only as the outermost kernel. For a periodic spline it uses the strongest terms of the spline's own series.

    Parameters
    ----------
    frequencies : "auto" or "random"
        How to draw the frequencies. "auto" means "random", which draws them independently. Sobol and orthogonal draws
        predict no better on real data.
    """

    _compares_codes = False
    _adds_warps = False

    def __init__(self, frequencies: str = "auto") -> None:
        self.frequencies = frequencies

    def make_basis(
        self, kernel: Kernel, X: Array, sample_weight: Array, n_components: int, rng: np.random.Generator
    ) -> Waves:
        """Return ``n_components`` waves whose inner products approximate the kernel."""
        warp = None
        if isinstance(kernel, Warped) and kernel._keeps_its_formula:
            warp = kernel
            kernel = warp.kernel
            X = warped_rows(warp, X)
        frequencies, phases, powers = bind(kernel, TrainingSample.blank(X.shape[1])).waves(n_components, rng)
        return Waves(frequencies.T, phases, np.sqrt(powers), origin=np.median(X, axis=0), warp=warp)

    def _resolved(self, encoder: TableEncoder) -> Self:
        check_option("frequencies", self.frequencies, ["auto", "random"])
        backend = super()._resolved(encoder)
        backend.frequencies = "random"
        return backend

    def _components(self, requested: int, rows: int) -> int:
        return requested
