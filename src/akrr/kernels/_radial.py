"""Kernels that are functions of a scaled distance."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import pdist

from akrr._base import Array, check_numbers, check_option
from akrr._bound import radial
from akrr._bound.parameters import Free, Kind
from akrr._machine.radial import FORMULAS
from akrr._statistics import quantiles
from akrr._tables.layout import Layout, Role, positions
from akrr.kernels._base import BuiltIn, per_column
from akrr.kernels._sample import TrainingSample

_MEDIAN_ROWS = 2000  # two million distances fix their median well enough


class Radial(BuiltIn):
    """A function of r = ||(x - z) / length_scale||, where a categorical column's x - z is 0 or 1."""

    categorical: Any = None
    _approximate = ("length_scale",)
    _formula: str
    """The formula's key in `akrr._machine.radial.FORMULAS`."""

    def __init__(self, length_scale: Any = "auto", *, columns: Any = None, categorical: Any = None) -> None:
        self.length_scale = length_scale
        self.columns = columns
        self.categorical = categorical

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        features = layout.chosen("columns", self.columns)
        compares_codes = compares_codes and self._keeps_its_formula
        scale = layout.cut(features).per_feature("length_scale", self.length_scale)
        is_spelt_out = layout.by_feature and (np.ndim(scale) or np.issubdtype(np.array(self.columns).dtype, np.integer))
        hidden = Role.CODE if not compares_codes else None if is_spelt_out else Role.INDICATOR
        is_seen = layout.roles[features] != hidden
        seen = np.array(features, np.intp)[is_seen].tolist()
        given = [] if self.categorical is None else layout.chosen("categorical", self.categorical)
        categorical = [
            k for k in seen if layout.roles[k] == Role.CODE or (k in given and layout.roles[k] == Role.NUMBER)
        ]
        return self._with(
            length_scale=scale[is_seen] if np.ndim(scale) else scale,
            columns=None if self.columns is None and is_seen.all() else seen,
            categorical=categorical or None,
        )

    def _with_positions(self, data: TrainingSample) -> Self:
        kernel = super()._with_positions(data)
        if self.categorical is not None:
            kernel.categorical = positions("categorical", self.categorical, data.columns, data.names) or None
        return kernel

    def _bind(self, data: TrainingSample) -> radial.Radial:
        columns = range(data.columns) if self.columns is None else self.columns
        categories = set(() if self.categorical is None else self.categorical)
        is_category = np.array([j in categories for j in columns])
        scale = self.length_scale
        if isinstance(scale, str):
            rule = check_option("length_scale", scale, _RULES, "positive numbers")
            data.require_rows("length_scale", rule)
            scale = _RULES[rule](data, is_category, FORMULAS[self._formula].norm)
        expected = "a positive number, or one per column"
        scale = check_numbers("length_scale", scale, expected, dimensions=(0, 1), above=0, infinite=True)
        free = Free("length_scale", Kind.LENGTH, np.flatnonzero(np.isfinite(scale)))
        return radial.Radial(
            description=self,
            n_columns=data.columns,
            free=(free,) if data.frees(self.length_scale) else (),
            formula=self._formula,
            name=type(self).__name__,
            length_scale=per_column("length_scale", scale, data.columns),
            is_category=is_category,
        )


def _by_spread(data: TrainingSample, is_category: Array, norm: int) -> Array:
    """Return a length scale for each column, such that two typical rows are about r = 2 apart."""
    varies = data.spread > 0
    factor = math.sqrt(varies.sum() / 2) if norm == 2 else varies.sum() / 2
    return np.where(varies, np.where(is_category, 1.0, data.spread) * factor, np.inf)


def _adjusted_median(data: TrainingSample, is_category: Array, norm: int) -> float:
    """Return the length scale from the paper's rule, gamma = 0.2 median^2.

    The median is that of the distances between distinct rows, and gamma = 2 length_scale^2.
    """
    X, w = data.X, data.w
    if len(X) > _MEDIAN_ROWS:
        chosen = np.random.default_rng(data.seed).choice(len(X), _MEDIAN_ROWS, replace=False)
        X, w = X[chosen], w[chosen]
    distances = pdist(X[:, ~is_category], "euclidean" if norm == 2 else "cityblock")
    if is_category.any():
        distances = (distances**norm + is_category.sum() * pdist(X[:, is_category], "hamming")) ** (1 / norm)
    distinct = distances > 0
    if not distinct.any():
        return np.inf
    if np.ptp(w) == 0:
        return math.sqrt(0.1) * float(np.median(distances[distinct]))
    pair_weights = np.outer(w, w)[np.triu_indices(len(w), 1)]
    return math.sqrt(0.1) * float(quantiles(distances[distinct], pair_weights[distinct], [0.5])[0])


_RULES = {"auto": _by_spread, "adjusted_median": _adjusted_median}


class Gaussian(Radial):
    """The kernel exp(-r^2 / 2), with r = ||(x - z) / length_scale||.

    Parameters
    ----------
    length_scale : float, array of shape (n_columns,), "auto" or "adjusted_median"
        One scale, or one for each column that the kernel sees; ``inf`` ignores a column. "auto" follows each
        column's spread, and `AdaptiveKernelRidgeCV` learns it. "adjusted_median" is one scale for all the columns:
        sqrt(0.1) times the median distance between distinct rows.
    columns : list of int or str, optional
        The columns that the kernel sees. By default all.
    categorical : list of int or str, optional
        The columns of X that are compared for equality alone: two different values are 1 / length_scale apart. A fit
        adds the categories of its table.

    Examples
    --------
    >>> Gaussian(0.5)([[0.0]], [[0.5]]).round(4)
    array([[0.6065]])
    """

    _formula = "gaussian"


class Matern(Radial):
    """The Matérn kernel, which gives rougher functions than `Gaussian`.

    With r = ||(x - z) / length_scale|| and t = sqrt(2 nu) r, it is exp(-t) for nu = 0.5, (1 + t) exp(-t) for nu = 1.5,
    and (1 + t + t^2 / 3) exp(-t) for nu = 2.5.

    Parameters
    ----------
    length_scale : float, array of shape (n_columns,), "auto" or "adjusted_median"
        As in `Gaussian`.
    nu : {0.5, 1.5, 2.5}
        The smoothness, as in scikit-learn. Lower is rougher.
    columns, categorical : list of int or str, optional
        As in `Gaussian`.
    """

    def __init__(
        self, length_scale: Any = "auto", *, nu: float = 1.5, columns: Any = None, categorical: Any = None
    ) -> None:
        self.length_scale = length_scale
        self.nu = nu
        self.columns = columns
        self.categorical = categorical

    @property
    def _formula(self) -> str:  # type: ignore[override]
        return f"matern {self._order}"

    @property
    def _order(self) -> str:
        return f"{2 * self.nu:.0f}/2"

    def _bind(self, data: TrainingSample) -> radial.Radial:
        if np.ndim(self.nu) or self.nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5; got {self.nu!r}. For nu = inf, use Gaussian.")
        bound = super()._bind(data)
        return replace(bound, description=self._with(nu=float(self.nu)), name=f"{bound.name} {self._order}")


class Laplacian(Radial):
    """The kernel exp(-r), with r the sum of |x - z| / length_scale over the columns, as in scikit-learn.

    Parameters
    ----------
    length_scale : float, array of shape (n_columns,), "auto" or "adjusted_median"
        As in `Gaussian`. scikit-learn's ``gamma`` is its inverse.
    columns, categorical : list of int or str, optional
        As in `Gaussian`.

    Examples
    --------
    >>> Laplacian(2.0)([[0.0, 0.0]], [[1.0, -1.0]]).round(4)
    array([[0.3679]])
    """

    _formula = "laplacian"
