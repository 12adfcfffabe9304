"""The compiled loops: fill a tile of kernel values, and use it while it is still in cache.

`akrr._machine.interpreter` fills the tile, and the loops differ only in what they do with it. They are serial and
release the GIL, since Numba's own thread pools abort under Python threads or after a fork.
"""

from __future__ import annotations

from typing import Any

from akrr._base import Array
from akrr._machine.interpreter import TILE_ROWS, fill
from akrr._machine.jit import compiled
from akrr._machine.simd import REGISTER_BYTES, Memory, Value, Variable, emitted

_BLOCK_TARGETS = REGISTER_BYTES // 16  # right-hand sides whose sums stay in registers together
_FLUSH_ROWS = 256  # float32 sums move to float64 this often


def _make_matvec(targets: int) -> Any:
    """Make the routine that sets ``products[c] = tile @ vectors[c]`` for ``targets`` vectors from ``start`` on."""

    def matvec(tiles: Memory, vectors: Memory, start: Value, products: Memory) -> None:
        lanes = tiles.register
        height = TILE_ROWS if targets == 1 else TILE_ROWS // 2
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

    return emitted(matvec)


_matvec_one = _make_matvec(1)
_matvec_several = _make_matvec(_BLOCK_TARGETS)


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
        _matvec_several(tiles, vectors, c, products)
    for c in range(grouped, targets):
        _matvec_one(tiles, vectors, c, products)
    for i in range(min(TILE_ROWS, len(values) - first)):
        for c in range(targets):
            values[first + i, c] += products[c, i]


@compiled
def _set_factors(products: Array, factors: Array, first: int) -> None:
    """``products = factors[first:].T`` for the tile's rows, and 0 where those run out."""
    for c in range(len(products)):
        for i in range(TILE_ROWS):
            products[c, i] = factors[first + i, c] if first + i < len(factors) else 0.0


@compiled
def _flush(recent: Array, sums: Array, done: int, rows: int) -> None:
    """Move the ``recent`` sums into the float64 ``sums``, every `_FLUSH_ROWS` rows and once all ``rows`` are done."""
    if done % _FLUSH_ROWS == 0 or done >= rows:
        for c in range(len(sums)):
            for j in range(sums.shape[1]):
                sums[c, j] += recent[c, j]
                recent[c, j] = 0.0


@compiled
def gram(steps: Array, constants: Array, rows: Array, panels: Array, tiles: Array, out: Array, width: int) -> None:
    """``out[:, :width] = K[:, :width]``."""
    for first in range(0, len(rows), TILE_ROWS):
        fill(steps, constants, rows, first, panels, tiles)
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
    products: Array,
    recent: Array,
    sums: Array,
) -> None:
    """``values += K @ vectors.T``; then, if there are weights, ``sums += (weights * values).T @ K``.

    ``products`` (targets x TILE_ROWS) and ``recent`` (like ``sums``, zeroed) are scratch in the tile's type.
    """
    for first in range(0, len(rows), TILE_ROWS):
        fill(steps, constants, rows, first, panels, tiles)
        _add_products(tiles, vectors, products, values, first)
        if len(weights) == 0:
            continue
        for c in range(len(vectors)):
            for i in range(TILE_ROWS):
                products[c, i] = weights[first + i] * values[first + i, c] if first + i < len(rows) else 0.0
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
        fill(steps, constants, rows, first, panels, tiles)
        _add_products(tiles, vectors, products, values, first)
        _set_factors(products, factors, first)
        _add_transposed(tiles, products, recent)
        _flush(recent, sums, first + TILE_ROWS, len(rows))


@compiled
def exchange(
    steps: Array,
    constants: Array,
    rows: Array,
    panels: Array,
    kept: Array,
    vectors: Array,
    values: Array,
    factors: Array,
    products: Array,
    recent: Array,
    sums: Array,
) -> None:
    """Finish with the tiles that are ``kept``, and replace them by those of new ``rows``.

    First ``sums += factors.T @ K`` for the old tiles, and then ``values += K @ vectors.T`` for the new ones.

    Beyond the tiles, ``kept`` must have room for the rest of the program's stack.
    """
    for first in range(0, len(factors), TILE_ROWS):
        _set_factors(products, factors, first)
        _add_transposed(kept[first // TILE_ROWS :], products, recent)
        _flush(recent, sums, first + TILE_ROWS, len(factors))
    for first in range(0, len(rows), TILE_ROWS):
        tiles = kept[first // TILE_ROWS :]
        fill(steps, constants, rows, first, panels, tiles)
        _add_products(tiles, vectors, products, values, first)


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
        fill(steps, constants, rows, first, panels, tiles)
        for i in range(min(TILE_ROWS, len(rows) - first)):
            bucket = buckets[first + i]
            factor = factors[first + i]
            for j in range(out.shape[1]):
                out[bucket, j] += factor * tiles[0, i, j]
