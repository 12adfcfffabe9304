"""Products with the matrix K of m fixed functions, evaluated at the rows of X, without ever storing K."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from akrr._base import Array
from akrr._machine import loops, threads
from akrr._machine.arrays import check_in_place, check_real, check_shape
from akrr._machine.interpreter import PANEL_BYTES, STEP_CONSTANTS, TILE_ROWS, Op, Step

_TILE_ENTRIES = 2**18  # the entries of a tile that goes through BLAS
_FEWEST_BLAS_ROWS = 64  # the fewest rows in such a tile. On fewer, the calls cost more than their work
_BLOCK_WORK = 2**27  # the work of one block of rows, in vector lanes times operations: a few milliseconds
_CACHED_CENTRES = 512  # this many centres, and their tile, stay in the fastest cache
STRIP_ROWS = 256
"""The number of rows for which it pays to take the centres a few at a time."""
_KEPT_BYTES = 2**20  # the size of the tiles that wait for their factors: they stay in cache, and repay a call to Python
_MANY_TARGETS = 24  # beyond this, BLAS multiplies faster than the compiled loop
_FEWEST_ROWS, _MOST_ROWS = 16, 8192  # the rows of a thread's task: from two tiles, to few enough to share out evenly
_USUAL_OPERATIONS = 20  # the operations in a step's function, which is mostly the polynomial for an exponential
_OPERATIONS = {Op.SPLINE: 70, Op.ADD: 4, Op.MULTIPLY: 4, Op.SCALE: 4, Op.POWER: 4}  # in the other steps
_FLOAT32_INTEGERS = 2**24  # float32 holds every integer below this
_CACHE_LINE = 64  # bytes


def program_cost(program: Sequence[Step]) -> float:
    """Roughly the operations in one value: two for each column, and those of each step's function."""
    return sum(2.0 * step.columns - step.categories + _OPERATIONS.get(step.op, _USUAL_OPERATIONS) for step in program)


class Tiles:
    """Products with K, for any function that returns a block of it.

    `matrix` runs in parallel. The other methods are serial: their callers share out the rows.
    An array that a method writes to must be C-ordered float64. The others may have any real type and layout.
    """

    cost = 400.0
    """Roughly the operations in one entry of K."""
    has_float32 = False
    """Whether ``in_float32=True`` computes in float32, rather than being ignored."""

    def __init__(self, evaluate: Callable[[Array], Array], size: int) -> None:
        self._evaluate = evaluate
        self.size = size

    def block_rows(self, targets: int = 1) -> int:
        """Return the number of rows in one thread's task."""
        work_per_row = max(self.size, 1) * (self.cost + 2 * targets)
        return int(min(max(2 * _BLOCK_WORK / work_per_row, _FEWEST_ROWS), _MOST_ROWS))

    @property
    def _matrix_rows(self) -> int:
        """The number of rows in one task of `matrix`: fewer than usual, so that a triangle is shared out evenly."""
        return max(_FEWEST_ROWS, self.block_rows() // 4)

    def _write(self, X: Array, out: Array, width: int) -> None:
        for span in self._spans(X):
            out[span, :width] = self._evaluate(X[span])[:, :width]

    def _spans(self, X: Array) -> list[slice]:
        return threads.spans(len(X), max(_FEWEST_BLAS_ROWS, _TILE_ENTRIES // max(self.size, 1)))

    def matrix(self, X: Array, out: Array | None = None, *, lower: bool = False, scales: Array | None = None) -> Array:
        """Return the matrix K at the rows of X, in ``out`` if that is given.

        With ``lower``, only the lower triangle is sure to be filled. With ``scales``, entry [i, j] is multiplied by
        ``scales[i] * scales[j]``.
        """
        result = np.empty((len(X), self.size)) if out is None else out
        _check_output("out", result, len(X), self.size)

        def fill(span: slice) -> None:
            width = min(span.stop, self.size) if lower else self.size
            self._write(X[span], result[span], width)
            if scales is not None:
                result[span, :width] *= scales[:width]
                result[span, :width] *= scales[span, None]

        threads.each(fill, threads.spans(len(X), self._matrix_rows))
        return result

    def sweep(
        self, X: Array, vectors: Array, values: Array, weights: Array | None = None, *, in_float32: bool = False
    ) -> Array:
        """Add ``K @ vectors`` to ``values``, and return ``K.T @ (weights * values)``, or zeros without weights."""
        self._check_sweep(X, vectors, values, weights)
        sums = np.zeros(vectors.shape)
        for span in self._spans(X):
            tile = self._evaluate(X[span])
            values[span] += tile @ vectors
            if weights is not None:
                sums += tile.T @ (weights[span, None] * values[span])
        return sums

    def sweep_through(
        self, X: Array, vectors: Array, values: Array, factors_of: Callable[[slice], Array], *, in_float32: bool = False
    ) -> Array:
        """Add ``K @ vectors`` to ``values``, and return ``K.T @ factors``, for factors that depend on those values.

        ``factors_of`` is called with each span of rows as soon as its values are complete, so K is evaluated once.
        """
        self._check_sweep(X, vectors, values, None)
        sums = np.zeros(vectors.shape)
        for span in self._spans(X):
            tile = self._evaluate(X[span])
            values[span] += tile @ vectors
            sums += tile.T @ factors_of(span)
        return sums

    def both_ways(self, X: Array, vectors: Array, factors: Array, *, in_float32: bool = False) -> tuple[Array, Array]:
        """``K @ vectors`` and ``K.T @ factors``, from one evaluation of K."""
        values = np.empty(factors.shape)
        sums = np.zeros(vectors.shape)
        for span in self._spans(X):
            tile = self._evaluate(X[span])
            values[span] = tile @ vectors
            sums += tile.T @ factors[span]
        return values, sums

    def scatter(self, X: Array, factors: Array, buckets: Array, out: Array, *, in_float32: bool = False) -> None:
        """Add ``factors[i] * K[i]`` to ``out[buckets[i]]``, for every row i."""
        self._check_scatter(X, factors, buckets, out)
        for span in self._spans(X):
            count = span.stop - span.start
            adding = sparse.csr_array((factors[span], (buckets[span], np.arange(count))), (len(out), count))
            out += adding @ self._evaluate(X[span])

    def _check_sweep(self, X: Array, vectors: Array, values: Array, weights: Array | None) -> None:
        targets = vectors.shape[1] if vectors.ndim == 2 else None
        check_real("vectors", vectors, self.size, targets)
        _check_output("values", values, len(X), targets)
        if weights is not None:
            check_real("weights", weights, len(X))

    def _check_scatter(self, X: Array, factors: Array, buckets: Array, out: Array) -> None:
        check_real("factors", factors, len(X))
        check_shape("buckets", buckets, len(X))
        _check_output("out", out, None, self.size)
        if buckets.dtype.kind not in "iu":
            raise TypeError(f"buckets must hold integers, not {buckets.dtype}.")
        if len(buckets) and not 0 <= buckets.min() <= buckets.max() < len(out):
            raise ValueError(f"buckets must be rows of out, from 0 to {len(out) - 1}.")


class CompiledTiles(Tiles):
    """Products with K by the compiled loops, for a kernel that translates into a program.

    ``embed`` maps rows of X to the columns that the ``program`` reads, and ``centres`` is in those columns.
    The loops check no bounds, so everything that reaches them is checked here.
    """

    def __init__(self, program: Sequence[Step], embed: Callable[[Array], Array], centres: Array) -> None:
        check_real("centres", centres, None, None)
        self._embed = embed
        self.centres = centres
        self.size = len(centres)
        self._constants = np.zeros((len(program), STEP_CONSTANTS))
        self._panels: dict[Any, Array] = {}
        # A rough spline changes too fast near its cusp for float32 positions, and a polynomial's values have no bound.
        self.has_float32 = all(step.op not in (Op.SPLINE, Op.DOT) for step in program)
        self.is_coordinate = np.ones(centres.shape[1], bool)
        """Which embedded columns are positions in space, and not a category's pair."""
        level = -1
        column = 0
        self._levels = 1
        packed = []
        for k, step in enumerate(program):
            level += {Op.ADD: -1, Op.MULTIPLY: -1, Op.SCALE: 0, Op.POWER: 0}.get(step.op, 1)
            if level < 0 or step.columns < max(step.op == Op.SPLINE, 2 * step.categories) or step.categories < 0:
                raise ValueError(f"Step {k} of the program lacks a tile or a column to work on.")
            packed.append(step.packed(level, column))
            self._constants[k, : len(step.constants)] = step.constants
            column = column + step.columns
            self._levels = max(self._levels, level + 1)
            if step.categories:
                pairs = slice(column - 2 * step.categories, column)
                self.is_coordinate[pairs] = False
                codes = centres[:, pairs][:, ::2]
                self.has_float32 &= bool(np.all((abs(codes) < _FLOAT32_INTEGERS) & (codes == np.rint(codes))))
        if level != 0 or column > centres.shape[1]:
            raise ValueError(f"The program must leave one tile, and read at most {centres.shape[1]} columns.")
        self._steps = np.array(packed, np.intp)
        self.cost = program_cost(program)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_panels": {}}  # they are laid out for this processor, and a worker may have another

    def _arguments(self, X: Array, in_float32: bool, width: int | None = None) -> tuple[Array, ...]:
        dtype = np.float32 if in_float32 and self.has_float32 else np.float64
        if dtype not in self._panels:
            self._panels[dtype] = _pack(self.centres, dtype)
        panels = self._panels[dtype]
        lanes = panels.shape[2]
        if width is not None:
            panels = panels[: -(-width // lanes)]
        embedded = self._embed(X)
        check_real("The embedded rows", embedded, len(X), panels.shape[1])
        rows = _read_only(embedded, dtype)
        tiles = _aligned((self._levels, TILE_ROWS, len(panels) * lanes), dtype)
        return self._steps, self._constants.astype(dtype, copy=False), rows, panels, tiles

    def _write(self, X: Array, out: Array, width: int) -> None:
        loops.gram(*self._arguments(X, False, width), out, width)

    def _evaluate(self, X: Array) -> Array:  # type: ignore[override]
        out = np.empty((len(X), self.size))
        self._write(X, out, self.size)
        return out

    def sweep(
        self, X: Array, vectors: Array, values: Array, weights: Array | None = None, *, in_float32: bool = False
    ) -> Array:
        self._check_sweep(X, vectors, values, weights)
        targets = vectors.shape[1]
        if targets > _MANY_TARGETS:
            return super().sweep(X, vectors, values, weights)
        steps, constants, rows, panels, tiles = self._arguments(X, in_float32)
        lanes = panels.shape[2]
        dtype = tiles.dtype
        products = np.empty((targets, TILE_ROWS), dtype)
        sums = np.zeros((targets, self.size))
        # K'r needs whole rows of K. Without it, a few centres at a time keep the tile in the fastest cache.
        at_once = _CACHED_CENTRES // lanes if weights is None and len(X) >= STRIP_ROWS // 2 else max(len(panels), 1)
        weights = _read_only(np.empty(0) if weights is None else weights, np.float64)
        for span in threads.spans(len(panels), at_once):
            span_vectors = vectors[span.start * lanes : span.stop * lanes]
            width = (span.stop - span.start) * lanes
            tile = tiles.reshape(-1)[: tiles[:, :, :width].size].reshape(self._levels, -1, width)
            padded, recent = _aligned((2, targets, width), dtype)
            padded[:, : len(span_vectors)] = span_vectors.T
            loops.sweep(steps, constants, rows, panels[span], tile, padded, values, weights, products, recent, sums)
        return sums.T

    def sweep_through(
        self, X: Array, vectors: Array, values: Array, factors_of: Callable[[slice], Array], *, in_float32: bool = False
    ) -> Array:
        self._check_sweep(X, vectors, values, None)
        targets = vectors.shape[1]
        if targets > _MANY_TARGETS:
            return super().sweep_through(X, vectors, values, factors_of)
        steps, constants, rows, panels, tiles = self._arguments(X, in_float32)
        height = max(min(_KEPT_BYTES // tiles[0].nbytes, -(-len(X) // TILE_ROWS)), 1)
        kept = _aligned((height + self._levels - 1, TILE_ROWS, tiles.shape[2]), tiles.dtype, np.empty)
        kept[height - 1 :] = 0.0  # where the rows run out, a step may leave part of a tile as it is
        padded, recent = _aligned((2, targets, tiles.shape[2]), tiles.dtype)
        padded[:, : self.size] = vectors.T
        products = np.empty((targets, TILE_ROWS), tiles.dtype)
        sums = np.zeros((targets, self.size))

        def exchange(span: slice, factors: Array) -> None:
            loops.exchange(
                steps, constants, rows[span], panels, kept, padded, values[span], factors, products, recent, sums
            )

        factors = np.empty((0, targets))
        for start in range(0, len(X), height * TILE_ROWS):
            span = slice(start, min(start + height * TILE_ROWS, len(X)))
            exchange(span, factors)
            factors = factors_of(span)
            check_shape("factors", factors, span.stop - start, targets)
        exchange(slice(0), factors)
        return sums.T

    def both_ways(self, X: Array, vectors: Array, factors: Array, *, in_float32: bool = False) -> tuple[Array, Array]:
        check_real("vectors", vectors, self.size, None)
        check_real("factors", factors, len(X), targets := vectors.shape[1])
        if targets > _MANY_TARGETS:
            return super().both_ways(X, vectors, factors)
        *program, tiles = self._arguments(X, in_float32)
        padded, recent = _aligned((2, targets, tiles.shape[2]), tiles.dtype)
        padded[:, : self.size] = vectors.T
        values = np.zeros(factors.shape)
        sums = np.zeros((targets, self.size))
        products = np.empty((targets, TILE_ROWS), tiles.dtype)
        loops.both_ways(*program, tiles, padded, values, _read_only(factors, np.float64), products, recent, sums)
        return values, sums.T

    def scatter(self, X: Array, factors: Array, buckets: Array, out: Array, *, in_float32: bool = False) -> None:
        self._check_scatter(X, factors, buckets, out)
        loops.scatter(
            *self._arguments(X, in_float32), _read_only(factors, np.float64), _read_only(buckets, np.intp), out
        )


def _check_output(name: str, array: Array, *shape: int | None) -> None:
    check_in_place(name, array, *shape, written=True)
    if not array.flags.c_contiguous:
        raise TypeError(f"{name} must be C-contiguous; its strides are {array.strides}.")


def _read_only(array: Array, dtype: Any) -> Array:
    """Return the array as a read-only, aligned and C-ordered one of this type, copying only if need be.

    Numba compiles anew for each layout and for writable arrays, so it is always shown the same kind.
    """
    view = np.ascontiguousarray(array, dtype)
    view = view.view() if view.flags.aligned else view.copy()
    view.flags.writeable = False
    return view


def _aligned(shape: tuple[int, int, int], dtype: Any, make: Callable[..., Array] = np.zeros) -> Array:
    """A new array that starts on a cache line, so that no vector straddles two."""
    size = shape[0] * shape[1] * shape[2] * np.dtype(dtype).itemsize
    raw = make(size + _CACHE_LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def _pack(centres: Array, dtype: Any) -> Array:
    lanes = PANEL_BYTES // np.dtype(dtype).itemsize
    count = -(-len(centres) // lanes)
    columns = centres.shape[1]
    padded = np.zeros((count * lanes, columns))
    padded[: len(centres)] = centres
    panels = _aligned((count, columns, lanes), dtype)
    panels[:] = padded.reshape(count, lanes, columns).transpose(0, 2, 1)
    return panels
