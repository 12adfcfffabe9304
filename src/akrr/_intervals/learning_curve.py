"""How much less the final fit errs than the one that was validated, which lacked the held-out rows.

On noisy data it is a few parts in a thousand. Where the error comes from the gaps between the rows it can be a tenth,
and a band that ignored it would hold two rows in a hundred more than it should.
"""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel

_NEIGHBOURHOODS = 24
_ROWS = 96  # in each neighbourhood
_INNER_ROWS = 24  # of each neighbourhood that are scored, since only they have neighbours on all sides
_JITTER = 1e-8  # of K(x, x)


def error_ratio(kernel: BoundKernel, X: Array, noise: Array, spread: Array, withheld: float) -> float:
    """The typical error of the exact fit to all the rows X, over that of a fit without a ``withheld`` share of them.

    Both are a Gaussian process's leave-one-out deviations, within a few neighbourhoods. ``noise`` has each row's
    variance, in the kernel's units, and ``spread`` is that of each feature.
    """
    rng = np.random.default_rng(0)
    size = min(_ROWS, len(X))
    points = kernel.coordinates(X, spread)
    logs = []
    squares = np.einsum("ij,ij->i", points, points) - 2 * points[rng.integers(len(X), size=_NEIGHBOURHOODS)] @ points.T
    for distances in squares:
        near = np.argpartition(distances, size - 1)[:size]
        near = near[np.argsort(distances[near])]
        kept = np.flatnonzero(rng.random(size) >= withheld)
        covariance = kernel.matrix(X[near], X[near])
        covariance += np.diag(noise[near] + _JITTER * covariance.diagonal())
        precisions = np.linalg.inv(covariance).diagonal()[kept], np.linalg.inv(covariance[kept][:, kept]).diagonal()
        logs.append(np.log(abs(precisions[1] / precisions[0]))[:_INNER_ROWS])
    return min(float(np.exp(np.concatenate(logs).mean() / 2)), 1.0)
