"""How many threads are used, which BLAS is limited, and how much memory counts as available."""

import ctypes
import sys
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from oracles import wavy
from threadpoolctl import ThreadpoolController

from akrr import AdaptiveKernelRidge
from akrr._machine import blas_libraries, memory, threads


class FakeBlas:
    """Stands for one of threadpoolctl's controllers."""

    internal_api, threading_layer, dynlib = "openblas", "pthreads", None
    check_symbols = ("openblas_get_num_threads",)

    def __init__(self, count, **attributes):
        self.num_threads = count
        vars(self).update(attributes)

    def set_num_threads(self, count):
        self.num_threads = count


class FakeMkl:
    """A thread's own count overrides the process-wide one, unless it is 0. The setter returns the former own count."""

    internal_api, process_wide, own = "mkl", 4, 0

    @property
    def num_threads(self):
        return self.own or self.process_wide

    def set_num_threads(self, count):
        before, self.own = self.own, count
        return before


@pytest.fixture
def machine(monkeypatch):
    """A function that sets the BLAS libraries and the processors that akrr sees."""

    def pretend(*controllers, processors=64):
        libraries = [blas_libraries.Library(controller) for controller in controllers]
        monkeypatch.setattr(blas_libraries, "libraries", lambda: libraries)
        monkeypatch.setattr(joblib, "cpu_count", lambda: processors)
        threads._processors.cache_clear()

    for name in "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS":
        monkeypatch.delenv(name, raising=False)
    yield pretend
    threads._processors.cache_clear()


def loaded_blas():
    return ThreadpoolController().select(user_api="blas").lib_controllers


LOADED_AT_FIRST = loaded_blas()  # before any test imports a solver that brings a copy of its own


def find_libraries_among(controllers, monkeypatch):
    found = SimpleNamespace(select=lambda user_api: SimpleNamespace(lib_controllers=controllers))
    monkeypatch.setattr(blas_libraries, "ThreadpoolController", lambda: found)
    return [library._controller for library in blas_libraries.libraries.__wrapped__()]


@pytest.mark.skipif(sys.platform == "win32", reason="links cannot be followed on Windows")
def test_only_the_copy_of_blas_that_is_linked_counts(monkeypatch):
    if not (ours := LOADED_AT_FIRST):
        pytest.skip("this BLAS has no thread control")
    # A second copy of BLAS has the same names, at other addresses.
    same_names = SimpleNamespace(**dict.fromkeys(ours[0].check_symbols, ctypes.pythonapi.Py_IsInitialized))
    bundled = FakeBlas(1, dynlib=same_names, check_symbols=ours[0].check_symbols)
    assert find_libraries_among([bundled, *ours], monkeypatch) == ours


def test_where_links_cannot_be_followed_the_folder_decides(monkeypatch):
    monkeypatch.setattr(blas_libraries, "_CALLERS", ["no_such_module"])
    ours = ["env/Lib/site-packages/numpy.libs", "env/Lib/site-packages/scipy_openblas32/lib", "env/Library/bin"]
    others = ["env/Lib/site-packages/scs.libs", "numpy/dist-packages/cvxopt/.libs"]
    loaded = [FakeBlas(1, filepath=str(Path(folder, "openblas.dll"))) for folder in ours + others]
    assert find_libraries_among(loaded, monkeypatch) == loaded[: len(ours)]


@pytest.mark.parametrize(
    ("counts", "processors", "expected"),
    [([64, 64], 2, 2), ([8, 3], 64, 3), ([None, 4], 64, 4), ([None], 6, 6), ([], 6, 6), ([0], 6, 1)],
)
def test_threads_follow_blas_up_to_the_processors(counts, processors, expected, machine):
    controllers = [FakeBlas(count) for count in counts]
    machine(*controllers, processors=processors)
    assert threads.count() == expected
    with threads.serial_blas:
        assert threads.count() == expected
        assert {controller.num_threads for controller in controllers} <= {1, None}
    assert [controller.num_threads for controller in controllers] == counts


@pytest.mark.parametrize(
    ("openmp", "accelerate", "expected"), [("3", "", 3), ("4,2", "5", 4), ("", "2", 2), ("99", "0", 8), ("x", "-1", 8)]
)
def test_without_thread_control_the_environment_decides(openmp, accelerate, expected, machine, monkeypatch):
    machine(processors=8)
    monkeypatch.setenv("OMP_NUM_THREADS", openmp)
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", accelerate)
    assert threads.count() == expected


def test_an_openmp_openblas_that_gives_no_count_is_reached_through_openmp(machine):
    settings = [5]
    openmp = SimpleNamespace(omp_get_max_threads=lambda: settings[-1], omp_set_num_threads=settings.append)
    machine(*[FakeBlas(None, threading_layer="openmp", dynlib=openmp) for _ in ("NumPy's", "SciPy's")])
    with threads.serial_blas:
        assert (threads.count(), settings[-1]) == (5, 1)
    assert settings[-1] == 5


@pytest.mark.parametrize("own", [0, 3])
def test_a_thread_gets_its_own_mkl_setting_back(own, machine):
    mkl = FakeMkl()
    mkl.own = own
    machine(mkl)
    with threads.serial_blas:
        assert (mkl.num_threads, threads.count()) == (1, own or 4)
    assert mkl.own == own


def test_a_fit_leaves_real_mkl_following_its_process_wide_setting():
    mkl = next((library for library in loaded_blas() if library.internal_api == "mkl"), None)
    if mkl is None:
        pytest.skip("needs MKL")
    before = mkl.set_num_threads(0)
    try:
        AdaptiveKernelRidge(backend="nystrom", n_components=50).fit(*wavy(800))
    finally:
        left = mkl.set_num_threads(before)
    assert left == 0


def test_predicting_one_row_does_not_count_the_processors(small, machine, monkeypatch):
    X, y, new = small
    model, asked = AdaptiveKernelRidge().fit(X, y), []
    machine(FakeBlas(8))
    monkeypatch.setattr(joblib, "cpu_count", lambda: asked.append(True) or 8)
    model.predict(new[:1])
    assert not asked


@pytest.mark.parametrize(
    ("setting", "size"),
    [
        *[("12GB", 12e9), (" 500 MB ", 5e8), ("1.5g", 1.5e9), (".5 TB", 5e11), ("2kB", 2e3), ("8GiB", 8 * 2**30)],
        *[("123", 123), ("123 B", 123), ("2e9", 2e9), ("0", 0), ("inf", np.inf), ("Infinity", np.inf)],
    ],
)
def test_the_variable_stands_for_the_memory_available(setting, size, monkeypatch):
    monkeypatch.setenv("AKRR_MEMORY_LIMIT", setting)
    assert memory.available() == size


@pytest.mark.parametrize("setting", ["lots", "-1", "nan", "12 XB", "GB", "1,5GB", "50%", "1 2"])
def test_a_bad_memory_limit_is_named(setting, monkeypatch):
    monkeypatch.setenv("AKRR_MEMORY_LIMIT", setting)
    with pytest.raises(ValueError, match=f"AKRR_MEMORY_LIMIT must be.*12GB.*{setting}"):
        memory.require(1, "This", "")


def test_the_memory_limit_overrides_the_system_both_ways(monkeypatch):
    X, y = wavy(800)
    model = AdaptiveKernelRidge(backend="exact")
    monkeypatch.setenv("AKRR_MEMORY_LIMIT", "3 MB")
    with pytest.raises(MemoryError, match=r"3\.0 MB is available.*was set by .*AKRR_MEMORY_LIMIT"):
        model.fit(X, y)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(available=10**6))
    monkeypatch.setenv("AKRR_MEMORY_LIMIT", "")
    with pytest.raises(MemoryError, match=r"1\.0 MB is available.*set the .*AKRR_MEMORY_LIMIT"):
        model.fit(X, y)
    monkeypatch.setenv("AKRR_MEMORY_LIMIT", "inf")
    assert model.fit(X, y).predict(X).shape == y.shape
