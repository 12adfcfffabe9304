"""Rows that live on a Dask cluster. This module is imported only when a Dask collection arrives."""

from __future__ import annotations

import copy
import functools
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np

from akrr._base import Array
from akrr._core.rows import Advance, ArrayRows, Rows, check_weights, merged
from akrr._machine import threads
from akrr._tables import Names, as_numbers, dense

T = TypeVar("T")

_BATCH_BYTES = 2**28
_LEAST_BATCH_ROWS = 20_000


def template(X: Any) -> Any:
    """An empty table with the columns of X."""
    if not isinstance(X, da.Array):
        if X.ndim != 2:
            raise ValueError("X is a Dask series, but must have two dimensions. Use X.to_frame().")
        return X._meta
    if X.ndim != 2:
        raise ValueError(f"X must have two dimensions, not {X.ndim}. For a single column use X.reshape(-1, 1).")
    if math.isnan(X.shape[1]):
        raise ValueError("The number of columns of X is unknown. Call X.compute_chunk_sizes() first.")
    return np.empty((0, X.shape[1]))


def _numbers(part: Any, name: str) -> Array:
    numbers = as_numbers(part, name)
    return numbers if isinstance(numbers, np.ndarray) else dense(numbers)


def as_array(table: Any, name: str) -> Any:
    """A numeric Dask array, lazily. The lengths of its chunks may be unknown."""
    if not dask.is_dask_collection(table):
        return da.from_array(as_numbers(table, name), name=False)
    empty = _numbers(table._meta, name)  # reports text and dates before any work
    if isinstance(table, da.Array):
        return table.map_blocks(_numbers, name, meta=empty)
    shape = (math.nan, *empty.shape[1:])
    parts = (dask.delayed(_numbers)(part, name) for part in table.to_delayed())
    parts = (da.from_delayed(part, shape, meta=empty) for part in parts)
    return da.concatenate(list(parts), allow_unknown_chunksizes=True)


def _client() -> Any:
    """The client of the cluster that Dask would compute on, if there is one."""
    if "distributed" not in sys.modules:
        return None
    return getattr(dask.base.get_scheduler(), "__self__", None)


def _measured(arrays: list[Any]) -> list[Any]:
    """The arrays, with the lengths of their chunks known."""
    unknown = [array for array in arrays if math.isnan(array.shape[0])]
    first_column = (
        [dask.delayed(len)(part) for part in a.to_delayed().reshape(a.numblocks[0], -1)[:, 0]] for a in unknown
    )
    lengths = iter(dask.compute(*first_column))
    return [
        da.Array(a.dask, a.name, (tuple(next(lengths)), *a.chunks[1:]), meta=a._meta) if math.isnan(a.shape[0]) else a
        for a in arrays
    ]


def _lanes() -> list[str]:
    """A worker's address for each of its threads, taking the workers in turn. Without a cluster there are none."""
    counts = client.nthreads() if (client := _client()) else {}
    return [worker for _, worker in sorted((k, worker) for worker, count in counts.items() for k in range(count))]


def _batch_sizes(count: int, width: int, lanes: int) -> tuple[int, ...]:
    """Equal batches that keep every thread busy, and are long enough to make their m x m sums worth sending."""
    rounds = math.ceil(8 * width * count / _BATCH_BYTES / lanes)
    longest = max(_LEAST_BATCH_ROWS, math.ceil(count / (rounds * lanes)))
    return tuple(span.stop - span.start for span in threads.spans(count, longest))


def _batch(X: Array, y: Array, w: Array | None = None) -> tuple[Array, Array, Array | None]:
    return X, y.reshape(len(y), -1), None if w is None else check_weights(w)


def _count(batch: tuple[Array, Array, Array | None]) -> int:
    return ArrayRows(*batch).count


class _Opaque:
    """Keeps Dask from searching a job's arrays for collections."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


def _run(job: _Opaque, *arguments: Any) -> Any:
    with threads.alone():  # Dask gives each task one thread
        return job.function(*arguments)


@contextmanager
def _spare_heap() -> Iterator[object]:
    """Dask's workers tell malloc to return freed memory at once, so each block's temporaries fault in anew.

    It can return only the top of the heap. So hold the last of many small pieces, and leave a free gap below it.
    """
    top = [np.empty(2**13) for _ in range(512)][-1]
    yield top


def _merge(merge: Callable[[T, T], T], total: T | None, part: T | None) -> T | None:
    return merged(merge, copy.deepcopy(total), part)  # a task must not change its inputs: it may run twice


class DaskRows(Rows):
    """Batches of rows on the workers, each an `ArrayRows` there. Only merged sums come back.

    On a cluster the batches are persisted, since a fit reads them many times. Dask spills them to disk when
    memory is short, and rebuilds them from their source if a worker dies.
    """

    is_local = False

    def __init__(self, X: Any, y: Any, w: Any, names: Names) -> None:
        arrays = _measured([X, y] if w is None else [X, y, w])
        if len({len(array) for array in arrays}) > 1 or not len(arrays[0]):
            raise ValueError(f"X, y and any weights must have equally many rows, not {list(map(len, arrays))}.")
        self.names, self.n_columns, self.n_targets = names, X.shape[1], math.prod(y.shape[1:])
        lanes = _lanes()
        sizes = _batch_sizes(len(arrays[0]), self.n_columns + self.n_targets, len(lanes) or threads.count())
        parts = (a.rechunk((sizes, *a.shape[1:]), method="tasks").to_delayed().ravel() for a in arrays)
        batches = []
        for k, part in enumerate(zip(*parts, strict=True)):
            # Tasks follow their data, and Dask, left to itself, may build every batch on one worker.
            with dask.annotate(**{"workers": [lanes[k % len(lanes)]], "allow_other_workers": True} if lanes else {}):
                batches.append(dask.delayed(_batch)(*part))
        self._batches = functools.cache(lambda: dask.persist(*batches) if _client() else batches)  # at first use
        counts = sizes if w is None else dask.compute(*map(dask.delayed(_count), self._batches()))
        self._firsts, self.count = np.cumsum([0, *counts[:-1]]).tolist(), sum(counts)

    def _reduce(self, work: Callable[[ArrayRows, Advance], Any], merge: Callable[[T, T], T], advance: Advance) -> T:
        names, changes = self.names, self._changes

        def on_worker(batch: tuple[Array, Array, Array | None], first: int) -> Any:
            part = functools.reduce(ArrayRows.changed, changes, ArrayRows(*batch, names, first))
            with _spare_heap():
                return work(part, lambda _: None)

        job = dask.delayed(_Opaque(on_worker), traverse=False)  # one copy in the graph, however many tasks
        sums = [dask.delayed(_run)(job, *part) for part in zip(self._batches(), self._firsts, strict=True)]
        while len(sums) > 1:
            pairs = zip(sums[::2], sums[1::2], strict=False)
            sums = [dask.delayed(_merge)(merge, *pair) for pair in pairs] + sums[len(sums) // 2 * 2 :]
        with warnings.catch_warnings():
            # An m x m factor travels in the graph. Scattering it instead would lose it with its worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            total = sums[0].compute()
        advance(self.count)
        return copy.deepcopy(total)  # what arrives may be read-only


def map_lazily(function: Callable[[Any], Array], X: Any, width: int) -> Any:
    """``function`` of each chunk of rows, as a Dask array of ``width`` columns."""
    X = as_array(X, "X").rechunk({1: -1})
    job = dask.delayed(_Opaque(function), traverse=False)
    return da.map_blocks(_run_on_block, X, job, chunks=(X.chunks[0], (width,)), meta=np.empty((0, width)))


def _run_on_block(block: Array, job: _Opaque) -> Array:
    return _run(job, block)
