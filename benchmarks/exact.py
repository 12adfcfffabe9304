"""The exact iterative solver, each fit in its own process. It writes three tables of docs/performance.md.

It takes about ten minutes.
"""

from common import apart, arguments, data_sets, digits, machine, measured, publish, table, timed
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
    _, time, memory = measured(model.fit, X, y)
    time = min(time, seconds(lambda: model.fit(X, y), 3)) if time < 10 else time
    return time, memory, error_of(model)


def peers(_):
    solvers = {"akrr, iterative": "iterative", "akrr, direct": "direct", "KernelRidge": "KernelRidge"}
    results = {name: apart(_synthetic, solver, 15_000) for name, solver in solvers.items()}
    first = results["akrr, iterative"][0]
    rows = [
        [name, digits(time), f"{time / first:.1f}", f"{memory / 1e6:,.0f}", digits(error, 4)]
        for name, (time, memory, error) in results.items()
    ]
    text = table(["", "seconds", "times the first", "peak MB", "test error"], rows)
    publish("docs/performance.md", "by passes", f"{text}\n\nMeasured on {machine()}.")


def _large(n):
    X, y, _ = simulate(n)
    model, time, memory = measured(estimator("exact", penalty=PASSES_PENALTY).fit, X, y)
    ratio = time / timed(model.predict, X)[1]
    return [f"{n:,}", digits(time), model.n_iter_, f"{ratio:.1f}", f"{memory / 1e6:,.0f}", digits(error_of(model), 4)]


def large(_):
    header = ["rows", "seconds", "passes", "over predicting those rows", "peak MB", "test error"]
    publish("docs/performance.md", "many rows", table(header, [apart(_large, n) for n in (150_000, 200_000)]))


def _searched(X, y):
    search = AdaptiveKernelRidgeCV(random_state=0).fit(X, y)
    return {name: getattr(search, f"{name}_") for name in ("kernel", "penalty", "linear_penalty", "encoder")}


def _real(data, options):
    X, y, X_test, y_test = data
    model, time = timed(AdaptiveKernelRidge(random_state=0, **options).fit, X, y)
    return digits(rms(model.predict(X_test) - y_test)), digits(time), model.n_iter_


def real(options):
    rows = []
    for name, data in data_sets(options.data, REAL).items():
        chosen = apart(_searched, *data[:2])
        nystrom = apart(_real, data, chosen | {"backend": "nystrom", "n_components": 6000})
        rows.append([name, f"{len(data[1]):,}", *nystrom[:2], *apart(_real, data, chosen | {"backend": "exact"})])
    header = ["set", "rows", "Nyström, RMSE", "seconds", "exact, RMSE", "seconds", "passes"]
    publish("docs/performance.md", "real", table(header, rows))


PARTS = {part.__name__: part for part in (peers, large, real)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    for part in options.only:
        PARTS[part](options)
