"""A small copy of the chosen model, from which any rows can be withheld without another fit.

A fit is the mean of a Gaussian process. So one factorisation of its covariance on a sample of the rows gives the errors
of the fits to every stretch of the past, and one inverse gives those of the fits without each level of a category.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.design import Penalty
from akrr._core.rows import Block
from akrr._machine import blas
from akrr._statistics import Summary

_FREE = 1e5  # the prior variance of an unpenalised term, over that of the kernel part and the noise
_JITTERS = 1e-12, 1e-9, 1e-6  # of each row's variance. The least that outweighs the kernel's rounding is added


class Recipe(NamedTuple):
    """The kernel and the penalties that the search chose, for rows of this total ``weight``."""

    kernel: BoundKernel
    penalty: Penalty
    intercept: bool
    weight: float

    def covariance(self, X: Array, w: Array) -> Array:
        """Return the covariance of the targets at the rows X with the weights w, up to a factor."""
        covariance = np.zeros((len(w), len(w)))
        if self.penalty.kernel < np.inf:
            covariance = self.kernel.matrix(X, X)
            covariance /= self.penalty.kernel
        covariance.flat[:: len(w) + 1] += self.weight / w
        free = _FREE * float(np.median(covariance.diagonal()))
        columns = Summary.of(X, w)
        has_slope = (self.penalty.linear < np.inf) & (columns.varies | (not self.intercept) & (columns.magnitude > 0))
        linear = (X - self.intercept * columns.mean)[:, has_slope]
        precisions = np.maximum(self.penalty.linear[has_slope], (linear**2).mean(axis=0) / free)
        blas.add_square(covariance, np.ascontiguousarray((linear / np.sqrt(precisions)).T))
        return np.where(np.tri(len(w), dtype=bool), covariance, covariance.T) + self.intercept * free


class Replica:
    """The fit of a `Recipe` to a few ``rows``. Their ``covariance`` saves time, if it is known."""

    def __init__(self, recipe: Recipe, rows: Block, covariance: Array | None = None) -> None:
        self.rows = rows
        self._recipe = recipe
        self._covariance = recipe.covariance(rows.X, rows.w) if covariance is None else covariance
        self._factor = blas.clear_upper(_factor_of(self._covariance))
        self._surprises = blas.solve(self._factor, rows.y - recipe.intercept * rows.y.mean(axis=0))

    def in_order(self, order: Array) -> Replica:
        """The same fit, with its rows in another order."""
        return Replica(self._recipe, self.rows.where(order), self._covariance[order].take(order, axis=1))

    def errors_from(self, first: int) -> Array:
        """The residuals of the rows from ``first`` on, in the fit to those before."""
        return self._factor[first:, first:] @ self._surprises[first:]

    @cached_property
    def _dual(self) -> Array:
        return blas.solve(self._factor, self._surprises, transposed=True)

    @cached_property
    def errors_without_each_row(self) -> Array:
        """Each row's residual in the fit to all the others."""
        return self._dual / blas.inverse_diagonal(self._factor)[:, None]

    @cached_property
    def _precision(self) -> Array:
        inverse = blas.invert_factor(self._factor.copy())
        return inverse.T @ inverse

    def errors_without(self, labels: Array) -> Array:
        """Each row's residual in the fit to the rows that have other ``labels``."""
        errors = np.empty(self._dual.shape)
        for label in np.unique(labels):
            withheld = np.flatnonzero(labels == label)
            errors[withheld] = np.linalg.solve(self._precision[np.ix_(withheld, withheld)], self._dual[withheld])
        return errors


def _factor_of(covariance: Array) -> Array:
    for jitter in _JITTERS[:-1]:
        with suppress(np.linalg.LinAlgError):
            return blas.cholesky(covariance + np.diag(jitter * covariance.diagonal()))
    return blas.cholesky(covariance + np.diag(_JITTERS[-1] * covariance.diagonal()))
