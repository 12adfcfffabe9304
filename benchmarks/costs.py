"""What akrr costs, against itself and against the processor's limit."""

import functools
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
from harness.measuring import apart, each, measured, sized
from harness.views import Table, benchmark
from suite.kernels import KERNELS
from suite.work import LENGTH_SCALE, estimator, in_turn, on_one_thread, seconds, simulate
from threadpoolctl import threadpool_limits

from akrr import AdaptiveKernelRidgeCV
from akrr._machine.elementary import _DECAY
from akrr.backends import Centres
from akrr.kernels import Gaussian

MANY_ROWS, COMPONENTS = sized((1_000_000, 2000), (2000, 50))


def _gram():
    X = simulate(sized(4000, 100))[0]
    gaussian, spline = (functools.partial(KERNELS[name], X) for name in ("gaussian", "spline"))
    on_two, of_spline, on_one = in_turn([gaussian, spline, on_one_thread(gaussian)], sized(30, 1))
    return [
        ("a Gram matrix: the gain from a second thread", on_one / on_two, "times"),
        ("a spline's Gram matrix, at order 0.7", of_spline / on_two, "times a Gaussian's"),
    ]


def _product(dtype):
    """Return a call of BLAS's general matrix product, and its flops."""
    size = sized(3000, 100)
    left, right, out = np.random.default_rng(0).random((3, size, size)).astype(dtype)
    return functools.partial(np.matmul, left, right, out=out), 2 * size**3


def _exact():
    rows = sized(8000, 200)
    X, y, _ = simulate(rows)
    fits = [functools.partial(estimator("exact", linear_penalty=mu).fit, X, y) for mu in (0, np.inf)]
    (in_float64, flops), (in_float32, _) = _product(np.float64), _product(np.float32)
    adaptive, standard, of_float64, of_float32 = in_turn([*fits, in_float64, in_float32], sized(5, 1))
    return [
        ("BLAS's matrix product in float64", flops / of_float64 / 1e9, "Gflop/s"),
        ("the same in float32", flops / of_float32 / 1e9, "Gflop/s"),
        ("an exact fit of 8,000 rows, counted as n³/3 flops", rows**3 / 3 / adaptive / 1e9, "Gflop/s"),
        ("the same fit", adaptive / standard, "times as long as with `linear_penalty=inf`"),
    ]


def _passes():
    """Time a compiled pass on one thread: 3 d flops for a distance, 2 for each product, and the exponential's."""
    X, y, _ = simulate(sized(50_000, 100))
    centres = X[:COMPONENTS]
    tiles = [Centres(KERNELS[name], centres)._tiles for name in ("gaussian", "matern 1/2", "matern 3/2", "matern 5/2")]
    arguments = X, np.ones((len(centres), 1)), y[:, None].copy(), np.ones(len(y))
    found = []
    with threadpool_limits(1):
        for in_float32, dtype in (False, np.float64), (True, np.float32):
            product, flops = _product(dtype)
            sweeps = [functools.partial(kernel.sweep, *arguments, in_float32=in_float32) for kernel in tiles]
            of_product, gaussian, *materns = in_turn([product, *sweeps], sized(5, 1))
            per_value = gaussian / (len(X) * len(centres))
            share = (3 * X.shape[1] + 4 + 2 * len(_DECAY[in_float32]) + 3) / per_value / (flops / of_product)
            found += [
                (f"a Gaussian pass in {dtype.__name__}, 8 columns, one thread", per_value * 1e9, "ns a kernel value"),
                ("its flops", share, "of the rate of BLAS's matrix product"),
                ("the slowest Matérn pass", max(materns) / gaussian, "times as long"),
            ]
    return found


def _large_fit(is_search):
    X, y, _ = simulate(MANY_ROWS)
    search = AdaptiveKernelRidgeCV(Gaussian(LENGTH_SCALE), n_components=COMPONENTS, random_state=0)
    return measured((search if is_search else estimator("nystrom", COMPONENTS)).fit, X, y)[1:]


def _million():
    fit, search = apart(_large_fit, False), apart(_large_fit, True)
    return [
        ("a Nyström fit of a million rows, with 2,000 components", fit[0], "s"),
        ("its memory beyond the data", fit[1], "MB"),
        ("the same with automatic penalties", search[0] / fit[0], "times as long"),
        ("its memory", search[1], "MB"),
    ]


def _growth():
    X, y, _ = simulate(MANY_ROWS)
    found = []
    for backend in "nystrom", "sketch", "fourier":
        fit = estimator(backend, COMPONENTS).fit
        few, many = (seconds(functools.partial(fit, X[:rows], y[:rows])) for rows in (len(y) // 10, len(y)))
        found.append((f'a million rows with `backend="{backend}"`', many / few, "times as long as 100,000"))
    return found


def _interruption():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with Ctrl-C ignored
    X, y, _ = simulate(MANY_ROWS)
    fits = [(estimator("nystrom", COMPONENTS, solver=solver), len(y)) for solver in ("auto", "direct")]
    fits += [(estimator("exact", solver="direct"), 12_000), (estimator("exact", solver="iterative"), 30_000)]
    delays = []
    for model, rows in each(fits):
        for after in each([0.5, 1.5, 3.0]):
            threading.Timer(after, signal.raise_signal, [signal.SIGINT]).start()
            start = time.perf_counter()
            try:
                while True:
                    model.fit(X[:rows], y[:rows])
            except KeyboardInterrupt:
                delays.append(time.perf_counter() - start - after)
    return [("the longest wait after Ctrl-C, in twelve large fits", max(delays), "s")]


def _first_fit():
    code = "import akrr; X, y = akrr.datasets.make_spline(500); akrr.AdaptiveKernelRidge().fit(X, y).predict(X)"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        call = functools.partial(subprocess.run, [sys.executable, "-c", sized(code, "")], env=environment, check=True)
        return [
            ("a process that imports akrr, compiles, fits and predicts", seconds(call), "s"),
            ("the same with the compiled code in its cache", seconds(call), "s"),
        ]


@benchmark(Table("performance.md", "costs", {"work": "{work}", "measured": "{value:digits3} {unit}"}), minutes=4)
def costs(_):
    for part in _exact, _passes, _gram, _million, _growth, _interruption, _first_fit:
        for work, value, unit in apart(part):
            yield {"work": work, "value": value, "unit": unit}
