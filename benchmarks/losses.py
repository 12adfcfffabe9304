"""What the losses cost beside squared error, and how well quantiles are fitted. It writes tables of docs/losses.md."""

import warnings

import numpy as np
from catboost import CatBoostRegressor
from common import THREADS, apart, arguments, digits, machine, measured, publish, table, timed
from scipy.stats import gmean
from sklearn.metrics import mean_pinball_loss
from suite.work import estimator, simulate, simulate_counts
from tables import GROUPS, folds, for_catboost, read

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


def searches():
    rows, figures = [], []
    for key in TABLES:
        X, y = read(key, **(GROUPS["development"] | GROUPS["unseen"])[key])
        X_train, y_train, X_test, y_test = next(folds(X, y))
        (_, plain), *others = apart(_all_searches, X_train, y_train, X_test)
        encoded, text = for_catboost(X)
        peer = CatBoostRegressor(
            loss_function=f"Quantile:alpha={QUANTILE}", allow_writing_files=False, verbose=False, thread_count=THREADS
        )
        theirs = peer.fit(encoded.loc[X_train.index], y_train, text).predict(encoded.loc[X_test.index])
        ours = others[-1][0]
        pinball = np.divide(*(mean_pinball_loss(y_test, own, alpha=QUANTILE) for own in (ours, theirs)))
        figures.append([*(seconds / plain for _, seconds in others), pinball])
        rows.append([key, f"{len(y_train):,}", digits(plain, 2), *(f"{own:.2f}" for own in figures[-1])])
        rows[-1] += [f"{np.mean(y_test <= own):.0%}" for own in (ours, theirs)]
        print(*rows[-1], flush=True)
    rows.append(["geometric mean", "", "", *(f"{own:.2f}" for own in gmean(figures)), "", ""])
    header = ["table", "rows", "squared error, s", *LOSSES, "pinball loss / CatBoost's", "below akrr's", "CatBoost's"]
    publish("docs/losses.md", "searches", f"{table(header, rows)}\n\nMeasured on {machine()}.")


def _million(loss):
    X, y = (simulate_counts if loss == "poisson" else simulate)(1_000_000)[:2]
    model, seconds, memory = measured(estimator("nystrom", 2000, loss=loss).fit, X, y)
    return seconds, memory, model.n_iter_


def million():
    results = {loss: apart(_million, loss) for loss in ("squared_error", "poisson")}
    rows = [
        [loss, digits(seconds), f"{seconds / results['squared_error'][0]:.1f}", f"{memory / 1e6:.0f}", passes]
        for loss, (seconds, memory, passes) in results.items()
    ]
    publish("docs/losses.md", "million", table(["loss", "seconds", "over squared error's", "peak MB", "passes"], rows))


PARTS = {part.__name__: part for part in (searches, million)}

if __name__ == "__main__":
    for part in arguments(__doc__, PARTS).parse_args().only:
        PARTS[part]()
