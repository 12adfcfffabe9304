"""The simulated problem that the benchmarks share, and the ways of measuring a call."""

import os
import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

import akrr
from akrr.kernels import Gaussian

SMALLEST = os.environ.get("AKRR_BENCH") == "smallest"
LENGTH_SCALE, PENALTY = 2.0, 1e-7
PASSES_PENALTY = 1e-6  # for the exact iterative solver, whose passes grow as the penalty falls
CLASS_PENALTY = 1e-6  # labels are noisier, so they are best fitted with a larger one
GAMMA = 1 / (2 * LENGTH_SCALE**2)  # scikit-learn's name for the same kernel


# Rows and m, from where the work in m dominates to where the passes do.
SIZES = [(10_000, 500), (10_000, 2000), (25_000, 1000), (25_000, 2000), (100_000, 500), (100_000, 1000)]
SIZES += [(100_000, 2000), (400_000, 2000), (1_000_000, 500)]
_SPIN_SECONDS = 0.15  # for which OpenBLAS's threads stay busy after a call


def sizes(*values):
    """A benchmark's values for one parameter: all of them, or only the first if AKRR_BENCH=smallest."""
    return list(values[:1] if SMALLEST else values)


def simulate(n, d=8, seed=0):
    """Standard normal rows, a noisy target, and its noise-free values."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    f = X @ np.linspace(-1, 1, d) + np.sin(2 * X[:, 0]) * X[:, 1] + np.cos(X[:, 2] + X[:, 3])
    return X, f + 0.3 * rng.standard_normal(n), f


def simulate_counts(n, seed=0):
    """The same rows, with Poisson counts whose means span about three decades, and those means."""
    X, _, f = simulate(n, seed=seed)
    means = np.exp(f / 2)
    return X, np.random.default_rng(seed).poisson(means).astype(float), means


def simulate_classes(n, seed=0):
    """The same rows, in two classes, and the true probability of the second."""
    X, _, f = simulate(n, seed=seed)
    probabilities = 1 / (1 + np.exp(-f))
    return X, np.random.default_rng(seed + 100).random(n) < probabilities, probabilities


def classifier(m):
    return akrr.AdaptiveKernelClassifier(Gaussian(LENGTH_SCALE), penalty=CLASS_PENALTY, n_components=m, random_state=0)


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def error_of(model, d=8):
    """The RMS error against the noise-free target, on 20,000 new rows."""
    X, _, f = simulate(20_000, d, seed=1)
    return rms(model.predict(X) - f)


def estimator(backend, m="auto", d=8, **options):
    options = {"kernel": Gaussian(LENGTH_SCALE * np.sqrt(d / 8)), "penalty": PENALTY, "random_state": 0} | options
    return akrr.AdaptiveKernelRidge(backend=backend, n_components=m, **options)


def warm_up():
    """Load or compile every loop, in both precisions, so that no timing includes it."""
    X, y, _ = simulate(300)
    for penalty in 1e-2, 1e-11:
        estimator("nystrom", 200, solver="iterative", penalty=penalty).fit(X, y).predict(X)
    estimator("exact", solver="iterative").fit(X, y)


def seconds(call, repeats=1):
    """The least wall time of several calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turn(calls, repeats):
    """The best time of each call, taken in turn so that the machine's drift hits all alike."""
    return np.min([[_seconds_from_rest(call) for call in calls] for _ in range(repeats)], axis=0)


def _seconds_from_rest(call):
    time.sleep(0 if SMALLEST else _SPIN_SECONDS)
    return seconds(call)


def on_one_thread(call):
    """The same call, held to one thread."""

    def limited():
        with threadpool_limits(1):
            call()

    return limited


def allocated(call):
    """The most bytes that a call holds at once, in arrays and other Python objects."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def unit(name):
    """Label what a ``track_`` benchmark returns."""

    def label(function):
        function.unit = name
        return function

    return label


class Benchmark:
    """One call a sample and few samples, since a call takes from milliseconds to seconds."""

    number, rounds, repeat, warmup_time = 1, 1, (2, 10, 0.5), 0

    def start(self, threads=2):
        threadpool_limits(threads)
        warm_up()
