"""The Nyström backend: a basis of kernels centred at a few of the rows, the landmarks."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from akrr._base import Array, check_option, is_option
from akrr._core.basis import Centres
from akrr._core.landmarks import by_leverage, uniform
from akrr._tables.encoder import TableEncoder
from akrr._tables.numeric import as_matrix
from akrr.backends._base import Backend
from akrr.kernels import Kernel
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample

_METHODS = {"uniform": uniform, "leverage": by_leverage}


class Nystrom(Backend):
    """The Nyström backend, which centres the kernel at only m points, the landmarks.

    The estimator's ``n_components`` is m, unless you pass the landmarks themselves.

    Parameters
    ----------
    landmarks : "auto", "uniform", "leverage" or array of shape (m, n_features)
        How to choose the landmarks among the training rows. "auto" means "uniform". "leverage" costs more, and helps
        where a few outlying rows matter. An array gives the landmarks themselves, either as rows like those of X or as
        their encoded features.
    """

    def __init__(self, landmarks: Any = "auto") -> None:
        self.landmarks = landmarks

    def make_basis(
        self, kernel: Kernel, X: Array, sample_weight: Array, n_components: int, rng: np.random.Generator
    ) -> Centres:
        """Return one basis function for each landmark: the kernel centred at it."""
        if not isinstance(self.landmarks, str):
            return Centres(kernel, self.landmarks)
        X = as_matrix(X)
        choose = _METHODS[self._method()]
        bound = bind(kernel, TrainingSample.blank(X.shape[1]))
        return Centres._of(bound, X if n_components >= len(X) else choose(bound, X, sample_weight, n_components, rng))

    def _method(self) -> str:
        option = check_option("landmarks", self.landmarks, ["auto", *_METHODS], "an array of points")
        return "uniform" if is_option(option) else option

    def _resolved(self, encoder: TableEncoder) -> Self:
        backend = super()._resolved(encoder)
        if isinstance(self.landmarks, str):
            backend.landmarks = self._method()
            return backend
        backend.landmarks = encoder._given_rows(self.landmarks, "landmarks")
        return backend

    @property
    def _fixed_components(self) -> int | None:
        return None if isinstance(self.landmarks, str) else len(self.landmarks)
