"""The extension point for backends, and the exact one."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator

from akrr._base import Array
from akrr._core.basis import Centres, Waves
from akrr._tables.encoder import TableEncoder
from akrr.kernels import Kernel


class Backend(BaseEstimator, ABC):
    """The base class of backends. A subclass writes `make_basis`, and keeps its arguments as attributes.

    Examples
    --------
    >>> class FirstRows(Backend):
    ...     def make_basis(self, kernel, X, sample_weight, n_components, rng):
    ...         return Centres(kernel, X[:n_components])
    """

    _compares_codes: ClassVar[bool] = True
    """Whether the basis can compare a category's codes for equality. If not, the kernel is shown the indicators."""
    _adds_warps: ClassVar[bool] = True
    """Whether the basis serves a sum that has a `Warped` term."""

    @abstractmethod
    def make_basis(
        self, kernel: Kernel, X: Array, sample_weight: Array, n_components: int, rng: np.random.Generator
    ) -> Centres | Waves:
        """The functions in which the kernel part is written.

        Parameters
        ----------
        kernel : Kernel
            With numbers for all its parameters. It takes all the features.
        X : ndarray of shape (n_rows, n_features)
            A bounded float64 sample of the rows as features, or all of them while they are few.
        sample_weight : ndarray of shape (n_rows,)
            Their weights, all positive.
        n_components : int
            How many functions to return.
        rng : numpy.random.Generator
            The source of any randomness.
        """

    def _resolved(self, encoder: TableEncoder) -> Self:
        """A checked copy with no "auto" in it."""
        return copy.copy(self)

    def _components(self, requested: int, rows: int) -> int:
        """The size of the basis."""
        return min(requested, rows)

    @property
    def _fixed_components(self) -> int | None:
        """The size of the basis, if the backend's own arguments settle it."""
        return None


class Exact(Backend):
    """No approximation: every row is a centre.

    The direct solver takes time n^3 / 3 and one n x n array. The iterative one takes n^2 / 2 kernel values a pass,
    and stores none. ``n_components`` is only the size of the iterative solver's posterior.
    """

    def make_basis(
        self, kernel: Kernel, X: Array, sample_weight: Array, n_components: int, rng: np.random.Generator
    ) -> Centres:
        """Every row is a centre."""
        return Centres(kernel, X)

    def _components(self, requested: int, rows: int) -> int:
        return rows
