"""akrr beside its peers, each fit in its own process. It writes the tables and plots of docs/performance.md.

It takes about half an hour and 14 GB. Without --data it leaves out the flights.
"""

import functools
import signal
import warnings
from importlib.metadata import version
from statistics import median
from typing import NamedTuple

import numpy as np
from common import FIGURES, apart, arguments, data_sets, digits, machine, measured, publish, table
from entrants import ENTRANTS, RANDOM
from matplotlib.figure import Figure
from sklearn.metrics.pairwise import rbf_kernel
from suite.work import GAMMA, LENGTH_SCALE, rms, seconds, simulate

from akrr.kernels import Gaussian

SEEDS = range(3)  # for an entrant that draws its basis
TIME_LIMIT = 60  # seconds, for a peer's iterative mode
EXACT = ["akrr exact", "KernelRidge", "RBFInterpolator", "himalaya KernelRidge"]
APPROXIMATE = ["akrr Nyström", "akrr sketch", "akrr Fourier", "Nystroem + Ridge", "Nystroem + Ridge, float32"]
APPROXIMATE += ["RBFSampler + Ridge", "RBFSampler + Ridge, float32", "xGPR, exact mode"]
CURVES = [
    "akrr Nyström",
    "akrr Fourier",
    "Nystroem + Ridge, float32",
    "RBFSampler + Ridge, float32",
    "xGPR, exact mode",
]


class Result(NamedTuple):
    seconds: float
    memory: float
    error: float
    error_range: tuple[float, float] | None = None
    """Over the seeds, if there are several."""


def _data(n, folder):
    if folder is None:
        X_test, _, f_test = simulate(20_000, seed=1)
        return *simulate(n)[:2], X_test, f_test
    X, y, X_test, y_test = data_sets(folder, ["flights"])["flights"]
    return (X - X.mean(0)) / X.std(0), y, (X_test - X.mean(0)) / X.std(0), y_test


def _out_of_time(*_):
    raise TimeoutError


def _fit(name, n, m, folder, seed):
    warnings.simplefilter("ignore")
    X, y, X_test, y_test = _data(n, folder)
    model = ENTRANTS[name](len(y), m, seed)
    signal.signal(signal.SIGALRM, _out_of_time)
    signal.alarm(TIME_LIMIT if "cg" in name else 0)
    try:
        _, time, memory = measured(model.fit, X, y)
    except TimeoutError:
        return None
    signal.alarm(0)
    if time < 10 and name not in RANDOM:  # short enough to be moved by noise, and not repeated for other seeds
        time = min(time, seconds(lambda: model.fit(X, y), 2 if time > 0.5 else 5))
    return Result(
        time, memory, rms(np.concatenate([model.predict(part) for part in np.array_split(X_test, 4)]) - y_test)
    )


@functools.cache
def fit_once(name, n, m, folder, seed):
    result = apart(_fit, name, n, m, folder, seed)
    print(f"{name}, n = {n}, m = {m}, seed {seed}: {result}", flush=True)
    return result


def fit(name, n, m=2000, folder=None):
    """The medians over the seeds, or None if a fit runs out of time."""
    results = []
    for seed in SEEDS if name in RANDOM else SEEDS[:1]:
        results.append(fit_once(name, n, m, folder, seed))
        if results[-1] is None:
            return None
    times, peaks, errors, _ = zip(*results, strict=True)
    return Result(median(times), median(peaks), median(errors), (min(errors), max(errors)) if name in RANDOM else None)


def fits(block, names, n, folder=None):
    """A table of fits, with each one's time over the first's."""
    header = ["", "seconds", "times the first", "peak MB", "test error"] + ["over the seeds"] * (names[0] in RANDOM)
    rows, first = [], fit(names[0], n, 2000, folder)
    for name in names:
        if result := fit(name, n, 2000, folder):
            ratio = f"{result.seconds / first.seconds:.1f}"
            rows.append([name, digits(result.seconds), ratio, f"{result.memory / 1e6:,.0f}", digits(result.error, 4)])
            if result.error_range:
                rows[-1].append(" to ".join(map(digits, result.error_range)))
        else:
            rows.append([name, f"stopped at {TIME_LIMIT}", *[""] * (len(header) - 2)])
    publish("docs/performance.md", block, table(header, rows))


def _call(ours, work, n, size, repeats):
    """The best time of a Gram matrix on ``size`` columns, of a fit of n rows, or of predicting ``size`` rows."""
    if work == "gram":
        X, Z = simulate(n, size)[0], simulate(n, size, seed=1)[0]
        kernel = Gaussian(LENGTH_SCALE) if ours else functools.partial(rbf_kernel, gamma=GAMMA)
        return seconds(lambda: kernel(X, Z), repeats)
    (X, y, _), model = simulate(n), ENTRANTS["akrr exact" if ours else "KernelRidge"](n)
    if work == "fit":
        return seconds(lambda: model.fit(X, y), repeats)
    return seconds(functools.partial(model.fit(X, y).predict, simulate(size, seed=1)[0]), repeats)


def calls(_):
    works = {
        "Gaussian Gram matrix, 4,000 x 4,000, d = 8": ("gram", 4000, 8, 20),
        "the same at d = 50": ("gram", 4000, 50, 20),
        "predicting 100,000 rows from 4,000 centres": ("predict", 4000, 100_000, 3),
        "an exact fit of 400 rows": ("fit", 400, 0, 200),
        "predicting one row from 400 centres": ("predict", 400, 1, 2000),
    }
    rows = []
    for name, work in works.items():
        ours, theirs = apart(_call, True, *work), apart(_call, False, *work)
        rows.append([name, digits(1000 * ours), digits(1000 * theirs), f"{theirs / ours:.1f}"])
    publish("docs/performance.md", "calls", table(["", "akrr, ms", "scikit-learn, ms", "ratio"], rows))


def _line(axes, name, x, y):
    style = {"linestyle": "-", "linewidth": 2.2} if "akrr" in name else {"linestyle": "--", "linewidth": 1.2}
    axes.plot(x, y, marker="o", ms=4, color=f"C{[*CURVES, *EXACT].index(name)}", label=name, **style)


def plots(_):
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    by_rows, by_time = figure.subplots(1, 2)
    for names, counts in (EXACT, [1000, 2000, 4000]), (CURVES, [25_000, 100_000, 400_000]):
        for name in names:
            ladder = counts + [8000] * (name in EXACT[:3]) + [1_600_000] * (name in CURVES[:2])
            _line(by_rows, name, ladder, [fit_once(name, n, 2000, None, SEEDS[0]).seconds for n in ladder])
    for name in CURVES:
        results = [fit(name, 100_000, m, None) for m in [500, 1000, 2000] + [4000] * ("akrr" in name)]
        _line(by_time, name, [result.seconds for result in results], [result.error for result in results])
    by_rows.set(xscale="log", yscale="log", xlabel="rows", ylabel="seconds to fit", title="Exact, and with m = 2,000")
    by_time.set(xscale="log", xlabel="seconds to fit", ylabel="test error", title="100,000 rows, m from 500 upwards")
    for axes in by_rows, by_time:
        axes.grid(alpha=0.3)
    figure.legend(*by_rows.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(FIGURES / "peers.png", dpi=90)


PARTS = {
    "calls": calls,
    "exact": lambda _: fits("exact", EXACT[:3], 8000),
    "large": lambda _: fits("large", [*APPROXIMATE, "xGPR, cg mode"], 400_000),
    "flights": lambda folder: folder and fits("flights", ["akrr Nyström", "Nystroem + Ridge"], None, folder),
    "search": lambda _: fits("search", ["akrr search", "GridSearchCV(KernelRidge)", "himalaya KernelRidgeCV"], 4000),
    "plots": plots,
}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    versions = ", ".join(f"{name} {version(name)}" for name in ["scikit-learn", "SciPy", "himalaya", "xGPR", "Numba"])
    publish("docs/performance.md", "machine", f"Measured on {machine()}, with {versions}.")
    for part in options.only:
        PARTS[part](options.data)
