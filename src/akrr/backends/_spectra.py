"""The spectrum of each kernel, as m waves whose products add up to about K(x, z)."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, ndtri

from akrr._base import Array
from akrr.kernels import Gaussian, Kernel, Matern, PeriodicSpline, Product, Scaled, Sum, Warped

Uniform = Callable[[int, int], Array]
"""Returns so many points in the open unit cube of so many dimensions."""


class Lines(NamedTuple):
    """Waves: ``frequencies`` has a row for each, and ``powers`` are the squared amplitudes."""

    frequencies: Array
    phases: Array
    powers: Array


def lines(kernel: Kernel, columns: int, size: int, uniform: Uniform) -> Lines:
    """``size`` waves for a resolved kernel on data with so many columns."""
    _require_spectrum(kernel)
    if isinstance(kernel, Scaled):
        inner = lines(kernel.kernel, columns, size, uniform)
        return inner._replace(powers=inner.powers * kernel.scale)
    if isinstance(kernel, Sum) and size >= _terms(kernel):
        first = size * _terms(kernel.k1) // _terms(kernel)
        both = lines(kernel.k1, columns, first, uniform), lines(kernel.k2, columns, size - first, uniform)
        return Lines(*map(np.concatenate, zip(*both, strict=True)))
    if (factors := _spline_factors(kernel, columns)) is not None:
        return _series(factors, columns, size)
    # A cosine and a sine share each frequency. An odd one out takes a random phase, which is unbiased too.
    frequencies = np.repeat(_draw(kernel, columns, (size + 1) // 2, uniform), 2, axis=0)[:size]
    phases = np.resize([0.0, -np.pi / 2], size)
    phases[size // 2 * 2 :] = 2 * np.pi * uniform(1, 1)[0]
    return Lines(frequencies, phases, np.full(size, 2 * _mass(kernel, columns) / size))


def _require_spectrum(kernel: Kernel) -> None:
    if getattr(kernel, "categorical", None):
        raise ValueError(
            "The Fourier backend cannot compare categories for equality. List them in the estimator's "
            'categorical_columns instead of the kernel\'s categorical, or use backend="nystrom", "sketch" or "exact".'
        )
    if isinstance(kernel, Warped) or not kernel._is_stock:
        reason = "a Warped kernel only as the outermost one" if kernel._is_stock else "only the built-in kernels"
        raise ValueError(
            f"The Fourier backend needs the kernel's spectrum, and serves {reason}; got {kernel!r}. "
            'Use backend="nystrom", "sketch" or "exact".'
        )


def _terms(kernel: Kernel) -> int:
    if isinstance(kernel, Sum):
        return _terms(kernel.k1) + _terms(kernel.k2)
    return _terms(kernel.kernel) if isinstance(kernel, Scaled) else 1


def _mass(kernel: Kernel, columns: int) -> float:
    return float(kernel._diagonal(np.zeros((1, columns)))[0])


def _own_columns(kernel: Gaussian | Matern | PeriodicSpline, columns: int) -> list[int]:
    return list(range(columns)) if kernel.columns is None else kernel.columns


def _draw(kernel: Kernel, columns: int, size: int, uniform: Uniform) -> Array:
    """Frequencies drawn from the kernel's spectral density."""
    _require_spectrum(kernel)
    if isinstance(kernel, Scaled):
        return _draw(kernel.kernel, columns, size, uniform)
    if isinstance(kernel, Sum | Product):
        first, second = (_draw(part, columns, size, uniform) for part in (kernel.k1, kernel.k2))
        if isinstance(kernel, Product):
            return first + second
        return np.where(uniform(size, 1) < _mass(kernel.k1, columns) / _mass(kernel, columns), first, second)
    assert isinstance(kernel, Gaussian | Matern | PeriodicSpline)
    own, frequencies = _own_columns(kernel, columns), np.zeros((size, columns))
    if isinstance(kernel, PeriodicSpline):
        frequencies[:, own] = _whole_numbers(kernel.order, uniform(size, len(own))) * 2 * np.pi / kernel.period
        return frequencies
    points = uniform(size, len(own) + isinstance(kernel, Matern))
    frequencies[:, own] = ndtri(points[:, : len(own)]) / kernel.length_scale
    if isinstance(kernel, Matern):  # Student's t with 2 nu degrees of freedom
        frequencies *= np.sqrt(kernel.nu / gammaincinv(kernel.nu, points[:, -1:]))
    return frequencies


def _whole_numbers(order: float, points: Array) -> Array:
    """Integers k with probability proportional to max(1, |k|)^(-2 order), by inverting their distribution."""
    s, table = 2 * order, 4096
    reached = np.cumsum(np.r_[0.5, np.arange(1.0, table + 1) ** -s])
    tail = (table + 0.5) ** (1 - s) / (s - 1)  # beyond the table, the sum is its integral
    wanted = abs(2 * points - 1) * (reached[-1] + tail)
    k, far = np.searchsorted(reached, wanted).astype(float), wanted > reached[-1]
    logarithm = np.log1p((reached[-1] - wanted[far]) / tail) / (1 - s)
    k[far] = np.rint((table + 0.5) * np.exp(np.minimum(logarithm, 12)))
    return np.copysign(k, points - 0.5)


def _spline_factors(kernel: Kernel, columns: int) -> list[tuple[int, float, float]] | None:
    """The column, period and order of each factor, if the kernel is a product of one-column splines."""
    if kernel._is_stock and isinstance(kernel, PeriodicSpline):
        own = _own_columns(kernel, columns)
        return [
            (j, period, kernel.order) for j, period in zip(own, np.broadcast_to(kernel.period, len(own)), strict=True)
        ]
    if kernel._is_stock and isinstance(kernel, Product):
        first, second = _spline_factors(kernel.k1, columns), _spline_factors(kernel.k2, columns)
        return first and second and first + second
    return None


def _series(factors: list[tuple[int, float, float]], columns: int, size: int) -> Lines:
    """The strongest terms of a spline's own series: the constant, then a cosine and a sine for each frequency."""
    positions, periods, orders = map(np.array, zip(*factors, strict=True))
    # The term k has the weight prod max(1, |k_j|)^(-2 order_j). Each k is reached from one parent, which has
    # its last non-zero entry one nearer to 0. Of k and -k, only the one that starts positive is visited.
    frontier: list[tuple[float, int, int, tuple[int, ...]]] = [(0.0, 0, -1, (0,) * len(factors))]
    found: list[tuple[float, tuple[int, ...]]] = []
    while 2 * len(found) - 1 < size:
        decay, length, last, k = heapq.heappop(frontier)
        found.append((decay, k))
        moves = [(j, sign) for j in range(last + 1, len(k)) for sign in ((1, -1) if length else (1,))]
        for j, value in [*moves, (last, k[last] + (1 if k[last] > 0 else -1))] if length else moves:
            extra = 2 * orders[j] * np.log(abs(value) / max(1, abs(k[j])))
            heapq.heappush(frontier, (decay + extra, length + 1, j, (*k[:j], value, *k[j + 1 :])))
    decays, whole = (np.repeat(part, 2, axis=0)[1 : size + 1] for part in zip(*found, strict=True))
    powers = np.exp(-decays) * np.r_[1.0, np.full(size - 1, 2.0)]
    frequencies = 2 * np.pi * whole / periods @ np.eye(columns)[positions]
    return Lines(frequencies, np.r_[0.0, np.resize([0.0, -np.pi / 2], size - 1)], powers)
