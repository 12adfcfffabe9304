"""Ways of choosing a basis that did not earn a place in the package, written as a user's own backends."""

import numpy as np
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


class OrthogonalWaves(Backend):
    """Orthogonal random features (Yu and others), for the Gaussian kernel."""

    def make_basis(self, kernel, X, sample_weight, n_components, rng):
        d, pairs = X.shape[1], n_components // 2
        directions = np.vstack([np.linalg.qr(rng.standard_normal((d, d))).Q for _ in range(-(-pairs // d))])[:pairs]
        frequencies = directions * np.sqrt(rng.chisquare(d, (pairs, 1))) / kernel.length_scale
        phases = np.tile([0, -np.pi / 2], pairs)
        return Waves(np.repeat(frequencies, 2, axis=0).T, phases, pairs**-0.5, origin=X.mean(axis=0))
