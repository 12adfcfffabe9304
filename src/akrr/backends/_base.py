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
    """The base class of backends, which choose the functions that the kernel part of a model is made of.

    To write your own, subclass it and implement `make_basis`. As in any scikit-learn estimator, ``__init__`` must store
    each argument unchanged, under its own name. Pass an instance as an estimator's ``backend``.

    Examples
    --------
    >>> class FirstRows(Backend):
    ...     def make_basis(self, kernel, X, sample_weight, n_components, rng):
    ...         return Centres(kernel, X[:n_components])
    """

    _compares_codes: ClassVar[bool] = True
    """Whether the basis can compare a category's codes for equality. If not, the kernel is shown the indicators."""
    _adds_warps: ClassVar[bool] = True
    """Whether the basis can be made for a sum of kernels that has a `Warped` term."""

    @abstractmethod
    def make_basis(
        self, kernel: Kernel, X: Array, sample_weight: Array, n_components: int, rng: np.random.Generator
    ) -> Centres | Waves:
        """Return the basis: the functions of which the kernel part is a linear combination.

        Parameters
        ----------
        kernel : Kernel
            The kernel to approximate. Every parameter is a number, with no "auto" left, and it takes all the features.
        X : ndarray of shape (n_rows, n_features)
            The training rows, encoded as float64 features: all of them if they are few, or a sample of bounded size.
        sample_weight : ndarray of shape (n_rows,)
            The weights of those rows, all positive.
        n_components : int
            How many functions to return.
        rng : numpy.random.Generator
            The source of any randomness.
        """

    def _resolved(self, encoder: TableEncoder) -> Self:
        """Check the arguments, and return a copy with no "auto" in it."""
        return copy.copy(self)

    def _components(self, requested: int, rows: int) -> int:
        """Return the size of the basis, given the ``requested`` size and the number of training ``rows``."""
        return min(requested, rows)

    @property
    def _fixed_components(self) -> int | None:
        """The size of the basis if the backend's own arguments settle it, and otherwise None."""
        return None


class Exact(Backend):
    """The backend that makes no approximation: the kernel is centred at every training row.

    For n rows, the direct solver takes about n^3 / 3 operations and stores one n x n array. The iterative solver
    computes n^2 / 2 kernel values in each pass over the rows, and stores none. The estimator's ``n_components`` matters
    only for the error bars of the iterative solver, which come from a Nyström fit of that size.
    """

    def make_basis(
        self, kernel: Kernel, X: Array, sample_weight: Array, n_components: int, rng: np.random.Generator
    ) -> Centres:
        """Return the kernel centred at every row of X."""
        return Centres(kernel, X)

    def _components(self, requested: int, rows: int) -> int:
        return rows
