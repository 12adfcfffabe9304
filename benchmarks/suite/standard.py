"""The paper's claim: the linear part adds nothing to the cost of standard KRR."""

import numpy as np
from sklearn.kernel_ridge import KernelRidge

from .work import GAMMA, PASSES_PENALTY, PENALTY, Benchmark, allocated, estimator, seconds, simulate, sizes, unit


def _model(method, n):
    if method == "KernelRidge":
        return KernelRidge(kernel="rbf", gamma=GAMMA, alpha=n * PENALTY)
    return estimator("exact", linear_penalty=np.inf if method == "standard" else 0.0)


class Methods(Benchmark):
    param_names = ["method", "n"]
    params = [["adaptive", "standard", "KernelRidge"], sizes(400, 3000, 6000)]

    def setup(self, method, n):
        self.start()
        self.data, self.model = simulate(n)[:2], _model(method, n)

    def time_fit(self, *_):
        self.model.fit(*self.data)

    def peakmem_fit(self, *_):
        self.model.fit(*self.data)


class Ratios(Benchmark):
    """Adaptive KRR's cost over that of each standard KRR, side by side in one process."""

    param_names = ["against", "n"]
    params = [["standard", "KernelRidge"], sizes(400, 3000, 6000)]

    def setup(self, against, n):
        self.start()
        X, y, _ = simulate(n)
        self.fits = [lambda method=method: _model(method, n).fit(X, y) for method in ("adaptive", against)]

    @unit("ratio")
    def track_time(self, against, n):
        ours, theirs = np.min([[seconds(fit) for fit in self.fits] for _ in range(3 if n > 1000 else 30)], axis=0)
        return float(ours / theirs)

    @unit("ratio")
    def track_memory(self, *_):
        ours, theirs = map(allocated, self.fits)
        return ours / theirs


class ByPasses(Benchmark):
    """The same comparison for the exact iterative solver."""

    param_names = ["method", "n"]
    params = [["adaptive", "standard"], sizes(1500, 15_000, 30_000)]

    def setup(self, method, n):
        self.start()
        self.data = simulate(n)[:2]
        self.model = _model(method, n).set_params(solver="iterative", penalty=PASSES_PENALTY)

    def time_fit(self, *_):
        self.model.fit(*self.data)

    def peakmem_fit(self, *_):
        self.model.fit(*self.data)

    @unit("passes")
    def track_passes(self, *_):
        return self.model.fit(*self.data).n_iter_
