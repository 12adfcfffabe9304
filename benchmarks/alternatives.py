"""Ways of choosing a basis that did not earn a place in the package, written as a user's own backends."""

import numpy as np
from scipy.stats import norm, qmc
from sklearn.cluster import KMeans

from akrr.backends import Backend, Centres, Waves


class KMeansLandmarks(Backend):
    def make_basis(self, kernel, X, sample_weight, n_components, rng):
        means = KMeans(n_components, init="random", max_iter=10, n_init=1, random_state=int(rng.integers(2**31)))
        scale = np.where(np.isfinite(kernel.length_scale), kernel.length_scale, 1.0)
        return Centres(kernel, means.fit(X / scale, sample_weight=sample_weight).cluster_centers_ * scale)


class PivotedLandmarks(Backend):
    """Randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber) in blocks, for a kernel with K(x, x) = 1."""

    def make_basis(self, kernel, X, sample_weight, n_components, rng):
        factor, left, chosen = np.empty((len(X), 0)), np.ones(len(X)), []
        for size in map(len, np.array_split(range(n_components), 16)):
            odds = np.maximum(left, 1e-14) * sample_weight
            pivots = rng.choice(len(X), size, replace=False, p=odds / odds.sum())
            columns = kernel(X, X[pivots]) - factor @ factor[pivots].T
            values, vectors = np.linalg.eigh(columns[pivots])
            new = columns @ (vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12]))
            factor, left = np.hstack([factor, new]), left - (new**2).sum(axis=1)
            chosen += pivots.tolist()
        return Centres(kernel, X[chosen])


def _waves(kernel, X, normal):
    """A cosine and a sine for each standard normal row, for the Gaussian kernel."""
    frequencies, phases = np.repeat(normal / kernel.length_scale, 2, axis=0), np.tile([0, -np.pi / 2], len(normal))
    return Waves(frequencies.T, phases, len(normal) ** -0.5, origin=X.mean(axis=0))


class OrthogonalWaves(Backend):
    """Orthogonal random features (Yu and others)."""

    def make_basis(self, kernel, X, sample_weight, n_components, rng):
        d, pairs = X.shape[1], n_components // 2
        directions = np.vstack([np.linalg.qr(rng.standard_normal((d, d))).Q for _ in range(-(-pairs // d))])[:pairs]
        return _waves(kernel, X, directions * np.sqrt(rng.chisquare(d, (pairs, 1))))


class SobolWaves(Backend):
    def make_basis(self, kernel, X, sample_weight, n_components, rng):
        pairs = n_components // 2
        return _waves(kernel, X, norm.ppf(qmc.Sobol(X.shape[1], seed=rng).random_base2(pairs.bit_length())[:pairs]))
