"""The sketch backend: a basis of random mixtures of the kernels centred at many rows."""

from __future__ import annotations

from typing import Self

import numpy as np
from scipy import sparse

from akrr._base import Array, check_option
from akrr._core.basis import Centres
from akrr._core.landmarks import draw
from akrr._machine import memory
from akrr._tables.encoder import TableEncoder
from akrr.backends._base import Backend
from akrr.kernels import Kernel

_SUBSAMPLES = 4  # rows mixed into each function of a sparse sketch. The cost of a pass grows with it
_DENSE_ROWS = 5000  # a dense sketch stores a weight for each row and function, so it mixes only a sample


class Sketch(Backend):
    """The sketch backend, whose m basis functions are random mixtures of kernels centred at training rows.

    This restricts the kernel coefficients to the row space of a random matrix S with m rows. The estimator's
    ``n_components`` is m.

    Parameters
    ----------
    kind : "sparse" or "gaussian"
        "sparse" is the sum of four signed subsampling sketches: each function mixes four rows. "gaussian" is
        the dense sketch of Yang, Pilanci and Wainwright: each function mixes all the rows, or a sample of
        max(5000, 4m) where there are more.
    """

    def __init__(self, kind: str = "sparse") -> None:
        self.kind = kind

    def make_basis(
        self, kernel: Kernel, X: Array, sample_weight: Array, n_components: int, rng: np.random.Generator
    ) -> Centres:
        """Draw S, and return the kernels centred at the rows that S touches, mixed by S transposed."""
        kind = self._kind()
        m = min(n_components, len(X))
        if m == len(X):  # any invertible S spans everything
            return Centres(kernel, X, sparse.eye_array(m))
        if kind == "gaussian":
            chosen = np.sort(draw(sample_weight, max(_DENSE_ROWS, _SUBSAMPLES * m), rng))
            memory.require(32 * len(chosen) * m, "This dense sketch", 'Lower n_components, or use kind="sparse".')
            return Centres(kernel, X[chosen], rng.standard_normal((len(chosen), m)) / np.sqrt(len(chosen)))
        chosen = draw(sample_weight, _SUBSAMPLES * m, rng)
        # The subsamples are disjoint as far as the rows allow. The first shares no row, so S has full rank.
        others = len(chosen) - m
        rows = np.r_[np.arange(m), m + np.resize(rng.permutation(others), (_SUBSAMPLES - 1) * m)]
        signs = rng.choice([-1.0, 1.0], len(rows)) / np.sqrt(_SUBSAMPLES)
        return Centres(kernel, X[chosen], sparse.coo_array((signs, (rows, np.arange(len(rows)) % m))))

    def _kind(self) -> str:
        return check_option("kind", self.kind, ["sparse", "gaussian"])

    def _resolved(self, encoder: TableEncoder) -> Self:
        self._kind()
        return super()._resolved(encoder)
