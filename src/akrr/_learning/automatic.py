"""What is to be learned: a user's kernel, or the one that ``kernel="auto"`` stands for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.composite import Sum
from akrr._bound.kernel import BoundKernel
from akrr._learning.differences import nearly_equal_pairs
from akrr._statistics import Summary, quantiles
from akrr._tables.layout import Layout, Role
from akrr.kernels import Gaussian, Matern, Scaled, Warped
from akrr.kernels._base import bind
from akrr.kernels._sample import Start, TrainingSample

_ROUGH_WEIGHT = 0.1  # at the start, beside the smooth term's 1
_LEVEL_WEIGHT = 0.1  # of a crowded category's term at the start, beside the smooth term's 1
_ROWS_PER_MIXING = 4  # the rows needed for each entry of the matrix that mixes the columns
_FEW_VALUES = 10  # among so few, a wide gap is no sign of a placeholder
_APART = 0.01  # a length scale at which two levels of a category have nothing in common


class Blueprint(NamedTuple):
    """A kernel to learn."""

    start: BoundKernel
    """The kernel from which the learning starts. Its free parameters are those that are learned."""
    may_average: bool = False
    """Whether an average of several such kernels will do in its place."""

    def guide(self, kernel: BoundKernel) -> BoundKernel:
        """The part of a kernel of this form that says which rows are neighbours.

        It leaves out the effects of crowded categories, by which each patch would hold one level alone.
        """
        while self.may_average and isinstance(kernel, Sum) and isinstance(kernel.parts[0], Sum):
            kernel = kernel.parts[0]
        return kernel


def automatic(layout: Layout, data: TrainingSample, is_one_term: bool) -> Blueprint:
    """Build the blueprint that ``kernel="auto"`` stands for.

    It has a smooth term and a rough one, each on warped columns, and an effect for each level of a crowded category.

    Both terms see the differences of nearly equal columns too. If it ``is_one_term``, as Fourier needs, only the smooth
    term is left, without those.
    """
    if is_one_term:
        return Blueprint(bind(_smooth_term(layout, data, compares_codes=False, pairs=[]), data))
    pairs = nearly_equal_pairs(data.X, np.flatnonzero(layout.roles == Role.NUMBER))
    smooth = _smooth_term(layout, data, compares_codes=True, pairs=pairs)
    rough = Scaled(Matern(nu=0.5, categorical=smooth.kernel.categorical), Start(_ROUGH_WEIGHT))
    kernel = smooth + smooth._with(kernel=rough, matrix=None)
    for j in layout.crowded(data.X).tolist():
        kernel += Scaled(Gaussian(_APART, columns=[j], categorical=[j]), Start(_LEVEL_WEIGHT))
    return Blueprint(bind(kernel, data), may_average=True)


def _smooth_term(layout: Layout, data: TrainingSample, compares_codes: bool, pairs: list[list[int]]) -> Warped:
    """Build the smooth term of the automatic kernel: a Matern 5/2 on warped columns.

    It sees a category's codes if it ``compares_codes``, or else its indicators. With no codes and enough rows, it may
    mix the columns too.
    """
    seen = np.flatnonzero(layout.roles != (Role.INDICATOR if compares_codes else Role.CODE))
    columns = None if len(seen) == layout.size else seen.tolist()
    categorical = np.flatnonzero(layout.roles[seen] == Role.CODE).tolist() or None
    X = np.column_stack([data.X[:, seen], *(data.X[:, first] - data.X[:, second] for first, second in pairs)])
    mixes = categorical is None and len(data.w) >= _ROWS_PER_MIXING * X.shape[1] ** 2
    centre, width = np.transpose([_bulk(column, data.w) for column in X.T])
    width = np.where(Summary.of(X, data.w).has_middle & (width > 0), width, np.inf)
    return Warped(
        Matern(nu=2.5, categorical=categorical),
        centre=Start(centre),
        width=Start(width),
        matrix="auto" if mixes else None,
        columns=columns,
        differences=pairs or None,
    )


def _bulk(column: Array, w: Array) -> tuple[float, float]:
    """Return a column's median and interquartile range, leaving out any value that stands far from all the others.

    Such a value is a placeholder, such as 9999 for "missing", which must not squeeze the rest however many rows have
    it.
    """
    values = np.unique(column)
    if len(values) > _FEW_VALUES:
        low, high = values[1], values[-2]
        is_kept = (2 * low - high <= column) & (column <= 2 * high - low)
        column = column[is_kept]
        w = w[is_kept]
    lower, median, upper = quantiles(column, w, [0.25, 0.5, 0.75])
    return median, upper - lower
