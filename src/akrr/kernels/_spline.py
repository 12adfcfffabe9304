"""The periodic spline kernel, for every real order.

Its defining sum converges far too slowly to truncate. With s = 2 order and theta = 2 pi u, where u <= 1/2 is
the distance in periods to the nearest repeat,

    K = 1 + 2 sum_j (-1)^j zeta(s - 2j) theta^(2j) / (2j)!  +  pi theta^(s - 1) / (Gamma(s) cos(pi s / 2)).

Write s = 2J + 1 + delta with |delta| <= 1. As delta nears 0, the last term and the term j = J have poles that
cancel. Together they are

    2 (-1)^J theta^(2J) / (2J)!  [ (zeta(1 + delta) - g / delta) - g (theta^delta - 1) / delta ],

where g = (2J)! / (Gamma(s) sinc(delta / 2)), and both parts of the bracket are smooth in delta.
"""

from __future__ import annotations

import functools
import math
from typing import Any, Self

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import poch, zeta

from akrr._base import Array, check_numbers, quoted
from akrr._machine.tiles import SPLINE_TERMS, CompiledTiles, Op, Step, interpolate
from akrr._tables.layout import Layout, Role
from akrr.kernels._base import BuiltIn, TrainingSample, per_column
from akrr.kernels._spectrum import SplineFactor, open_uniform, spline_harmonics

_SERIES_TERMS = 32  # within half a period each is about a quarter of the last, so the rest are below rounding
_SPAN_ROUNDING = 1e-6  # what scaling to the unit interval may leave beyond it, in float32
_CUSP = 1e-12  # periods. A row so near a repeat of a centre is on it, but for rounding


@functools.lru_cache(maxsize=64)
def _expansion(order: float) -> tuple[int, list[float]]:
    """J, and the constants of the compiled step: delta, the weight of the rough part, the smooth polynomial."""
    power = int(order)
    delta = 2 * order - 1 - 2 * power or 1e-30  # (u^delta - 1) / delta is then the logarithm, to rounding
    j = np.arange(_SERIES_TERMS)
    factors = np.array([2 * (-1) ** k * (2 * math.pi) ** (2 * k) / math.factorial(2 * k) for k in range(len(j))])
    terms = factors * zeta(np.where(j == power, 2.0, 2 * order - 2 * j))
    weight = 0.0
    if power < _SERIES_TERMS:  # else the pair is below rounding

        def g(delta: Any) -> Any:  # with the (2 pi)^delta that turns theta into u
            return (2 * math.pi) ** delta / (poch(2 * power + 1, delta) * np.sinc(delta / 2))

        def regular(delta: Any) -> Any:
            delta = (1 + delta) - 1  # exactly the offset that zeta will see
            return zeta(1 + delta) - g(delta) / delta

        # Near its removable pole, interpolate from nodes that keep clear of it.
        smooth = regular if abs(delta) > 0.1 else Chebyshev.interpolate(regular, 19, domain=[-0.5, 0.5])
        terms[power], weight = factors[power] * smooth(delta), -factors[power] * g(delta) / delta
    terms[0] += 1
    return min(power, _SERIES_TERMS), [delta, weight, *interpolate(Polynomial(terms), SPLINE_TERMS - 1, 0, 0.25)]


def _logarithmic_derivative(step: Step) -> Step:
    """From the compiled step for K(u), that for u K'(u), which has the same form."""
    period, rate, delta, weight, *smooth = step.constants
    smooth = [2 * j * value + (j == step.power) * weight * delta for j, value in enumerate(smooth)]
    return step._replace(constants=[period, rate, delta, weight * (2 * step.power + delta), *smooth])


def _require_one_period(data: TrainingSample) -> None:
    """A period of 1 suits the unit interval. It would fold any wider column onto itself, and whole numbers onto 0."""
    spans = np.ptp(data.X, axis=0) if len(data.X) else np.zeros(data.columns)
    if (widest := spans.max()) > 1 + _SPAN_ROUNDING:
        column = f"the column {quoted(data.names[int(spans.argmax())])}" if data.names else "one of its columns"
        raise ValueError(
            f"The periodic spline has no period, and {column} spans {widest:.4g}, more than the default of 1. Give the "
            "period in the column's units, as in PeriodicSpline(period=24) for hours of the day. A date's is in days."
        )


class PeriodicSpline(BuiltIn):
    """The kernel 1 + 2 sum_k cos(2 pi k (x - z) / period) / k^(2 order), multiplied over the columns.

    Parameters
    ----------
    order : float
        The paper's q, above 1/2. Higher is smoother.
    period : float or array of shape (n_columns,), optional
        In the data's units. Without it the period is 1, and a fit refuses a column that spans more than that.
    columns : list of int or str, optional
        The columns that the kernel sees. By default all.

    Examples
    --------
    >>> PeriodicSpline(0.7)([[0.0]], [[0.0], [0.1], [1.5]]).round(4)
    array([[ 7.2111,  2.2781, -0.504 ]])
    """

    def __init__(self, order: float = 1.0, *, period: Any = None, columns: Any = None) -> None:
        self.order = order
        self.period = period
        self.columns = columns

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        """A period is in a column's own units, so of each column only the number or the time is seen."""
        own = layout.chosen("columns", self.columns)
        period, is_seen = layout.cut(own).per_feature("period", self.period), layout.roles[own] == Role.NUMBER
        if not is_seen.any() or (self.columns is not None and Role.CODE in layout.roles[own]):
            raise ValueError("PeriodicSpline takes numbers and dates, not categories. Name those in its columns.")
        seen = np.array(own)[is_seen].tolist()
        return self._with(period=period[is_seen] if np.ndim(period) else period, columns=seen)

    def _resolve(self, data: TrainingSample) -> None:
        self.order = float(check_numbers("order", self.order, "a finite number above 1/2", above=0.5))
        expected = "a positive number, or one per column"
        if self.period is None:
            _require_one_period(data)
            self.period = 1.0
        period = check_numbers("period", self.period, expected, dimensions=(0, 1), above=0)
        self.period = per_column("period", period, data.columns)

    def _periods(self, names: list[str]) -> list[tuple[str, float]]:
        own = self._own_columns(len(names))
        return list(zip([names[j] for j in own], np.broadcast_to(self.period, len(own)).tolist(), strict=True))

    def _steps(self, columns: int) -> list[Step]:
        power, constants = _expansion(self.order)
        first, *rest = (
            Step(Op.SPLINE, 1, [period, 1 / period, *constants], power)
            for period in np.broadcast_to(self.period, columns)
        )
        return [first, *(step for factor in rest for step in (factor, Step(Op.MULTIPLY)))]

    def _embed(self, X: Array, origin: Array) -> Array:
        return X  # a rough spline is steep at 0, so differences are taken before any rounding

    def _own_row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        def values(step: Step, j: int) -> Array:
            return CompiledTiles([step], lambda X: X, Z[:, [j]]).matrix(X[:, [j]])

        steps, gradient = [step for step in self._steps(X.shape[1]) if step.op == Op.SPLINE], np.empty(X.shape)
        factors = [values(step, j) for j, step in enumerate(steps)] if len(steps) > 1 else []
        for j, step in enumerate(steps):
            period, offsets = step.constants[0], X[:, [j]] - Z[:, j]
            offsets -= period * np.rint(offsets / period)
            offsets[abs(offsets) < _CUSP * period] = np.inf
            slopes = values(_logarithmic_derivative(step), j) / offsets
            gradient[:, j] = math.prod([G, *factors[:j], *factors[j + 1 :]], start=slopes).sum(axis=1)
        return gradient

    def _frequencies(self, columns: int, size: int, rng: np.random.Generator) -> Array:
        own, frequencies = self._own_columns(columns), np.zeros((size, columns))
        frequencies[:, own] = spline_harmonics(self.order, open_uniform(rng, size, len(own))) * 2 * np.pi / self.period
        return frequencies

    def _spline_factors(self, columns: int) -> list[SplineFactor]:
        own = self._own_columns(columns)
        periods = np.broadcast_to(self.period, len(own))
        return [SplineFactor(j, period, self.order) for j, period in zip(own, periods, strict=True)]
