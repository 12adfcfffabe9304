"""The no-argument fit beside boosted trees on a folder of data sets. It writes the tables of docs/accuracy.md."""

from catboost import CatBoostRegressor
from common import THREADS, apart, arguments, data_sets, digits, machine, measured, publish, table, timed
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from suite.work import rms

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV


def ours(X, y, X_test, y_test):
    model, seconds, memory = measured(AdaptiveKernelRidgeCV(random_state=0).fit, X, y)
    chosen = {
        name: getattr(model, f"{name}_") for name in ["kernel", "penalty", "linear_penalty", "backend", "n_components"]
    }
    _, plain = timed(AdaptiveKernelRidge(random_state=0, **chosen).fit, X, y)
    lower, upper = model.predict_interval(X_test)
    covered = ((lower <= y_test) & (y_test <= upper)).mean()
    size = "exact" if model.n_components_ == len(y) else f"{model.n_components_:,}"
    costs = [size, digits(seconds, 2), digits(plain, 2), f"{memory / 1e9:.1f}", f"{covered:.1%}"]
    return rms(model.predict(X_test) - y_test), costs


def peers(X, y, X_test, y_test):
    boosted = CatBoostRegressor(allow_writing_files=False, verbose=False, thread_count=THREADS)
    fits = [
        timed(model.fit, X, y) for model in (LinearRegression(), HistGradientBoostingRegressor(random_state=0), boosted)
    ]
    return [rms(model.predict(X_test) - y_test) for model, _ in fits], fits[-1][1]


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("names", nargs="*", help="the data sets to run (default: all)")
    options, errors, costs = parser.parse_args(), [], []
    for name, data in data_sets(options.data, options.names).items():
        (error, cost), (others, seconds) = apart(ours, *data), apart(peers, *data)
        cells = [f"**{digits(e)}**" if e == min(error, *others) else digits(e) for e in [*others, error]]
        errors.append([name, "{:,} x {}".format(*data[0].shape), *cells, f"{error / others[-1]:.2f}"])
        costs.append([name, *cost, digits(seconds, 2)])
        print(*errors[-1], *costs[-1][1:], flush=True)
    header = ["set", "training rows", "least squares", "HistGradientBoosting", "CatBoost", "akrr", "akrr / CatBoost"]
    publish("accuracy.md", "errors", table(header, errors))
    header = ["set", "m", "search, s", "plain fit, s", "peak GB", "90% interval holds", "CatBoost, s"]
    publish("accuracy.md", "costs", f"{table(header, costs)}\n\nMeasured on {machine()}.")
