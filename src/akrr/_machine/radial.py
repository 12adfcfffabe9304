"""The radial kernels' formulas: one record each, from which every compiled loop makes its branches.

A formula is a function of D, the sum over the columns of (rate |x - z| / length_scale)^norm. The rate is chosen so
that the value falls by powers of 2, which are the cheapest to compute.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import gammaincinv, ndtri

from akrr._base import Array
from akrr._machine.elementary import LN2, decay
from akrr._machine.simd import Value

_CUSP = 1e-8  # a row so near a centre is on its cusp, as far as the kernel's value can tell


class Formula(NamedTuple):
    """One radial kernel. ``value`` and ``derivative`` take D, and the number of halvings at which to stop falling."""

    norm: int
    """The power in D: 2 for the Euclidean distance, and 1 for the sum of the absolute differences."""
    rate: float
    value: Callable[[Value, float], Value]
    derivative: Callable[[Value, float], Value]
    """The derivative of the value with respect to D. At a cusp it is 0."""
    spectrum: Callable[[Callable[[int], Array], int], Array]
    """The function that draws frequencies from the spectrum, at length scales of 1.

    Its arguments are a function that returns a given number of columns of uniform draws, and the dimension.
    """


def _falling(total: Value, halvings: float) -> Value:
    return decay(total.at_most(halvings))


def _matern(nu: float, *coefficients: float) -> Formula:
    """Return the Matérn formula: exp(-t) times the polynomial in t with these coefficients.

    Here t = sqrt(2 nu) r. In terms of D, t = sqrt(D) ln 2.
    """
    factor = Polynomial(coefficients)(Polynomial([0.0, LN2]))
    in_distance = factor.deriv() - LN2 * factor  # times exp(-t), it is the derivative in sqrt(D)
    at_zero, *slope = in_distance.coef.astype(float).tolist()

    def value(total: Value, halvings: float) -> Value:
        distance = total.sqrt().at_most(halvings)
        return decay(distance) * distance.polynomial(factor.coef.astype(float).tolist())

    def derivative(total: Value, halvings: float) -> Value:
        distance = total.sqrt().at_most(halvings)
        if slope:  # it is smooth, so the polynomial has no constant term, and the division by the distance is exact
            return decay(distance) * distance.polynomial(slope) * 0.5
        return distance.choose(">", _CUSP, decay(distance) * (at_zero / 2) / distance, 0.0)

    def spectrum(uniform: Callable[[int], Array], columns: int) -> Array:
        points = uniform(columns + 1)  # for Student's t with 2 nu degrees of freedom
        return ndtri(points[:, :-1]) * np.sqrt(nu / gammaincinv(nu, points[:, -1:]))

    return Formula(2, math.sqrt(2 * nu) / LN2, value, derivative, spectrum)


FORMULAS = {
    "gaussian": Formula(
        norm=2,
        rate=math.sqrt(0.5 / LN2),
        value=_falling,
        derivative=lambda total, halvings: _falling(total, halvings) * -LN2,
        spectrum=lambda uniform, columns: ndtri(uniform(columns)),
    ),
    "laplacian": Formula(
        norm=1,
        rate=1 / LN2,
        value=_falling,
        derivative=lambda total, halvings: _falling(total, halvings) * -LN2,
        spectrum=lambda uniform, columns: np.tan(np.pi * (uniform(columns) - 0.5)),  # Cauchy's distribution
    ),
    "matern 1/2": _matern(0.5, 1.0),
    "matern 3/2": _matern(1.5, 1.0, 1.0),
    "matern 5/2": _matern(2.5, 1.0, 1.0, 1 / 3),
}


def formula_number(name: str | None) -> int:
    """The number by which a compiled loop knows a formula. None gets one that takes no branch, and so leaves D."""
    if name is not None and name not in FORMULAS:
        raise ValueError(f"The program names the formula {name!r}, which is not one of {list(FORMULAS)}.")
    return -1 if name is None else list(FORMULAS).index(name)


def branches(number: Value) -> Iterator[Formula]:
    """Yield each formula as a case of a compiled switch: its code runs only if ``number`` is that formula's."""
    return number.branches(dict(enumerate(FORMULAS.values())))
