"""Fits from a mapped file and on a Dask cluster."""

import tempfile
import threading
from pathlib import Path

import numpy as np
import psutil
from harness.measuring import apart, sized, timed
from harness.views import Table, benchmark
from suite.work import error_of, estimator, simulate

M, PART = sized((1000, 1_000_000), (20, 400))


def _row(name, n, model, seconds, megabytes=None):
    row = {"source": name, "rows": n, "seconds": seconds, "microseconds": seconds / n * 1e6, "passes": model.n_iter_}
    return row | {"megabytes": megabytes, "error": error_of(model)}


def _own_memory():
    """Resident bytes, less the pages of mapped files, which the system can drop at any time."""
    info = psutil.Process().memory_info()
    return info.rss - getattr(info, "shared", 0)


def in_memory(n):
    return _row("in memory", n, *timed(estimator("nystrom", M).fit, *simulate(n)[:2]))


def mapped(n):
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "X.npy"), Path(folder, "y.npy")
        X, y = (
            np.lib.format.open_memmap(path, "w+", np.float32, shape)
            for path, shape in zip(paths, [(n, 8), (n,)], strict=True)
        )
        for start in range(0, n, PART):
            X[start : start + PART], y[start : start + PART], _ = simulate(PART, seed=2 + start)
        del X, y
        held, done = [_own_memory()], threading.Event()

        def watch():
            while not done.wait(0.02):
                held.append(_own_memory())

        threading.Thread(target=watch, daemon=True).start()
        model, seconds = timed(estimator("nystrom", M).fit, *(np.load(path, mmap_mode="r") for path in paths))
        done.set()
    return _row("in a mapped float32 file", n, model, seconds, (max(held) - held[0]) / 1e6)


def on_a_cluster(n):
    import dask.array as da
    from distributed import Client, LocalCluster, wait
    from suite.work import warm_up

    workers = {"n_workers": 2, "threads_per_worker": 1, "processes": sized(True, False)}
    with LocalCluster(**workers, dashboard_address=None) as cluster, Client(cluster) as client:
        client.run(warm_up)
        parts = client.map(simulate, [n // 16] * 16, [8] * 16, range(2, 18))
        X, y = (
            da.concatenate(
                [da.from_delayed(client.submit(tuple.__getitem__, part, k), shape, float) for part in parts]
            ).persist()
            for k, shape in enumerate([(n // 16, 8), (n // 16,)])
        )
        wait([X, y])
        return _row("on two Dask workers of one thread", n, *timed(estimator("nystrom", M).fit, X, y))


@benchmark(
    Table(
        "large-data.md",
        "measured",
        {
            "the rows are": "{source}",
            "rows": "{rows:,}",
            "seconds": "{seconds:digits3}",
            "µs a row": "{microseconds:digits3}",
            "passes": "{passes}",
            "MB beyond the file": "{megabytes:.0f}",
            "test error": "{error:digits3}",
        },
    ),
    minutes=3,
)
def sources(_):
    yield apart(in_memory, PART)
    yield apart(mapped, 20 * PART)
    yield apart(in_memory, 4 * PART)
    yield on_a_cluster(4 * PART)
