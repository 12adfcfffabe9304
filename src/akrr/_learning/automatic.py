"""What is to be learned: a user's kernel, or the one that ``kernel="auto"`` stands for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._statistics import Summary
from akrr._tables.layout import Layout, Role
from akrr.kernels import Gaussian, Kernel, Matern, Scaled, Sum, Warped
from akrr.kernels._base import TrainingSample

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
    def of(cls, template: Kernel, data: TrainingSample) -> Blueprint:
        return cls(template, template._resolved(data))

    def guide(self, kernel: Kernel) -> Kernel:
        """The part of a kernel of this form that says which rows are neighbours.

        It leaves out the effects of crowded categories, by which each patch would hold one level alone.
        """
        while self.may_average and isinstance(kernel, Sum) and isinstance(kernel.k1, Sum):
            kernel = kernel.k1
        return kernel


def automatic(layout: Layout, data: TrainingSample, is_one_term: bool) -> Blueprint:
    """A smooth term and a rough one, each on warped columns, and an effect for each level of a crowded category.

    If it ``is_one_term``, as Fourier needs, only the smooth term is left.
    """
    smooth = one_term(layout, data, nu=2.5, compares_codes=not is_one_term)
    if is_one_term:
        return smooth
    template, start = smooth.template, smooth.start
    assert isinstance(template, Warped) and isinstance(start, Warped) and isinstance(template.kernel, Matern)
    inner = Scaled(Matern(nu=0.5, categorical=template.kernel.categorical))
    rough = Warped(inner, matrix=None, columns=template.columns)
    both, from_both = template + rough, start + rough._with(width=start.width, kernel=inner._with(scale=_ROUGH_WEIGHT))
    for j in layout.crowded(data.X).tolist():
        same_level = Gaussian(_APART, columns=[j], categorical=[j])
        both += Scaled(same_level)
        from_both += Scaled(same_level, _LEVEL_WEIGHT)
    return Blueprint(both, from_both._resolved(data), may_average=True)


def one_term(layout: Layout, data: TrainingSample, nu: float, compares_codes: bool) -> Blueprint:
    """A Matérn kernel on warped columns. It sees a category's codes, or else its indicators.

    It may also mix the columns, if it sees no codes and the rows are enough.
    """
    seen = np.flatnonzero(layout.roles != (Role.INDICATOR if compares_codes else Role.CODE))
    columns = None if len(seen) == layout.size else seen.tolist()
    categorical = np.flatnonzero(layout.roles[seen] == Role.CODE).tolist() or None
    mixes = categorical is None and len(data.w) >= _ROWS_PER_MIXING * len(seen) ** 2
    template = Warped(Matern(nu=nu, categorical=categorical), matrix="auto" if mixes else None, columns=columns)
    usual_width = Warped(Gaussian(1.0), columns=columns)._resolved(data).width
    width = np.where(Summary.of(data.X[:, seen], data.w).has_middle, usual_width, np.inf)
    return Blueprint(template, template._with(width=width)._resolved(data))
