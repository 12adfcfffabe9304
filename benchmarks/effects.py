"""How often PartiallyLinear's 95% interval holds the true effect."""

import itertools
import warnings

import numpy as np
import pandas as pd
from harness.measuring import THREADS, each, sized
from harness.views import Table, benchmark
from joblib import Parallel, delayed
from scipy.stats import norm

from akrr import AdaptiveKernelRidgeCV, PartiallyLinear

DESIGNS = ["unequal variance", "clustered rows", "strong confounding"]
GROUP_ROWS = 10
# Each study's rows and replicates. The default learner makes ten whole searches for each replicate.
STUDIES = sized({"quick": {300: 1000, 3000: 1000}, "default": {300: 100}}, {"quick": {60: 2}, "default": {30: 2}})
PANELS = [(30, 10), (120, 4)]  # units, and the rows of each
PANEL_REPLICATES = sized({"quick": 1000, "default": 100}, {"quick": 2})
JOBS = sized(THREADS, 1)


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


def _study(name):
    for design in each(DESIGNS):
        for n, count in STUDIES[name].items():
            learner = quick_learner(design, n) if name == "quick" else None
            found = Parallel(JOBS)(delayed(replicate)(design, learner, n, seed) for seed in range(count))
            covered, estimates, errors, reaches = np.transpose(found)
            yield {
                "design": design,
                "rows": n,
                "replicates": count,
                "coverage": covered.mean(),
                "estimate": estimates.mean(),
                "spread": estimates.std(ddof=1),
                "standard_error": errors.mean(),
                "reach": reaches.mean(),
            }


STUDY_COLUMNS = {
    "design": "{design}",
    "rows": "{rows:,}",
    "replicates": "{replicates}",
    "coverage of the 95% interval": "{coverage:.1%}",
    "mean estimate": "{estimate:.3f}",
    "its standard deviation": "{spread:.3f}",
    "mean `coef_std_`": "{standard_error:.3f}",
    "mean half-width / 1.96": "{reach:.3f}",
}


@benchmark(Table("effects.md", "quick effects", STUDY_COLUMNS), minutes=20)
def quick(_):
    yield from _study("quick")


@benchmark(Table("effects.md", "default effects", STUDY_COLUMNS), minutes=20)
def default(_):
    yield from _study("default")


@benchmark(
    Table(
        "effects.md",
        "panel effects",
        {
            "learner": "{learner}",
            "units": "{units} of {length} rows",
            "`groups` given": "{groups}",
            "replicates": "{replicates}",
            "coverage of the 95% interval": "{coverage:.1%}",
            "estimate ± standard deviation": "{estimate:.3f} ± {spread:.3f}",
            "the oracle's": "{oracle:.3f} ± {oracle_spread:.3f}",
        },
    ),
    minutes=40,
)
def panels(_):
    numbers = ["w0", "w1", "w2"]
    quick = quick_learner(DESIGNS[0], sized(300, 60)).set_params(kernel__columns=numbers, linear_columns=numbers)
    learners = {"quick": quick, "default": None}
    for (name, count), shape, is_grouped in each(itertools.product(PANEL_REPLICATES.items(), PANELS, [False, True])):
        calls = (delayed(replicate_panel)(shape, is_grouped, learners[name], seed) for seed in range(count))
        covered, estimates, oracles = np.transpose(Parallel(JOBS)(calls))
        yield {
            "learner": name,
            "units": shape[0],
            "length": shape[1],
            "groups": "yes" if is_grouped else "no",
            "replicates": count,
            "coverage": covered.mean(),
            "estimate": estimates.mean(),
            "spread": estimates.std(ddof=1),
            "oracle": oracles.mean(),
            "oracle_spread": oracles.std(ddof=1),
        }
