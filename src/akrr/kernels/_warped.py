"""A kernel on transformed inputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np

from akrr._base import check_numbers, is_option, quoted
from akrr._bound import warped
from akrr._bound.parameters import Free, Kind
from akrr._bound.warped import Warp
from akrr._statistics import Summary, quantiles
from akrr._tables.layout import Layout, Role, positions
from akrr.kernels._base import BuiltIn, as_kernel, bind, per_column
from akrr.kernels._sample import Start, TrainingSample

_MOST_MIXED = 40  # the most columns for which a matrix is learned, since its entries grow as their square


class Warped(BuiltIn):
    """A kernel that sees u(x) = (width * asinh((x - centre) / width)) @ matrix in place of x.

    Within a width of its centre a column is left nearly as it is, and beyond that it is on a log scale, which
    tames skewed columns and outliers. The matrix lets the kernel follow combinations of columns.
    `AdaptiveKernelRidgeCV` learns whatever is "auto".

    Parameters
    ----------
    kernel : Kernel or callable
        The kernel to apply to u. Its ``columns`` and scales refer to u, and not to x.
    centre : float, array of shape (n_columns,) or "auto"
        The value around which each column stays nearly linear. "auto" is the column's median.
    width : float, array of shape (n_columns,) or "auto"
        How far from its centre a column stays nearly linear. ``inf`` leaves x - centre as it is. "auto" is the
        interquartile range, or ``inf`` where that is 0.
    matrix : array of shape (n_columns, k), None or "auto"
        The matrix that mixes the warped columns, or None to leave them unmixed. With k < n_columns the kernel sees a
        low-dimensional representation. "auto" means None in a fit that does not learn the kernel.
    columns : list of int or str, optional
        The columns that make up x. By default all.
    differences : list of pairs of int or str, optional
        Pairs of columns of X whose differences, the first minus the second, are appended to x. The Fourier backend does
        not take them.
    """

    differences: Any = None
    _approximate = ("width", "matrix")

    def __init__(
        self,
        kernel: Any,
        *,
        centre: Any = "auto",
        width: Any = "auto",
        matrix: Any = "auto",
        columns: Any = None,
        differences: Any = None,
    ) -> None:
        self.kernel = kernel
        self.centre = centre
        self.width = width
        self.matrix = matrix
        self.columns = columns
        self.differences = differences

    @property
    def _subtracted_pairs(self) -> list[list[int]]:
        return self.differences or []

    def _pairs(self, find: Callable[[Any], list[int]]) -> list[list[int]] | None:
        """Check the ``differences``, and return each pair as the first two positions that ``find`` gives for it."""
        if self.differences is None:
            return None
        if not np.iterable(self.differences) or any(np.shape(pair) != (2,) for pair in self.differences):
            raise ValueError(f"differences must be a list of pairs of columns; got {quoted(self.differences)}.")
        return [find(pair)[:2] for pair in self.differences] or None

    def _with_positions(self, data: TrainingSample) -> Self:
        pairs = self._pairs(lambda pair: positions("differences", pair, data.columns, data.names))
        return super()._with_positions(data)._with(differences=pairs)

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        features = layout.chosen("columns", self.columns)
        pairs = self._pairs(lambda pair: layout.chosen("differences", pair))
        if pairs and Role.CODE in layout.roles[pairs]:
            raise ValueError(f"differences names a category in {self.differences!r}. Only numbers can be subtracted.")
        seen = layout.cut(features).with_more_numbers(len(pairs or []))
        inner = as_kernel(self.kernel)
        matrix = self.matrix
        centre, width = (seen.per_feature(name, getattr(self, name)) for name in ("centre", "width"))
        has_codes = Role.CODE in seen.roles
        if matrix is None or is_option(matrix):
            inner = inner._on_features(seen, compares_codes)
            matrix = None if has_codes else matrix
        elif has_codes:
            raise ValueError(
                "The matrix of Warped would read a category's codes as numbers. Leave the categories out of its "
                "columns, and multiply it by a kernel on them."
            )
        else:
            matrix = seen.per_feature("matrix", matrix)
        columns = None if self.columns is None else features
        return self._with(kernel=inner, centre=centre, width=width, matrix=matrix, columns=columns, differences=pairs)

    def _bind(self, data: TrainingSample) -> warped.Warped:
        warp = _checked_warp(self, data)
        inner = bind(self.kernel, _seen_through(warp, data))
        free = []
        if data.is_for_learning:
            width = np.broadcast_to(warp.width, data.columns)
            has_middle = Summary.of(data.X, np.ones(len(data.X))).has_middle  # two values cannot be bent
            bends = np.flatnonzero(np.isfinite(width) & has_middle)
            free += [Free("centre", Kind.CENTRE, bends, width[bends])] * data.frees(self.centre)
            free += [Free("width", Kind.WIDTH, bends)] * data.frees(self.width)
        if data.frees(self.matrix) and 1 < data.columns <= _MOST_MIXED:
            warp = warp._replace(matrix=np.eye(data.columns))
            free.append(_free_mixing(warp, data))
        return warped.Warped(
            description=self,
            n_columns=data.columns,
            parts=(inner,),
            free=tuple(free),
            centre=warp.centre,
            width=warp.width,
            mixing=warp.matrix,
        )


def _checked_warp(kernel: Warped, data: TrainingSample) -> Warp:
    """The kernel's warp, with the rule of thumb for each "auto"."""
    for name in ("centre", "width", "matrix"):
        if is_option(getattr(kernel, name)):
            data.require_rows(name, "auto")
    centre, width = (given.value if isinstance(given, Start) else given for given in (kernel.centre, kernel.width))
    if is_option(centre) or is_option(width):
        low, median, high = np.transpose([quantiles(x, data.w, [0.25, 0.5, 0.75]) for x in data.X.T])
        centre = median if is_option(centre) else centre
        width = np.where(high > low, high - low, np.inf) if is_option(width) else width
    expected = 'number, one per column, or "auto"'
    centre = check_numbers("centre", centre, f"a {expected}", dimensions=(0, 1))
    width = check_numbers("width", width, f"a positive {expected}", dimensions=(0, 1), above=0, infinite=True)
    centre, width = per_column("centre", centre, data.columns), per_column("width", width, data.columns)
    if data.is_code is not None and data.is_code.any():  # codes stay as they are
        centre, width = np.where(data.is_code, 0.0, centre), np.where(data.is_code, np.inf, width)
    if kernel.matrix is None or is_option(kernel.matrix):
        return Warp(centre, width, None)
    matrix = check_numbers("matrix", kernel.matrix, 'a 2-D array, None or "auto"', dimensions=(2,))
    if len(matrix) != data.columns or not matrix.size:
        raise ValueError(f"matrix has shape {matrix.shape}; it must be ({data.columns}, k) with k >= 1.")
    return Warp(centre, width, matrix)


def _seen_through(warp: Warp, data: TrainingSample) -> TrainingSample:
    """Return ``data`` after the warp, as the inner kernel sees it."""
    u = warp(data.X)
    spread = Summary.of(u, data.w).spread if len(u) else np.zeros(u.shape[1])
    if warp.matrix is None:
        return replace(data, X=u, spread=np.where(data.spread > 0, spread, 0.0))
    return replace(data, X=u, spread=spread, names=None, is_code=None)


def _free_mixing(warp: Warp, data: TrainingSample) -> Free:
    """Return the learnable entries of a mixing matrix that starts as the identity.

    They are the entries off the diagonal, between columns that vary.
    """
    spread = np.where(data.spread > 0, Summary.of(warp.bend(data.X), np.ones(len(data.X))).spread, 0.0)
    entries = np.flatnonzero(np.outer(spread > 0, spread > 0) & (warp.matrix == 0))
    rows, columns = np.divmod(entries, len(spread))
    return Free("mixing", Kind.MATRIX, entries, spread[columns] / spread[rows])
