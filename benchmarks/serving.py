"""Predicting, explaining and updating, after a search with no arguments. It writes the tables of docs/serving.md."""

import warnings
from functools import partial

import numpy as np
from catboost import CatBoostRegressor
from common import THREADS, apart, arguments, data_sets, digits, machine, publish, table, timed
from scipy.stats import gmean
from suite.work import in_turn
from tables import GROUPS, folds, for_catboost, read

from akrr import AdaptiveKernelRidgeCV

ROWS, CALLS = 100_000, 100
UPDATED = ["ggplot2/mpg", "openintro/fastfood", "modeldata/car_prices", "modeldata/ames", "modeldata/credit_data"]
UPDATED += ["dslabs/polls_us_election_2016", "Ecdat/Computers", "ggplot2/txhousing", "modeldata/deliveries"]


def _both(X, y, text=None):
    peer = CatBoostRegressor(cat_features=text, allow_writing_files=False, verbose=False, thread_count=THREADS)
    return AdaptiveKernelRidgeCV(random_state=0).fit(X, y), peer.fit(X, y)


def many_rows(name, X, y, X_test, _):
    rows = X_test[[k % len(X_test) for k in range(ROWS)]]
    model, peer = _both(X, y)
    return [(f"{ROWS:,} rows, after {name}", *in_turn([lambda: model.predict(rows), lambda: peer.predict(rows)], 5))]


def _each_of(rows, function):
    for row in rows:
        function(row)


def single_rows():
    X, y = read("modeldata/ames", **GROUPS["unseen"]["modeldata/ames"])
    X, text = for_catboost(X)
    X, y, X_test, _ = next(folds(X, y))
    model, peer = _both(X, y, text)
    frames, dicts = [X_test.iloc[[k]] for k in range(CALLS)], X_test[:CALLS].to_dict("records")
    calls = [(frames, model.predict), (dicts, model.predict), (frames, peer.predict)]
    of_frame, of_dict, theirs = in_turn([partial(_each_of, *call) for call in calls], 5) / CALLS
    (explained,) = in_turn([partial(_each_of, dicts[:20], model.predict_contributions)], 3) / 20
    return [
        ("one row of Ames, with 73 columns, as a pandas frame", of_frame, theirs),
        ("the same as a dict", of_dict, theirs),
        ("its `predict_contributions`", explained, None),
    ]


def predictions(folder):
    sets = data_sets(folder, ["concrete", "california"])
    results = [row for name, own in sets.items() for row in apart(many_rows, name, *own)] + apart(single_rows)
    rows = [
        [work, digits(1e3 * ours), *([digits(1e3 * theirs), f"{ours / theirs:.1f}"] if theirs else ["", ""])]
        for work, ours, theirs in results
    ]
    text = table(["", "akrr, ms", "CatBoost, ms", "ratio"], rows)
    publish("docs/serving.md", "serving", f"{text}\n\nMeasured on {machine()}.")


def _warm_and_new(X, y):
    """For each, the seconds, the test error and the share that the band holds. The earlier fit lacks some levels."""
    warnings.simplefilter("ignore", UserWarning)
    figures = []
    for X_train, y_train, X_test, y_test in folds(X, y):
        is_old = np.arange(len(y_train)) < len(y_train) / 1.1
        for name in X_train.select_dtypes(exclude=["number", "datetime"]).columns[:3]:
            shares = X_train[name].value_counts(normalize=True)
            is_old &= (X_train[name] != shares.index[-1]).to_numpy() | (shares.iloc[-1] > 0.02)
        warm, new = (AdaptiveKernelRidgeCV(random_state=0, warm_start=True) for _ in range(2))
        for model in warm.fit(X_train[is_old], y_train[is_old]), new:
            seconds, (lower, upper) = timed(model.fit, X_train, y_train)[1], model.predict_interval(X_test)
            held = np.mean((lower <= y_test) & (y_test <= upper))
            figures.append([seconds, np.mean((model.predict(X_test) - y_test) ** 2), held])
    return np.mean(figures[::2], axis=0), np.mean(figures[1::2], axis=0)


def updates(_):
    rows, ratios = [], []
    for key in UPDATED:
        X, y = read(key, **(GROUPS["development"] | GROUPS["unseen"])[key])
        warm, new = apart(_warm_and_new, X, y)
        ratios.append([new[0] / warm[0], np.sqrt(warm[1] / new[1])])
        rows.append([key, "{:,} x {}".format(*X.shape), f"{ratios[-1][0]:.1f}", f"{ratios[-1][1]:.3f}"])
        rows[-1] += [f"{warm[2]:.0%}", f"{new[2]:.0%}"]
        print(*rows[-1], flush=True)
    rows.append(["geometric mean", "", *map(format, gmean(ratios), [".1f", ".3f"]), "", ""])
    header = ["table", "size", "times as fast", "RMSE over a new search's", "its 90% band holds", "a new search's"]
    publish("docs/serving.md", "updates", table(header, rows))


PARTS = {part.__name__: part for part in (predictions, updates)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    for part in options.only:
        PARTS[part](options.data)
