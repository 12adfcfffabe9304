"""What the losses cost beside squared error, how well quantiles are fitted, and what the Huber loss withstands."""

import warnings

import numpy as np
from catboost import CatBoostRegressor
from harness.data import NUMERIC_SETS, folds, for_catboost, mixed_table, numeric_sets
from harness.measuring import apart, catboost_options, each, measured, sized, timed
from harness.views import Table, benchmark
from sklearn.metrics import mean_pinball_loss
from suite.work import estimator, rms, simulate, simulate_counts

from akrr import AdaptiveKernelRidgeCV

QUANTILE = 0.9
TABLES = ["MASS/Boston", "modeldata/car_prices", "modeldata/attrition", "modeldata/credit_data", "Ecdat/Computers"]
TABLES += ["modeldata/deliveries"]
LOSSES = {"gamma": {}, "tweedie": {}, "poisson": {}, "quantile": {"quantile": QUANTILE}}


def _searched(X, y, X_test, options):
    warnings.simplefilter("ignore", UserWarning)
    model, seconds = timed(AdaptiveKernelRidgeCV(random_state=0, target_transform=None, **options).fit, X, y)
    return model.predict(X_test), seconds


def _all_searches(X, y, X_test):
    _searched(X[:100], y[:100], X_test, {})  # it loads the loops of the learning
    return [_searched(X, y, X_test, own) for own in ({}, *({"loss": name} | more for name, more in LOSSES.items()))]


@benchmark(
    Table(
        "losses.md",
        "searches",
        {"table": "{table}", "rows": "{rows:,}", "squared error, seconds": "{seconds:digits2}"}
        | {name: f"{{{name}:.2f}}" for name in LOSSES},
        means=list(LOSSES),
    ),
    Table(
        "losses.md",
        "quantiles",
        {
            "table": "{table}",
            "pinball loss / CatBoost's": "{pinball:.2f}",
            "test rows below akrr's": "{below:.0%}",
            "test rows below CatBoost's": "{below_catboost:.0%}",
        },
        means=["pinball"],
    ),
    minutes=3,
)
def searches(_):
    for key in each(TABLES):
        X, y = mixed_table(key)
        X_train, y_train, X_test, y_test = next(folds(X, y))
        (_, plain), *others = apart(_all_searches, X_train, y_train, X_test)
        row = {"table": key, "rows": len(y_train), "seconds": plain}
        row |= {name: seconds / plain for name, (_, seconds) in zip(LOSSES, others, strict=True)}

        encoded, text = for_catboost(X)
        peer = CatBoostRegressor(loss_function=f"Quantile:alpha={QUANTILE}", **catboost_options())
        theirs = peer.fit(encoded.loc[X_train.index], y_train, text).predict(encoded.loc[X_test.index])
        ours = others[-1][0]
        row["pinball"] = np.divide(*(mean_pinball_loss(y_test, found, alpha=QUANTILE) for found in (ours, theirs)))
        yield row | {"below": np.mean(y_test <= ours), "below_catboost": np.mean(y_test <= theirs)}


def _million(loss):
    X, y, _ = (simulate_counts if loss == "poisson" else simulate)(sized(1_000_000, 500))
    model, seconds, megabytes = measured(estimator("nystrom", sized(2000, 20), loss=loss).fit, X, y)
    return {"loss": loss, "seconds": seconds, "megabytes": megabytes, "passes": model.n_iter_}


@benchmark(
    Table(
        "losses.md",
        "million",
        {
            "loss": "{loss}",
            "seconds": "{seconds:digits3}",
            "time, relative to squared error": "{relative:.1f}",
            "peak MB": "{megabytes:.0f}",
            "passes over the rows": "{passes}",
        },
    ),
    minutes=1,
)
def million(_):
    fits = [apart(_million, loss) for loss in ("squared_error", "poisson")]
    for fit in fits:
        yield fit | {"relative": fit["seconds"] / fits[0]["seconds"]}


def _clean_and_spoilt(X, y, X_test, y_test):
    """Return the test error and the time under each loss: as y is, and with a random 1% of it multiplied by ten."""
    warnings.filterwarnings("ignore", "The worst")
    spoilt = np.where(np.random.default_rng(0).permutation(len(y)) < round(len(y) / 100), 10 * y, y)
    found = []
    for loss in "squared_error", "huber":
        for target in y, spoilt:
            model, seconds = timed(AdaptiveKernelRidgeCV(loss=loss, random_state=0).fit, X, target)
            found.append((rms(model.predict(X_test) - y_test), seconds))
    return np.transpose(found)


@benchmark(
    Table(
        "robust.md",
        "huber",
        {
            "set": "{set}",
            "RMSE: squared error, clean y": "{error:digits3}",
            "squared error, spoilt y": "{spoilt:.2f}",
            "Huber, clean y": "{huber:.2f}",
            "Huber, spoilt y": "{huber_spoilt:.2f}",
            "Huber's time": "{time_ratio:.1f}",
        },
        means=["spoilt", "huber", "huber_spoilt", "time_ratio"],
    ),
    minutes=7,
    needs_data=True,
)
def huber(folder):
    for name, split in numeric_sets(folder, NUMERIC_SETS[:8]):
        (clean, *errors), times = apart(_clean_and_spoilt, *split)
        ratios = dict(zip(["spoilt", "huber", "huber_spoilt"], np.divide(errors, clean), strict=True))
        yield {"set": name, "error": clean, **ratios, "time_ratio": max(times[2:]) / times[0]}
