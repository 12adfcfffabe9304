"""scikit-learn's kernels, by their names and arguments there: compiled where akrr has them, and otherwise borrowed."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.metrics.pairwise import pairwise_kernels

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.rows import map_rows
from akrr._machine import threads
from akrr._machine.tiles import STRIP_ROWS
from akrr._machine.wide import Distances
from akrr._tables.numeric import dense
from akrr.kernels import Gaussian, Kernel, Laplacian, Polynomial
from akrr.kernels._base import bind
from akrr.kernels._polynomial import HIGHEST_DEGREE
from akrr.kernels._sample import TrainingSample

_SPARSE_TILE_ENTRIES = 2**19  # few enough kernel values to stay in cache
_BORROWED_TILE_ENTRIES = 2**23  # enough to repay the checks of `pairwise_kernels`
_FEWEST_ROWS = 16  # in a tile, however long its rows are


class Pairwise(NamedTuple):
    """The kernel arguments of `KernelRidge`, checked. Rows are arrays or sparse matrices, of any numeric type."""

    kernel: Any
    gamma: float | None
    degree: float
    coef0: float
    kernel_params: dict[str, Any] | None

    @property
    def is_precomputed(self) -> bool:
        return self.kernel == "precomputed"

    def own(self, columns: int) -> BoundKernel | None:
        """Return the equivalent bound kernel of akrr's for so many ``columns``, or None if akrr has none."""
        kernel = self.kernel
        gamma = 1 / columns if self.gamma is None else self.gamma
        is_whole = self.degree in range(1, HIGHEST_DEGREE + 1) and self.coef0 >= 0
        if kernel == "rbf":
            kernel = Gaussian((2 * gamma) ** -0.5 if gamma else np.inf)
        elif kernel == "laplacian":
            kernel = Laplacian(1 / gamma if gamma else np.inf)
        elif kernel in ("poly", "polynomial") and is_whole:
            kernel = Polynomial(int(self.degree), length_scale=gamma**-0.5 if gamma else np.inf, coef0=self.coef0)
        return bind(kernel, TrainingSample.blank(columns)) if isinstance(kernel, Kernel) else None

    def _compiled(self, *tables: Any) -> BoundKernel | None:
        """Return akrr's equivalent kernel, or None if there is none or it would make sparse ``tables`` dense.

        A kernel that the user gave as one of akrr's is always returned.
        """
        is_dense = isinstance(self.kernel, Kernel) or not any(map(sparse.issparse, tables))
        return self.own(tables[0].shape[1]) if is_dense else None

    def block(self, X: Any, Z: Any = None) -> Array:
        """Return the kernel matrix K(X, Z) as a new array. Without Z it is K(X, X)."""
        if (kernel := self._compiled(X, Z)) is not None:
            return kernel.matrix(dense(X), dense(X if Z is None else Z))
        if self.kernel == "rbf":
            centres = X if Z is None else Z
            return self._sparse_gaussian(centres)(X, centres.shape[0])
        named = {"gamma": self.gamma, "degree": self.degree, "coef0": self.coef0}
        options = (self.kernel_params or {}) if callable(self.kernel) else named
        if self.kernel == "chi2" and self.gamma is None:  # that function has a default, but takes no None
            del options["gamma"]
        if not callable(self.kernel):  # a user's function gets rows of their own type, as in scikit-learn
            X, Z = (None if rows is None else rows.astype(np.float64, copy=False) for rows in (X, Z))
        values = dense(pairwise_kernels(X, Z, metric=self.kernel, filter_params=True, **options))
        if not np.isfinite(values).all():
            raise ValueError(f"The kernel {self.kernel!r} gave NaN or inf. It must be finite for every pair of rows.")
        return values

    def _sparse_gaussian(self, Z: Any) -> Callable[[Any, int], Array]:
        """Return a function ``f(X, width)`` that gives the Gaussian kernel matrix K(X, Z[:width]), for sparse rows."""
        factor = math.sqrt((1 / Z.shape[1] if self.gamma is None else self.gamma) / math.log(2))

        def scaled(rows: Any) -> Any:
            return sparse.csr_array(rows, dtype=np.float64) * factor

        distances = Distances(scaled(Z))
        return lambda X, width: distances.values("gaussian", scaled(X), width)  # type: ignore[return-value]

    def lower_triangle(self, X: Any) -> Array:
        """Return a new array whose lower triangle is that of K(X, X)."""
        n = X.shape[0]
        if self.is_precomputed:  # scikit-learn reads the upper one
            return np.array(X.T.toarray() if sparse.issparse(X) else X.T, np.float64, order="C")
        if (kernel := self._compiled(X)) is not None:
            rows = dense(X)
            return kernel.tiles(rows).matrix(rows, np.zeros((n, n)), lower=True)
        if self.kernel != "rbf":
            return self.block(X)
        matrix = np.zeros((n, n))
        values = self._sparse_gaussian(X)
        rows = X.tocsr()

        def fill(span: slice) -> None:
            matrix[span, : span.stop] = values(rows[span], span.stop)

        threads.each(fill, threads.spans(n, _SPARSE_TILE_ENTRIES // n + _FEWEST_ROWS))
        return matrix

    def matvec(self, X: Any, Z: Any, coefficients: Array) -> Array:
        """Return ``K(X, Z) @ coefficients``, computed a few rows at a time."""
        if self.is_precomputed:
            return np.asarray(X @ coefficients)
        X = X.tocsr() if sparse.issparse(X) else X
        count = len(coefficients)
        if (kernel := self._compiled(X, Z)) is not None:
            tiles = kernel.tiles(dense(Z))

            def sweep(rows: Array) -> Array:
                tiles.sweep(rows, coefficients, values := np.zeros((len(rows), coefficients.shape[1])))
                return values

            return map_rows(sweep, X, coefficients.shape[1], max(tiles.block_rows(coefficients.shape[1]), STRIP_ROWS))
        if self.kernel != "rbf":  # one block after another, since a user's function may not be safe in threads
            spans = threads.spans(X.shape[0], _BORROWED_TILE_ENTRIES // count + _FEWEST_ROWS)
            return np.concatenate([self.block(X[span], Z) @ coefficients for span in spans])
        gaussian = self._sparse_gaussian(Z)
        spans = threads.spans(X.shape[0], _SPARSE_TILE_ENTRIES // count + _FEWEST_ROWS)
        return np.concatenate(threads.results(lambda span: gaussian(X[span], count) @ coefficients, spans))
