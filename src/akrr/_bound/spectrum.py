"""The types and helpers that give a kernel's spectrum as m waves, whose products add up to about K(x, z)."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np

from akrr._base import Array

_EDGE = 1e-12  # at 0 and 1 themselves, an inverse distribution function is infinite


class WaveSet(NamedTuple):
    """A set of waves. ``frequencies`` has a row for each, and ``powers`` are the squared amplitudes."""

    frequencies: Array
    phases: Array
    powers: Array


class SplineFactor(NamedTuple):
    """A periodic spline of one column, as a factor of a product."""

    column: int
    period: float
    order: float


class _Term(NamedTuple):
    """A term of a spline's series. Terms compare by their fields in order, so the strongest comes first."""

    decay: float
    """Minus the logarithm of its weight."""
    length: int
    """The sum of the sizes of its harmonics."""
    last: int
    """The position of its last harmonic that is not 0."""
    harmonics: tuple[int, ...]


def open_uniform(rng: np.random.Generator, size: int, columns: int) -> Array:
    """Random points strictly inside the unit cube, to be put through an inverse distribution function."""
    return rng.random((size, columns)).clip(_EDGE, 1 - _EDGE)


def no_spectrum(reason: str) -> ValueError:
    return ValueError(
        f"The Fourier backend needs the kernel's spectrum, and serves {reason}. "
        'Use backend="nystrom", "sketch" or "exact".'
    )


def paired_waves(frequencies: Array, size: int, mass: float, rng: np.random.Generator) -> WaveSet:
    """Return ``size`` waves: a cosine and a sine for each frequency.

    If ``size`` is odd, the last wave takes a random phase, which is unbiased too.
    """
    phases = np.resize([0.0, -np.pi / 2], size)
    phases[size // 2 * 2 :] = 2 * np.pi * open_uniform(rng, 1, 1)[0]
    return WaveSet(np.repeat(frequencies, 2, axis=0)[:size], phases, np.full(size, 2 * mass / size))


def spline_harmonics(order: float, points: Array) -> Array:
    """Turn uniform ``points`` into integers k with probability proportional to max(1, |k|)^(-2 order).

    It does so by inverting their distribution function.
    """
    s = 2 * order
    table = 4096
    reached = np.cumsum(np.r_[0.5, np.arange(1.0, table + 1) ** -s])
    tail = (table + 0.5) ** (1 - s) / (s - 1)  # beyond the table, the sum is its integral
    wanted = abs(2 * points - 1) * (reached[-1] + tail)
    k = np.searchsorted(reached, wanted).astype(float)
    far = wanted > reached[-1]
    logarithm = np.log1p((reached[-1] - wanted[far]) / tail) / (1 - s)
    k[far] = np.rint((table + 0.5) * np.exp(np.minimum(logarithm, 12)))
    return np.copysign(k, points - 0.5)


def spline_series(factors: list[SplineFactor], columns: int, size: int) -> WaveSet:
    """The strongest terms of a spline's own series: the constant, then a cosine and a sine for each frequency."""
    positions, periods, orders = map(np.array, zip(*factors, strict=True))
    # The term k has the weight prod max(1, |k_j|)^(-2 order_j). Each k is reached from one parent, which has
    # its last non-zero entry one nearer to 0. Of k and -k, only the one that starts positive is visited.
    frontier: list[_Term] = [_Term(0.0, 0, -1, (0,) * len(factors))]
    found: list[tuple[float, tuple[int, ...]]] = []
    while 2 * len(found) - 1 < size:
        decay, length, last, k = heapq.heappop(frontier)
        found.append((decay, k))
        moves = [(j, sign) for j in range(last + 1, len(k)) for sign in ((1, -1) if length else (1,))]
        for j, value in [*moves, (last, k[last] + (1 if k[last] > 0 else -1))] if length else moves:
            extra = 2 * orders[j] * np.log(abs(value) / max(1, abs(k[j])))
            heapq.heappush(frontier, _Term(decay + extra, length + 1, j, (*k[:j], value, *k[j + 1 :])))
    decays, whole = (np.repeat(part, 2, axis=0)[1 : size + 1] for part in zip(*found, strict=True))
    powers = np.exp(-decays) * np.r_[1.0, np.full(size - 1, 2.0)]
    frequencies = 2 * np.pi * whole / periods @ np.eye(columns)[positions]
    return WaveSet(frequencies, np.r_[0.0, np.resize([0.0, -np.pi / 2], size - 1)], powers)
