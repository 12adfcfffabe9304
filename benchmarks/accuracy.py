"""The no-argument fit beside boosted trees on a folder of data sets. It writes two tables of docs/accuracy.md."""

import numpy as np
from catboost import CatBoostRegressor
from common import THREADS, apart, arguments, data_sets, digits, machine, measured, publish, table, timed
from scipy.stats import gmean
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from suite.work import rms

from akrr import AdaptiveKernelRidgeCV

SETS = [
    "energy",
    "concrete",
    "airfoil",
    "power",
    "pol",
    "elevators",
    "california",
    "kin40k",
    "protein",
    "diamonds",
    "flights",
]
SEEDS, FEW_ROWS = 5, 2000  # the seed matters on few rows, so there the median of several is taken


def ours(X, y, X_test, y_test):
    errors, times, covered = [], [], []
    for seed in range(SEEDS if len(y) < FEW_ROWS else 1):
        model, seconds, memory = measured(AdaptiveKernelRidgeCV(random_state=seed).fit, X, y)
        lower, upper = model.predict_interval(X_test)
        errors.append(rms(model.predict(X_test) - y_test))
        covered.append(((lower <= y_test) & (y_test <= upper)).mean())
        times.append(seconds)
    size = "exact" if model.n_components_ == len(y) else f"{model.n_components_:,}"
    span = f"{max(errors) / min(errors) - 1:.1%}" if len(errors) > 1 else ""
    return np.median(errors), span, np.median(times), [size, f"{memory / 1e9:.1f}", f"{np.mean(covered):.1%}"]


def peers(X, y, X_test, y_test):
    boosted = CatBoostRegressor(allow_writing_files=False, verbose=False, thread_count=THREADS)
    fits = [
        timed(model.fit, X, y) for model in (LinearRegression(), HistGradientBoostingRegressor(random_state=0), boosted)
    ]
    return [rms(model.predict(X_test) - y_test) for model, _ in fits], fits[-1][1]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("names", nargs="*", help="the data sets to run (default: those of the docs)")
    options, errors, costs, ratios = parser.parse_args(), [], [], []
    for name, data in data_sets(options.data, options.names or SETS).items():
        (error, span, time, cost), (others, their_time) = apart(ours, *data), apart(peers, *data)
        cells = [f"**{digits(e)}**" if e == min(error, *others) else digits(e) for e in [*others, error]]
        ratios.append(time / their_time)
        errors.append([name, "{:,} x {}".format(*data[0].shape), *cells, f"{error / others[-1]:.2f}", span])
        costs.append([name, *cost, digits(time, 2), digits(their_time, 2), f"{ratios[-1]:.1f}"])
        print(*errors[-1], *costs[-1][1:], error, flush=True)
    header = ["set", "training rows", "least squares", "HistGradientBoosting", "CatBoost", "akrr", "akrr / CatBoost"]
    publish("docs/accuracy.md", "errors", table([*header, "span of the seeds"], errors))
    header = ["set", "m", "peak GB", "90% interval holds", "akrr, s", "CatBoost, s", "ratio"]
    summary = f"The geometric mean of the ratios is {gmean(ratios):.1f}. Measured on {machine()}."
    publish("docs/accuracy.md", "costs", f"{table(header, costs)}\n\n{summary}")
