"""Timing a call, and measuring its memory in a process of its own."""

import multiprocessing
import re
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil
from suite.work import SMALLEST, sizes, warm_up
from threadpoolctl import threadpool_limits

THREADS = 2


def sized(full, tiny):
    """Choose between a benchmark's real size, and the one at which it only shows that it runs."""
    return tiny if SMALLEST else full


def each(items):
    """List the items; in a tiny run, only the first."""
    return sizes(*items)


def catboost_options():
    """CatBoost's defaults, on the same threads as akrr and with no output."""
    return {"allow_writing_files": False, "verbose": False, "thread_count": THREADS, **sized({}, {"iterations": 5})}


def is_within(lower, upper, y):
    """Mark the values of y that an interval holds."""
    return (lower <= y) & (y <= upper)


def timed(function, *arguments):
    """Return the function's result and its wall time."""
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def measured(function, *arguments):
    """Return the result, the wall time, and the process's peak in MB beyond what it held before. Use it `apart`."""
    before = psutil.Process().memory_info().rss
    result, seconds = timed(function, *arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with suppress(OSError):  # on Linux, getrusage remembers the parent's peak too
        peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return result, seconds, (peak - before) / 1e6


def _prepared(function, *arguments):
    with threadpool_limits(THREADS):
        warm_up()
        return function(*arguments)


def apart(function, *arguments):
    """Call the function in a new process, with two threads and akrr's loops loaded. A tiny run stays in this one."""
    if SMALLEST:
        return function(*arguments)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_prepared, function, *arguments).result()
