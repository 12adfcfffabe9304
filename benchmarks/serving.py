"""Predicting, explaining, updating and keeping to a time limit, with searches that have no other arguments."""

import warnings
from functools import partial

import numpy as np
from catboost import CatBoostRegressor
from harness.data import folds, for_catboost, mixed_table, numeric_sets, size_of
from harness.measuring import apart, catboost_options, each, is_within, sized, timed
from harness.views import SIZE, Plot, Table, benchmark
from matplotlib.ticker import LogLocator, NullFormatter
from suite.work import in_turn, rms, simulate, simulate_classes

from akrr import AdaptiveKernelClassifierCV, AdaptiveKernelRidgeCV

PAGE = "serving.md"
ROWS, CALLS, REPEATS = sized((100_000, 100, 5), (100, 2, 1))
LIMITS = [2, 4, 8, 16, 32]
UPDATED = ["ggplot2/mpg", "openintro/fastfood", "modeldata/car_prices", "modeldata/ames", "modeldata/credit_data"]
UPDATED += ["dslabs/polls_us_election_2016", "Ecdat/Computers", "ggplot2/txhousing", "modeldata/deliveries"]


def _both(X, y, text=None):
    peer = CatBoostRegressor(cat_features=text, **catboost_options())
    return AdaptiveKernelRidgeCV(random_state=0).fit(X, y), peer.fit(X, y)


def many_rows(name, X, y, X_test, _):
    rows = X_test[[k % len(X_test) for k in range(ROWS)]]
    model, peer = _both(X, y)
    return [
        (
            f"predicting {ROWS:,} rows, with the model of {name}",
            *in_turn([lambda: model.predict(rows), lambda: peer.predict(rows)], REPEATS),
        )
    ]


def _each_of(rows, function):
    for row in rows:
        function(row)


def single_rows():
    X, y = mixed_table("modeldata/ames")
    X, text = for_catboost(X)
    X, y, X_test, _ = next(folds(X, y))
    model, peer = _both(X, y, text)
    frames, dicts = [X_test.iloc[[k]] for k in range(CALLS)], X_test[:CALLS].to_dict("records")
    calls = [(frames, model.predict), (dicts, model.predict), (frames, peer.predict)]
    of_frame, of_dict, theirs = in_turn([partial(_each_of, *call) for call in calls], REPEATS) / CALLS
    (explained,) = in_turn([partial(_each_of, dicts[:20], model.predict_contributions)], sized(3, 1)) / len(dicts[:20])
    return [
        ("predicting one row of Ames, with 73 columns, as a pandas frame", of_frame, theirs),
        ("the same as a dict", of_dict, theirs),
        ("its `predict_contributions`", explained, None),
    ]


@benchmark(
    Table(
        PAGE,
        "serving",
        {
            "work": "{work}",
            "akrr, ms": "{ours:digits3}",
            "CatBoost, ms": "{theirs:digits3}",
            "akrr / CatBoost": "{ratio:.1f}",
        },
    ),
    minutes=2,
    needs_data=True,
)
def predictions(folder):
    sets = numeric_sets(folder, ["concrete", "california"])
    for work, ours, theirs in [row for name, split in sets for row in apart(many_rows, name, *split)] + apart(
        single_rows
    ):
        yield {"work": work, "ours": 1e3 * ours} | ({"theirs": 1e3 * theirs, "ratio": ours / theirs} if theirs else {})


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
            held = np.mean(is_within(lower, upper, y_test))
            figures.append([seconds, np.mean((model.predict(X_test) - y_test) ** 2), held])
    return np.mean(figures[::2], axis=0), np.mean(figures[1::2], axis=0)


@benchmark(
    Table(
        PAGE,
        "updates",
        {
            "table": "{table}",
            "size": SIZE,
            "speed-up": "{speed_up:.1f}",
            "RMSE, relative to a new search": "{error_ratio:.3f}",
            "coverage": "{coverage:.0%}",
            "a new search's coverage": "{new_coverage:.0%}",
        },
        means=["speed_up", "error_ratio"],
    ),
    minutes=2,
)
def updates(_):
    for key in each(UPDATED):
        X, y = mixed_table(key)
        warm, new = apart(_warm_and_new, X, y)
        row = {"table": key, **size_of(X), "speed_up": new[0] / warm[0], "error_ratio": np.sqrt(warm[1] / new[1])}
        yield row | {"coverage": warm[2], "new_coverage": new[2]}


def _within_limits(name, X, y, X_test, y_test):
    """Return rows for CatBoost, for akrr at each limit and at twice CatBoost's time, and for akrr with no limit."""
    warnings.simplefilter("ignore", UserWarning)

    def row(entrant, model, limit=None):
        seconds = timed(model.fit, X, y)[1]
        error = rms(model.predict(X_test) - y_test)
        return {"set": name, "rows": len(y), "entrant": entrant, "limit": limit, "seconds": seconds, "error": error}

    AdaptiveKernelRidgeCV(time_limit=2).fit(X, y)  # it loads the loops of the learning
    rows = [row("CatBoost", CatBoostRegressor(**catboost_options()))]
    for limit in sorted([*each(LIMITS), 2 * rows[0]["seconds"]]):
        rows.append(row("akrr", AdaptiveKernelRidgeCV(time_limit=limit, random_state=0), limit))
    return [*rows, row("akrr, with no limit", AdaptiveKernelRidgeCV(random_state=0))]


def _draw_limits(figure, frame):
    sets = frame.groupby(["set", "rows"], sort=False)
    for axes, ((name, rows), fits) in zip(figure.subplots(1, len(sets), squeeze=False)[0], sets, strict=True):
        limited = fits[fits.entrant == "akrr"]
        axes.plot(limited.limit, limited.error, marker="o", ms=4, label="akrr, with time_limit")
        for entrant, marker in ("akrr, with no limit", "*"), ("CatBoost", "s"):
            fit = fits[fits.entrant == entrant]
            axes.plot(fit.seconds, fit.error, marker, ms=8, label=f"{entrant}, at the time it took")
        axes.set(xscale="log", xlabel="seconds", ylabel="test RMSE", title=f"{name}, {rows:,} rows")
        axes.xaxis.set(major_locator=LogLocator(2), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)


@benchmark(Plot("time-limit.png", (11, 3.9), _draw_limits), minutes=6, needs_data=True)
def time_limits(folder):
    for name, split in numeric_sets(folder, ["california", "protein", "flights"]):
        yield from apart(_within_limits, name, *split)


def _times_taken(kind, rows):
    warnings.simplefilter("ignore", UserWarning)
    X, y, _ = (simulate_classes if kind == "classes" else simulate)(rows)
    search = (AdaptiveKernelClassifierCV if kind == "classes" else AdaptiveKernelRidgeCV)(random_state=0)
    search.set_params(time_limit=2).fit(X, y)  # it loads the loops of the learning
    taken = {f"at_{limit}": timed(search.set_params(time_limit=limit).fit, X, y)[1] for limit in each(LIMITS[:3])}
    return {"kind": kind, "rows": rows} | taken


@benchmark(
    Table(
        PAGE,
        "time limits",
        {"target": "{kind}", "rows": "{rows:,}"}
        | {f"`time_limit={limit}`": f"{{at_{limit}:.1f}} s" for limit in LIMITS[:3]},
    ),
    minutes=2,
)
def times_taken(_):
    for kind in "numbers", "classes":
        for rows in sized([5000, 100_000, 1_000_000], [60]):
            yield apart(_times_taken, kind, rows)
