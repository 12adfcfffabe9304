"""One benchmark for each hot path, repeated enough to compare two commits: ``asv continuous -b ^quick``."""

from akrr import AdaptiveKernelRidgeCV
from akrr.kernels import Gaussian, Matern

from .work import PASSES_PENALTY, SMALLEST, Benchmark, estimator, simulate


class HotPaths(Benchmark):
    rounds, repeat = 2, (4, 20, 1.0)

    def setup(self):
        self.start()
        self.X, self.y, _ = simulate(3000 if SMALLEST else 100_000)
        self.few = self.X[:2000], self.y[:2000]
        self.fitted = estimator("exact").fit(self.X[:1000], self.y[:1000])

    def time_gram(self):
        (Gaussian(2.0) + Matern(2.0))(self.X[:3000])

    def time_exact(self):
        estimator("exact").fit(*self.few)

    def time_exact_by_passes(self):
        estimator("exact", solver="iterative", penalty=PASSES_PENALTY).fit(self.X[:6000], self.y[:6000])

    def time_direct(self):
        estimator("nystrom", 300, solver="direct").fit(self.X, self.y)

    def time_iterative(self):
        estimator("nystrom", 500, solver="iterative").fit(self.X, self.y)

    def time_fourier(self):
        estimator("fourier", 500, solver="iterative").fit(self.X, self.y)

    def time_predict(self):
        self.fitted.predict(self.X)

    def time_gradients(self):
        self.fitted.predict_gradient(self.X[:20_000])

    def time_search(self):
        AdaptiveKernelRidgeCV("gaussian", random_state=0).fit(self.X[:300], self.y[:300])
