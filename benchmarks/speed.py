"""How akrr's speed holds over sizes, threads and widths."""

import functools

import numpy as np
import pandas as pd
from entrants import ENTRANTS
from harness.data import numeric_sets
from harness.measuring import apart, each, sized
from harness.views import Table, benchmark
from suite.wide import WORKS, entrants
from suite.work import PASSES_PENALTY, SIZES, allocated, error_of, estimator, in_turn, on_one_thread, seconds, simulate

from akrr import AdaptiveKernelRidgeCV

PAGE = "performance.md"
PEER = "RBFSampler + Ridge, float32"
LEVELS = 50


def _times_and_errors(n, m):
    X, y, _ = simulate(n)
    models = [estimator("nystrom", m, solver=solver) for solver in ("auto", "iterative", "direct")]
    models += [estimator("fourier", m), estimator("sketch", m), ENTRANTS[PEER](n, m, 0)]
    times = in_turn([functools.partial(model.fit, X, y) for model in models], sized(5 if n * m <= 10**8 else 2, 1))
    return times, [error_of(models[0]), error_of(models[-1])]


@benchmark(
    Table(
        PAGE,
        "sizes",
        {
            "rows": "{rows:,}",
            "components": "{components:,}",
            "Nyström, seconds": "{seconds:digits2}",
            "speed-up: Nyström": "{nystrom:.1f}",
            "speed-up: Fourier": "{fourier:.1f}",
            "speed-up: sketch": "{sketch:.1f}",
            'time of `solver="auto"` / the faster solver': "{auto:.2f}",
            "Nyström's error / the peer's": "{error_ratio:.2f}",
        },
        means=["nystrom", "fourier", "sketch"],
    ),
    minutes=8,
)
def sizes(_):
    for n, m in sized(SIZES, [(300, 20)]):
        (auto, iterative, direct, fourier, sketch, peer), errors = apart(_times_and_errors, n, m)
        row = {"rows": n, "components": m, "seconds": auto}
        row |= {"nystrom": peer / auto, "fourier": peer / fourier, "sketch": peer / sketch}
        yield row | {"auto": auto / min(iterative, direct), "error_ratio": errors[0] / errors[1]}


def _on_one_and_two(model, X, y):
    fit = functools.partial(model.fit, X, y)
    return in_turn([on_one_thread(fit), fit], sized(3, 1))


@benchmark(
    Table(
        PAGE,
        "threads",
        {
            "work": "{work}",
            "seconds on two threads": "{seconds:digits2}",
            "speed-up over one thread": "{gain:.2f}",
            "serial share": "{serial:.0%}",
        },
    ),
    minutes=6,
    needs_data=True,
)
def threads(folder):
    plain_fits = {
        "Nyström, 25,000 rows, m = 1,000": (estimator("nystrom", 1000), 25_000),
        "Nyström, 25,000 rows, m = 2,000": (estimator("nystrom", 2000), 25_000),
        "Nyström, 400,000 rows, m = 2,000": (estimator("nystrom", 2000), 400_000),
        "direct Nyström, 50,000 rows, m = 2,000": (estimator("nystrom", 2000, solver="direct"), 50_000),
        "Fourier, 100,000 rows, m = 2,000": (estimator("fourier", 2000), 100_000),
        "sketch, 100,000 rows, m = 1,000": (estimator("sketch", 1000), 100_000),
        "exact and direct, 6,000 rows": (estimator("exact"), 6000),
        "exact and iterative, 15,000 rows": (estimator("exact", solver="iterative", penalty=PASSES_PENALTY), 15_000),
    }
    works = {name: (model, *simulate(sized(rows, 100))[:2]) for name, (model, rows) in each(plain_fits.items())}
    for name, (X, y, *_) in numeric_sets(folder, ["concrete", "airfoil", "power", "california"]):
        works[f"a search on {name}, {len(y):,} rows"] = AdaptiveKernelRidgeCV(random_state=0), X, y
    for name, work in works.items():
        one, two = apart(_on_one_and_two, *work)
        yield {"work": name, "seconds": two, "gain": one / two, "serial": max(2 * two / one - 1, 0)}


def _wide_table(kind, columns):
    """Make a table in which three columns have an effect."""
    n = sized(1000, 40)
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
    return *in_turn(fits, sized(2, 1)), allocated(fits[1])


@benchmark(
    Table(
        PAGE,
        "widths",
        {
            "columns": "{columns:,} {kind}",
            "seconds": "{seconds:digits2}",
            "time, relative to a tenth of the columns": "{growth:.1f}",
            "peak MB": "{megabytes:,.0f}",
        },
    ),
    minutes=5,
)
def widths(_):
    for kind, columns in sized([("categories", 5), ("numbers", 100), ("dates", 3)], [("numbers", 1)]):
        narrow, wide, memory = apart(_narrow_and_wide, kind, columns)
        yield {
            "kind": kind,
            "columns": 10 * columns,
            "seconds": wide,
            "growth": wide / narrow,
            "megabytes": memory / 1e6,
        }


def _beside_kernel_ridge(name):
    calls = entrants(name)
    theirs, *ours = (call() for call in calls.values())
    assert all(theirs is None or np.allclose(predicted, theirs, rtol=0, atol=1e-9) for predicted in ours)
    their_time, *times = np.min([[seconds(call) for call in calls.values()] for _ in range(3)], axis=0)
    row = {"work": name, "seconds": their_time}
    row |= {label: their_time / time for label, time in zip(["drop_in", "adaptive"], times, strict=False)}
    return row | {
        "their_megabytes": allocated(calls["scikit-learn"]) / 1e6,
        "megabytes": allocated(calls["KernelRidge"]) / 1e6,
    }


@benchmark(
    Table(
        PAGE,
        "wide",
        {
            "work": "{work}",
            "scikit-learn, seconds": "{seconds:digits3}",
            "speed-up: akrr's `KernelRidge`": "{drop_in:.2f}",
            "speed-up: `AdaptiveKernelRidge`": "{adaptive:.2f}",
            "scikit-learn, MB": "{their_megabytes:,.0f}",
            "akrr's `KernelRidge`, MB": "{megabytes:,.0f}",
        },
    ),
    minutes=2,
)
def wide(_):
    for name in each(WORKS):
        yield apart(_beside_kernel_ridge, name)
