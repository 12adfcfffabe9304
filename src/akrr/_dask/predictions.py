"""Applying a fitted model to a Dask collection, lazily."""

from __future__ import annotations

import math
import os
import uuid
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np

from akrr._base import Array
from akrr._dask.join import is_frame, partitions, to_numbers
from akrr._dask.order import reordering
from akrr._dask.tasks import TemporaryFolder, as_job, current_client, run_job
from akrr._tables.codings import Codings


def _remembered(compute: Callable[[], Array], path: str) -> Array:
    """The result of the first call with this path."""
    if not os.path.exists(path):
        unfinished = f"{path}-{uuid.uuid4().hex}.npy"
        np.save(unfinished, compute())
        os.replace(unfinished, path)
    return np.load(path)


def _run_on_block(block: Any, job: Any) -> Array:
    return run_job(job, block, None)


def map_lazily(function: Callable[[Array], Array], X: Any, codings: Codings, width: int) -> Any:
    """``function`` of each partition of rows, as a Dask array of ``width`` columns.

    A shuffled frame has another order each time it is computed. So its result is kept, on the cluster or in a
    temporary folder, and slices of it, such as means and deviations, agree even if they are computed one by one.
    """
    meta = np.empty((0, width))
    parts = partitions(X) if is_frame(X) else []
    keep = bool(parts) and not reordering(parts[0]).repeats
    folder = TemporaryFolder() if keep and not current_client() else None

    def on_worker(partition: Any, number: int | None) -> Array:
        def compute() -> Array:
            return function(to_numbers(partition, "X", codings))

        return _remembered(compute, os.path.join(folder.path, f"{number}.npy")) if folder else compute()

    job = as_job(on_worker)
    if not is_frame(X):
        return da.map_blocks(_run_on_block, X.rechunk({1: -1}), job, chunks=(X.chunks[0], (width,)), meta=meta)
    blocks = [dask.delayed(run_job)(job, part, number) for number, part in enumerate(parts)]
    arrays = [da.from_delayed(block, (math.nan, width), meta=meta) for block in blocks]
    result = da.concatenate(arrays, allow_unknown_chunksizes=True)
    return result.persist() if keep and not folder else result


def unflattened(rows: Any, shape: tuple[int, ...]) -> Any:
    """A result of `map_lazily`, with each row in this shape. Dask's own ``reshape`` needs to know the chunks' sizes."""
    chunks, meta = (rows.chunks[0], *((size,) for size in shape)), np.empty((0, *shape))
    return rows.map_blocks(np.reshape, (-1, *shape), new_axis=list(range(2, 1 + len(shape))), chunks=chunks, meta=meta)
