"""Wide and sparse rows, and the Laplacian kernel, beside scikit-learn's KernelRidge."""

import warnings

import numpy as np
from scipy import sparse
from sklearn import kernel_ridge

import akrr
from akrr.kernels import Gaussian, Laplacian

from .work import SMALLEST, Benchmark, seconds, sizes, unit

ROWS = 300 if SMALLEST else 3000
# The kernel, the columns, the share of them that is filled, and the rows that are predicted for each one fitted.
WORKS = {
    "d = 200": ("rbf", 200, 1, 4),
    "d = 2,000": ("rbf", 2000, 1, 4),
    "d = 2,000, the fit alone": ("rbf", 2000, 1, 0),
    "d = 20,000, sparse with 0.2% filled": ("rbf", 20_000, 0.002, 4),
    "Laplacian, d = 200": ("laplacian", 200, 1, 4),
}


def entrants(name):
    """For each estimator that suits the work, a function that does it and returns the predictions."""
    kernel, columns, filled, new = WORKS[name]
    rng, shape = np.random.default_rng(0), ((1 + new) * ROWS, columns)
    X = rng.standard_normal(shape) if filled == 1 else sparse.random(*shape, filled, "csr", random_state=rng)
    y, gamma = np.sin(X[:ROWS] @ rng.standard_normal(columns) / np.sqrt(columns * filled)), 1 / (columns * filled)
    models = {
        "scikit-learn": kernel_ridge.KernelRidge(0.1, kernel=kernel, gamma=gamma),
        "KernelRidge": akrr.KernelRidge(0.1, kernel=kernel, gamma=gamma),
    }
    if filled == 1:  # the fit alone has the linear part, on every column
        own = Gaussian((2 * gamma) ** -0.5) if kernel == "rbf" else Laplacian(1 / gamma)
        options = {"linear_penalty": np.inf, "fit_intercept": False} if new else {}
        models["AdaptiveKernelRidge"] = akrr.AdaptiveKernelRidge(own, penalty=0.1 / ROWS, **options)

    def work(model):
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of so many unpenalised slopes
            model.fit(X[:ROWS], y)
        return model.predict(X[ROWS:]) if new else None

    return {label: lambda model=model: work(model) for label, model in models.items()}


class Wide(Benchmark):
    param_names = ["work"]
    params = sizes(*WORKS)
    timeout = 300

    def setup(self, name):
        self.start()
        self.calls = entrants(name)

    def time_kernel_ridge(self, _):
        self.calls["KernelRidge"]()

    def peakmem_kernel_ridge(self, _):
        self.calls["KernelRidge"]()

    @unit("scikit-learn's time over that of our slower estimator")
    def track_ratio(self, _):
        theirs, *ours = (seconds(call, 2) for call in self.calls.values())
        return theirs / max(ours)
