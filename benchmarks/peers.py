"""akrr beside its peers, each fit in its own process. The peers of the large fit need 14 GB."""

import functools
import signal
import warnings
from statistics import median

import numpy as np
from entrants import ENTRANTS, RANDOM
from harness.data import numeric_sets
from harness.measuring import apart, each, measured, sized
from harness.views import Plot, Table, benchmark
from sklearn.metrics.pairwise import rbf_kernel
from suite.work import GAMMA, LENGTH_SCALE, rms, seconds, simulate

from akrr.kernels import Gaussian

PAGE = "performance.md"
COMPONENTS = sized(2000, 32)
SEEDS = range(sized(3, 1))  # for an entrant that draws its basis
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


def _data(rows, folder):
    """Return so many simulated rows with their noise-free test values; or, for None, the standardised flights."""
    if rows is not None:
        X_test, _, f_test = simulate(sized(20_000, 100), seed=1)
        return *simulate(sized(rows, 100))[:2], X_test, f_test
    X, y, X_test, y_test = dict(numeric_sets(folder, ["flights"]))["flights"]
    return (X - X.mean(0)) / X.std(0), y, (X_test - X.mean(0)) / X.std(0), y_test


def _out_of_time(*_):
    raise TimeoutError


def _fit(name, rows, components, seed, folder=None):
    """Return the seconds, the MB and the test error; or None if it runs out of time."""
    warnings.simplefilter("ignore")
    X, y, X_test, y_test = _data(rows, folder)
    model = ENTRANTS[name](len(y), sized(components, COMPONENTS), seed)
    signal.signal(signal.SIGALRM, _out_of_time)
    signal.alarm(TIME_LIMIT if "cg" in name else 0)
    try:
        _, time, megabytes = measured(model.fit, X, y)
    except TimeoutError:
        return None
    signal.alarm(0)
    if time < sized(10, 0) and name not in RANDOM:  # short enough to be moved by noise, and has no other seeds
        time = min(time, seconds(lambda: model.fit(X, y), 2 if time > 0.5 else 5))
    predicted = np.concatenate([model.predict(part) for part in np.array_split(X_test, 4)])
    return time, megabytes, rms(predicted - y_test)


def _over_seeds(name, rows, folder):
    fits = []
    for seed in SEEDS if name in RANDOM else SEEDS[:1]:
        if (fit := apart(_fit, name, rows, COMPONENTS, seed, folder)) is None:
            return {"entrant": f"{name}: stopped after {TIME_LIMIT} s"}
        fits.append(fit)
    times, peaks, errors = zip(*fits, strict=True)
    row = {"entrant": name, "seconds": median(times), "megabytes": median(peaks), "error": median(errors)}
    return row | ({"least_error": min(errors), "most_error": max(errors)} if name in RANDOM else {})


def _fits(names, rows, folder=None):
    """Yield each entrant's medians over the seeds, with its time over the first entrant's."""
    first = None
    for name in names:
        row = _over_seeds(name, rows, folder)
        first = first or row
        yield row | ({"relative": row["seconds"] / first["seconds"]} if "seconds" in row else {})


COLUMNS = {
    "model": "{entrant}",
    "seconds": "{seconds:digits3}",
    "time, relative to the first row": "{relative:.1f}",
    "peak MB": "{megabytes:,.0f}",
    "test error": "{error:digits4}",
}
WITH_SEEDS = COLUMNS | {"its range over three seeds": "{least_error:digits3} to {most_error:digits3}"}


@benchmark(Table(PAGE, "large", WITH_SEEDS), minutes=18)
def large(_):
    yield from _fits([*APPROXIMATE, "xGPR, cg mode"], 400_000)


@benchmark(Table(PAGE, "flights", WITH_SEEDS), minutes=4, needs_data=True)
def flights(folder):
    yield from _fits(["akrr Nyström", "Nystroem + Ridge"], None, folder)


@benchmark(Table(PAGE, "exact", COLUMNS), minutes=1)
def exact(_):
    yield from _fits(EXACT[:3], 8000)


@benchmark(Table(PAGE, "search", COLUMNS), minutes=5)
def search(_):
    yield from _fits(["akrr search", "GridSearchCV(KernelRidge)", "himalaya KernelRidgeCV"], 4000)


def _call(is_ours, work, n, size, repeats):
    """Return the best time of a Gram matrix on ``size`` columns, of a fit of n rows, or of predicting ``size`` rows."""
    n, size, repeats = sized((n, size, repeats), (50, 8, 1))
    if work == "gram":
        X, Z = simulate(n, size)[0], simulate(n, size, seed=1)[0]
        kernel = Gaussian(LENGTH_SCALE) if is_ours else functools.partial(rbf_kernel, gamma=GAMMA)
        return seconds(lambda: kernel(X, Z), repeats)
    X, y, _ = simulate(n)
    model = ENTRANTS["akrr exact" if is_ours else "KernelRidge"](n)
    if work == "fit":
        return seconds(lambda: model.fit(X, y), repeats)
    return seconds(functools.partial(model.fit(X, y).predict, simulate(size, seed=1)[0]), repeats)


@benchmark(
    Table(
        PAGE,
        "calls",
        {
            "work": "{work}",
            "akrr, ms": "{ours:digits3}",
            "scikit-learn, ms": "{theirs:digits3}",
            "akrr's speed-up": "{speed_up:.1f}",
        },
    ),
    minutes=1,
)
def calls(_):
    works = {
        "Gaussian Gram matrix, 4,000 x 4,000, d = 8": ("gram", 4000, 8, 20),
        "the same at d = 50": ("gram", 4000, 50, 20),
        "predicting 100,000 rows from 4,000 centres": ("predict", 4000, 100_000, 3),
        "an exact fit of 400 rows": ("fit", 400, 0, 200),
        "predicting one row from 400 centres": ("predict", 400, 1, 2000),
    }
    for name, work in works.items():
        ours, theirs = apart(_call, True, *work), apart(_call, False, *work)
        yield {"work": name, "ours": 1000 * ours, "theirs": 1000 * theirs, "speed_up": theirs / ours}


def _curves_of(name):
    """Return an entrant's times by the number of rows; and, if it has a basis, its errors by the size of that."""
    if name in EXACT:
        counts = [1000, 2000, 4000] + [8000] * (name in EXACT[:3])
    else:
        counts = [25_000, 100_000, 400_000] + [1_600_000] * ("akrr" in name)
    rows = [{"entrant": name, "rows": n, "seconds": _fit(name, n, COMPONENTS, 0)[0]} for n in each(counts)]
    for components in each([500, 1000, 2000] + [4000] * ("akrr" in name)) if name in CURVES else []:
        time, _, error = np.median([_fit(name, 100_000, components, seed) for seed in SEEDS], axis=0)
        rows.append({"entrant": name, "components": components, "seconds": time, "error": error})
    return rows


def _draw(figure, frame):
    by_rows, by_time = figure.subplots(1, 2)
    for k, (name, fits) in enumerate(frame.groupby("entrant", sort=False)):
        style = {"linestyle": "-", "linewidth": 2.2} if "akrr" in name else {"linestyle": "--", "linewidth": 1.2}
        style |= {"marker": "o", "ms": 4, "color": f"C{k}"}
        by_rows.plot(fits.rows, fits.seconds, label=name, **style)
        by_time.plot(fits.seconds, fits.error, **style)
    by_rows.set(xscale="log", yscale="log", xlabel="rows", ylabel="seconds to fit")
    by_rows.set_title("Exact fits, and fits with 2,000 components")
    by_time.set(xscale="log", xlabel="seconds to fit", ylabel="test error")
    by_time.set_title("100,000 rows, with 500 components or more")
    for axes in by_rows, by_time:
        axes.grid(alpha=0.3)
    figure.legend(*by_rows.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)


@benchmark(Plot("peers.png", (11, 4.6), _draw), minutes=7)
def curves(_):
    for name in [*CURVES, *EXACT]:
        yield from apart(_curves_of, name)
