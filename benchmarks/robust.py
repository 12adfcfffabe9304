"""The Huber loss on clean and on spoilt targets, beside squared error. It writes a table of docs/robust.md."""

import warnings

import numpy as np
from accuracy import SETS
from common import apart, arguments, data_sets, digits, machine, publish, table, timed
from scipy.stats import gmean
from suite.work import rms

from akrr import AdaptiveKernelRidgeCV


def search(loss, is_spoilt, X, y, X_test, y_test):
    """The test error and the time. Spoiling multiplies a random 1% of the training targets by ten."""
    warnings.filterwarnings("ignore", "The worst")
    if is_spoilt:
        y = np.where(np.random.default_rng(0).permutation(len(y)) < round(len(y) / 100), 10 * y, y)
    model, seconds = timed(AdaptiveKernelRidgeCV(loss=loss, random_state=0).fit, X, y)
    return rms(model.predict(X_test) - y_test), seconds


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("names", nargs="*", help="the data sets to run (default: the eight smallest of the docs)")
    options, rows, ratios = parser.parse_args(), [], []
    for name, data in data_sets(options.data, options.names or SETS[:8]).items():
        (clean, time), (spoilt, _) = (apart(search, "squared_error", flag, *data) for flag in (False, True))
        errors, times = zip(*(apart(search, "huber", flag, *data) for flag in (False, True)), strict=True)
        ratios.append([spoilt / clean, errors[0] / clean, errors[1] / clean, max(times) / time])
        rows.append([name, digits(clean), *(f"{ratio:.2f}" for ratio in ratios[-1][:3]), f"{ratios[-1][3]:.1f}"])
        print(*rows[-1], flush=True)
    rows.append(["geometric mean", "", *(f"{ratio:.2f}" for ratio in gmean(ratios)[:3]), f"{gmean(ratios)[3]:.1f}"])
    header = ["set", "RMSE: squared, clean", "squared, spoilt", "Huber, clean", "Huber, spoilt", "Huber's time"]
    publish("docs/robust.md", "huber", f"{table(header, rows)}\n\nMeasured on {machine()}.")
