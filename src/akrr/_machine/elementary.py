"""Elementary functions of the vectors of `akrr._machine.simd`, by polynomials that are accurate to rounding."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import exprel

from akrr._base import Array
from akrr._machine.simd import Value

LN2 = math.log(2)


def interpolate(function: Callable[[Array], Array], degree: int, low: float, high: float) -> list[float]:
    """The coefficients, constant first, of the Chebyshev interpolant of ``function`` on [low, high]."""
    series = Chebyshev.interpolate(function, degree, domain=[low, high]).convert(kind=Polynomial)
    return series.coef.astype(float).tolist()


# Polynomials for 2^-f, the sine and the logarithm. A pair has one for float64, and then one for float32.
_DECAY = [interpolate(lambda f: -LN2 * exprel(-LN2 * f), k, -0.5, 0.5) for k in (10, 4)]
_SINE = [interpolate(lambda v: 2 * np.pi * np.sinc(2 * np.sqrt(v)), k, 0, 1 / 16) for k in (8, 4)]
_ATANH = interpolate(lambda v: np.arctanh(np.sqrt(v)) / np.sqrt(v) * 2 / LN2, 7, 0, 0.0295)


def most_halvings(value: Value) -> float:
    """Return the largest s for which 2^-s is computed in the precision of ``value``.

    Kernel values stop falling there, far above the subnormal numbers that would slow BLAS many times.
    """
    return 50.0 if value.in_float32 else 200.0


def decay(s: Value) -> Value:
    """2^-s, for s from 0 to `most_halvings`. It is exactly 1 at 0."""
    return (s - s.rounded()).polynomial([1.0, *_DECAY[s.in_float32]]).halved(s)


def decay_minus_one(s: Value) -> Value:
    """2^-s - 1, without cancellation near 0."""
    s = s.at_most(most_halvings(s)).at_least(-most_halvings(s))
    fraction = s - s.rounded()
    power = s.like(1.0).halved(s)
    return fraction.polynomial(_DECAY[s.in_float32]) * fraction * power + (power - 1.0)


def log2(x: Value) -> Value:
    """The binary logarithm of a positive normal number."""
    exponent = (x * math.sqrt(2)).exponent()
    mantissa = x.halved(exponent)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return (ratio * ratio).polynomial(_ATANH) * ratio + exponent


def cosine(turns: Value) -> Value:
    """cos(2 pi turns)."""
    angle = 0.25 - abs(turns - turns.rounded())
    return (angle * angle).polynomial(_SINE[turns.in_float32]) * angle
