"""What is to be learned: a user's kernel, or the one that ``kernel="auto"`` stands for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._statistics import Summary
from akrr._tables.layout import Layout, Role
from akrr.kernels import Gaussian, Kernel, Matern, Scaled, Warped
from akrr.kernels._base import Data

_ROUGH_WEIGHT = 0.1  # at the start, beside the smooth term's 1
_LEVEL_WEIGHT = 0.1  # likewise
_ROWS_PER_MIXING = 4  # the rows needed for each entry of the matrix that mixes the columns
_APART = 0.01  # a length scale at which two levels of a category have nothing in common


class Blueprint(NamedTuple):
    """A kernel to learn."""

    template: Kernel
    """Whatever is "auto" in it is free."""
    start: Kernel
    """The same kernel with numbers throughout, from which the learning starts."""
    may_average: bool = False
    """Whether an average of several such kernels will do in its place."""

    @classmethod
    def of(cls, template: Kernel, data: Data) -> Blueprint:
        return cls(template, template._resolved(data))


def crowded_categories(layout: Layout, X: Array) -> Array:
    """The features that are codes of more levels than have an indicator."""
    indicators = np.bincount(layout.sources[layout.roles == Role.INDICATOR], minlength=layout.size)
    return np.flatnonzero((layout.roles == Role.CODE) & (X.max(axis=0) >= indicators))


def automatic(layout: Layout, data: Data, is_one_term: bool) -> Blueprint:
    """A smooth term and a rough one, each on warped columns, and an effect for each level of a crowded category.

    The smooth term may also mix the columns, if none is a category and the rows are enough. If it ``is_one_term``,
    as Fourier needs, only the smooth term is left, and it sees a category's indicators in place of its codes.
    """
    seen = np.flatnonzero(layout.roles != (Role.CODE if is_one_term else Role.INDICATOR))
    columns = None if len(seen) == layout.size else seen.tolist()
    categorical = np.flatnonzero(layout.roles[seen] == Role.CODE).tolist() or None
    mixes = categorical is None and len(data.w) >= _ROWS_PER_MIXING * len(seen) ** 2
    smooth = Warped(Matern(nu=2.5, categorical=categorical), matrix="auto" if mixes else None, columns=columns)
    rough = Warped(Scaled(Matern(nu=0.5, categorical=categorical)), matrix=None, columns=columns)

    warp = Warped(Gaussian(1.0), columns=columns)._resolved(data)
    width = np.where(Summary.of(data.X[:, seen], data.w).has_middle, warp.width, np.inf)
    template, start = smooth, smooth._with(width=width)
    if not is_one_term:
        template += rough
        start += rough._with(width=width, kernel=rough.kernel._with(scale=_ROUGH_WEIGHT))
        for j in crowded_categories(layout, data.X).tolist():
            same_level = Gaussian(_APART, columns=[j], categorical=[j])
            template += Scaled(same_level)
            start += Scaled(same_level, _LEVEL_WEIGHT)
    return Blueprint(template, start._resolved(data), may_average=not is_one_term)
