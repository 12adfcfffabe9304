"""The backends and the solvers beside each other, on real data."""

import numpy as np
from harness import data
from harness.measuring import apart, each, sized, timed
from harness.views import Plot, Table, benchmark
from suite.work import rms

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr.backends import Fourier, Nystrom, Sketch
from akrr.kernels import Matern

BACKENDS = {
    "Nyström": Nystrom(),
    "sparse sketch": Sketch(),
    "Gaussian sketch": Sketch("gaussian"),
    "Fourier": Fourier(),
}
COMPONENTS = sized(500, 20)
PENALTIES = [1e-9, 1e-6, 1e-3, 1.0]
BASIS_SIZES = [100, 400, 1600]


def _tuned(kernel, X, y):
    """Return the kernel with its rules of thumb, and the penalties that a hold-out picks for it."""
    kernel = AdaptiveKernelRidge(kernel, penalty=np.inf, backend="nystrom", n_components=1).fit(X, y).kernel_
    split = [np.split(np.arange(len(y)), [len(y) * 4 // 5])]
    search = AdaptiveKernelRidgeCV(kernel, backend="nystrom", n_components=COMPONENTS, cv=split, random_state=0)
    search.fit(X, y)
    return {"kernel": kernel, "penalty": search.penalty_, "linear_penalty": search.linear_penalty_, "random_state": 0}


def _errors_and_times(name, X, y, X_test, y_test):
    options = _tuned(Matern(), X, y)
    rows = []
    for label, backend in BACKENDS.items():
        for components in each([125, 250, 500, 1000, 2000]):
            model, seconds = timed(AdaptiveKernelRidge(backend=backend, n_components=components, **options).fit, X, y)
            error = rms(model.predict(X_test) - y_test)
            rows.append({"set": name, "rows": len(y), "backend": label, "seconds": seconds, "error": error})
    return rows


def _draw(figure, frame):
    sets = frame.groupby(["set", "rows"], sort=False)
    for axes, ((name, rows), fits) in zip(figure.subplots(1, len(sets), squeeze=False)[0], sets, strict=True):
        for label, line in fits.groupby("backend", sort=False):
            axes.plot(line.seconds, line.error, marker="o", ms=4, label=label)
        axes.set(xscale="log", xlabel="seconds to fit", ylabel="test RMSE", title=f"{name}, {rows:,} rows")
        axes.grid(alpha=0.3)
    figure.axes[0].legend()


@benchmark(Plot("backends.png", (11, 3.8), _draw), minutes=3, needs_data=True)
def curves(folder):
    for name, split in data.numeric_sets(folder, ["kin40k", "protein", "diamonds"]):
        yield from apart(_errors_and_times, name, *split)


def _gap_between_solvers(backend, penalty, X, y, X_test, _):
    options = {"penalty": penalty, "backend": backend, "n_components": COMPONENTS, "random_state": 0}
    direct, iterative = (AdaptiveKernelRidge(solver=solver, **options).fit(X, y) for solver in ("direct", "iterative"))
    return rms(direct.predict(X_test) - iterative.predict(X_test)) / rms(direct.predict(X) - y)


@benchmark(
    Table(
        "backends.md",
        "solvers",
        {"backend": "{backend}"} | {f"`penalty={value:g}`": f"{{gap_{k}:.2%}}" for k, value in enumerate(PENALTIES)},
    ),
    minutes=3,
    needs_data=True,
)
def solvers(folder):
    splits = [split for _, split in data.numeric_sets(folder)]
    for backend in "nystrom", "sketch", "fourier":
        gaps = (max(_gap_between_solvers(backend, penalty, *split) for split in splits) for penalty in PENALTIES)
        yield {"backend": backend} | {f"gap_{k}": gap for k, gap in enumerate(gaps)}


@benchmark(
    Table(
        "uncertainty.md",
        "widths",
        {"set": "{set}", "`penalty`": "{penalty:g}"}
        | {f"{m:,} components": f"{{width_{m}:digits3}} ({{error_{m}:.2f}})" for m in BASIS_SIZES},
    ),
    minutes=1,
    needs_data=True,
)
def error_bars(folder):
    """Nyström's median standard deviation and its test error, each over the exact backend's."""
    for name, (X, y, X_test, y_test) in data.numeric_sets(folder, ["california", "kin40k", "protein"]):
        X, y = X[:4000], y[:4000]
        X_test, y_test = X_test[:2000], y_test[:2000]
        for penalty in 1e-4, 1e-8:
            model = AdaptiveKernelRidge(penalty=penalty, error_bars=True, random_state=0)
            exact_mean, exact_std = model.fit(X, y).predict(X_test, return_std=True)
            row = {"set": name, "penalty": penalty}
            for m in BASIS_SIZES:
                model.set_params(backend="nystrom", n_components=m).fit(X, y)
                mean, std = model.predict(X_test, return_std=True)
                row[f"width_{m}"] = np.median(std / exact_std)
                row[f"error_{m}"] = rms(mean - y_test) / rms(exact_mean - y_test)
            yield row
