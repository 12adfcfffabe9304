"""How akrr's speed holds over sizes, threads and widths. It writes three tables of docs/performance.md."""

import functools

import numpy as np
import pandas as pd
from common import apart, arguments, data_sets, digits, machine, publish, table
from entrants import ENTRANTS
from scipy.stats import gmean
from suite.work import PASSES_PENALTY, SIZES, allocated, error_of, estimator, in_turn, on_one_thread, simulate

from akrr import AdaptiveKernelRidgeCV

PEER = "RBFSampler + Ridge, float32"
LEVELS = 50


def _times_and_errors(n, m):
    X, y, _ = simulate(n)
    models = [estimator("nystrom", m, solver=solver) for solver in ("auto", "iterative", "direct")]
    models += [estimator("fourier", m), estimator("sketch", m), ENTRANTS[PEER](n, m, 0)]
    times = in_turn([functools.partial(model.fit, X, y) for model in models], 5 if n * m <= 10**8 else 2)
    return times, [error_of(models[0]), error_of(models[-1])]


def sizes(_):
    rows, ratios = [], []
    for n, m in SIZES:
        (auto, iterative, direct, fourier, sketch, peer), errors = apart(_times_and_errors, n, m)
        ratios.append(peer / auto)
        rows.append([f"{n:,}", f"{m:,}", digits(auto, 2), *(f"{peer / own:.1f}" for own in (auto, fourier, sketch))])
        rows[-1] += [f"{auto / min(iterative, direct):.2f}", f"{errors[0] / errors[1]:.2f}"]
        print(*rows[-1], flush=True)
    header = ["rows", "m", "Nyström, s", "its speed-up", "Fourier's", "the sketch's"]
    header += ['"auto" over the better solver', "error / the peer's"]
    summary = f"The geometric mean of Nyström's speed-ups is {gmean(ratios):.1f}. Measured on {machine()}."
    publish("docs/performance.md", "sizes", f"{table(header, rows)}\n\n{summary}")


def _on_one_and_two(model, X, y):
    fit = functools.partial(model.fit, X, y)
    return in_turn([on_one_thread(fit), fit], 3)


def second_thread(folder):
    search = AdaptiveKernelRidgeCV(random_state=0)
    by_passes = estimator("exact", solver="iterative", penalty=PASSES_PENALTY)
    works = {
        "Nyström, 25,000 rows, m = 1,000": (estimator("nystrom", 1000), *simulate(25_000)[:2]),
        "Nyström, 25,000 rows, m = 2,000": (estimator("nystrom", 2000), *simulate(25_000)[:2]),
        "Nyström, 400,000 rows, m = 2,000": (estimator("nystrom", 2000), *simulate(400_000)[:2]),
        "direct Nyström, 50,000 rows, m = 2,000": (
            estimator("nystrom", 2000, solver="direct"),
            *simulate(50_000)[:2],
        ),
        "Fourier, 100,000 rows, m = 2,000": (estimator("fourier", 2000), *simulate(100_000)[:2]),
        "sketch, 100,000 rows, m = 1,000": (estimator("sketch", 1000), *simulate(100_000)[:2]),
        "exact and direct, 6,000 rows": (estimator("exact"), *simulate(6000)[:2]),
        "exact and iterative, 15,000 rows": (by_passes, *simulate(15_000)[:2]),
    }
    for name, (X, y, *_) in data_sets(folder, ["concrete", "airfoil", "power", "california"]).items():
        works[f"a search on {name}, {len(y):,} rows"] = search, X, y
    rows = []
    for name, work in works.items():
        one, two = apart(_on_one_and_two, *work)
        rows.append([name, digits(two, 2), f"{one / two:.2f}", f"{max(2 * two / one - 1, 0):.0%}"])
        print(*rows[-1], flush=True)
    header = ["work", "two threads, s", "one thread over two", "serial share"]
    publish("docs/performance.md", "threads", table(header, rows))


def _wide_table(kind, columns, n=1000):
    """Three of its columns have an effect."""
    rng = np.random.default_rng(0)
    codes = rng.integers(LEVELS if kind == "categories" else 2000, size=(n, columns))
    y = np.sin(codes[:, :3] / (1 if kind == "categories" else 300)).sum(axis=1) + 0.3 * rng.standard_normal(n)
    X = pd.DataFrame(codes).add_prefix("x")
    if kind == "dates":
        return X.apply(pd.to_datetime, unit="D"), y
    return X.astype("category" if kind == "categories" else float), y


def _narrow_and_wide(kind, columns):
    search = AdaptiveKernelRidgeCV(random_state=0)
    fits = [functools.partial(search.fit, *_wide_table(kind, count)) for count in (columns, 10 * columns)]
    return *in_turn(fits, 2), allocated(fits[1])


def widths(_):
    rows = []
    for kind, columns in ("categories", 5), ("numbers", 100), ("dates", 3):
        narrow, wide, memory = apart(_narrow_and_wide, kind, columns)
        rows.append([f"{10 * columns:,} {kind}", digits(wide, 2), f"{wide / narrow:.1f}", f"{memory / 1e6:,.0f}"])
    header = ["columns", "seconds", "over a tenth of the columns", "peak MB"]
    publish("docs/performance.md", "widths", table(header, rows))


if __name__ == "__main__":
    parts = {"sizes": sizes, "threads": second_thread, "widths": widths}
    options = arguments(__doc__, parts).parse_args()
    for name in options.only:
        parts[name](options.data)
