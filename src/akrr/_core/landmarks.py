"""Drawing rows to serve as landmarks: the centres of a Nyström approximation."""

from __future__ import annotations

import numpy as np

from akrr._base import TINY, Array
from akrr._bound.kernel import BoundKernel
from akrr._core.basis import Centres
from akrr._core.whitened import WhitenedBasis
from akrr._machine import blas, threads
from akrr._statistics import distinct

_BLOCK_ROWS = 2048  # enough for BLAS to run at full speed
_LEAST_RIDGE = 1e-12  # of the trace. It keeps the Cholesky factor real where the pilot misses nothing


def draw(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw ``size`` positions one after another without replacement, in proportion to the weights."""
    return np.argsort(rng.exponential(size=len(weights)) / np.maximum(weights, TINY))[:size]


def uniform(kernel: BoundKernel, X: Array, w: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw rows as if each were there ``w`` times. A repeat comes only once the distinct rows run out."""
    rows = X[draw(w, 4 * size, rng)]
    return rows[np.argsort(~np.isin(np.arange(len(rows)), distinct(rows)), kind="stable")[:size]]


def by_leverage(kernel: BoundKernel, X: Array, w: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw rows by their ridge leverage scores (Alaoui and Mahoney), estimated from a uniform pilot.

    The ridge is the pilot's missing trace per landmark, so the scores sum to about the number of landmarks.
    """
    whitened = WhitenedBasis(Centres._of(kernel, uniform(kernel, X, w, max(1, size // 2), rng)))
    root = np.sqrt(w / w.sum())
    spans = threads.spans(len(X), _BLOCK_ROWS)
    square = np.zeros((whitened.size, whitened.size))
    missing = kernel.diagonal(X) * root**2
    for span in spans:
        rows = whitened.coordinates(X[span], root[span])
        blas.add_square(square, rows)
        missing[span] -= np.einsum("ij,ij->i", rows, rows)
    missing = np.maximum(missing, 0)
    ridge = 2 * missing.sum() / size + _LEAST_RIDGE * square.trace() + TINY
    factor = blas.cholesky(square + ridge * np.eye(whitened.size))
    scores = missing / ridge
    for span in spans:
        rows = blas.whiten(factor, whitened.coordinates(X[span], root[span]))
        scores[span] += np.einsum("ij,ij->i", rows, rows)
    return X[draw(scores, size, rng)]
