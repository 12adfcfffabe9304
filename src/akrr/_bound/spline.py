"""The periodic spline kernel, bound, for every real order.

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
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import poch, zeta

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._bound.spectrum import SplineFactor, open_uniform, spline_harmonics
from akrr._machine.elementary import interpolate
from akrr._machine.interpreter import SPLINE_TERMS, Op, Step
from akrr._machine.tiles import CompiledTiles

_SERIES_TERMS = 32  # within half a period each is about a quarter of the last, so the rest are below rounding
_CUSP = 1e-12  # in periods. A row this near a repeat of a centre is on it, but for rounding


@functools.lru_cache(maxsize=64)
def _expansion(order: float) -> tuple[int, list[float]]:
    """Return J, and the constants of the compiled step, for a spline of this order.

    The constants are delta, the weight of the rough part, and the coefficients of the smooth polynomial.
    """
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
        terms[power] = factors[power] * smooth(delta)
        weight = -factors[power] * g(delta) / delta
    terms[0] += 1
    return min(power, _SERIES_TERMS), [delta, weight, *interpolate(Polynomial(terms), SPLINE_TERMS - 1, 0, 0.25)]


def _logarithmic_derivative(step: Step) -> Step:
    """Turn the compiled step for K(u) into the step for u K'(u), which has the same form."""
    period, rate, delta, weight, *smooth = step.constants
    smooth = [2 * j * value + (j == step.power) * weight * delta for j, value in enumerate(smooth)]
    return step._replace(constants=[period, rate, delta, weight * (2 * step.power + delta), *smooth])


@dataclass(frozen=True, eq=False, kw_only=True)
class Spline(BoundKernel):
    """The kernel 1 + 2 sum_k cos(2 pi k (x - z) / period) / k^(2 order), multiplied over the columns."""

    order: float
    period: Any

    number_names = ("order", "period")

    @property
    def _periods(self) -> list[float]:
        return np.broadcast_to(self.period, self.n_columns).tolist()

    @functools.cached_property
    def program(self) -> list[Step]:
        power, constants = _expansion(self.order)
        first, *rest = (Step(Op.SPLINE, 1, [period, 1 / period, *constants], power) for period in self._periods)
        return [first, *(step for factor in rest for step in (factor, Step(Op.MULTIPLY)))]

    def embed(self, X: Array, origin: Array) -> Array:
        return X  # a rough spline is steep at 0, so differences are taken before any rounding

    def row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        def values(step: Step, j: int) -> Array:
            return CompiledTiles([step], lambda X: X, Z[:, [j]]).matrix(X[:, [j]])

        steps = [step for step in self.program if step.op == Op.SPLINE]
        factors = [values(step, j) for j, step in enumerate(steps)] if len(steps) > 1 else []
        gradient = np.empty(X.shape)
        for j, (step, period) in enumerate(zip(steps, self._periods, strict=True)):
            offsets = X[:, [j]] - Z[:, j]
            offsets -= period * np.rint(offsets / period)
            offsets[abs(offsets) < _CUSP * period] = np.inf
            slopes = values(_logarithmic_derivative(step), j) / offsets
            gradient[:, j] = math.prod([G, *factors[:j], *factors[j + 1 :]], start=slopes).sum(axis=1)
        return gradient

    @property
    def periodic_columns(self) -> set[int]:
        return set(range(self.n_columns))

    def periods(self, names: list[str]) -> list[tuple[str, float]]:
        return list(zip(names, self._periods, strict=True))

    def frequencies(self, size: int, rng: np.random.Generator) -> Array:
        return spline_harmonics(self.order, open_uniform(rng, size, self.n_columns)) * 2 * np.pi / self.period

    @property
    def spline_factors(self) -> list[SplineFactor]:
        return [SplineFactor(j, period, self.order) for j, period in enumerate(self._periods)]
