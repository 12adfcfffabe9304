"""The preconditioner of the exact iterative solver: a low-rank part, and a sparse inverse factor of the rest.

With R = diag(sqrt(w)), the matrix to invert is A = R K R + lambda I. A Nyström factor U takes its broad, strong
directions. What U U' leaves is short-ranged, so Vecchia's approximation suits it: each block of rows is
conditioned on a few earlier neighbours, which gives a sparse G with G'G close to (A - U U')^-1. Then

    M = U U' + (G'G)^-1,    M^-1 = G'G - G'G U (I + U'G'G U)^-1 U'G'G.

Compare the adaptive factorised Nyström preconditioner of Zhao, Xu, Huang, Chow and Xi.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.whitened import WhitenedBasis
from akrr._machine import blas, progress, threads
from akrr._machine.gram import Gram
from akrr._solvers.neighbours import earlier_neighbours
from akrr._solvers.precision import near_one

_BASE_RANK = 750  # the best rank, measured on a Gaussian kernel of 8 columns
_BASE_ROWS = 15_000  # the rows in that measurement
_BASE_COST = 36  # the operations in one value of that kernel
_ROWS_POWER, _COST_POWER = 0.35, 0.15  # how the rank grows from there, as `shape_for` explains
_CLEAR_SIGNAL = 100  # K(x, x) over the noise. At a sixteenth of it, half the rank saved 15 to 25% on four data sets
_BLOCK_ROWS = 64  # rows that share their neighbours, and so one small factorisation
_HARMLESS_ERROR = 0.02  # in M^-1. It can only cost passes, and at this size it was seen to cost none
_BYTES = 9 * 10**8  # of U and G together. Beyond 200,000 rows they outgrow it, since the rank does not fall further
_CHUNK_ENTRIES = 2**16  # of U or G, converted to float64 at a time: they stay in cache
_TASK_ENTRIES = 2**20  # of U, in one thread's task
_COLUMNS_AT_ONCE = 32  # a product with G holds a value for each neighbour of each block, in each column
_BLOCKS_IN_A_TASK = 12  # their rows make one product of a useful size
_JITTERS = 1e-13, 1e-10, 1e-7, 1e-5  # of the diagonal: from float64's rounding to float32's


class Shape(NamedTuple):
    """The sizes of a preconditioner."""

    rank: int
    """The columns of U."""
    block: int
    """The rows in a block."""
    neighbours: int
    """The earlier rows on which a block is conditioned."""
    dtype: type
    """The type in which U is stored."""
    in_float32: bool = False
    """Whether the products with U and G are in float32 too."""

    @property
    def factor_bytes(self) -> int:
        """The bytes in a row of G."""
        return 4 * (self.block + self.neighbours)

    def serves(self, wanted: Shape) -> bool:
        """Return whether this shape is precise enough to stand in for the ``wanted`` one, on the same rows."""
        return wanted.in_float32 or not self.in_float32

    def bytes_per_row(self, lambdas: int) -> int:
        return np.dtype(self.dtype).itemsize * self.rank + lambdas * self.factor_bytes


def shape_for(rows: int, cost: float, condition: float = np.inf) -> Shape:
    """Return the sizes of the preconditioner for so many rows, if a kernel value takes ``cost`` operations.

    Building takes time in proportion to rows x rank^2, while the passes, at rows^2 x cost each, fall about as the
    root of the rank. So the best rank grows as a low power of both. The optimum is flat.

    ``condition`` is the mean of K(x, x) over lambda, which bounds the condition number of A. M^-1 magnifies the
    rounding of its products by that, less the root of the rows, over which the errors average out. Where it is low
    the noise drowns K's weaker directions, so passes are few and a smaller rank will do.
    """
    rank = _BASE_RANK * (rows / _BASE_ROWS) ** _ROWS_POWER * max(cost / _BASE_COST, 1) ** _COST_POWER
    neighbours = _BLOCK_ROWS * int(np.clip(round(rank / 3 / _BLOCK_ROWS), 3, 4))
    rank *= np.clip((condition / rows / _CLEAR_SIGNAL) ** 0.25, 0.5, 1.0)
    room = max(_BYTES / rows / 4 - neighbours - _BLOCK_ROWS, _BASE_RANK)  # for U, in float32
    rank = int(min(rank, room, rows // 8 + 1))
    in_float32 = bool(np.finfo(np.float32).eps * condition / np.sqrt(rows) < _HARMLESS_ERROR)
    dtype = np.float32 if in_float32 or 8 * rows * rank > _BYTES / 2 else np.float64
    return Shape(rank, _BLOCK_ROWS, neighbours, dtype, in_float32)


def _cut(span: slice, length: int) -> list[slice]:
    return [slice(start, min(start + length, span.stop)) for start in range(span.start, span.stop, length)]


class LowRank:
    """The low-rank factor U, as ``unit`` times the ``stored`` matrix, which keeps any kernel within float32's range."""

    def __init__(self, whitened: WhitenedBasis, X: Array, root: Array, dtype: type) -> None:
        self.rank = whitened.size
        self.unit = whitened.mean_square**0.25 or 1.0
        self.stored: Array = np.empty((len(X), self.rank), dtype)
        self._spans = threads.spans(len(X), max(_TASK_ENTRIES // self.rank, 1))

        def fill(span: slice) -> int:
            self.stored[span] = whitened.coordinates(X[span], root[span] / self.unit)
            return span.stop - span.start

        with progress.task("approximating the kernel", len(X), quiet=True) as advance:
            threads.each(fill, self._spans, advance)

    def _pieces(self, span: slice, dtype: Any) -> Iterator[tuple[slice, Array]]:
        """Yield the stored rows of a span in this type, converted a few at a time if they have another."""
        for chunk in [span] if self.stored.dtype == dtype else _cut(span, _CHUNK_ENTRIES // self.rank):
            yield chunk, self.stored[chunk].astype(dtype, copy=False)

    def matvec(self, columns: Array) -> Array:
        """Return ``stored @ columns``, in the type of the columns."""
        out = np.empty((len(self.stored), columns.shape[1]), columns.dtype)

        def fill(span: slice) -> None:
            for chunk, rows in self._pieces(span, columns.dtype):
                out[chunk] = rows @ columns

        threads.each(fill, self._spans)
        return out

    def transposed_matvec(self, columns: Array) -> Array:
        """Return ``stored.T @ columns``. The products are in the type of the columns, and the sum is in float64."""
        total = np.zeros((columns.shape[1], self.rank))

        def part(span: slice) -> Array:
            return np.sum([columns[chunk].T @ rows for chunk, rows in self._pieces(span, columns.dtype)], axis=0)

        threads.each(part, self._spans, total.__iadd__)
        return total.T


class Preconditioner:
    """An approximate inverse M^-1 of the kernel matrix plus one lambda, the ``shift``.

    Block k of G's rows is ``factor[k] / sqrt(shift)``, and its columns are the rows numbered ``members[k]``. The
    factor's entries are so at most 1, and float32 holds them well enough. ``inner`` is I + U'G'G U, over
    ``low_rank.unit^2 / shift``.
    """

    def __init__(self, low_rank: LowRank, members: Array, factor: Array, inner: Array, shift: float) -> None:
        self._low_rank = low_rank
        self._members = members
        self._factor = factor
        self._shift = shift
        self._inner = blas.cholesky(inner)
        self.diagonal = self._gathered(np.einsum("kij,kij->kj", factor, factor, dtype=np.float64)) / shift
        """The diagonal of G'G. It is a little above that of M^-1."""

    def _gathered(self, values: Array) -> Array:
        return np.bincount(self._members.ravel(), values.ravel())

    def _sparse_part(self, columns: Array) -> Array:
        """Return ``shift`` times G'G @ columns, in the type of the columns."""
        out = np.empty((columns.shape[1], *self._members.shape))
        entries = self._factor[0].size

        def fill(span: slice) -> None:
            for chunk in _cut(span, 4 * _CHUNK_ENTRIES // entries):
                factor = self._factor[chunk].astype(columns.dtype, copy=False)
                products = (factor @ columns[self._members[chunk]]).swapaxes(1, 2) @ factor
                out[:, chunk] = products.swapaxes(0, 1)

        threads.each(fill, threads.spans(len(self._factor), _TASK_ENTRIES // entries))
        return np.column_stack([self._gathered(values) for values in out]).astype(columns.dtype, copy=False)

    def exact_diagonal(self) -> Array:
        """Compute the diagonal of M^-1 itself, which costs about as much as building the preconditioner."""
        rank = len(self._inner)
        diagonal = self.diagonal.copy()
        for span in threads.spans(rank, _COLUMNS_AT_ONCE):
            directions = blas.solve(self._inner, np.eye(rank, span.stop - span.start, -span.start), transposed=True)
            diagonal -= np.sum(self._sparse_part(self._low_rank.matvec(directions)) ** 2, axis=1) / self._shift
        return diagonal

    def __call__(self, columns: Array, *, in_float32: bool = False) -> Array:
        """Apply the approximate inverse M^-1 to each column."""
        columns, unit = near_one(columns)
        out = np.empty(columns.shape)
        dtype = np.float32 if in_float32 else np.float64
        for span in threads.spans(columns.shape[1], _COLUMNS_AT_ONCE):
            first = self._sparse_part(columns[:, span].astype(dtype))
            half = blas.solve(self._inner, self._low_rank.transposed_matvec(first))
            broad = self._low_rank.matvec(blas.solve(self._inner, half, transposed=True).astype(dtype))
            out[:, span] = first - self._sparse_part(broad)
        return out * (unit / self._shift)


class Structure:
    """The parts that the preconditioners of all the lambdas share: U, and each block's neighbours.

    The rows of ``gram`` must come as blocks of ``shape.block`` that lie close together among the ``points``.
    """

    def __init__(self, gram: Gram, root: Array, points: Array, low_rank: LowRank, shape: Shape) -> None:
        self._gram = gram
        self._root = root
        self._low_rank = low_rank
        self._shape = shape
        self._neighbours = earlier_neighbours(points, shape.block, shape.neighbours)

    def preconditioners(self, lambdas: Sequence[float]) -> list[Preconditioner]:
        n = len(self._root)
        size = self._shape.block
        rank = self._low_rank.rank
        blocks = len(self._neighbours)
        unit = self._low_rank.unit
        dtype = np.float32 if self._shape.in_float32 else np.float64
        members = np.zeros((blocks, size + self._shape.neighbours), np.intp)
        factors = np.zeros((len(lambdas), blocks, size, members.shape[1]), np.float32)
        inners = np.array([np.eye(rank) * shift / unit**2 for shift in lambdas])

        def work(span: slice) -> Array:
            whitened = np.zeros((len(lambdas), span.stop - span.start, size, rank), dtype)  # these blocks of G U
            for k in range(span.start, span.stop):
                block = np.arange(k * size, min(k * size + size, n))
                chosen = np.concatenate([self._neighbours[k], block])
                members[k, : len(chosen)] = chosen
                U = self._low_rank.stored[chosen].astype(dtype, copy=False)
                rest = self._gram.among(chosen)
                root = self._root[chosen] / unit
                rest *= root
                rest *= root[:, None]
                diagonal = rest.diagonal().copy()
                rest -= U @ U.T
                for j, shift in enumerate(np.divide(lambdas, unit**2)):
                    rows = factors[j, k, : len(block), : len(chosen)]
                    rows[:] = _last_rows_of_inverse_factor(rest, shift, diagonal, len(block)) * np.sqrt(shift)
                    np.matmul(rows.astype(dtype, copy=False), U, out=whitened[j, k - span.start, : len(block)])
            return np.array([rows.T @ rows for rows in whitened.reshape(len(lambdas), -1, rank)])

        spans = threads.spans(blocks, _BLOCKS_IN_A_TASK)
        with progress.task("preconditioning", len(spans), quiet=True) as advance:
            threads.each(work, spans, lambda squares: (inners.__iadd__(squares), advance(1)))
        return [Preconditioner(self._low_rank, members, *parts) for parts in zip(factors, inners, lambdas, strict=True)]


def _last_rows_of_inverse_factor(rest: Array, shift: float, diagonal: Array, count: int) -> Array:
    """Return the last ``count`` rows of L^-1, where L L' = ``rest`` + ``shift`` I.

    Where rounding has left that indefinite, a small multiple of the kernel's ``diagonal`` is added too.
    """
    size = len(rest)
    for jitter in _JITTERS:
        matrix = rest.copy()
        matrix.flat[:: size + 1] += shift + jitter * diagonal
        try:
            return blas.whiten(blas.cholesky(matrix), np.eye(count, size, size - count), transposed=True)
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("The kernel is not positive definite on these rows. Check its formula.")
