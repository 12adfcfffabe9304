"""Time, memory and test error of each backend."""

import pickle
from pathlib import Path

from .work import Benchmark, error_of, estimator, simulate, sizes, unit

APPROXIMATE = ["nystrom", "sketch", "fourier"]


class _Fit(Benchmark):
    def prepare(self, backend, n, d, m, threads):
        self.start(threads)
        self.X, self.y, _ = simulate(n, d)
        self.model = estimator(backend, m, d)

    def time_fit(self, *_):
        self.model.fit(self.X, self.y)

    def peakmem_fit(self, *_):
        self.model.fit(self.X, self.y)

    @unit("RMS error")
    def track_error(self, *_):
        return error_of(self.model.fit(self.X, self.y), self.X.shape[1])


class Exact(_Fit):
    param_names = ["n", "d", "threads"]
    params = [sizes(400, 3000, 6000), sizes(8, 50), sizes(2, 1)]

    def setup(self, n, d, threads):
        self.prepare("exact", n, d, "auto", threads)


class Approximate(_Fit):
    """From one base size, each of n, d and m in turn is raised."""

    param_names = ["backend", "n, d, m", "threads"]
    params = [
        APPROXIMATE,
        sizes((20_000, 8, 500), (200_000, 8, 500), (20_000, 50, 500), (20_000, 8, 1500)),
        sizes(2, 1),
    ]

    def setup(self, backend, size, threads):
        self.prepare(backend, *size, threads)


class Predict(Benchmark):
    """The models are fitted in another process, so that the peak memory is prediction's own."""

    param_names = ["backend", "n, d, m", "threads"]
    params = [
        ["exact", *APPROXIMATE],
        sizes((10_000, 8, 500), (200_000, 8, 500), (10_000, 50, 500), (10_000, 8, 1500)),
        sizes(2, 1),
    ]

    def setup_cache(self):
        for backend in self.params[0]:
            for d, m in {size[1:] for size in self.params[1]}:
                X, y, _ = simulate(m if backend == "exact" else 4 * m, d)
                Path(f"{backend}-{d}-{m}").write_bytes(pickle.dumps(estimator(backend, m, d).fit(X, y)))

    def setup(self, backend, size, threads):
        n, d, m = size
        self.start(threads)
        self.model, self.X = pickle.loads(Path(f"{backend}-{d}-{m}").read_bytes()), simulate(n, d)[0]

    def time_predict(self, *_):
        self.model.predict(self.X)

    def peakmem_predict(self, *_):
        self.model.predict(self.X)
