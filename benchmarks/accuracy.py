"""The regression search with no arguments, beside boosted trees and TabArena's published errors."""

import warnings

import numpy as np
from catboost import CatBoostRegressor, Pool
from harness import data
from harness.measuring import apart, catboost_options, each, is_within, measured, sized, timed
from harness.views import SIZE, Table, benchmark
from scipy.stats import gmean
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, PoissonRegressor
from sklearn.metrics import mean_poisson_deviance
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from suite.work import rms

from akrr import AdaptiveKernelRidgeCV

PAGE = "accuracy.md"
TIMES = {"akrr, seconds": "{seconds:digits2}", "CatBoost, seconds": "{catboost_seconds:digits2}"}
SEEDS, FEW_ROWS = sized(5, 1), 2000  # the seed matters on few rows, so there the median of several is taken


def published_table(page):
    methods = ["akrr", *data.PUBLISHED]
    return Table(page, "arena", {"table": "{table}"} | {name: f"{{{name}:.3f}}" for name in methods}, means=methods)


def summary_beside_catboost(frame, measure="error"):
    return (
        f"In the geometric mean, akrr's {measure} is {gmean(frame.ratio):.3f} times CatBoost's, and its time "
        f"{gmean(frame.seconds / frame.catboost_seconds):.2f} times. It is ahead on {sum(frame.ratio < 1)} of "
        f"{len(frame)} tables, and its worst ratio is {frame.ratio.max():.2f}."
    )


def _searched(train, test, options):
    """Return the test predictions, the seconds, the transform, and the lowest coverage among fifths of the rows."""
    warnings.simplefilter("ignore", UserWarning)
    model, seconds = timed(AdaptiveKernelRidgeCV(random_state=0, **options).fit, *train)
    X, y, w = test
    predicted = model.predict(X)
    is_held = is_within(*model.predict_interval(X), y)
    fifths = np.array_split(np.argsort(predicted, kind="stable"), 5)
    return predicted, seconds, model.target_transform_, min(np.average(is_held[k], weights=w[k]) for k in fifths)


@benchmark(
    published_table(PAGE),
    Table(
        PAGE,
        "transforms",
        {
            "table": "{table}",
            "training rows": SIZE,
            "transform chosen": "{transform}",
            "RMSE, relative to no transform": "{error_ratio:.2f}",
            "lowest coverage": "{lowest_coverage:.0%}",
            "seconds": "{seconds:digits2}",
            "time, relative to no transform": "{time_ratio:.2f}",
        },
        means=["error_ratio", "time_ratio"],
    ),
    minutes=5,
    needs_data=True,
)
def arena(folder):
    for name, train, test in data.arena_tables(folder, "regression"):
        predicted, seconds, transform, coverage = apart(_searched, train, test, {})
        plain, plain_seconds, *_ = apart(_searched, train, test, {"target_transform": None})
        error = rms(predicted - test[1])
        yield {
            "table": name,
            **data.size_of(train[0]),
            **data.beside_published(folder, name, error),
            "transform": transform,
            "error_ratio": error / rms(plain - test[1]),
            "lowest_coverage": coverage,
            "seconds": seconds,
            "time_ratio": seconds / plain_seconds,
        }


def _peers_of_counts(train, test):
    """Return the predictions of CatBoost, scikit-learn's boosting and a GLM, each under the Poisson loss."""
    X, y, w = train
    X_test = test[0]
    text = list(X.select_dtypes(exclude="number"))
    as_text = dict.fromkeys(text, str)
    pools = Pool(X.astype(as_text), y, text, weight=w), Pool(X_test.astype(as_text), cat_features=text)
    cat = CatBoostRegressor(loss_function="Poisson", **catboost_options())
    boosted = HistGradientBoostingRegressor(loss="poisson", random_state=0).fit(X, y, w)
    levels = OneHotEncoder(handle_unknown="ignore", sparse_output=False), make_column_selector(dtype_exclude="number")
    encode = make_column_transformer(levels, remainder=StandardScaler()).fit(X)
    glm = PoissonRegressor(alpha=1e-3, solver="newton-cholesky").fit(encode.transform(X), y, w)
    return cat.fit(pools[0]).predict(pools[1]), boosted.predict(X_test), glm.predict(encode.transform(X_test))


@benchmark(
    Table(
        PAGE,
        "counts",
        {
            "table": "{table}",
            "training rows": SIZE,
            "CatBoost": "{catboost:digits4}",
            "HistGradientBoosting": "{boosting:digits4}",
            "GLM": "{glm:digits4}",
            "akrr": "{akrr:digits4}",
            "akrr / the best peer": "{ratio:.3f}",
            "lowest coverage": "{lowest_coverage:.0%}",
            "seconds": "{seconds:digits2}",
            "time, relative to squared error": "{time_ratio:.1f}",
        },
        means=["ratio"],
    ),
    minutes=2,
    needs_data=True,
)
def counts(folder):
    for name, train, test in data.arena_tables(folder, "count"):
        predicted, seconds, _, coverage = apart(_searched, train, test, {"loss": "poisson"})
        plain_seconds = apart(_searched, train, test, {"target_transform": None})[1]
        every = *apart(_peers_of_counts, train, test), predicted
        deviances = [mean_poisson_deviance(test[1], predictions, sample_weight=test[2]) for predictions in every]
        yield {
            "table": name,
            **data.size_of(train[0]),
            **dict(zip(["catboost", "boosting", "glm", "akrr"], deviances, strict=True)),
            "ratio": deviances[-1] / min(deviances[:-1]),
            "lowest_coverage": coverage,
            "seconds": seconds,
            "time_ratio": seconds / plain_seconds,
        }


def _ours_on_numbers(X, y, X_test, y_test):
    errors, times, coverages = [], [], []
    for seed in range(SEEDS if len(y) < FEW_ROWS else 1):
        model, seconds, megabytes = measured(AdaptiveKernelRidgeCV(random_state=seed).fit, X, y)
        errors.append(rms(model.predict(X_test) - y_test))
        coverages.append(is_within(*model.predict_interval(X_test), y_test).mean())
        times.append(seconds)
    return {
        "akrr": np.median(errors),
        "span": max(errors) / min(errors) - 1 if len(errors) > 1 else None,
        "basis": "exact" if model.n_components_ == len(y) else f"{model.n_components_:,} landmarks",
        "megabytes": megabytes,
        "coverage": np.mean(coverages),
        "seconds": np.median(times),
    }


def _peers_on_numbers(X, y, X_test, y_test):
    models = {"linear": LinearRegression(), "boosting": HistGradientBoostingRegressor(random_state=0)}
    errors = {name: rms(model.fit(X, y).predict(X_test) - y_test) for name, model in models.items()}
    model, seconds = timed(CatBoostRegressor(**catboost_options()).fit, X, y)
    return errors | {"catboost": rms(model.predict(X_test) - y_test), "catboost_seconds": seconds}


@benchmark(
    Table(
        PAGE,
        "errors",
        {
            "set": "{set}",
            "training rows": SIZE,
            "least squares": "{linear:digits3}",
            "HistGradientBoosting": "{boosting:digits3}",
            "CatBoost": "{catboost:digits3}",
            "akrr": "{akrr:digits3}",
            "akrr / CatBoost": "{ratio:.2f}",
            "worst seed above the best": "{span:.1%}",
        },
        means=["ratio"],
    ),
    Table(
        PAGE,
        "costs",
        {"set": "{set}", "fit": "{basis}", "peak MB": "{megabytes:,.0f}", "coverage": "{coverage:.1%}"}
        | TIMES
        | {"akrr / CatBoost": "{time_ratio:.1f}"},
        means=["time_ratio"],
    ),
    minutes=6,
    needs_data=True,
)
def numeric(folder):
    for name, split in data.numeric_sets(folder):
        row = (
            {"set": name, **data.size_of(split[0])} | apart(_ours_on_numbers, *split) | apart(_peers_on_numbers, *split)
        )
        yield row | {"ratio": row["akrr"] / row["catboost"], "time_ratio": row["seconds"] / row["catboost_seconds"]}


def _ours_on_a_table(X, y):
    warnings.simplefilter("ignore", UserWarning)  # of columns that are names, and gaps in new rows
    errors, is_held, times = [], [], []
    for X_train, y_train, X_test, y_test in data.folds(X, y):
        model, seconds, megabytes = measured(AdaptiveKernelRidgeCV(random_state=0).fit, X_train, y_train)
        errors.extend(model.predict(X_test) - y_test)
        is_held.extend(is_within(*model.predict_interval(X_test), y_test))
        times.append(seconds)
    return rms(errors), {"coverage": np.mean(is_held), "seconds": np.mean(times), "megabytes": megabytes}


def _catboost_on_a_table(X, y):
    X, text = data.for_catboost(X)
    errors, times = [], []
    for X_train, y_train, X_test, y_test in data.folds(X, y):
        model, seconds = timed(CatBoostRegressor(cat_features=text, **catboost_options()).fit, X_train, y_train)
        errors.extend(model.predict(X_test) - y_test)
        times.append(seconds)
    return {"catboost": rms(errors), "catboost_seconds": np.mean(times)}


def _mixed_tables(group):
    for key in each(data.MIXED_TABLES[group]):
        X, y = data.mixed_table(key)
        error, ours = apart(_ours_on_a_table, X, y)
        theirs = apart(_catboost_on_a_table, X, y)
        yield {"table": key, **data.size_of(X), "ratio": error / theirs["catboost"]} | ours | theirs


MIXED_COLUMNS = {
    "table": "{table}",
    "size": SIZE,
    "CatBoost's RMSE": "{catboost:digits4}",
    "akrr / CatBoost": "{ratio:.3f}",
    "coverage": "{coverage:.0%}",
} | TIMES


@benchmark(Table(PAGE, "development tables", MIXED_COLUMNS, summary=summary_beside_catboost), minutes=10)
def development(_):
    yield from _mixed_tables("development")


@benchmark(Table(PAGE, "unseen tables", MIXED_COLUMNS, summary=summary_beside_catboost), minutes=3)
def unseen(_):
    yield from _mixed_tables("unseen")
