"""The exact iterative solver, each fit in its own process."""

from harness.data import numeric_sets
from harness.measuring import apart, measured, sized, timed
from harness.views import Table, benchmark
from peers import COLUMNS, PAGE
from sklearn.kernel_ridge import KernelRidge
from suite.work import GAMMA, PASSES_PENALTY, error_of, estimator, rms, seconds, simulate

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV

REAL = ["pol", "california", "kin40k", "protein", "diamonds"]


def _synthetic(solver, n):
    X, y, _ = simulate(n)
    if solver == "KernelRidge":
        model = KernelRidge(n * PASSES_PENALTY, kernel="rbf", gamma=GAMMA)
    else:
        model = estimator("exact", solver=solver, penalty=PASSES_PENALTY)
    _, time, megabytes = measured(model.fit, X, y)
    time = min(time, seconds(lambda: model.fit(X, y), 3)) if time < 10 else time
    return {"seconds": time, "megabytes": megabytes, "error": error_of(model)}


@benchmark(Table(PAGE, "by passes", COLUMNS), minutes=2)
def solvers(_):
    entrants = {"akrr, iterative": "iterative", "akrr, direct": "direct", "KernelRidge": "KernelRidge"}
    fits = {name: apart(_synthetic, solver, sized(15_000, 200)) for name, solver in entrants.items()}
    for name, fit in fits.items():
        yield {"entrant": name, **fit, "relative": fit["seconds"] / fits["akrr, iterative"]["seconds"]}


def _large(n):
    X, y, _ = simulate(n)
    model, time, megabytes = measured(estimator("exact", penalty=PASSES_PENALTY).fit, X, y)
    return {"rows": n, "seconds": time, "passes": model.n_iter_, "megabytes": megabytes, "error": error_of(model)}


@benchmark(
    Table(
        PAGE,
        "many rows",
        {
            "rows": "{rows:,}",
            "seconds": "{seconds:digits3}",
            "passes": "{passes}",
            "peak MB": "{megabytes:,.0f}",
            "test error": "{error:digits4}",
        },
    ),
    minutes=7,
)
def large(_):
    for n in sized([150_000, 200_000], [200]):
        yield apart(_large, n)


def _searched(X, y):
    search = AdaptiveKernelRidgeCV(target_transform=None, random_state=0).fit(X, y)
    return {name: getattr(search, f"{name}_") for name in ("kernel", "penalty", "linear_penalty", "encoder")}


def _refitted(label, split, options):
    X, y, X_test, y_test = split
    model, time = timed(AdaptiveKernelRidge(random_state=0, **options).fit, X, y)
    return {f"{label}_error": rms(model.predict(X_test) - y_test), f"{label}_seconds": time, "passes": model.n_iter_}


@benchmark(
    Table(
        PAGE,
        "real",
        {
            "set": "{set}",
            "rows": "{rows:,}",
            "Nyström: RMSE": "{nystrom_error:digits3}",
            "Nyström: seconds": "{nystrom_seconds:digits3}",
            "exact: RMSE": "{exact_error:digits3}",
            "exact: seconds": "{exact_seconds:digits3}",
            "exact: passes": "{passes}",
        },
    ),
    minutes=6,
    needs_data=True,
)
def real(folder):
    for name, split in numeric_sets(folder, REAL):
        chosen = apart(_searched, *split[:2])
        row = {"set": name, "rows": len(split[1])}
        row |= apart(_refitted, "nystrom", split, chosen | {"backend": "nystrom", "n_components": 6000})
        yield row | apart(_refitted, "exact", split, chosen | {"backend": "exact"})
