"""Running our functions as Dask tasks, on a cluster or without one."""

from __future__ import annotations

import copy
import os
import pickle
import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import dask
import numpy as np

from akrr._core.rows import merged
from akrr._machine import threads

T = TypeVar("T")


def current_client() -> Any:
    """Return the client of the cluster that Dask would compute on, or None if there is no cluster."""
    if "distributed" not in sys.modules:
        return None
    return getattr(dask.base.get_scheduler(), "__self__", None)


class TemporaryFolder:
    """A folder in Dask's ``temporary-directory``, which is removed when this object is no longer in use."""

    def __init__(self) -> None:
        if parent := dask.config.get("temporary-directory", None):
            os.makedirs(parent, exist_ok=True)
        self.path = tempfile.mkdtemp(prefix="akrr-", dir=parent or None)
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)


class Job:
    """A wrapper for a function, which keeps Dask from searching the function's arrays for collections."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


def as_job(function: Callable[..., Any]) -> Any:
    """Wrap ``function`` as a delayed `Job`, to be the first argument of `run_job`.

    The graph then holds one copy of ``function``, however many tasks call it.
    """
    return dask.delayed(Job(function), traverse=False)


def _sent_ahead(function: Callable[..., Any], client: Any) -> Any:
    """Wrap ``function`` as `as_job` does, but send it to the cluster ahead of the graph if it is large.

    The function may hold an m x m factor. Dask warns of a graph that large, and scattered data would be lost with its
    worker. So it goes in pieces, each as a task of its own, which the scheduler can run again.
    """
    from distributed.protocol.pickle import dumps

    pickled = dumps(Job(function))
    longest = dask.utils.parse_bytes(dask.config.get("distributed.admin.large-graph-warning-threshold")) // 2
    if len(pickled) <= longest:
        return as_job(function)
    pieces = [client.submit(bytes, pickled[span], pure=False) for span in threads.spans(len(pickled), longest)]
    return dask.delayed(_job_from)(*pieces)


def _job_from(*pieces: bytes) -> Job:
    return pickle.loads(b"".join(pieces))


def run_job(job: Job, *arguments: Any) -> Any:
    """Call a job's function on one thread, which is what Dask gives each task."""
    with threads.alone():
        return job.function(*arguments)


@contextmanager
def spare_heap() -> Iterator[object]:
    """Keep malloc from returning freed memory to the system while the context is open.

    Dask's workers tell malloc to return freed memory at once, so each block's temporaries cause new page faults. But
    malloc can return only the top of the heap. So this holds the last of many small allocations, and leaves a free gap
    below it.
    """
    top = [np.empty(2**13) for _ in range(512)][-1]
    yield top


def _merge(merge: Callable[[T, T], T], total: T | None, part: T | None) -> T | None:
    return merged(merge, copy.deepcopy(total), part)  # a task must not change its inputs: it may run twice


def map_and_merge(function: Callable[..., Any], calls: Iterable[tuple[Any, ...]], merge: Callable[[T, T], T]) -> Any:
    """Run ``function`` on each tuple of lazy arguments, and merge the results that are not None, in fixed pairs."""
    job = _sent_ahead(function, client) if (client := current_client()) else as_job(function)
    sums = [dask.delayed(run_job)(job, *arguments) for arguments in calls]
    while len(sums) > 1:
        pairs = zip(sums[::2], sums[1::2], strict=False)
        sums = [dask.delayed(_merge)(merge, *pair) for pair in pairs] + sums[len(sums) // 2 * 2 :]
    return copy.deepcopy(sums[0].compute())  # what arrives may be read-only


def compute_each(function: Callable[[Any], T], parts: Iterable[Any]) -> list[T]:
    """Compute ``function`` of each lazy part, all in one computation. The results should be small."""
    return dask.delayed(list)([dask.delayed(function)(part) for part in parts]).compute()
