"""A Poisson fit and a classifier's: time, memory and error, and the former's time over that of least squares."""

import numpy as np

from .work import (
    Benchmark,
    classifier,
    estimator,
    in_turn,
    rms,
    simulate,
    simulate_classes,
    simulate_counts,
    sizes,
    unit,
)


class Poisson(Benchmark):
    param_names = ["n"]
    params = [sizes(3000, 200_000)]

    def setup(self, n):
        self.start()
        self.data, self.model = simulate_counts(n)[:2], estimator("nystrom", 500, loss="poisson")

    def time_fit(self, _):
        self.model.fit(*self.data)

    def peakmem_fit(self, _):
        self.model.fit(*self.data)

    @unit("RMS error of the logarithm")
    def track_error(self, _):
        X, _, means = simulate_counts(20_000, seed=1)
        return rms(np.log(self.model.fit(*self.data).predict(X) / means))

    @unit("ratio")
    def track_over_least_squares(self, n):
        X, y, _ = simulate(n)
        ours, plain = in_turn([lambda: self.model.fit(*self.data), lambda: estimator("nystrom", 500).fit(X, y)], 2)
        return float(ours / plain)


class TwoClasses(Benchmark):
    param_names = ["n"]
    params = [sizes(3000, 200_000)]

    def setup(self, n):
        self.start()
        self.data, self.model = simulate_classes(n)[:2], classifier(500)

    def time_fit(self, _):
        self.model.fit(*self.data)

    def peakmem_fit(self, _):
        self.model.fit(*self.data)

    @unit("RMS error of the probability")
    def track_error(self, _):
        X, _, probabilities = simulate_classes(20_000, seed=1)
        return rms(self.model.fit(*self.data).predict_proba(X)[:, 1] - probabilities)
