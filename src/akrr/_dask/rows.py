"""Rows that Dask holds, in one order for a whole fit."""

from __future__ import annotations

import functools
import math
import os
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import dask
import numpy as np

from akrr._core.rows import Advance, ArrayRows, Rows, hashed
from akrr._dask.join import Joined, Part, join, outline, overlaps
from akrr._dask.tasks import TemporaryFolder, compute_each, current_client, map_and_merge, spare_heap
from akrr._machine import threads
from akrr._tables.classes import ReadY
from akrr._tables.codings import Codings
from akrr._tables.containers import Names

T = TypeVar("T")

_BATCH_BYTES = 2**28  # a few of these fit in the 2 GB that a worker's thread commonly has
_LEAST_BATCH_ROWS = 20_000  # a shorter batch does too little work for the m x m sum that it sends
_THREADS_TO_GROW_TO = 64  # for a cluster of unknown size: room to grow, and still few sums to merge if it stays small


class _Stamp(NamedTuple):
    """A fingerprint of a part, which shows whether it has the same rows in the same order when computed again."""

    length: int
    checksum: int


class _KeptPart(NamedTuple):
    """A computed part: its rows, or the paths of the files that hold their arrays."""

    rows: Part | list[str | None]
    stamp: _Stamp


def _in_canonical_order(part: Part) -> Part:
    """Sort the rows by a hash of their values, which gives one order however they arrived."""
    keys = np.zeros(len(part.X), np.uint64)
    for column in *part.X.T, *part.y.T, *([] if part.w is None else [part.w]):
        keys = hashed(keys ^ column.astype(np.float64).view(np.uint64), seed=1)
    return part.where(np.argsort(keys))


def _keep(part: Part, sort: bool, path: str | None) -> _KeptPart:
    """Put a part in its final order and stamp it. With a ``path``, move it out of memory."""
    part = _in_canonical_order(part) if sort else part
    checksum = 0
    for array in part:
        if array is not None:  # a frame's values lie column by column, and need no copy if they are read so
            checksum = zlib.crc32(np.ascontiguousarray(array.T if array.flags.f_contiguous else array).data, checksum)
    stamp = _Stamp(len(part.X), checksum)
    if path is None:
        return _KeptPart(part, stamp)
    files = [None if array is None else f"{path}-{name}.npy" for name, array in part._asdict().items()]
    for file, array in zip(files, part, strict=True):
        if file is not None and array is not None:
            try:
                np.save(file, array)
            except OSError as error:
                raise OSError(
                    f"Without a cluster, a fit keeps the rows in {os.path.dirname(path)}, and writing there failed: "
                    f"{error}. Make room, or choose a folder with dask.config.set(temporary_directory=...)."
                ) from error
    return _KeptPart(files, stamp)


def _stamp(kept: _KeptPart) -> _Stamp:
    return kept.stamp


def _rows_of(kept: _KeptPart, stamp: _Stamp, rows: slice) -> Part:
    if kept.stamp != stamp:
        raise RuntimeError(
            "Dask lost some rows, probably with a worker, and rebuilt them with other values or in another order, so "
            "the fit cannot go on. Fit again, or write the table with to_parquet and fit on what read_parquet gives."
        )
    if isinstance(kept.rows, Part):
        return kept.rows.where(rows)
    return Part._make(file and np.load(file, mmap_mode="r") for file in kept.rows).where(rows)


def _batch(*pieces: Part) -> Part:
    return Part._make(None if arrays[0] is None else np.concatenate(arrays) for arrays in zip(*pieces, strict=True))


def _count(batch: Part) -> int:
    return ArrayRows(*batch).count


def _lanes(client: Any) -> list[str | None]:
    """Return an entry for each thread that will work: its worker's address, or None if that is not known.

    The entries take the workers in turn.
    """
    if client is None:
        return [None] * threads.count()
    counts = client.nthreads()
    if not counts or getattr(client.cluster, "_adaptive", None):  # its size will follow the number of tasks
        return [None] * max(_THREADS_TO_GROW_TO, sum(counts.values()))
    return [worker for _, worker in sorted((k, worker) for worker, count in counts.items() for k in range(count))]


def _batch_sizes(count: int, width: int, lanes: int) -> list[int]:
    """Return the sizes of the equal batches into which ``count`` rows of ``width`` numbers are cut.

    The batches keep every thread busy, and are long enough to make their m x m sums worth sending.
    """
    rounds = math.ceil(8 * width * count / _BATCH_BYTES / lanes)
    longest = max(_LEAST_BATCH_ROWS, math.ceil(count / (rounds * lanes)))
    return [span.stop - span.start for span in threads.spans(count, longest)]


class _Batches:
    """The joined rows, computed once and regrouped into equal batches. Nothing is computed before it is needed.

    On a cluster the batches are persisted. Dask spills them when memory is short, and rebuilds them from their source
    if a worker dies: then shuffled rows are sorted as before, and the stamps catch any other change. Without a
    cluster the rows are written to a temporary folder, from which each pass reads them.
    """

    def __init__(self, joined: Joined, width: int, lanes: Sequence[str | None]) -> None:
        self._joined = joined
        self._lanes = lanes
        self._folder = None if current_client() else TemporaryFolder()
        self._kept: list[tuple[Any, _Stamp]] | None = None
        self._batches: Sequence[Any] | None = None
        length = joined.length
        if length is None:
            self._kept = self._compute_parts()
            length = sum(stamp.length for _, stamp in self._kept)
        if not length:
            raise ValueError("X, y and any weights must have equally many rows, and at least one; they have none.")
        self.sizes = _batch_sizes(length, width, len(lanes))

    def _compute_parts(self) -> list[tuple[Any, _Stamp]]:
        folder = self._folder
        sort = not self._joined.repeats
        parts = [
            dask.delayed(_keep)(part, sort, folder and os.path.join(folder.path, str(k)))
            for k, part in enumerate(self._joined.parts)
        ]
        if folder:
            return [(kept, kept.stamp) for kept in dask.delayed(list)(parts).compute()]
        persisted = dask.persist(*parts)
        return list(zip(persisted, compute_each(_stamp, persisted), strict=True))

    def lazy(self) -> Sequence[Any]:
        """Return a delayed `Part` for each batch."""
        if self._batches is None:
            kept = self._kept or self._compute_parts()
            batches = []
            for number, cut in enumerate(overlaps([stamp.length for _, stamp in kept], self.sizes)):
                pieces = [dask.delayed(_rows_of)(*kept[k], rows) for k, rows in cut]
                # Tasks follow their data, and Dask, left to itself, may build every batch on one worker.
                worker = self._lanes[number % len(self._lanes)]
                with dask.annotate(**{"workers": [worker], "allow_other_workers": True} if worker else {}):
                    batches.append(dask.delayed(_batch)(*pieces))
            self._batches = batches if self._folder else dask.persist(*batches)
            self._kept = None  # the cluster may drop each part once its batches are built
        return self._batches


class DaskRows(Rows):
    """The training rows of a Dask collection, in batches that are each an `ArrayRows` on a worker.

    Only merged sums come back from the workers.
    """

    is_local = False

    def __init__(self, X: Any, y: Any, w: Any, names: Names, codings: Codings, read_y: ReadY | None = None) -> None:
        self.names = names
        self.n_columns = outline(X).shape[1]
        self.n_targets = math.prod(outline(y).shape[1:])
        lanes = _lanes(current_client())  # before any computing, which would give an empty cluster its first worker
        self._batches = _Batches(join(X, y, w, codings, read_y), self.n_columns + self.n_targets, lanes)
        counts = self._batches.sizes if w is None else compute_each(_count, self._batches.lazy())
        self._batch_starts = np.cumsum([0, *counts[:-1]]).tolist()
        self.count = sum(counts)

    def _reduce(self, work: Callable[[ArrayRows, Advance], Any], merge: Callable[[T, T], T], advance: Advance) -> T:
        names = self.names
        changes = self._changes
        columns = self.n_columns

        def on_worker(batch: Part, first: int) -> Any:
            part = functools.reduce(ArrayRows.changed, changes, ArrayRows(*batch, names, first))
            part.n_columns = columns  # as the changes leave them, so that the blocks are sized for it
            with spare_heap():
                return work(part, lambda _: None)

        total = map_and_merge(on_worker, zip(self._batches.lazy(), self._batch_starts, strict=True), merge)
        advance(self.count)
        return total
