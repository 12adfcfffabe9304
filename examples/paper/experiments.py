"""One repetition of each experiment. A record's risk is the mean squared error against f on 500 new points."""

import functools
import itertools
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV

from akrr import AdaptiveKernelRidge, AdaptiveKernelRidgeCV, TwoStepKernelRidge
from akrr.datasets import make_correlated, make_spline, make_trigonometric
from akrr.kernels import Gaussian, PeriodicSpline
from akrr.theory import critical_radius

ORDERS = [0.7, 1, 3]
STRENGTHS = [0, 0.4, 0.8, 1.2, 1.6, 2]
TRUE_SLOPES = [0, 10, 20, 30, 40]
MEDIAN = Gaussian("adjusted_median")
FAMILIES = {"KRR": [np.inf], "AKRR": [0.0], "AKRR-ridge": np.logspace(-4, 2, 7).tolist()}  # the candidates for mu


def gaussian(gamma):
    """The paper's exp(-r^2 / gamma)."""
    return Gaussian(float(np.sqrt(gamma / 2)))


class Trial:
    """One draw of the training and test rows, and the ways of fitting them."""

    def __init__(self, make, n, a, seed, quick):
        self.n, self.a, self.seed, self.quick = n // 4 if quick else n, a, seed, quick
        self.X, self.y = make(self.n, nonlinearity=a, random_state=seed)
        self.T, self.f = make(500, nonlinearity=a, noise=0, random_state=seed + 1)
        self.bandwidths = [gaussian(gamma) for gamma in np.geomspace(0.1, 150, 3 if quick else 12)]

    def record(self, method, model, **labels):
        risk = float(np.mean((model.fit(self.X, self.y).predict(self.T) - self.f) ** 2))
        return {"method": method, "n": self.n, "a": self.a, "risk": risk, "penalty": model.penalty_, **labels}

    def search(self, kernel, mus, lambdas=17, **options):
        penalties = np.logspace(-6, 2, 5 if self.quick else lambdas)
        options = {"fit_intercept": False, "penalties": penalties, "random_state": self.seed} | options
        return AdaptiveKernelRidgeCV(kernel, linear_penalties=mus, cv=5, **options)

    def tuned(self, kernels, families, lambdas=17, fit_intercept=False):
        """Each family's best model, with its score, for each kernel. One search serves all the families."""
        mus, best = [mu for family in families for mu in FAMILIES[family]], {family: [] for family in families}
        for kernel in kernels:
            results = self.search(kernel, mus, lambdas, fit_intercept=fit_intercept).fit(self.X, self.y).cv_results_
            for family in families:
                own = np.flatnonzero(np.isin(results["param_linear_penalty"], FAMILIES[family]))
                k = own[np.nanargmax(results["mean_test_score"][own])]
                chosen = {"penalty": results["param_penalty"][k], "linear_penalty": results["param_linear_penalty"][k]}
                model = AdaptiveKernelRidge(kernel, fit_intercept=fit_intercept, **chosen)
                best[family].append((results["mean_test_score"][k], model))
        return {family: max(pairs, key=lambda pair: pair[0])[1] for family, pairs in best.items()}

    def compare(self, kernels, families, label, **options):
        return [
            self.record(name, model, kernel=label) for name, model in self.tuned(kernels, families, **options).items()
        ]

    def least_squares(self, method="OLS", fit_intercept=False):
        return self.record(method, AdaptiveKernelRidge(penalty=np.inf, fit_intercept=fit_intercept), kernel="none")

    def two_step(self, kernels, label):
        """Tuned as standard KRR on the residuals of least squares."""
        first = AdaptiveKernelRidge(penalty=np.inf, fit_intercept=False).fit(self.X, self.y)
        second = self.search(kernels, np.inf).fit(self.X, self.y - first.predict(self.X))
        model = TwoStepKernelRidge(second.kernel_, penalty=second.penalty_, fit_intercept=False)
        return self.record("TKRR", model, kernel=label)


def spline(new, n, a):
    trial = new(make_spline, n, a)
    records = [trial.least_squares(), trial.least_squares("OLS+1", fit_intercept=True)]
    for q in ORDERS:
        records += trial.compare([PeriodicSpline(q)], ["KRR", "AKRR"], f"q = {q}", lambdas=33)
    return records


def trigonometric(new, n, a):
    trial = new(make_trigonometric, n, a)
    choices = {f"gamma = {gamma}": [gaussian(gamma)] for gamma in (0.5, 1, 100)} | {
        "Med": [MEDIAN],
        "CV": trial.bandwidths,
    }
    compared = (trial.compare(kernels, ["KRR", "AKRR"], label) for label, kernels in choices.items())
    return [trial.least_squares(), *itertools.chain(*compared)]


def two_step(new, a):
    trial, records = new(make_correlated, 400, a), []
    for label, kernels in {"Med": [MEDIAN], "CV": trial.bandwidths}.items():
        records += [*trial.compare(kernels, ["KRR", "AKRR"], label), trial.two_step(kernels, label)]
    return records


def _wide(correlation, length):
    return functools.partial(make_correlated, n_features=50, correlation=correlation, correlation_length=length)


def wide(new, design, a):
    """Every linear part has an intercept here, as the paper's own least-squares row must have had."""
    trial = new(_wide(*design), 600, a)
    ridge = trial.search(MEDIAN, FAMILIES["AKRR-ridge"], penalties=np.inf, fit_intercept=True)
    records = [trial.least_squares(fit_intercept=True), trial.record("LRR", ridge, kernel="none")]
    for label, kernels in {"CV": trial.bandwidths, "Med": [MEDIAN]}.items():
        records += trial.compare(kernels, ["KRR"], label)
        records += trial.compare(kernels, ["AKRR", "AKRR-ridge"], label, fit_intercept=True)
    return [record | {"correlation": design[0]} for record in records]


def rates(new, n):
    """The random-design theorems, at the penalties that they prescribe and with no tuning."""
    line = new(make_spline, n, 0)
    model = AdaptiveKernelRidge(PeriodicSpline(), penalty=100.0, fit_intercept=False)
    records = [line.record("AKRR", model, kernel="q = 1", rate=1 / line.n)]
    curve = new(make_spline, n, 1)
    for q in ORDERS:
        delta = critical_radius(np.r_[1, np.repeat(np.arange(1.0, 1e5) ** (-2 * q), 2)], curve.n)
        for method, mu in ("AKRR", 0.0), ("AKRR-ridge", 1 / curve.n):
            model = AdaptiveKernelRidge(PeriodicSpline(q), penalty=delta, linear_penalty=mu, fit_intercept=False)
            records.append(curve.record(method, model, kernel=f"q = {q}", rate=delta))
    return records


def backends(new, design):
    """Not in the paper. Each approximate fit takes the exact adaptive fit's kernel, and tunes its own lambda."""
    make, n, a = {"A": (make_spline, 400, 1), "B": (make_trigonometric, 400, 1.2), "D": (_wide(0.6, 1), 600, 0)}[design]
    trial = new(make, n, a)
    exact = trial.tuned({"A": [PeriodicSpline(1)], "B": trial.bandwidths, "D": [MEDIAN]}[design], ["KRR", "AKRR"])
    records = [trial.record(method, model, m=0) for method, model in exact.items()]
    for backend, m in itertools.product(
        ["nystrom", "sketch", "fourier"], [4, 32] if trial.quick else 2 ** np.arange(1, 9)
    ):
        model = trial.search(exact["AKRR"].kernel, 0.0, backend=backend, n_components=int(m))
        records.append(trial.record(backend, model, m=int(m)))
    return [record | {"design": design} for record in records]


def _five_slopes(n, nonlinearity, random_state, noise=1.0):
    """200 columns with a correlation of 0.5 between neighbours. Five have slopes, and two others a smooth curve."""
    rng = np.random.default_rng(random_state)
    X = rng.standard_normal((n, 200)) @ np.linalg.cholesky(toeplitz(0.5 ** np.arange(200))).T
    f = X[:, TRUE_SLOPES] @ [2, -1.5, 1, -0.75, 0.5] + nonlinearity * (np.cos(1.5 * X[:, 100]) + X[:, 150] ** 2 / 2)
    return X, f + noise * rng.standard_normal(n)


def lasso(new, a):
    """The paper proposes this variant, but does not try it. The kernel sees all 200 columns, and learns each scale."""
    trial = new(_five_slopes, 400, a)
    options = {"random_state": trial.seed, "cv": 2 if trial.quick else None}
    sparse = AdaptiveKernelRidgeCV("gaussian", l1_penalties=[0.03, 0.3] if trial.quick else "auto", **options)
    ridge = AdaptiveKernelRidgeCV("gaussian", linear_penalties=FAMILIES["AKRR-ridge"], **options)
    models, records = {"LassoCV": LassoCV(), "AKRR-ridge": ridge, "AKRR-lasso": sparse}, []
    models["AKRR-lasso, kernel on the curve's columns"] = clone(sparse).set_params(kernel=Gaussian(columns=[100, 150]))
    for method, model in models.items():
        risk = float(np.mean((model.fit(trial.X, trial.y).predict(trial.T) - trial.f) ** 2))
        found = int(np.count_nonzero(model.coef_[TRUE_SLOPES]))
        others = int(np.count_nonzero(model.coef_)) - found
        records.append({"method": method, "a": a, "risk": risk, "found": found, "others": others})
    return records


class Experiment(NamedTuple):
    function: Callable
    settings: list[tuple]
    repetitions: int


def _grid(*axes):
    return list(itertools.product(*axes))


EXPERIMENTS = {
    "spline": Experiment(spline, _grid([50, 100, 200, 400], [0, 0.5, 1, 1.5]), 100),
    "gaussian": Experiment(trigonometric, _grid([400], STRENGTHS) + _grid([50, 100, 200], [1.2]), 15),
    "two-step": Experiment(two_step, _grid(STRENGTHS), 15),
    "wide": Experiment(wide, _grid([(0.9, 6), (0.6, 1)], STRENGTHS), 7),
    "rates": Experiment(rates, _grid([100, 200, 400, 800, 1600]), 50),
    "backends": Experiment(backends, _grid("ABD"), 15),
    "lasso": Experiment(lasso, _grid([2]), 10),
}


def run(name, setting, repetition, quick):
    seed = zlib.crc32(f"{name} {setting} {repetition}".encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the grids are fixed, and a linear truth picks their end
        return EXPERIMENTS[name].function(functools.partial(Trial, seed=seed, quick=quick), *setting)
