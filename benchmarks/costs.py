"""What akrr costs against itself and against the machine's limit. It writes the last table of docs/performance.md."""

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time

import numpy as np
from common import apart, arguments, digits, machine, measured, publish, table
from suite.kernels import KERNELS
from suite.work import LENGTH_SCALE, estimator, in_turn, on_one_thread, seconds, simulate
from threadpoolctl import threadpool_limits

from akrr import AdaptiveKernelRidgeCV
from akrr.backends import Centres
from akrr.kernels import Gaussian


def gram():
    X = simulate(4000)[0]
    calls = [lambda name=name: KERNELS[name](X) for name in ("gaussian", "spline")]
    two, spline, one = in_turn([*calls, on_one_thread(calls[0])], 30)
    return {
        "Gram matrix, one thread over two": f"{one / two:.2f}",
        "spline Gram matrix, q = 0.7, over Gaussian": f"{spline / two:.2f}",
    }


def _gemm_rate(dtype):
    A = np.ones((3000, 3000), dtype)
    return 2 * 3000**3 / seconds(lambda: A @ A, 4)


def exact():
    (X, y, _), peak = simulate(8000), _gemm_rate(np.float64)
    adaptive, standard = in_turn(
        [lambda mu=mu: estimator("exact", linear_penalty=mu).fit(X, y) for mu in (0, np.inf)], 4
    )
    return {
        "the limit: GEMM in float64, float32": f"{peak / 1e9:.0f}, {_gemm_rate(np.float32) / 1e9:.0f} Gflop/s",
        "exact fit of 8,000 rows: n³/3 flops as a share of that limit": f"{8000**3 / 3 / adaptive / peak:.0%}",
        "the same fit over `linear_penalty=inf`": f"{adaptive / standard:.3f}",
    }


def passes():
    """A compiled pass on one thread: 3 d flops for a distance, 2 for each product, and the 2^x."""
    from akrr._machine.elementary import _DECAY

    (X, y, _), found = simulate(50_000), {}
    names = "gaussian", "matern 1/2", "matern 3/2", "matern 5/2"
    tiles = [Centres(KERNELS[name], X[:2000])._tiles for name in names]
    arguments = X, np.ones((2000, 1)), y[:, None].copy(), np.ones(len(y))
    with threadpool_limits(1):
        for in_float32, dtype in (False, np.float64), (True, np.float32):
            times = (
                in_turn(
                    [lambda t=t, in_float32=in_float32: t.sweep(*arguments, in_float32=in_float32) for t in tiles], 5
                )
                / 1e8
            )
            share = (3 * 8 + 4 + 2 * len(_DECAY[in_float32]) + 3) / times[0] / _gemm_rate(dtype)
            found[f"a Gaussian pass in {dtype.__name__}, d = 8, one thread"] = (
                f"{times[0] * 1e9:.2f} ns a value, {share:.0%} of the limit"
            )
            found[f"Matérn 1/2, 3/2, 5/2 over that {dtype.__name__} pass"] = ", ".join(
                f"{t / times[0]:.2f}" for t in times[1:]
            )
    return found


def _million(search):
    X, y, _ = simulate(1_000_000)
    model = (
        AdaptiveKernelRidgeCV(Gaussian(LENGTH_SCALE), n_components=2000, random_state=0)
        if search
        else estimator("nystrom", 2000)
    )
    return measured(model.fit, X, y)[1:]


def million():
    fit, search = apart(_million, False), apart(_million, True)
    return {
        "Nyström fit, n = 1,000,000, m = 2,000": f"{digits(fit[0])} s, {fit[1] / 1e6:.0f} MB beyond the data",
        "automatic penalties over that fit": f"{search[0] / fit[0]:.1f} in time, {search[1] / fit[1]:.1f} in memory",
    }


def growth():
    (X, y, _), ratios = simulate(1_000_000), []
    for backend in "nystrom", "sketch", "fourier":
        few, many = (seconds(lambda n=n, b=backend: estimator(b, 2000).fit(X[:n], y[:n])) for n in (100_000, 1_000_000))
        ratios.append(f"{many / few:.1f}")
    return {"1,000,000 rows over 100,000: Nyström, sketch, Fourier": ", ".join(ratios)}


def interruption():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with Ctrl-C ignored
    (X, y, _), delays = simulate(1_000_000), []
    for model, n in (
        (estimator("nystrom", 2000), len(y)),
        (estimator("nystrom", 2000, solver="direct"), len(y)),
        (estimator("exact", solver="direct"), 12_000),
        (estimator("exact", solver="iterative"), 30_000),
    ):
        for after in 0.5, 1.5, 3.0:
            threading.Timer(after, signal.raise_signal, [signal.SIGINT]).start()
            start = time.perf_counter()
            try:
                while True:
                    model.fit(X[:n], y[:n])
            except KeyboardInterrupt:
                delays.append(time.perf_counter() - start - after)
    return {"Ctrl-C in a large fit, the longest wait of twelve": f"{max(delays):.2f} s"}


def first_fit():
    code = "import akrr; X, y = akrr.datasets.make_spline(500); akrr.AdaptiveKernelRidge().fit(X, y).predict(X)"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        cold, warm = (
            seconds(lambda: subprocess.run([sys.executable, "-c", code], env=environment, check=True)) for _ in range(2)
        )
    return {"a process that imports, fits and predicts: compiling, then cached": f"{cold:.1f} s, {warm:.1f} s"}


if __name__ == "__main__":
    arguments(__doc__).parse_args()
    found = {}
    for part in exact, passes, gram, million, growth, interruption, first_fit:
        found |= apart(part)
    text = table(["", "measured"], list(found.items()))
    publish("docs/performance.md", "costs", f"{text}\n\nMeasured on {machine()}.")
