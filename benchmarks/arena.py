"""The no-argument fit on TabArena's regression tables, and on tables of counts. It writes tables of docs/accuracy.md.

--data is the folder that the page describes: index.csv, scores.csv and a Parquet file for each table.
"""

import warnings

import numpy as np
import pandas as pd
from catboost import CatBoostRegressor, Pool
from common import THREADS, apart, arguments, digits, machine, publish, table, timed
from scipy.stats import gmean
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import PoissonRegressor
from sklearn.metrics import mean_poisson_deviance, root_mean_squared_error
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from akrr import AdaptiveKernelRidgeCV

BASELINE = "CatBoost, default"


def tables_for(folder, task):
    """Each table's name, with X, y and the exposure for training, and the same for testing. y is per unit exposure."""
    for entry in pd.read_csv(folder / "index.csv").query("task == @task").itertuples():
        X = pd.read_parquet(folder / f"{entry.name}.parquet")
        is_test = X.pop("is_test").to_numpy()
        exposure = X.pop(entry.exposure).to_numpy() if pd.notna(entry.exposure) else np.ones(len(X))
        y = X.pop(entry.target).to_numpy() / exposure
        yield entry.name, *((X[rows], y[rows], exposure[rows]) for rows in (~is_test, is_test))


def searched(train, test, options):
    """The test predictions, the seconds, the transform, and the least share of a fifth that the band holds."""
    warnings.simplefilter("ignore", UserWarning)
    model, seconds = timed(AdaptiveKernelRidgeCV(random_state=0, **options).fit, *train)
    (_, y, w), predicted, (lower, upper) = test, model.predict(test[0]), model.predict_interval(test[0])
    fifths = np.array_split(np.argsort(predicted, kind="stable"), 5)
    held = min(np.average(((lower <= y) & (y <= upper))[rows], weights=w[rows]) for rows in fifths)
    return predicted, seconds, model.target_transform_, held


def regression(folder):
    published, rows, costs = pd.read_csv(folder / "scores.csv", index_col="name"), {}, []
    for name, train, test in tables_for(folder, "regression"):
        predicted, seconds, transform, held = apart(searched, train, test, {})
        plain, plain_seconds, *_ = apart(searched, train, test, {"target_transform": None})
        errors = [root_mean_squared_error(test[1], own) for own in (predicted, plain)]
        rows[name] = pd.concat([pd.Series({"akrr": errors[0]}), published.loc[name]]) / published.loc[name, BASELINE]
        costs.append([name, "{:,} x {}".format(*train[0].shape), transform or "", errors[0] / errors[1]])
        costs[-1] += [f"{held:.0%}", digits(seconds, 2), seconds / plain_seconds]
        print(*costs[-1], rows[name]["akrr"], flush=True)
    ratios = pd.DataFrame(rows).T.drop(columns=BASELINE)
    ratios.loc["geometric mean"], ratios.loc["the worst"] = gmean(ratios, nan_policy="omit"), ratios.max()
    cells = [[name, *(f"{ratio:.3f}" for ratio in own)] for name, own in ratios.iterrows()]
    publish("docs/accuracy.md", "arena", table(["table", *ratios.columns], cells))
    means = [gmean([row[k] for row in costs]) for k in (3, 6)]
    costs.append(["geometric mean", "", "", means[0], "", "", means[1]])
    header = ["table", "training rows", "transform", "RMSE over None's", "the band's worst fifth", "s", "over None's"]
    cells = [[f"{cell:.2f}" if isinstance(cell, float) else cell for cell in row] for row in costs]
    publish("docs/accuracy.md", "transforms", f"{table(header, cells)}\n\nMeasured on {machine()}.")


def peers_of_counts(train, test):
    """The predictions of CatBoost, scikit-learn's boosting and a GLM, each under the Poisson loss."""
    (X, y, w), X_test = train, test[0]
    text = list(X.select_dtypes(exclude="number"))
    as_text = dict.fromkeys(text, str)
    pools = Pool(X.astype(as_text), y, text, weight=w), Pool(X_test.astype(as_text), cat_features=text)
    cat = CatBoostRegressor(loss_function="Poisson", allow_writing_files=False, verbose=False, thread_count=THREADS)
    boosted = HistGradientBoostingRegressor(loss="poisson", random_state=0).fit(X, y, w)
    levels = OneHotEncoder(handle_unknown="ignore", sparse_output=False), make_column_selector(dtype_exclude="number")
    encode = make_column_transformer(levels, remainder=StandardScaler()).fit(X)
    glm = PoissonRegressor(alpha=1e-3, solver="newton-cholesky").fit(encode.transform(X), y, w)
    return cat.fit(pools[0]).predict(pools[1]), boosted.predict(X_test), glm.predict(encode.transform(X_test))


def counts(folder):
    rows, ratios = [], []
    for name, train, test in tables_for(folder, "count"):
        predicted, seconds, _, held = apart(searched, train, test, {"loss": "poisson"})
        plain_seconds = apart(searched, train, test, {"target_transform": None})[1]
        every = *apart(peers_of_counts, train, test), predicted
        *theirs, ours = (mean_poisson_deviance(test[1], own, sample_weight=test[2]) for own in every)
        ratios.append(ours / min(theirs))
        rows.append([name, "{:,} x {}".format(*train[0].shape), *(digits(own, 4) for own in (*theirs, ours))])
        rows[-1] += [f"{ratios[-1]:.3f}", f"{held:.0%}", digits(seconds, 2), f"{seconds / plain_seconds:.1f}"]
        print(*rows[-1], flush=True)
    header = ["table", "training rows", "CatBoost", "HistGradientBoosting", "GLM", "akrr", "over the best"]
    header += ["the band's worst fifth", "s", "over squared error's"]
    summary = f"The geometric mean of the ratios to the best is {gmean(ratios):.3f}. Measured on {machine()}."
    publish("docs/accuracy.md", "counts", f"{table(header, rows)}\n\n{summary}")


PARTS = {part.__name__: part for part in (regression, counts)}

if __name__ == "__main__":
    options = arguments(__doc__, PARTS).parse_args()
    for part in options.only:
        PARTS[part](options.data)
