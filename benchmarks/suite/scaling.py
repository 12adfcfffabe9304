"""How time and memory grow with n.

In theory the exponents are 3 and 2 on the exact backend, 2 and 1 with its iterative solver, and else 1 and 0.
"""

import numpy as np

from .work import PASSES_PENALTY, SMALLEST, Benchmark, allocated, estimator, seconds, simulate, unit


class Exponent(Benchmark):
    param_names = ["backend"]
    params = ["exact", "exact by passes", "nystrom", "sketch", "fourier"]

    def setup(self, backend):
        self.start()
        ladder = np.array([1, 2, 4]) * {"exact": 2000, "exact by passes": 12_000}.get(backend, 200_000)
        self.counts = ladder // 20 if SMALLEST else ladder
        X, y, _ = simulate(self.counts[-1])
        if backend == "exact by passes":
            model = estimator("exact", solver="iterative", penalty=PASSES_PENALTY)
        else:
            model = estimator(backend, 100 if SMALLEST else 1000)
        self.fits = [lambda n=n: model.fit(X[:n], y[:n]) for n in self.counts]

    def _exponent(self, measure):
        return float(np.polyfit(np.log(self.counts), np.log([measure(fit) for fit in self.fits]), 1)[0])

    @unit("exponent")
    def track_time(self, _):
        return self._exponent(seconds)

    @unit("exponent")
    def track_memory(self, _):
        return self._exponent(allocated)
