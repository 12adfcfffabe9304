"""Applying a fitted model to a Dask collection, lazily."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np

from akrr._base import Array
from akrr._dask.join import is_frame, partitions, require_definite_order, to_numbers
from akrr._dask.tasks import as_job, run_job
from akrr._tables.codings import Codings

_UNORDERED = (
    "so predictions could not be lined up with them. Fix the order with table = table.persist(), and take X and "
    "whatever the predictions are compared with from that. Or predict inside each partition, with map_partitions."
)


def map_lazily(function: Callable[[Array], Array], X: Any, codings: Codings, width: int) -> Any:
    """Apply ``function`` lazily to each partition of X, read as numbers, giving a Dask array of ``width`` columns."""
    parts = partitions(X)
    require_definite_order(X, parts, "X", _UNORDERED)
    job = as_job(lambda partition: function(to_numbers(partition, "X", codings)))
    meta = np.empty((0, width))
    if not is_frame(X):
        return da.map_blocks(_run_on_block, X.rechunk({1: -1}), job, chunks=(X.chunks[0], (width,)), meta=meta)
    blocks = [da.from_delayed(dask.delayed(run_job)(job, part), (math.nan, width), meta=meta) for part in parts]
    return da.concatenate(blocks, allow_unknown_chunksizes=True)


def _run_on_block(block: Any, job: Any) -> Array:
    return run_job(job, block)


def unflattened(rows: Any, shape: tuple[int, ...]) -> Any:
    """Reshape each row of a result of `map_lazily` to ``shape``.

    Dask's own ``reshape`` cannot do this, since it needs to know the chunks' sizes.
    """
    chunks = (rows.chunks[0], *((size,) for size in shape))
    meta = np.empty((0, *shape))
    return rows.map_blocks(np.reshape, (-1, *shape), new_axis=list(range(2, 1 + len(shape))), chunks=chunks, meta=meta)
