"""Threads, forks, installation and limits. What could hang or abort runs in a process of its own."""

import os
import shutil
import threading
from contextlib import suppress
from pathlib import Path

import pytest
import threadpoolctl
from oracles import wavy
from subprocesses import run

import akrr
from akrr import AdaptiveKernelRidge
from akrr._machine import blas_libraries, memory, threads

SETUP = """
import numpy as np
from akrr import AdaptiveKernelRidge
X = np.random.default_rng(0).random((500, 2))
def fit(_=None):
    return AdaptiveKernelRidge().fit(X, np.sin(6 * X[:, 0])).predict(np.tile(X, (40, 1)))
"""


def test_fits_in_several_threads():  # Numba 9288
    code = """
    from concurrent.futures import ThreadPoolExecutor
    results = list(ThreadPoolExecutor(2).map(fit, range(40)))
    print(np.allclose(results, fit(), rtol=0, atol=1e-8))
    """
    assert run(SETUP, code, NUMBA_THREADING_LAYER="workqueue") == "True"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fit_after_a_fork():
    if any(library["internal_api"] == "mkl" for library in threadpoolctl.threadpool_info()):
        pytest.skip("scikit-learn sets KMP_INIT_AT_FORK=FALSE, under which MKL's OpenMP hangs in a forked child")
    code = """
    import multiprocessing
    first = fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(np.allclose(pool.apply(fit), first, rtol=0, atol=1e-8))
    """
    assert run(SETUP, code, NUMBA_THREADING_LAYER="omp") == "True"


def test_a_read_only_install_works_without_a_disk_cache(tmp_path):  # Numba 5566
    shutil.copytree(Path(akrr.__file__).parent, tmp_path / "akrr", ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(tmp_path.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    (blocked := tmp_path / "file").touch()
    code = "import akrr; print(akrr.__file__, len(fit()))"
    output = run(SETUP, code, PYTHONPATH=tmp_path, HOME=blocked, XDG_CACHE_HOME=blocked, NUMBA_CACHE_DIR=None)
    assert output == f"{tmp_path / 'akrr' / '__init__.py'} 20000"


def test_importing_compiles_nothing_and_a_later_process_uses_the_cache(tmp_path):  # pynndescent 111
    code = """
    import sys
    from akrr._machine import loops
    compiled = [loop for loop in vars(loops).values() if hasattr(loop, "signatures")]
    print(len(compiled), sum(len(loop.signatures) for loop in compiled), "dask" in sys.modules)
    fit()
    print(any(loop.stats.cache_misses for loop in compiled), max(len(loop.signatures) for loop in compiled))
    """
    assert run(SETUP, code, NUMBA_CACHE_DIR=tmp_path).split() == ["9", "0", "False", "True", "1"]
    assert run(SETUP, code, NUMBA_CACHE_DIR=tmp_path).split()[3] == "False"


@pytest.mark.parametrize("first_fails", [False, True])
def test_overlapping_fits_keep_and_restore_the_blas_limit(first_fails, two_threads, monkeypatch):  # threadpoolctl 205
    def blas():
        return {library.threads() for library in blas_libraries.libraries() if not library.per_thread}

    if not blas():
        pytest.skip("this BLAS has no process-wide thread control")
    monkeypatch.setattr(threads, "_processors", lambda _: 2)
    inside, leave = ([threading.Event(), threading.Event()] for _ in range(2))

    def fit(k):
        def kernel(X, Z):
            if threading.current_thread() not in fits:  # on the fit's own pool
                inside[k].set()
                leave[k].wait(60)
                if first_fails and k == 0:
                    raise ZeroDivisionError
            return X @ Z.T

        with suppress(ZeroDivisionError):
            AdaptiveKernelRidge(kernel).fit(*wavy(800))

    fits = [threading.Thread(target=fit, args=(k,)) for k in range(2)]
    for thread, event in zip(fits, inside, strict=True):
        thread.start()
        assert event.wait(60)
    seen = []
    for thread, event in zip(fits, leave, strict=True):
        seen.append((blas(), threads.count()))
        event.set()
        thread.join()
    assert seen == [({1}, 2), ({1}, 2)]
    assert blas() == {2}


def test_a_fit_in_another_thread_leaves_threadpool_limits_working():
    code = """
import threading, threadpoolctl
fitted, finish = threading.Event(), threading.Event()
threading.Thread(target=lambda: (fit(), fitted.set(), finish.wait())).start()
fitted.wait()
with threadpoolctl.threadpool_limits(1):
    print(akrr._machine.threads.count())
finish.set()
"""
    fit = "import akrr\nfit = lambda: akrr.AdaptiveKernelRidge().fit(*akrr.datasets.make_spline(3000))"
    assert run(fit, code).split() == ["1"]


def test_an_interrupt_stops_the_remaining_blocks(two_threads):
    done = []

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads.each(done.append, range(1000), interrupt)
    assert len(done) < 20


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/pod/job",
            {
                "pod/memory.max": "1000",
                "pod/memory.current": "700",
                "pod/memory.stat": "inactive_file 100\nanon 5",
                "pod/job/memory.max": "max",
            },
        ),
        ("3:cpu:/\n2:memory:/hidden", {"memory/memory.limit_in_bytes": "1000", "memory/memory.usage_in_bytes": "600"}),
    ],
    ids=["version 2", "version 1"],
)
def test_a_containers_memory_limit_counts(groups, files, tmp_path):
    for name, text in ({f"sys/fs/cgroup/{k}": v for k, v in files.items()} | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory._container_room(tmp_path)) == [400]
    assert list(memory._container_room(tmp_path / "elsewhere")) == []
