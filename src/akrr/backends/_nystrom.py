"""The Nyström backend, and its ways of choosing landmarks."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from akrr._base import Array, check_word, is_word
from akrr._core.basis import Centres
from akrr._core.frame import Frame
from akrr._core.rows import Rows
from akrr._machine import blas, threads
from akrr._statistics import distinct
from akrr._tables import as_matrix, column_names
from akrr.backends._base import Backend
from akrr.kernels import Kernel


def draw(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Positions drawn one after another without replacement, in proportion to the weights."""
    return np.argsort(rng.exponential(size=len(weights)) / np.maximum(weights, 1e-300))[:size]


def _uniform(kernel: Kernel, X: Array, w: Array, size: int, rng: np.random.Generator) -> Array:
    """Rows drawn as if each were there ``w`` times. A repeat comes only once the distinct rows run out."""
    rows = X[draw(w, 4 * size, rng)]
    return rows[np.argsort(~np.isin(np.arange(len(rows)), distinct(rows)), kind="stable")[:size]]


def _leverage(kernel: Kernel, X: Array, w: Array, size: int, rng: np.random.Generator) -> Array:
    """Rows drawn by their ridge leverage scores (Alaoui and Mahoney), estimated from a uniform pilot.

    The ridge is the pilot's missing trace per landmark, so the scores sum to about the number of landmarks.
    """
    frame, root = Frame(Centres(kernel, _uniform(kernel, X, w, max(1, size // 2), rng))), np.sqrt(w / w.sum())
    spans = threads.spans(len(X), 2048)
    square, missing = np.zeros((frame.size, frame.size)), kernel._diagonal(X) * root**2
    for span in spans:
        rows = frame.whiten(frame.mixed(X[span], root[span]))
        blas.add_square(square, rows)
        missing[span] -= np.einsum("ij,ij->i", rows, rows)
    missing = np.maximum(missing, 0)
    ridge = 2 * missing.sum() / size + 1e-12 * square.trace() + 1e-300
    factor, scores = blas.cholesky(square + ridge * np.eye(frame.size)), missing / ridge
    for span in spans:
        rows = blas.whiten(factor, frame.whiten(frame.mixed(X[span], root[span])))
        scores[span] += np.einsum("ij,ij->i", rows, rows)
    return X[draw(scores, size, rng)]


_METHODS = {"uniform": _uniform, "leverage": _leverage}


class Nystrom(Backend):
    """The kernel part is a combination of the kernel at m landmarks.

    Parameters
    ----------
    landmarks : "auto", "uniform", "leverage" or array of shape (m, n_features)
        How to choose them, or the points themselves, with all the columns of X and in the data's units. "auto"
        is "uniform". "leverage" costs more, and helps where a few outlying rows matter.
    """

    def __init__(self, landmarks: Any = "auto") -> None:
        self.landmarks = landmarks

    def make_basis(
        self, kernel: Kernel, X: Array, sample_weight: Array, n_components: int, rng: np.random.Generator
    ) -> Centres:
        """The kernel at the landmarks."""
        if not isinstance(self.landmarks, str):
            return Centres(kernel, self.landmarks)
        X, choose = as_matrix(X), _METHODS[self._method()]
        return Centres(kernel, X if n_components >= len(X) else choose(kernel, X, sample_weight, n_components, rng))

    def _method(self) -> str:
        word = check_word("landmarks", self.landmarks, ["auto", *_METHODS], "an array of points")
        return "uniform" if is_word(word) else word

    def _resolved(self, rows: Rows) -> Self:
        backend = super()._resolved(rows)
        if isinstance(self.landmarks, str):
            backend.landmarks = self._method()
            return backend
        backend.landmarks, names = as_matrix(self.landmarks, "landmarks").copy(), column_names(self.landmarks)
        if backend.landmarks.shape[1] != rows.n_columns or (names and rows.names and names != list(rows.names)):
            raise ValueError(f"landmarks must have all {rows.n_columns} columns of X, in the same order.")
        return backend

    @property
    def _fixed_components(self) -> int | None:
        return None if isinstance(self.landmarks, str) else len(self.landmarks)
