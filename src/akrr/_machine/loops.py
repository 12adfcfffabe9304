"""The compiled loops: fill a tile of kernel values, and use it while it is still in cache.

A kernel arrives as a small postfix program (see `akrr._machine.tiles`). `_fill` runs it for `TILE_ROWS` rows
against every centre. The loops at the end of the file differ only in what they do with the tile. They
are serial and release the GIL, since Numba's own thread pools abort under Python threads or after a fork.

The centres come in panels, ``panels[p, k, lane]`` being column k of centre ``p * lanes + lane``, so that
the inner loop reads memory in order. Distances are sums of squared differences. Expanding the square would
save an operation, but cancels digits far from the origin and near r = 0.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import exprel

from akrr._base import Array
from akrr._machine.jit import compiled
from akrr._machine.simd import REGISTER_BYTES, Memory, Value, Variable, emitted

TILE_ROWS = 8  # with two vectors each, a tile's sums fill 16 registers
PANEL_BYTES = 2 * REGISTER_BYTES  # the centres are taken two vectors at a time
SPLINE_TERMS = 16  # the coefficients of a periodic spline's polynomial, in a program's constants
_BLOCK_ROWS = REGISTER_BYTES // 8  # rows whose sums stay in registers together
_BLOCK_TARGETS = REGISTER_BYTES // 16  # likewise right-hand sides
_FLUSH_ROWS = 256  # float32 sums move to float64 this often
_LN2 = math.log(2)


class Op(IntEnum):
    """The steps of a program. With s the distance between a row and a centre, and t = s ln 2:"""

    GAUSSIAN = 0  # 2^(-s^2)
    MATERN_12 = 1  # exp(-t)
    MATERN_32 = 2  # (1 + t) exp(-t)
    MATERN_52 = 3  # (1 + t + t^2 / 3) exp(-t)
    SPLINE = 4  # the periodic spline of one column
    WAVE = 5  # cos(2 pi row . centre)
    ADD = 6
    MULTIPLY = 7
    SCALE = 8
    LAPLACIAN = 9  # 2^-s, with s the sum of the absolute differences
    DOT = 10  # row . centre
    POWER = 11  # of the tile, to a whole number


# Elementary functions. Polynomials are indexed by `Value.single`, and are accurate to rounding.


def interpolate(function: Callable[[Array], Array], degree: int, low: float, high: float) -> list[float]:
    """The coefficients, constant first, of the Chebyshev interpolant of ``function`` on [low, high]."""
    series = Chebyshev.interpolate(function, degree, domain=[low, high]).convert(kind=Polynomial)
    return series.coef.astype(float).tolist()


# Polynomials for 2^-f, the sine and the logarithm, with the degrees that float64 and then float32 need.
_DECAY = [interpolate(lambda f: -_LN2 * exprel(-_LN2 * f), k, -0.5, 0.5) for k in (10, 4)]
_SINE = [interpolate(lambda v: 2 * np.pi * np.sinc(2 * np.sqrt(v)), k, 0, 1 / 16) for k in (8, 4)]
_ATANH = interpolate(lambda v: np.arctanh(np.sqrt(v)) / np.sqrt(v) * 2 / _LN2, 7, 0, 0.0295)

# Values stop at 2^-limit, far above the subnormal numbers that would slow BLAS down many times.
_LIMIT = (200.0, 50.0)


def decay(s: Value) -> Value:
    """2^-s for 0 <= s <= limit. It is exactly 1 at 0."""
    return (s - s.rounded()).polynomial([1.0, *_DECAY[s.single]]).halved(s)


def _decay_minus_one(s: Value) -> Value:
    """2^-s - 1, without cancellation near 0."""
    s = s.at_most(_LIMIT[s.single]).at_least(-_LIMIT[s.single])
    fraction, power = s - s.rounded(), s.like(1.0).halved(s)
    return fraction.polynomial(_DECAY[s.single]) * fraction * power + (power - 1.0)


def _log2(x: Value) -> Value:
    exponent = (x * math.sqrt(2)).exponent()
    mantissa = x.halved(exponent)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return (ratio * ratio).polynomial(_ATANH) * ratio + exponent


def _cosine(turns: Value) -> Value:
    angle = 0.25 - abs(turns - turns.rounded())
    return (angle * angle).polynomial(_SINE[turns.single]) * angle


# Filling a tile. Each function writes ``tiles[level]`` for the rows from ``first`` on, and repeats the last
# row where they run out.


def _pairwise(term: Callable[[Value, Value], Value], finish: Callable[[Value], Value]) -> Any:
    """A step that computes ``finish(sum of term(row[k], centre[k]))`` over the columns start <= k < stop.

    The last columns are instead ``categories`` pairs: a code, and what is added to the sum where the codes differ.
    """

    def fill(
        rows: Memory,
        first: Value,
        panels: Memory,
        start: Value,
        stop: Value,
        categories: Value,
        tiles: Memory,
        level: Value,
    ) -> None:
        lanes, last, middle = 2 * tiles.register, rows.shape[0] - 1, stop - categories * 2
        for top in (rows.shape[0] - first).at_most(TILE_ROWS).range(step=_BLOCK_ROWS):
            own = [(first + top + i).at_most(last) for i in range(_BLOCK_ROWS)]
            for p in panels.shape[0].range():
                sums = [Variable(tiles.zeros(lanes)) for _ in own]
                for k in middle.range(start):
                    centres = panels.load((p, k, 0), lanes)
                    for row, total in zip(own, sums, strict=True):
                        total.add(term(rows.spread((row, k), lanes), centres))
                for k in stop.range(middle, step=2):
                    codes, apart = panels.load((p, k, 0), lanes), rows.spread((first, k + 1), lanes)
                    for row, total in zip(own, sums, strict=True):
                        total.add(codes.choose("==", rows.spread((row, k), lanes), 0.0, apart))
                for i, total in enumerate(sums):
                    tiles.store((level, top + i, p * lanes), total.get())
            # A loop of its own, since the sums and the function's constants do not fit in the registers together.
            # It runs through the block's rows as one, four registers at a time, to hide the polynomial's latency.
            for j in (tiles.shape[2] * _BLOCK_ROWS).range(step=2 * lanes):
                tiles.store((level, top, j), finish(tiles.load((level, top, j), 2 * lanes)))

    return emitted(fill)


def _squared_difference(x: Value, z: Value) -> Value:
    difference = x - z
    return difference * difference


def _matern(*factor: float) -> Callable[[Value], Value]:
    def profile(squared: Value) -> Value:
        s = squared.sqrt().at_most(_LIMIT[squared.single])
        return decay(s) * s.polynomial(factor)

    return profile


def _bounded_decay(s: Value) -> Value:
    return decay(s.at_most(_LIMIT[s.single]))


PROFILES: dict[Op, Callable[[Value], Value]] = {
    Op.GAUSSIAN: _bounded_decay,
    Op.MATERN_12: _matern(1.0),
    Op.MATERN_32: _matern(1.0, _LN2),
    Op.MATERN_52: _matern(1.0, _LN2, _LN2**2 / 3),
}
"""The steps that are functions of the squared Euclidean distance. Each has a branch in `wide` and `patch_loops` too."""

_fill_gaussian, _fill_matern_12, _fill_matern_32, _fill_matern_52 = (
    _pairwise(_squared_difference, profile) for profile in PROFILES.values()
)
_fill_laplacian = _pairwise(lambda x, z: abs(x - z), _bounded_decay)
_fill_dot = _pairwise(lambda x, z: x * z, lambda total: total)
_fill_wave = _pairwise(lambda x, frequency: x * frequency, _cosine)


@emitted
def _fill_spline(
    rows: Memory,
    first: Value,
    panels: Memory,
    column: Value,
    power: Value,
    constants: Memory,
    tiles: Memory,
    level: Value,
) -> None:
    """smooth(u^2) + weight u^(2 power) (u^delta - 1), u being the distance in periods to the nearest repeat."""
    lanes = 2 * tiles.register
    period, rate, delta, weight, *smooth = (constants.spread((k,), lanes) for k in range(4 + SPLINE_TERMS))
    for i in (rows.shape[0] - first).at_most(TILE_ROWS).range():
        x = rows.spread((first + i, column), lanes)
        for p in panels.shape[0].range():
            difference = x - panels.load((p, column, 0), lanes)
            u = abs(difference - (difference * rate).rounded() * period) * rate
            logarithm = u.choose(">", 1e-300, _log2(u), -1e30)
            rough = Variable(_decay_minus_one(logarithm * (0.0 - delta)) * weight)
            for _ in power.range():
                rough.set(rough.get() * (u * u))
            tiles.store((level, i, p * lanes), (u * u).polynomial(smooth) + rough.get())


def _elementwise(combine: Callable[[Value, Callable[[], Value], Value], Value]) -> Any:
    """A step that replaces a tile by ``combine(tile, the tile above, the step's constant)``."""

    def update(constants: Memory, tiles: Memory, level: Value) -> None:
        lanes = 2 * tiles.register
        constant = constants.spread((0,), lanes)
        for i in tiles.shape[1].range():
            for j in tiles.shape[2].range(step=lanes):
                above = functools.partial(tiles.load, (level + 1, i, j), lanes)
                tiles.store((level, i, j), combine(tiles.load((level, i, j), lanes), above, constant))

    return emitted(update)


_add = _elementwise(lambda tile, above, _: tile + above())
_multiply = _elementwise(lambda tile, above, _: tile * above() + 2.0 ** -_LIMIT[tile.single])
_scale = _elementwise(lambda tile, _, constant: tile * constant)


@emitted
def _raise(power: Value, tiles: Memory, level: Value) -> None:
    lanes = 2 * tiles.register
    for i in tiles.shape[1].range():
        for j in tiles.shape[2].range(step=lanes):
            base = tiles.load((level, i, j), lanes)
            product = Variable(base)
            for _ in power.range(1):
                product.set(product.get() * base)
            tiles.store((level, i, j), product.get())


@compiled
def _fill(steps: Array, constants: Array, rows: Array, first: int, panels: Array, tiles: Array) -> None:
    for k in range(len(steps)):
        op, level, start, stop = steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3]
        categories = steps[k, 5]
        if op == Op.GAUSSIAN:
            _fill_gaussian(rows, first, panels, start, stop, categories, tiles, level)
        elif op == Op.MATERN_12:
            _fill_matern_12(rows, first, panels, start, stop, categories, tiles, level)
        elif op == Op.MATERN_32:
            _fill_matern_32(rows, first, panels, start, stop, categories, tiles, level)
        elif op == Op.MATERN_52:
            _fill_matern_52(rows, first, panels, start, stop, categories, tiles, level)
        elif op == Op.WAVE:
            _fill_wave(rows, first, panels, start, stop, categories, tiles, level)
        elif op == Op.LAPLACIAN:
            _fill_laplacian(rows, first, panels, start, stop, categories, tiles, level)
        elif op == Op.DOT:
            _fill_dot(rows, first, panels, start, stop, categories, tiles, level)
        elif op == Op.POWER:
            _raise(steps[k, 4], tiles, level)
        elif op == Op.SPLINE:
            _fill_spline(rows, first, panels, start, steps[k, 4], constants[k], tiles, level)
        elif op == Op.ADD:
            _add(constants[k], tiles, level)
        elif op == Op.MULTIPLY:
            _multiply(constants[k], tiles, level)
        elif op == Op.SCALE:
            _scale(constants[k], tiles, level)


# Using a tile.


def _times(targets: int) -> Any:
    """``products[c] = tile @ vectors[c]`` for ``targets`` right-hand sides from ``start`` on."""

    def times(tiles: Memory, vectors: Memory, start: Value, products: Memory) -> None:
        lanes, height = tiles.register, TILE_ROWS if targets == 1 else TILE_ROWS // 2
        for top in range(0, TILE_ROWS, height):
            sums = [[Variable(tiles.zeros(lanes)) for _ in range(height)] for _ in range(targets)]
            for j in tiles.shape[2].range(step=lanes):
                values = [tiles.load((0, top + i, j), lanes) for i in range(height)]
                for c in range(targets):
                    vector = vectors.load((start + c, j), lanes)
                    for total, value in zip(sums[c], values, strict=True):
                        total.add(value * vector)
            for c in range(targets):
                for i, total in enumerate(sums[c]):
                    products.store_sum((start + c, top + i), total.get())

    return emitted(times)


_times_one, _times_several = _times(1), _times(_BLOCK_TARGETS)


@emitted
def _add_transposed(tiles: Memory, factors: Memory, sums: Memory) -> None:
    """``sums += factors @ tile``."""
    lanes = 2 * tiles.register
    for j in tiles.shape[2].range(step=lanes):
        values = [tiles.load((0, i, j), lanes) for i in range(TILE_ROWS)]
        for c in sums.shape[0].range():
            total = sums.load((c, j), lanes)
            for i, value in enumerate(values):
                total = total + value * factors.spread((c, i), lanes)
            sums.store((c, j), total)


@compiled
def _add_products(tiles: Array, vectors: Array, products: Array, values: Array, first: int) -> None:
    """``values[first:] += tile @ vectors.T``, for as many of the tile's rows as there are."""
    targets = len(vectors)
    grouped = targets - targets % _BLOCK_TARGETS
    for c in range(0, grouped, _BLOCK_TARGETS):
        _times_several(tiles, vectors, c, products)
    for c in range(grouped, targets):
        _times_one(tiles, vectors, c, products)
    for i in range(min(TILE_ROWS, len(values) - first)):
        for c in range(targets):
            values[first + i, c] += products[c, i]


@compiled
def _flush(recent: Array, sums: Array, done: int, rows: int) -> None:
    """Move the recent sums into the float64 ones, if it is time to after ``done`` of so many ``rows``."""
    if done % _FLUSH_ROWS == 0 or done >= rows:
        for c in range(len(sums)):
            for j in range(sums.shape[1]):
                sums[c, j] += recent[c, j]
                recent[c, j] = 0.0


@compiled
def gram(steps: Array, constants: Array, rows: Array, panels: Array, tiles: Array, out: Array, width: int) -> None:
    """``out[:, :width] = K[:, :width]``."""
    for first in range(0, len(rows), TILE_ROWS):
        _fill(steps, constants, rows, first, panels, tiles)
        for i in range(min(TILE_ROWS, len(rows) - first)):
            for j in range(width):
                out[first + i, j] = tiles[0, i, j]


@compiled
def sweep(
    steps: Array,
    constants: Array,
    rows: Array,
    panels: Array,
    tiles: Array,
    vectors: Array,
    values: Array,
    weights: Array,
    limits: Array,
    products: Array,
    recent: Array,
    sums: Array,
) -> None:
    """``values += K @ vectors.T``; then, if there are weights, ``sums += (weights * values).T @ K``.

    In that second product each column of the values is clipped at plus and minus its entry of ``limits``.

    ``products`` (targets x TILE_ROWS) and ``recent`` (like ``sums``, zeroed) are scratch in the tile's type.
    """
    for first in range(0, len(rows), TILE_ROWS):
        _fill(steps, constants, rows, first, panels, tiles)
        _add_products(tiles, vectors, products, values, first)
        if len(weights) == 0:
            continue
        for c in range(len(vectors)):
            for i in range(TILE_ROWS):
                if first + i < len(rows):
                    products[c, i] = weights[first + i] * min(max(values[first + i, c], -limits[c]), limits[c])
                else:
                    products[c, i] = 0.0
        _add_transposed(tiles, products, recent)
        _flush(recent, sums, first + TILE_ROWS, len(rows))


@compiled
def both_ways(
    steps: Array,
    constants: Array,
    rows: Array,
    panels: Array,
    tiles: Array,
    vectors: Array,
    values: Array,
    factors: Array,
    products: Array,
    recent: Array,
    sums: Array,
) -> None:
    """``values += K @ vectors.T`` and ``sums += factors.T @ K``, with the scratch arrays of `sweep`."""
    for first in range(0, len(rows), TILE_ROWS):
        _fill(steps, constants, rows, first, panels, tiles)
        _add_products(tiles, vectors, products, values, first)
        for c in range(len(vectors)):
            for i in range(TILE_ROWS):
                products[c, i] = factors[first + i, c] if first + i < len(rows) else 0.0
        _add_transposed(tiles, products, recent)
        _flush(recent, sums, first + TILE_ROWS, len(rows))


@compiled
def scatter(
    steps: Array,
    constants: Array,
    rows: Array,
    panels: Array,
    tiles: Array,
    factors: Array,
    buckets: Array,
    out: Array,
) -> None:
    """``out[buckets[i]] += factors[i] * K[i]`` for every row i."""
    for first in range(0, len(rows), TILE_ROWS):
        _fill(steps, constants, rows, first, panels, tiles)
        for i in range(min(TILE_ROWS, len(rows) - first)):
            bucket, factor = buckets[first + i], factors[first + i]
            for j in range(out.shape[1]):
                out[bucket, j] += factor * tiles[0, i, j]
