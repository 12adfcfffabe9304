"""Coordinates in which the norm of the kernel part is the Euclidean one."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from akrr._base import Array
from akrr._core.basis import Basis, Centres, Waves
from akrr._machine import blas, threads
from akrr._machine.tiles import Tiles

_INDEFINITE = 1e-6  # of the Gram matrix's diagonal. Rounding cannot leave a pivot further below 0
_TASK_ENTRIES = 2**18  # of the values that one thread computes at a time: 2 MB
_FEWEST_TASK_ROWS = 32  # that repay handing out a task
_PRODUCT_ROWS = 256  # in a dense product, for BLAS to run at full speed
_TYPICAL_ROWS = 32  # enough to tell the size of the functions' values


class WhitenedBasis:
    """An orthonormal set of functions that spans a basis: raw functions, mixed, and then whitened.

    For centres, the whitening is a pivoted Cholesky factor of their Gram matrix. Functions that the others
    reproduce to rounding are left out, and get a coefficient of 0.

    Attributes
    ----------
    basis
        The basis as a model keeps it, with no mixing.
    source
        The raw functions that are in use.
    factor
        The lower triangular factor, or None if the mixed functions are orthonormal already.
    size
        The number of coordinates.
    """

    def __init__(self, basis: Basis) -> None:
        self.basis = self.source = basis
        self.factor: Array | None = None
        self.size = basis._size
        self._mixing: Any = None
        self._kept: Array | None = None
        if isinstance(basis, Centres):
            order = self._factorise(_norm_matrix(basis))
            if basis.mixing is None:
                self.source = Centres._of(basis._bound, basis.points[order])
                self._kept = order
            else:
                self.basis = self.source = Centres._of(basis._bound, basis.points)
                self._mixing = basis.mixing[:, order]

    def _factorise(self, norm: Array) -> Array:
        diagonal = norm.diagonal().copy()
        order, rank = blas.pivoted_cholesky(norm)
        dropped_pivots = diagonal[order[rank:]] - np.einsum("ij,ij->i", norm[rank:, :rank], norm[rank:, :rank])
        if dropped_pivots.min(initial=0) < -_INDEFINITE * abs(diagonal).max():
            raise ValueError(
                "The kernel is not positive definite on these rows, so it defines no norm. Check its formula."
            )
        if rank == 0:  # every function is 0: keep one, so that no array is empty
            rank = 1
            norm[0, 0] = 1.0
            order[0] = 0
        self.size = rank
        self.factor = np.ascontiguousarray(norm[:rank, :rank])
        return order[:rank]

    @property
    def is_mixed(self) -> bool:
        return self._mixing is not None

    @property
    def is_nystrom(self) -> bool:
        """Whether the functions are the kernel itself at some points, which is what a posterior is built on."""
        return self._kept is not None

    @property
    def tiles(self) -> Tiles:
        """The tiles that compute products with the raw functions that are in use."""
        return self.source._tiles

    def norm_matrix(self) -> Array:
        """The lower triangle of the kept centres' Gram matrix, of which ``factor`` is the factor. It is made anew."""
        assert self.is_nystrom and isinstance(self.source, Centres)
        return _norm_matrix(self.source)

    def mix(self, raw: Array) -> Array:
        """Turn rows of raw values, or of their sums, into rows of mixed ones. It may overwrite ``raw``."""
        if isinstance(self.source, Waves):
            raw *= self.source.amplitudes
        return raw if self._mixing is None else np.ascontiguousarray(raw @ self._mixing)

    def mixed(self, X: Array, scales: Array) -> Array:
        """The mixed functions at the rows of X, each row times its scale."""
        tiles = self.tiles
        out = np.empty((len(X), self.size))

        def fill(span: slice) -> None:
            values = self.mix(tiles.matrix(X[span], None if self.is_mixed else out[span]))
            np.multiply(values, scales[span, None], out=out[span])

        threads.each(fill, threads.spans(len(X), max(_FEWEST_TASK_ROWS, _TASK_ENTRIES // tiles.size)))
        return out

    def whiten(self, mixed: Array) -> Array:
        """Turn rows of mixed values into rows of coordinates, in place."""
        return mixed if self.factor is None else blas.whiten(self.factor, mixed)

    def coordinates(self, X: Array, scales: Array) -> Array:
        """The orthonormal functions at the rows of X, each row times its scale."""
        return self.whiten(self.mixed(X, scales))

    def multipliers(self, coordinates: Array) -> Array:
        """The coefficients of the raw functions, for each column of coordinates."""
        if self.factor is None:
            return coordinates * self.source.amplitudes[:, None]  # type: ignore[attr-defined]
        mixed = blas.solve(self.factor, coordinates, transposed=True)
        return mixed if self._mixing is None else self._mixing @ mixed

    def coefficients(self, coordinates: Array) -> Array:
        """The coefficients of `basis`, for each column of coordinates."""
        if self.factor is None:
            return coordinates
        if self._kept is None:
            return self.multipliers(coordinates)
        coefficients = np.zeros((self.basis._size, coordinates.shape[1]))
        coefficients[self._kept] = self.multipliers(coordinates)
        return coefficients

    def noise_gain(self, done: int = 0) -> float:
        """Return the factor by which whitening magnifies the rounding errors of the mixed values.

        If those carry relative errors e, a coordinate carries up to about e^2 times this factor in variance.

        After the first ``done`` steps of whitening, the values that are left are smaller, and so is the gain.
        """
        assert self.factor is not None
        rows = self.mix(self._typical_rows.copy())
        return self._growth * float(np.mean(blas.whiten_partly(self.factor, rows, done)[:, done:] ** 2))

    @property
    def mean_square(self) -> float:
        """The typical square of a raw function's value."""
        return 0.5 if self.factor is None else float(np.mean(self._typical_rows**2))

    @cached_property
    def _typical_rows(self) -> Array:
        """The raw functions at a few of their own centres."""
        assert isinstance(self.source, Centres)
        return self.source._tiles.matrix(self.source.points[:: -max(1, len(self.source.points) // _TYPICAL_ROWS)])

    @cached_property
    def _growth(self) -> float:
        """The largest eigenvalue of the inverse Gram matrix, by the power method."""
        assert self.factor is not None
        vector = np.cos(np.arange(self.size) ** 2.0)[:, None]
        for _ in range(3):
            vector = blas.solve(self.factor, blas.solve(self.factor, vector / np.linalg.norm(vector)), transposed=True)
        return float(np.linalg.norm(vector))


class EmptySpan(WhitenedBasis):
    """A whitened basis with no functions, which is what lambda = inf leaves of any basis."""

    def __init__(self, basis: Basis) -> None:
        self.basis = self.source = basis
        self.factor = self._mixing = self._kept = None
        self.size = 0

    @property
    def tiles(self) -> Tiles:
        return Tiles(lambda X: np.empty((len(X), 0)), 0)

    def mix(self, raw: Array) -> Array:
        return raw

    def multipliers(self, coordinates: Array) -> Array:
        return coordinates

    def coefficients(self, coordinates: Array) -> Array:
        return np.zeros((self.basis._size, coordinates.shape[1]))


def _norm_matrix(basis: Centres) -> Array:
    """The inner products of the functions of a basis. With a mixing, K(points, points) is never held."""
    tiles = basis._tiles
    mixing = basis.mixing
    if mixing is None:
        return tiles.matrix(basis.points, lower=True)
    half = np.empty(mixing.shape)

    def fill(span: slice) -> None:
        half[span] = tiles.matrix(basis.points[span]) @ mixing

    threads.each(fill, threads.spans(len(half), _FEWEST_TASK_ROWS if sparse.issparse(mixing) else _PRODUCT_ROWS))
    return np.ascontiguousarray(mixing.T @ half)
