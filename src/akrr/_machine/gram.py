"""The symmetric matrix K(X, X) of a kernel at n rows, which is never stored."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._machine import threads
from akrr._machine.tiles import Tiles

_STRIP_COLUMNS = 512  # this many centres, and their tile, stay in the fastest cache
_BLOCKS_IN_A_TASK = 4  # each of `Tiles.block_rows` rows: some tens of milliseconds, which Ctrl-C can wait for


class _Task(NamedTuple):
    """One block of K for a thread: the columns of a ``strip``, with their ``tiles``, at a ``span`` of rows."""

    strip: slice
    tiles: Tiles
    span: slice


class Gram:
    """The kernel matrix K of some rows, which computes a block of itself or a product with itself on demand.

    ``tiles_at(rows[chosen])`` gives the columns ``chosen`` of K, as functions to be evaluated at ``rows``. For a
    compiled kernel the ``rows`` are embedded already, so that no product embeds them again.
    """

    def __init__(self, rows: Array, tiles_at: Callable[[Array], Tiles]) -> None:
        self.rows = rows
        self._tiles_at = tiles_at

    def columns(self, chosen: Array | slice) -> Tiles:
        return self._tiles_at(self.rows[chosen])

    def among(self, chosen: Array) -> Array:
        """The kernel between the chosen rows: ``K[chosen][:, chosen]``."""
        return self.columns(chosen).matrix(self.rows[chosen])

    @cached_property
    def _strips(self) -> list[tuple[slice, Tiles]]:
        starts = range(0, len(self.rows), _STRIP_COLUMNS)
        spans = (slice(start, min(start + _STRIP_COLUMNS, len(self.rows))) for start in starts)
        return [(span, self.columns(span)) for span in spans]

    def matvec(self, vectors: Array, *, in_float32: bool, advance: Callable[[float], None] = lambda _: None) -> Array:
        """``K @ vectors``, in parallel. Each value below the diagonal is computed once, and used for both triangles.

        The calls of ``advance`` add up to 1.
        """
        n = len(self.rows)
        total = np.zeros(vectors.shape)
        tasks = []
        for strip, tiles in self._strips:
            longest = _BLOCKS_IN_A_TASK * tiles.block_rows(vectors.shape[1])
            below = (slice(strip.stop + s.start, strip.stop + s.stop) for s in threads.spans(n - strip.stop, longest))
            tasks += [_Task(strip, tiles, span) for span in (strip, *below)]

        def work(task: _Task) -> tuple[_Task, tuple[Array, Array]]:
            strip, tiles, span = task
            return task, tiles.both_ways(self.rows[span], vectors[strip], vectors[span], in_float32=in_float32)

        def receive(outcome: tuple[_Task, tuple[Array, Array]]) -> None:
            (strip, _, span), (values, sums) = outcome
            total[span] += values
            if span != strip:
                total[strip] += sums
            advance((1 + (span != strip)) * len(values) * len(sums) / n**2)

        threads.each(work, tasks, receive)
        return total

    def matvec_at(self, chosen: Array, vectors: Array, *, in_float32: bool) -> Array:
        """``K[chosen] @ vectors``, for a few rows."""
        tiles = self.columns(chosen)
        total, unused = np.zeros((2, len(chosen), vectors.shape[1]))
        threads.each(
            lambda span: tiles.both_ways(self.rows[span], unused, vectors[span], in_float32=in_float32)[1],
            threads.spans(len(self.rows), tiles.block_rows(vectors.shape[1])),
            total.__iadd__,
        )
        return total
