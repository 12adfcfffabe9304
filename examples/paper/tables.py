"""The paper's four tables and the check of its rates, in Markdown. A cell is ours, its standard error, and theirs."""

import numpy as np
from experiments import ORDERS, STRENGTHS

# As published by Bing and Wang. The first two have a row for each a, the others a column.
SLOPES = [
    [0.992, 0.686, 0.671, 0.615, 1.117, 1.101, 0.984],
    [0.421, 0.660, 0.685, 0.627, 0.741, 0.805, 0.894],
    [0.162, 0.632, 0.602, 0.586, 0.751, 0.821, 1.026],
    [0.098, 0.702, 0.670, 0.597, 0.817, 0.908, 0.999],
]
LOG_LAMBDAS = [
    [-2.13, -2.75, -5.41, 3.86, 3.82, 3.82],
    [-2.17, -2.71, -4.45, -0.63, -0.95, -1.40],
    [-2.11, -2.51, -4.86, -1.33, -1.71, -2.54],
    [-2.15, -2.79, -5.78, -1.93, -2.18, -3.18],
]
RISKS = {
    (0.9, 6): [
        [0.090, 1.214, 4.593, 10.337, 18.244, 22.749],
        [0.018, 1.047, 4.172, 9.441, 16.688, 20.422],
        [0.020, 0.304, 0.792, 1.528, 2.531, 2.903],
        [0.091, 0.423, 0.969, 1.748, 2.779, 3.207],
        [0.022, 0.296, 0.774, 1.534, 2.477, 2.849],
        [0.015, 0.264, 0.759, 1.548, 2.512, 3.717],
        [0.092, 0.372, 0.949, 1.809, 2.766, 4.086],
        [0.021, 0.275, 0.739, 1.547, 2.470, 3.696],
    ],
    (0.6, 1): [
        [0.091, 0.219, 0.599, 1.206, 2.107, 3.261],
        [0.093, 0.217, 0.605, 1.225, 2.091, 3.192],
        [0.119, 0.237, 0.621, 1.218, 2.079, 3.717],
        [0.091, 0.220, 0.599, 1.207, 2.107, 3.259],
        [0.091, 0.216, 0.600, 1.193, 2.070, 3.166],
        [0.232, 0.352, 0.759, 1.410, 2.334, 3.584],
        [0.097, 0.229, 0.607, 1.222, 2.104, 3.305],
        [0.096, 0.223, 0.604, 1.222, 2.088, 3.186],
    ],
}
SPLINES = [(method, f"q = {q}") for method in ("KRR", "AKRR") for q in ORDERS]
LINEAR = [("OLS", "none"), ("LRR", "none")]
WIDE = LINEAR + [(method, kernel) for kernel in ("CV", "Med") for method in ("KRR", "AKRR", "AKRR-ridge")]


def mean(records):
    return records.risk.mean(), records.risk.sem()


def log_lambda(records):
    """The logarithm of the mean lambda at the largest n."""
    penalties = records.penalty[records.n == records.n.max()]
    return np.log(penalties.mean()), penalties.sem() / penalties.mean()


def slope(records, column="risk"):
    """Minus the slope of log mean risk against log n. The draws are independent, so the errors add in squares."""
    by_n = records.groupby("n")[column]
    centred = np.log(by_n.mean().index.to_numpy()) - np.log(by_n.mean().index.to_numpy()).mean()
    weights = centred / (centred @ centred)
    return -weights @ np.log(by_n.mean()), np.linalg.norm(weights * by_n.sem() / by_n.mean())


def _markdown(title, header, rows):
    lines = ["| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]]
    return "\n".join([f"### {title}", "", *lines, ""])


def _beside(title, frame, statistic, methods, strengths, published, digits):
    groups, rows = frame.groupby(["method", "kernel", "a"]), []
    for (method, kernel), theirs in zip(methods, published, strict=True):
        ours = [statistic(groups.get_group((method, kernel, a))) for a in strengths]
        cells = [f"{v:.{digits}f} ± {e:.{digits}f} ({t:.{digits}f})" for (v, e), t in zip(ours, theirs, strict=True)]
        rows.append([method if kernel == "none" else f"{method}, {kernel}", *cells])
    return _markdown(title, ["", *(f"a = {a}" for a in strengths)], rows)


def _rates(frame):
    rows = []
    for (a, method, kernel), records in frame.groupby(["a", "method", "kernel"]):
        ratio = records.groupby("n").risk.mean() / records.groupby("n").rate.mean()
        cells = "{:.2f} ± {:.2f}".format(*slope(records)), f"{slope(records, 'rate')[0]:.2f}"
        rows.append([f"{method}, {kernel}, a = {a}", *cells, f"{ratio.min():.1f} to {ratio.max():.1f}"])
    return _markdown("Rates under random design", ["", "slope of the risk", "slope in theory", "risk / rate"], rows)


def lasso_table(frame):
    rows = [
        [
            method,
            "{:.2f} ± {:.2f}".format(*mean(records)),
            f"{records.found.mean():.1f}",
            f"{records.others.mean():.1f}",
        ]
        for method, records in frame.groupby("method", sort=False)
    ]
    return _markdown("Five slopes among 200 columns", ["", "risk", "true slopes kept", "other slopes kept"], rows)


def tabulate(frames):
    spline, wide, strengths = frames["spline"], frames["wide"], [0, 0.5, 1, 1.5]
    slopes, methods = np.transpose(SLOPES)[[0, *range(7)]], [("OLS", "none"), ("OLS+1", "none"), *SPLINES]
    tables = [
        _beside("Slopes of log risk against log n", spline, slope, methods, strengths, slopes, 2),
        _beside(
            "Logarithm of the mean chosen lambda", spline, log_lambda, SPLINES, strengths, np.transpose(LOG_LAMBDAS), 2
        ),
    ]
    for (rho, length), published in RISKS.items():
        title = f"Risk on 50 columns, correlation {rho} and correlation length {length}"
        tables.append(_beside(title, wide[wide.correlation == rho], mean, WIDE, STRENGTHS, published, 3))
    return "\n".join([*tables, _rates(frames["rates"]), lasso_table(frames["lasso"])])
