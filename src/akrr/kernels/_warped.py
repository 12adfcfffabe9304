"""A kernel on transformed inputs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np

from akrr._base import Array, check_numbers, is_option
from akrr._machine.tiles import Step
from akrr._statistics import Summary, quantiles
from akrr._tables.layout import Layout, Role
from akrr.kernels._base import BuiltIn, TrainingSample, as_kernel, per_column
from akrr.kernels._gradients import Backward, Free, Gradients, Kind
from akrr.kernels._spectrum import no_spectrum

_MOST_MIXED = 40  # columns for which a matrix is learned, since its entries grow as their square


class Warped(BuiltIn):
    """A kernel that sees u(x) = (width * asinh((x - centre) / width)) @ matrix in place of x.

    Within a width of its centre a column is left nearly as it is, and beyond that it is on a log scale, which
    tames skewed columns and outliers. The matrix lets the kernel follow combinations of columns.
    `AdaptiveKernelRidgeCV` learns whatever is "auto".

    Parameters
    ----------
    kernel : Kernel or callable
        Its ``columns`` and scales refer to u.
    centre : float, array of shape (n_columns,) or "auto"
        "auto" is each column's median.
    width : float, array of shape (n_columns,) or "auto"
        ``inf`` leaves x - centre as it is. "auto" is the interquartile range, or ``inf`` where that is 0.
    matrix : array of shape (n_columns, k), None or "auto"
        With k < n_columns the kernel sees a low-dimensional representation. "auto" is None in a plain fit.
    columns : list of int or str, optional
        The columns that make up x. By default all.
    """

    _approximate = ("width", "matrix")

    def __init__(
        self, kernel: Any, *, centre: Any = "auto", width: Any = "auto", matrix: Any = "auto", columns: Any = None
    ) -> None:
        self.kernel = kernel
        self.centre = centre
        self.width = width
        self.matrix = matrix
        self.columns = columns

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        own = layout.chosen("columns", self.columns)
        seen, inner, matrix = layout.cut(own), as_kernel(self.kernel), self.matrix
        centre, width = (seen.per_feature(name, getattr(self, name)) for name in ("centre", "width"))
        has_codes = Role.CODE in seen.roles
        if matrix is None or is_option(matrix):
            inner, matrix = inner._on_features(seen, compares_codes), None if has_codes else matrix
        elif has_codes:
            raise ValueError(
                "The matrix of Warped would read a category's codes as numbers. Leave the categories out of its "
                "columns, and multiply it by a kernel on them."
            )
        else:
            matrix = seen.per_feature("matrix", matrix)
        columns = None if self.columns is None else own
        return self._with(kernel=inner, centre=centre, width=width, matrix=matrix, columns=columns)

    def _seen_columns(self, columns: int) -> set[int]:
        own = self._own_columns(columns)
        if self.matrix is not None and not is_option(self.matrix):
            return set(own)
        return {own[j] for j in as_kernel(self.kernel)._seen_columns(len(own))}

    def _periods(self, names: list[str]) -> list[tuple[str, float]]:
        if self.matrix is None:
            return self.kernel._periods([f"warped {names[j]}" for j in self._own_columns(len(names))])
        return self.kernel._periods([f"mixture {k + 1}" for k in range(self.matrix.shape[1])])

    def _resolve(self, data: TrainingSample) -> None:
        for name in ("centre", "width", "matrix"):
            if is_option(getattr(self, name)):
                data.require_rows(name, "auto")
        if is_option(self.centre) or is_option(self.width):
            low, median, high = np.transpose([quantiles(x, data.w, [0.25, 0.5, 0.75]) for x in data.X.T])
            self.centre = median if is_option(self.centre) else self.centre
            self.width = np.where(high > low, high - low, np.inf) if is_option(self.width) else self.width
        expected = 'number, one per column, or "auto"'
        centre = check_numbers("centre", self.centre, f"a {expected}", dimensions=(0, 1))
        width = check_numbers("width", self.width, f"a positive {expected}", dimensions=(0, 1), above=0, infinite=True)
        self.centre, self.width = per_column("centre", centre, data.columns), per_column("width", width, data.columns)
        if data.is_code is not None and data.is_code.any():  # codes stay as they are
            self.centre, self.width = np.where(data.is_code, 0.0, centre), np.where(data.is_code, np.inf, width)
        self.matrix = None if is_option(self.matrix) else self.matrix
        if self.matrix is not None:
            self.matrix = check_numbers("matrix", self.matrix, 'a 2-D array, None or "auto"', dimensions=(2,))
            if len(self.matrix) != data.columns or not self.matrix.size:
                raise ValueError(f"matrix has shape {self.matrix.shape}; it must be ({data.columns}, k) with k >= 1.")
        self.kernel = as_kernel(self.kernel)._resolved(self._seen(data))

    def _seen(self, data: TrainingSample) -> TrainingSample:
        """``data`` as the inner kernel sees it."""
        u = self._warp(data.X)
        spread = Summary.of(u, data.w).spread if len(u) else np.zeros(u.shape[1])
        if self.matrix is None:
            return replace(data, X=u, spread=np.where(data.spread > 0, spread, 0.0))
        return replace(data, X=u, spread=spread, names=None, is_code=None)

    def _bend(self, X: Array) -> Array:
        finite = np.isfinite(self.width)
        width, shifted = np.where(finite, self.width, 1.0), X - self.centre
        bent = shifted / width
        return np.multiply(np.arcsinh(bent, out=bent, where=finite), width, out=bent)

    def _mix(self, bent: Array) -> Array:
        # Not BLAS, whose rounding depends on a row's place in the block: equal rows must stay equal.
        return bent if self.matrix is None else np.einsum("ij,jk->ik", bent, self.matrix)

    def _warp(self, X: Array) -> Array:
        return self._mix(self._bend(X))

    def _unwarped_gradient(self, X: Array, in_u: Array) -> Array:
        """A gradient in x from one in u, at rows that are cut to ``columns``."""
        in_bent = in_u if self.matrix is None else in_u @ self.matrix.T
        return in_bent / np.hypot(1, (X - self.centre) / self.width)

    def _own_row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        return self._unwarped_gradient(X, self.kernel._row_gradient(self._warp(X), self._warp(Z), G))

    def _in_words(self, names: list[str], total: int) -> str:
        seen = [names[j] for j in self._own_columns(len(names))]
        if self.matrix is None:
            return f"warped {self.kernel._in_words(seen, total)}"
        mixtures = [f"mixture {k + 1}" for k in range(self.matrix.shape[1])]
        columns = super()._in_words(names, total).removeprefix(self._formula)
        return f"warped {self.kernel._in_words(mixtures, len(mixtures))}{columns}"

    def _range(self, ends: Array) -> Array:
        """Two rows that bound u from below and above, from two that bound x."""
        bent = self._bend(ends)
        if self.matrix is None:
            return bent
        return np.sort(bent[:, :, None] * self.matrix, axis=0).sum(axis=1)

    def _steps(self, columns: int) -> list[Step] | None:
        return self.kernel._program(columns if self.matrix is None else self.matrix.shape[1])

    def _embed(self, X: Array, origin: Array) -> Array:
        return self.kernel._embedded(self._warp(X), self._warp(origin))

    def _evaluate(self, X: Array, Z: Array) -> Array:
        return self.kernel._tiles(self._warp(Z)).matrix(self._warp(X))

    def _require_spectrum(self) -> None:
        super()._require_spectrum()
        raise no_spectrum(f"a Warped kernel only as the outermost one; got {self!r}")

    def _own_parameters(self, template: Any, X: Array) -> list[Free]:
        """A matrix that is to be learned starts as the identity. A warp cannot bend a column of two values."""
        width = np.broadcast_to(self.width, X.shape[1])
        bends = np.flatnonzero(np.isfinite(width) & Summary.of(X, np.ones(len(X))).has_middle)
        found = [Free(self, "centre", Kind.CENTRE, bends, width[bends])] if is_option(template.centre) else []
        found += [Free(self, "width", Kind.WIDTH, bends)] if is_option(template.width) else []
        if is_option(template.matrix) and 1 < X.shape[1] <= _MOST_MIXED:
            self.matrix, spread = np.eye(X.shape[1]), Summary.of(self._bend(X), np.ones(len(X))).spread
            mixes = np.flatnonzero(np.outer(spread > 0, spread > 0) & (self.matrix == 0))
            rows, columns = np.divmod(mixes, len(spread))
            found.append(Free(self, "matrix", Kind.MATRIX, mixes, spread[columns] / spread[rows]))
        return found + self.kernel._free_parameters(template.kernel, self._warp(X))

    def _forward(self, X: Array) -> tuple[Array, Backward]:
        bent, matrix = self._bend(X), self.matrix
        K, inner_backward = self.kernel._differentiable(bent if matrix is None else bent @ matrix)

        def backward(G: Array, gradients: Gradients, inputs: bool) -> Any:
            in_bent, shifted = inner_backward(G, gradients, True), X - self.centre
            if matrix is not None:
                gradients[id(self), "matrix"], in_bent = bent.T @ in_bent, in_bent @ matrix.T
            in_rows = in_bent / np.sqrt(1 + (shifted / self.width) ** 2)
            gradients[id(self), "centre"] = -in_rows.sum(axis=0)
            gradients[id(self), "width"] = (in_bent * bent - in_rows * shifted).sum(axis=0)
            return in_rows

        return K, backward
