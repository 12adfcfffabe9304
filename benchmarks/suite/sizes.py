"""Nyström beside the quickest peer from few rows to many, and the gain from a second thread."""

import functools

from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import Ridge

from akrr import AdaptiveKernelRidgeCV

from .work import GAMMA, PENALTY, SIZES, Benchmark, estimator, in_turn, on_one_thread, simulate, sizes, unit


class BesideWaves(Benchmark):
    """The time of `RBFSampler` and `Ridge` in float32, over akrr's."""

    param_names = ["rows, m"]
    params = [sizes(*SIZES)]
    timeout = 300

    def setup(self, size):
        self.start()

    @unit("ratio")
    def track_speed_up(self, size):
        (n, m), (X, y, _) = size, simulate(size[0])

        def peer():
            waves = RBFSampler(gamma=GAMMA, n_components=m, random_state=0).fit_transform(X.astype("float32"))
            Ridge(n * PENALTY, copy_X=False).fit(waves, y)

        theirs, ours = in_turn([peer, lambda: estimator("nystrom", m).fit(X, y)], 3 if n * m <= 10**8 else 1)
        return float(theirs / ours)


class SecondThread(Benchmark):
    """One thread's time over two threads'."""

    param_names = ["work, rows"]
    params = [sizes(("nystrom", 25_000), ("exact", 6000), ("search", 800), ("search", 5000))]

    def setup(self, work):
        self.start()

    @unit("ratio")
    def track_gain(self, work):
        name, n = work
        model = AdaptiveKernelRidgeCV(random_state=0) if name == "search" else estimator(name)
        fit = functools.partial(model.fit, *simulate(n)[:2])
        one, two = in_turn([on_one_thread(fit), fit], 3)
        return float(one / two)
