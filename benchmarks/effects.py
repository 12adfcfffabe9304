"""How often PartiallyLinear's 95% interval holds the true effect. It writes three tables of docs/uncertainty.md."""

import itertools
import warnings

import numpy as np
import pandas as pd
from common import THREADS, arguments, publish, table
from joblib import Parallel, delayed
from scipy.stats import norm

from akrr import AdaptiveKernelRidgeCV, PartiallyLinear

DESIGNS = ["unequal variance", "clustered rows", "strong confounding"]
GROUP_ROWS = 10
# Each study's rows and replicates. The default learner makes ten whole searches for each replicate.
STUDIES = {"quick": {300: 1000, 3000: 1000}, "default": {300: 100}}
PANELS = [(30, 10), (120, 4)]  # units, and the rows of each
PANEL_REPLICATES = {"quick": 1000, "default": 100}


def confounder(W):
    return np.sin(2 * W[:, 0]) + W[:, 1] ** 2 + W[:, 0] * W[:, 2] / 2


def simulate(design, n, seed):
    """X with the treatment first, a y on which its effect is 1, and any groups."""
    rng = np.random.default_rng([seed, n, DESIGNS.index(design)])
    W, (own, noise), groups = rng.uniform(-2, 2, (n, 3)), rng.standard_normal((2, n)), None
    f = confounder(W)
    if design == "unequal variance":
        noise *= 0.2 + abs(own)
    elif design == "clustered rows":  # half of each variance is shared within a group
        groups = np.arange(n) // GROUP_ROWS
        own, noise = ((part + rng.standard_normal(n)[groups]) / 2**0.5 for part in (own, noise))
    else:
        own *= 0.3
    return np.column_stack([f + own, W]), f + own + f + noise, groups


def quick_learner(design, n):
    """A Gaussian kernel whose scales are learned once, from a sample of its own. Each fit chooses only the penalty."""
    X, y, _ = simulate(design, n, seed=10**6)
    kernel = AdaptiveKernelRidgeCV("gaussian", random_state=0).fit(X[:, 1:], y).kernel_
    basis = {"backend": "nystrom", "n_components": 100, "cv": 3} if n > 1000 else {}
    return AdaptiveKernelRidgeCV(kernel, penalties=np.geomspace(1e-7, 1e-2, 6), linear_penalties=0, **basis)


def replicate(design, learner, n, seed):
    warnings.filterwarnings("ignore", "The best of penalties")
    X, y, groups = simulate(design, n, seed)
    model = PartiallyLinear([0], estimator=learner, random_state=seed).fit(X, y, groups=groups)
    (lower,), (upper,) = model.coef_interval()
    return lower <= 1 <= upper, model.coef_[0], model.coef_std_[0], (upper - lower) / 2 / norm.ppf(0.975)


def simulate_panel(units, length, is_grouped, seed):
    """X with the treatment first, y, and each row's unit. A unit's level is in the treatment, in y and in a column.

    Where the units are given as groups, a row's noise has a correlation of 1/2 with the row before.
    """
    rng, unit = np.random.default_rng([seed, units, is_grouped]), np.repeat(np.arange(units), length)
    level, W = rng.standard_normal(units)[unit], rng.uniform(-2, 2, (len(unit), 3))
    W[:, 0] += level / 2
    parts = rng.standard_normal((2, units, length))
    for t in range(1, length) if is_grouped else ():
        parts[..., t] = parts[..., t - 1] / 2 + 0.75**0.5 * parts[..., t]
    own, noise = parts.reshape(2, -1)
    D = level + confounder(W) + own
    X = pd.DataFrame({"D": D, "w0": W[:, 0], "w1": W[:, 1], "w2": W[:, 2], "unit": pd.Categorical(unit)})
    return X, D + 2 * level + confounder(W) + noise, unit


def within_estimate(X, y, unit):
    """The oracle: least squares within the units, with the true confounder as a column."""
    columns = pd.DataFrame({"y": y, "D": X["D"], "f": confounder(X[["w0", "w1", "w2"]].to_numpy())})
    within = columns - columns.groupby(unit).transform("mean")
    return np.linalg.lstsq(within[["D", "f"]], within["y"])[0][0]


def replicate_panel(shape, is_grouped, learner, seed):
    warnings.filterwarnings("ignore", "The best of penalties")
    X, y, unit = simulate_panel(*shape, is_grouped, seed)
    model = PartiallyLinear(["D"], estimator=learner, random_state=seed).fit(X, y, groups=unit if is_grouped else None)
    (lower,), (upper,) = model.coef_interval()
    return lower <= 1 <= upper, model.coef_[0], within_estimate(X, y, unit)


def design_table(name):
    rows = []
    for design in DESIGNS:
        for n, count in STUDIES[name].items():
            learner = quick_learner(design, n) if name == "quick" else None
            found = Parallel(THREADS)(delayed(replicate)(design, learner, n, seed) for seed in range(count))
            covered, estimates, errors, reaches = np.transpose(found)
            rows.append([design, f"{n:,}", count, f"{covered.mean():.1%}", f"{estimates.mean():.3f}"])
            rows[-1] += [f"{estimates.std(ddof=1):.3f}", f"{errors.mean():.3f}", f"{reaches.mean():.3f}"]
            print(*rows[-1], flush=True)
    header = ["design", "rows", "replicates", "95% interval holds", "mean estimate", "its spread"]
    return table([*header, "mean `coef_std_`", "mean half-width / 1.96"], rows)


def panel_table():
    quick, numbers, rows = quick_learner(DESIGNS[0], 300), ["w0", "w1", "w2"], []
    learners = {"quick": quick.set_params(kernel__columns=numbers, linear_columns=numbers), "default": None}
    for (name, count), shape, is_grouped in itertools.product(PANEL_REPLICATES.items(), PANELS, [False, True]):
        calls = (delayed(replicate_panel)(shape, is_grouped, learners[name], seed) for seed in range(count))
        covered, *both = np.transpose(Parallel(THREADS)(calls))
        rows.append([name, "{} of {}".format(*shape), "yes" if is_grouped else "no", count, f"{covered.mean():.1%}"])
        rows[-1] += [f"{estimates.mean():.3f} ± {estimates.std(ddof=1):.3f}" for estimates in both]
        print(*rows[-1], flush=True)
    header = ["learner", "units and their rows", "`groups`", "replicates", "95% interval holds"]
    return table([*header, "estimate, with its spread", "the oracle's"], rows)


if __name__ == "__main__":
    for part in arguments(__doc__, dict.fromkeys(["panel", *STUDIES])).parse_args().only:
        publish("docs/uncertainty.md", f"{part} effects", panel_table() if part == "panel" else design_table(part))
