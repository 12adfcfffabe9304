"""Choosing the penalties, and learning the kernel."""

import numpy as np

from akrr import AdaptiveKernelRidgeCV
from akrr.kernels import Gaussian

from .work import LENGTH_SCALE, Benchmark, error_of, simulate, sizes, unit


class _Search(Benchmark):
    param_names = ["n"]
    repeat = (1, 5, 2.0)

    def setup(self, n):
        self.start()
        self.data, self.model = simulate(n)[:2], AdaptiveKernelRidgeCV(random_state=0, **self.options(n))

    def time_fit(self, _):
        self.model.fit(*self.data)

    def peakmem_fit(self, _):
        self.model.fit(*self.data)

    @unit("RMS error")
    def track_error(self, _):
        return error_of(self.model.fit(*self.data))


class Grid(_Search):
    """40 values of lambda and 10 of mu, by leave-one-out."""

    params = sizes(400, 3000)

    def options(self, n):
        grid = {"penalties": np.geomspace(1e-4, 100, 40) / n, "linear_penalties": [0, *np.logspace(-6, 2, 9)]}
        return {"kernel": Gaussian(LENGTH_SCALE), **grid}


class AutomaticPenalties(_Search):
    params = sizes(12_000, 300_000)

    def options(self, n):
        return {"kernel": Gaussian(LENGTH_SCALE), "n_components": 1000 if n > 20_000 else 200}


class LearnedKernel(_Search):
    """No arguments at all, at a size for each way that the search can go."""

    params = sizes(200, 1000, 3000, 20_000, 100_000)
    timeout = 900

    def options(self, n):
        return {}
