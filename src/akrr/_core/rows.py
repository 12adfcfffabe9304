"""The training data, seen a block at a time. Arrays, mapped files and clusters differ here alone."""

from __future__ import annotations

import copy
import functools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from akrr._base import EPSILON, Array
from akrr._machine import progress, threads
from akrr._tables.containers import Names
from akrr._tables.layout import Layout, Role
from akrr._tables.numeric import dense

T = TypeVar("T")
Advance = Callable[[float], None]

_BLOCK_BYTES = 2**24  # each thread holds a block in float64, so this bounds a pass's memory
_EFFICIENT_ROWS = 256  # BLAS slows down on fewer, so a block of wide rows may grow to hold this many
_LARGEST_BLOCK_BYTES = 2**26  # but never beyond this


class Block(NamedTuple):
    """Rows in float64, with positive weights. ``index`` numbers them among all the rows of positive weight."""

    X: Array
    y: Array
    w: Array
    index: Array  # type: ignore[assignment]

    def where(self, chosen: Array | slice) -> Block:
        return Block(*(part[chosen] for part in self))

    @staticmethod
    def joined(*blocks: Block) -> Block:
        return Block(*map(np.concatenate, zip(*blocks, strict=True)))


def add(total: tuple[Any, ...], part: tuple[Any, ...]) -> tuple[Any, ...]:
    """Add two tuples of sums. Arrays in ``total`` are overwritten."""
    return tuple(map(operator.iadd, total, part))


def hashed(index: Array, seed: int) -> Array:
    """Return 64 random bits for each row, which depend on its number and not on the blocks (SplitMix64)."""
    bits = index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(seed)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


class Rows(ABC):
    """The rows of positive weight. Blocks and the order of merging are fixed, so that a result repeats."""

    count: int
    n_columns: int
    n_targets: int
    names: Names
    is_local: bool
    rounding: Array | float = EPSILON
    """The relative spacing of the numbers in the type that each column was given in."""
    is_code: Array | None = None
    """A mask of the columns that are the codes of categories, if any are."""
    _changes: tuple[Callable[[Block], Block], ...] = ()

    @abstractmethod
    def _reduce(self, work: Callable[[ArrayRows, Advance], Any], merge: Callable[[T, T], T], advance: Advance) -> T:
        """Run ``work`` wherever a part of the rows lies, and merge the results that are not None."""

    def sum(
        self,
        function: Callable[[Block], T],
        block_rows: int = 8192,
        merge: Callable[[T, T], T] = add,  # type: ignore[assignment]
        advance: Advance = lambda _: None,
    ) -> T:
        """Apply ``function`` to each block, in parallel, and merge the results, which should be small."""
        return self._reduce(lambda part, advance: part._sum(function, block_rows, merge, advance), merge, advance)

    def accumulate(
        self, start: Callable[[], tuple[Array, ...]], step: Callable[[Any, Block], None], block_rows: int, name: str
    ) -> tuple[Array, ...]:
        """Add the blocks to large sums, in place. The blocks come in turn, and ``step`` may use every thread."""
        with progress.task(name, self.count) as advance:
            return self._reduce(
                lambda part, advance: part._accumulate(start(), step, block_rows, advance), add, advance
            )

    def take(self, index: Array | None = None) -> Block:
        """Read into memory the rows with these sorted numbers, or all the rows."""
        return self._reduce(lambda part, _: part._take(index), Block.joined, lambda _: None)

    def sample(self, size: int, rng: np.random.Generator) -> Block:
        """Draw at most ``size`` rows uniformly, and return them in their original order."""
        return self.take(np.sort(rng.choice(self.count, size, replace=False)) if size < self.count else None)

    def changed(self, change: Callable[[Block], Block]) -> Self:
        """The same rows, with ``change`` applied to each block as it is read."""
        rows = copy.copy(self)
        rows._changes = (*self._changes, change)
        return rows

    def encoded(self, encode: Callable[[Array], Array], layout: Layout) -> Self:
        """The same rows, with X turned into the features of ``layout`` as each block is read."""
        rows = self.changed(lambda block: block._replace(X=encode(block.X)))
        rows.n_columns = layout.size
        rows.names = layout.names
        rows.is_code = layout.roles == Role.CODE
        rows.rounding = np.full(layout.size, EPSILON)
        np.copyto(rows.rounding[: self.n_columns], self.rounding, where=~rows.is_code[: self.n_columns])
        return rows

    def with_targets(self, change: Callable[[Array], Array], count: int) -> Self:
        """The same rows, with the ``count`` targets that ``change`` makes of y."""
        rows = self.changed(lambda block: block._replace(y=change(block.y)))
        rows.n_targets = count
        return rows

    def reweighted(self, factor: Callable[[Block], Array]) -> Self:
        """The same rows, each weight multiplied by ``factor(block)``. Blocks leave out those that become 0."""

        def change(block: Block) -> Block:
            w = block.w * factor(block)
            return block._replace(w=w).where(w > 0)

        return self.changed(change)


class ArrayRows(Rows):
    """Rows in this process: arrays of any numeric type, mapped files or sparse matrices, never copied whole."""

    is_local = True

    def __init__(self, X: Any, y: Array, w: Array | None = None, names: Names = None, first: int = 0) -> None:
        self._X = X
        self._y = y
        self._w = w
        self.names = names
        self._first = first
        self.present = None if w is None or w.all() else np.flatnonzero(w)
        """The positions of the rows of positive weight, or None if all the weights are positive."""
        self.length = X.shape[0]
        self.count = self.length if self.present is None else len(self.present)
        self.n_columns = X.shape[1]
        self.n_targets = y.shape[1]

    def _reduce(self, work: Callable[[ArrayRows, Advance], Any], merge: Callable[[T, T], T], advance: Advance) -> T:
        return work(self, advance)

    def _read(self, chosen: Array | slice) -> Block:
        index = np.arange(chosen.start, chosen.stop) if isinstance(chosen, slice) else chosen
        if self.present is not None:
            chosen = self.present[chosen]
        w = np.ones(len(index)) if self._w is None else dense(self._w[chosen])
        block = Block(dense(self._X[chosen]), dense(self._y[chosen]), w, index + self._first)
        return functools.reduce(lambda block, change: change(block), self._changes, block)

    def _spans(self, block_rows: int) -> list[slice]:
        return _spans(self.count, self.n_columns + self.n_targets, block_rows)

    def _sum(
        self, function: Callable[[Block], T], block_rows: int, merge: Callable[[T, T], T], advance: Advance
    ) -> Any:
        total: Any = None

        def work(span: slice) -> tuple[T | None, int]:
            block = self._read(span)
            return function(block) if len(block.w) else None, span.stop - span.start

        def receive(outcome: tuple[T | None, int]) -> None:
            nonlocal total
            total = merged(merge, total, outcome[0])
            advance(outcome[1])

        threads.each(work, self._spans(block_rows), receive)
        return total

    def _accumulate(self, total: T, step: Callable[[T, Block], None], block_rows: int, advance: Advance) -> T:
        for span in self._spans(block_rows):
            block = self._read(span)
            if len(block.w):
                step(total, block)
            advance(span.stop - span.start)
        return total

    def _take(self, index: Array | None) -> Block:
        if index is None:
            return self._read(slice(0, self.count))
        start, stop = np.searchsorted(index, [self._first, self._first + self.count])
        return self._read(index[start:stop] - self._first)


def merged(merge: Callable[[T, T], T], total: T | None, part: T | None) -> T | None:
    """Merge two results, either of which may be None to stand for no rows."""
    return part if total is None else total if part is None else merge(total, part)


def _spans(count: int, width: int, block_rows: int) -> list[slice]:
    enough = min(_EFFICIENT_ROWS, _LARGEST_BLOCK_BYTES // (8 * width) + 1)
    return threads.spans(count, min(block_rows, max(_BLOCK_BYTES // (8 * width), enough)))


def map_rows(function: Callable[[Array], Array], X: Any, width: int, block_rows: int) -> Array:
    """Apply ``function`` to each block of a table, in parallel, and stack the results, which have ``width`` columns."""
    out = np.empty((X.shape[0], width))

    def work(span: slice) -> None:
        out[span] = function(dense(X[span]))

    threads.each(work, _spans(len(out), X.shape[1], block_rows))
    return out


def check_weights(w: Array) -> Array:
    """Check that no weight is negative, missing or infinite, and return ``w``."""
    if len(w) and not 0 <= w.min() <= w.max() < np.inf:
        raise ValueError("sample_weight has negative, missing (NaN) or infinite values. Give such rows weight 0.")
    return w
