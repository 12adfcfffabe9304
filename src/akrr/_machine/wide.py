"""Kernels on wide or sparse rows, by way of a matrix product.

|x - z|^2 = |x|^2 + |z|^2 - 2 x.z takes half the operations of summing the squared differences, and BLAS keeps it in
cache at any width. But it cancels digits where x and z are near each other beside their lengths. So dense rows are
centred first, as every embedding is, and the near pairs are found and summed again as differences.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from akrr._base import Array
from akrr._machine import memory, radial, threads
from akrr._machine.elementary import most_halvings
from akrr._machine.interpreter import Op, Step
from akrr._machine.jit import compiled
from akrr._machine.simd import REGISTER_BYTES, Memory, Value, emitted
from akrr._machine.tiles import CompiledTiles, Tiles

_WIDE = 96  # columns, from which the product is clearly faster than the compiled loop
_WIDEST_FLOAT32 = 400  # columns, up to which that loop in float32 is faster still
_NEAR = 2.0**-7  # a pair is near if |x - z|^2 is below this share of |x|^2 + |z|^2: seven bits have cancelled
_MOST_NEAR = 0.02  # the largest share of near pairs. With more, as in tight clusters, the compiled loop is faster
_PRODUCT_ROWS = 512  # the rows of a tile: BLAS needs a few hundred to reach its speed
_PRODUCT_ENTRIES = 2**22  # the entries of a tile, which limit its rows where the centres are many
_DIFFERENCE_ENTRIES = 2**20  # the entries of the near pairs' differences that are held at a time
LANES = REGISTER_BYTES // 2  # four registers of float64
_FEWEST_PRODUCT_ROWS = 32  # the fewest rows in a tile, however many the centres are


@emitted
def _apply_vectors(number: Value, totals: Memory) -> None:
    for formula in radial.branches(number):
        for k in totals.shape[0].range(step=LANES):
            total = totals.load((k,), LANES)
            totals.store((k,), formula.value(total, most_halvings(total)))


@compiled
def apply_formula(number: int, totals: Array) -> None:
    """Replace squared distances, a whole number of `LANES` of them, by the kernel's values."""
    _apply_vectors(number, totals)


@compiled
def _expand(products: Array, row_lengths: Array, centre_lengths: Array, near: Array) -> None:
    """Replace each x.z by the squared distance, or by -1 if the pair is near. ``near`` counts those in each row."""
    for i in range(len(row_lengths)):
        line = products[i]
        length = row_lengths[i]
        count = 0
        for j in range(len(centre_lengths)):
            total = length + centre_lengths[j]
            squared = total - 2 * line[j]
            is_apart = squared >= _NEAR * total and total < np.inf
            line[j] = squared if is_apart else -1.0
            count += not is_apart
        near[i] = count


def _squared_lengths(rows: Any) -> Array:
    return np.ravel(rows.multiply(rows).sum(axis=1)) if sparse.issparse(rows) else np.einsum("ij,ij->i", rows, rows)


class Distances:
    """Radial kernels between any rows and fixed ``centres``. Both are float64, and dense or else CSR arrays."""

    def __init__(self, centres: Any) -> None:
        self._centres = centres
        self._lengths = _squared_lengths(centres)
        self._by_column = centres.T.tocsr() if sparse.issparse(centres) else None

    def values(
        self, formula: str | None, rows: Any, width: int, extra: Array | None = None, most_near: float = 1.0
    ) -> Array | None:
        """Return the formula's values between the ``rows`` and the first ``width`` centres.

        Any ``extra`` is first added to the squared distances. The result is None if, beyond one pair for each row, more
        than the share ``most_near`` of the pairs are near.
        """
        count = rows.shape[0]
        padded = np.empty(count * width + -(count * width) % LANES)
        tile = padded[: count * width].reshape(count, width)
        padded[count * width :] = 0.0
        with np.errstate(over="ignore", invalid="ignore"):  # such pairs count as near
            if self._by_column is None:
                np.matmul(rows, self._centres[:width].T, out=tile)
            else:
                (rows @ self._by_column)[:, :width].toarray(out=tile)
            near = np.empty(count, np.intp)
            _expand(tile, _squared_lengths(rows), self._lengths[:width], near)
            if near.sum() > count + most_near * tile.size:
                return None
            self._sum_near_pairs(tile, rows, np.flatnonzero(near))
        if extra is not None:
            tile += extra
        apply_formula(radial.formula_number(formula), padded)
        return tile

    def _sum_near_pairs(self, tile: Array, rows: Any, chosen: Array) -> None:
        near_rows, near_centres = np.divmod(np.flatnonzero(tile[chosen] < 0), max(tile.shape[1], 1))
        entries = rows.size // max(rows.shape[0], 1) + self._centres.size // max(len(self._lengths), 1) + 1
        for span in threads.spans(len(near_rows), _DIFFERENCE_ENTRIES // entries + 1):
            i = chosen[near_rows[span]]
            j = near_centres[span]
            tile[i, j] = _squared_lengths(rows[i] - self._centres[j])


def _is_wide(step: Step) -> bool:
    return step.op in (Op.EUCLIDEAN, Op.DOT) and step.columns - 2 * step.categories >= _WIDE


def compiled_tiles(program: Sequence[Step], embed: Callable[[Array], Array], centres: Array) -> CompiledTiles:
    """The fastest tiles for this program."""
    return (WideTiles if any(map(_is_wide, program)) else CompiledTiles)(program, embed, centres)


class _Leaf:
    """The evaluator of one step that reads columns.

    It uses a matrix product where the step is wide and that is accurate, and otherwise the compiled loop.
    """

    def __init__(self, step: Step, centres: Array) -> None:
        self._step = step
        self._centres = centres
        self._numbers = step.columns - 2 * step.categories
        self._loop = CompiledTiles([step], lambda rows: rows, centres)
        self._distances = Distances(centres[:, : self._numbers]) if _is_wide(step) and step.op != Op.DOT else None

    def values(self, rows: Array, width: int) -> Array:
        tile = None
        centres = self._centres[:width]
        if self._distances is not None:
            pairs = range(self._numbers, self._step.columns, 2)
            extra: Any = sum((rows[:, [k]] != centres[:, k]) * rows[:, [k + 1]] for k in pairs) if pairs else None
            tile = self._distances.values(self._step.formula, rows[:, : self._numbers], width, extra, _MOST_NEAR)
        elif _is_wide(self._step):
            tile = rows @ centres.T
        if tile is None:
            self._loop._write(rows, tile := np.empty((len(rows), width)), width)
        return tile


class WideTiles(CompiledTiles):
    """A program with a wide step, run a step at a time on tiles that are large enough for BLAS."""

    def __init__(self, program: Sequence[Step], embed: Callable[[Array], Array], centres: Array) -> None:
        super().__init__(program, embed, centres)
        memory.keep_heap()
        self.has_float32 &= max(step.columns for step in program) <= _WIDEST_FLOAT32
        self._program = [
            (step, slice(start, stop), _Leaf(step, centres[:, start:stop]) if stop > start else None)
            for step, (start, stop) in zip(program, self._steps[:, 2:4], strict=True)
        ]

    def block_rows(self, targets: int = 1) -> int:
        return max(super().block_rows(targets), self._tile_rows)

    @property
    def _tile_rows(self) -> int:
        most = _PRODUCT_ROWS * (2 if self.centres.shape[1] > 2 * _PRODUCT_ROWS else 1)  # BLAS repacks the centres
        return int(np.clip(_PRODUCT_ENTRIES // max(self.size, 1), _FEWEST_PRODUCT_ROWS, most))

    @property
    def _matrix_rows(self) -> int:
        return self._tile_rows // 2

    def _spans(self, X: Array) -> list[slice]:
        return threads.spans(len(X), self._tile_rows)

    def _tile(self, X: Array, width: int) -> Array:
        rows = np.asarray(self._embed(X), np.float64)
        stack = list[Array]()
        for step, columns, leaf in self._program:
            if leaf is not None:
                stack.append(leaf.values(rows[:, columns], width))
            elif step.op == Op.POWER:
                stack[-1] = np.multiply.reduce(np.broadcast_to(stack[-1], (step.power, *stack[-1].shape)))
            else:
                other = step.constants[0] if step.op == Op.SCALE else stack.pop()
                (np.add if step.op == Op.ADD else np.multiply)(stack[-1], other, out=stack[-1])
        return stack[0]

    def _evaluate(self, X: Array) -> Array:  # type: ignore[override]
        return self._tile(X, self.size)

    def _write(self, X: Array, out: Array, width: int) -> None:
        for span in self._spans(X):
            out[span, :width] = self._tile(X[span], width)

    def _base_for(self, in_float32: bool) -> Any:
        """Return the class whose methods compute the products: `CompiledTiles` in float32, and otherwise `Tiles`."""
        return CompiledTiles if in_float32 and self.has_float32 else Tiles

    def sweep(self, *arguments: Any, in_float32: bool = False, **options: Any) -> Array:  # type: ignore[override]
        return self._base_for(in_float32).sweep(self, *arguments, in_float32=in_float32, **options)

    def sweep_through(self, *arguments: Any, in_float32: bool = False) -> Array:  # type: ignore[override]
        return self._base_for(in_float32).sweep_through(self, *arguments, in_float32=in_float32)

    def both_ways(self, *arguments: Any, in_float32: bool = False) -> tuple[Array, Array]:  # type: ignore[override]
        return self._base_for(in_float32).both_ways(self, *arguments, in_float32=in_float32)

    def scatter(self, *arguments: Any, in_float32: bool = False) -> None:  # type: ignore[override]
        self._base_for(in_float32).scatter(self, *arguments, in_float32=in_float32)
