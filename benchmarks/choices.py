"""The evidence behind the automatic choices, on real data. It writes the tables and the plot of docs/backends.md."""

import numpy as np
from alternatives import KMeansLandmarks, OrthogonalWaves, PivotedLandmarks, SobolWaves
from common import FIGURES, arguments, data_sets, digits, publish, table, timed
from matplotlib.figure import Figure
from suite.work import rms, warm_up

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV
from akrr.backends import Fourier, Nystrom, Sketch
from akrr.kernels import Gaussian, Matern

SEEDS = range(3)


def _tuned(kernel, X, y):
    """The rule of thumb's kernel, and the penalties that a hold-out picks for it."""
    kernel = AdaptiveKernelRidge(kernel, penalty=np.inf, backend="nystrom", n_components=1).fit(X, y).kernel_
    split = [np.split(np.arange(len(y)), [len(y) * 4 // 5])]
    search = AdaptiveKernelRidgeCV(kernel, backend="nystrom", n_components=500, cv=split, random_state=0).fit(X, y)
    return {"kernel": kernel, "penalty": search.penalty_, "linear_penalty": search.linear_penalty_}


def _score(data, **options):
    X, y, X_test, y_test = data
    model, seconds = timed(AdaptiveKernelRidge(**options).fit, X, y)
    return rms(model.predict(X_test) - y_test), seconds


def _against_first(sets, block, backends):
    ratios = []
    for data in sets.values():
        options = _tuned(Gaussian(), *data[:2]) | {"n_components": 500}
        scores = [
            np.mean([_score(data, backend=b, random_state=s, **options) for s in SEEDS], axis=0)
            for b in backends.values()
        ]
        ratios.append(scores / scores[0])
    rows = []
    for name, (errors, times) in zip(backends, np.transpose(ratios, (1, 2, 0)), strict=True):
        rows.append(
            [
                name,
                *(f"{v:.3f}" for v in (np.exp(np.log(errors).mean()), errors.min(), errors.max())),
                f"{np.median(times):.1f}",
            ]
        )
    publish(
        "docs/backends.md",
        block,
        table(["", "test error, geometric mean", "best set", "worst set", "median time"], rows),
    )


def landmarks(sets):
    others = {"k-means": KMeansLandmarks(), "randomly pivoted Cholesky": PivotedLandmarks()}
    _against_first(sets, "landmarks", {"uniform": Nystrom("uniform"), "leverage": Nystrom("leverage"), **others})


def frequencies(sets):
    _against_first(
        sets, "frequencies", {"random": Fourier("random"), "Sobol": SobolWaves(), "orthogonal": OrthogonalWaves()}
    )


def solvers(sets):
    penalties, rows = [1e-9, 1e-6, 1e-3, 1.0], []
    for backend in "nystrom", "sketch", "fourier":
        gaps = np.zeros(len(penalties))
        for X, y, X_test, _ in sets.values():
            for k, penalty in enumerate(penalties):
                options = {"penalty": penalty, "backend": backend, "n_components": 500, "random_state": 0}
                direct, iterative = (
                    AdaptiveKernelRidge(solver=s, **options).fit(X, y) for s in ("direct", "iterative")
                )
                gaps[k] = max(
                    gaps[k], rms(direct.predict(X_test) - iterative.predict(X_test)) / rms(direct.predict(X) - y)
                )
        rows.append([backend, *(f"{gap:.2%}" for gap in gaps)])
    publish("docs/backends.md", "solvers", table(["", *(f"λ = {penalty:g}" for penalty in penalties)], rows))


def plot(sets):
    backends = {
        "Nyström": Nystrom(),
        "sparse sketch": Sketch(),
        "Gaussian sketch": Sketch("gaussian"),
        "Fourier": Fourier(),
    }
    figure, names = Figure(figsize=(11, 3.8), layout="constrained"), list(sets)[-4:-1]
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        options = _tuned(Matern(), *sets[name][:2]) | {"random_state": 0}
        for label, backend in backends.items():
            errors, times = zip(
                *(_score(sets[name], backend=backend, n_components=m, **options) for m in (125, 250, 500, 1000, 2000)),
                strict=True,
            )
            axes.plot(times, errors, marker="o", ms=4, label=label)
        axes.set(
            xscale="log", xlabel="seconds to fit", ylabel="test RMSE", title=f"{name}, {len(sets[name][1]):,} rows"
        )
        axes.grid(alpha=0.3)
    figure.axes[0].legend()
    figure.savefig(FIGURES / "backends.png", dpi=90)


def error_bars(sets):
    """The median ratio to the exact backend's standard deviation, and the ratio of the test errors."""
    rows, sizes = [], [100, 400, 1600]
    for name, (X, y, X_test, y_test) in list(sets.items())[-5:-2]:
        X, y, X_test, y_test = X[:4000], y[:4000], X_test[:2000], y_test[:2000]
        for penalty in 1e-4, 1e-8:
            model, cells = AdaptiveKernelRidge(penalty=penalty, error_bars=True, random_state=0), []
            exact_mean, exact_std = model.fit(X, y).predict(X_test, return_std=True)
            for m in sizes:
                mean, std = (
                    model.set_params(backend="nystrom", n_components=m).fit(X, y).predict(X_test, return_std=True)
                )
                cells.append(
                    f"{digits(np.median(std / exact_std))} ({rms(mean - y_test) / rms(exact_mean - y_test):.2f})"
                )
            rows.append([name, f"{penalty:g}", *cells])
    publish("docs/uncertainty.md", "widths", table(["set", "λ", *(f"m = {m:,}" for m in sizes)], rows))


PARTS = {part.__name__: part for part in (landmarks, frequencies, solvers, plot, error_bars)}

if __name__ == "__main__":
    parser = arguments(__doc__, PARTS)
    parser.add_argument("names", nargs="*", help="the data sets to run (default: all)")
    options = parser.parse_args()
    warm_up()
    for part in options.only:
        PARTS[part](data_sets(options.data, options.names))
