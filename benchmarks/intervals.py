"""Prediction intervals on the larger mixed tables, beside MAPIE's. It writes a table of docs/uncertainty.md."""

import logging
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from common import apart, arguments, publish, table, timed
from mapie.regression import ConformalizedQuantileRegressor
from scipy.stats import gmean
from sklearn.ensemble import HistGradientBoostingRegressor
from tables import GROUPS, folds, read

from akrr import AdaptiveKernelRidgeCV
from akrr._estimators import cv

COVERAGE, FEWEST_TEST_ROWS = 0.9, 1000


def interval_score(lower, upper, y):
    """The width, plus 2 / (1 - coverage) times any miss (Gneiting and Raftery, 2007). Lower is better."""
    return np.mean(upper - lower + 2 / (1 - COVERAGE) * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0)))


def ours(X, y, X_test):
    """The predictions, both bands, and the share of the fit's time that went into the adaptive one."""
    warnings.simplefilter("ignore", UserWarning)  # of columns that are names, and gaps in new rows
    seconds, fit_band = [], cv.adaptive_band

    def timed_band(*arguments):
        band, time = timed(fit_band, *arguments)
        seconds.append(time)
        return band

    with mock.patch.object(cv, "adaptive_band", timed_band):
        model, time = timed(AdaptiveKernelRidgeCV(random_state=0).fit, X, y)
    bands = [model.predict_interval(X_test, COVERAGE, adaptive) for adaptive in (False, True)]
    return model.predict(X_test), *bands, seconds[0] / (time - seconds[0])


def mapie(X, y, X_test):
    """Conformalised quantile regression on boosted trees, with a fifth of the rows kept for the calibration."""
    logging.disable(logging.INFO)
    both = pd.concat([X, X_test])
    for name in both.select_dtypes("datetime"):
        date = both[name].dt
        both[f"{name} weekday"], both[f"{name} day"] = date.day_of_week, date.day_of_year
        both[name] = (both[name] - pd.Timestamp(0)).dt.days
    text = [name for name in both if not pd.api.types.is_numeric_dtype(both[name])]
    for name in text:  # the trees take 255 levels, so the rarest become one
        both[name] = pd.Index(both[name][: len(y)].value_counts().index[:250]).get_indexer(both[name]) + 1
    trees = HistGradientBoostingRegressor(loss="quantile", categorical_features=both.columns.isin(text), random_state=0)
    rows, kept = both.to_numpy(float), len(y) * 4 // 5
    model = ConformalizedQuantileRegressor(trees, confidence_level=COVERAGE).fit(rows[:kept], y[:kept])
    return model.conformalize(rows[kept : len(y)], y[kept:]).predict_interval(rows[len(y) :])[1][:, :, 0].T


if __name__ == "__main__":
    arguments(__doc__).parse_args()
    rows, ratios, shares = [], [], []
    for key, options in GROUPS["development"].items():
        X, y, X_test, y_test = next(folds(*read(key, **options)))
        if len(y_test) < FEWEST_TEST_ROWS:
            continue
        predicted, constant, adaptive, share = apart(ours, X, y, X_test)
        fifths, cells = np.array_split(np.argsort(predicted), 5), []
        for lower, upper in constant, adaptive:
            held = (lower <= y_test) & (y_test <= upper)
            cells += [f"{held.mean():.1%}", f"{min(held[fifth].mean() for fifth in fifths):.1%}"]
        others = constant, apart(mapie, X, y, X_test)
        ratios.append([interval_score(*adaptive, y_test) / interval_score(*band, y_test) for band in others])
        shares.append(share)
        rows.append([key.partition("/")[2], f"{len(y_test):,}", *cells, *(f"{ratio:.2f}" for ratio in ratios[-1])])
        print(*rows[-1], share, flush=True)
    header = ["table", "test rows", "constant: all", "its worst fifth", "adaptive: all", "its worst fifth"]
    header += ["score / constant's", "score / MAPIE's"]
    summary = (
        "In the geometric mean the adaptive band's score is {:.2f} times the constant band's, and {:.2f} times "
        "MAPIE's. It adds at most {:.0%} to a search."
    ).format(*gmean(ratios), max(shares))
    publish("docs/uncertainty.md", "intervals", f"{table(header, rows)}\n\n{summary}")
