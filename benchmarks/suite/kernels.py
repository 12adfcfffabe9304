"""Gram matrices."""

from sklearn.metrics.pairwise import rbf_kernel

from akrr.kernels import Gaussian, Matern, PeriodicSpline, Warped

from .work import GAMMA, LENGTH_SCALE, Benchmark, simulate, sizes

KERNELS = {
    "gaussian": Gaussian(LENGTH_SCALE),
    "matern 1/2": Matern(LENGTH_SCALE, nu=0.5),
    "matern 3/2": Matern(LENGTH_SCALE, nu=1.5),
    "matern 5/2": Matern(LENGTH_SCALE, nu=2.5),
    "spline": PeriodicSpline(0.7, period=1, columns=[0]),
    "sum": Gaussian(LENGTH_SCALE) + Matern(LENGTH_SCALE),
    "warped": Warped(Gaussian(LENGTH_SCALE), centre=0.0, width=1.0, matrix=None),
    "rbf_kernel": lambda X, Z: rbf_kernel(X, Z, gamma=GAMMA),
}


class Gram(Benchmark):
    param_names = ["kernel", "n, d", "threads"]
    params = [list(KERNELS), sizes((1000, 8), (4000, 8), (4000, 50)), sizes(2, 1)]

    def setup(self, kernel, size, threads):
        self.start(threads)
        self.X, self.Z = simulate(*size)[0], simulate(*size, seed=1)[0]

    def time_gram(self, kernel, *_):
        KERNELS[kernel](self.X, self.Z)
