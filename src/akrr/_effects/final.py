"""The final regression, of what is left of y on what is left of the treatments, with sandwich standard errors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from akrr._base import TINY, Array, check_coverage
from akrr._effects.crossfit import Refit

_FEW_UNITS = 20  # behind an estimate. The residuals of fewer understate its error, and say little of its size


@dataclass(frozen=True)
class Effects:
    """The estimates, with their covariance, and the number of ``rows`` and of ``groups`` (or None) behind them."""

    estimates: Array
    covariance: Array
    """The sandwich covariance of the estimates, which takes the folds to be independent.

    It is White's; or with G groups, Liang and Zeger's, times G / (G - 1).
    """
    rows: int
    groups: int | None
    further_variance: Array
    """The variance that each estimate's interval adds, for the dependence between folds, few units and bias."""
    freedom: Array
    """The degrees of freedom of each estimate's whole variance."""

    @classmethod
    def of(cls, regression: Regression, refits: Iterable[Refit], groups: int | None, variance_factor: float) -> Effects:
        """Compute the effects and their uncertainty from the final regression.

        ``groups`` is the number of groups, if they are the regression's units. The sandwich is multiplied by
        ``variance_factor``.
        """
        errors = regression.errors() * np.sqrt(variance_factor)
        correction = 1 if groups is None else groups / (groups - 1)
        between = _between_folds(regression, refits)
        further = between.sum(axis=1)
        freedom = degrees_of_freedom(errors**2 + between)

        # As Bell and McCaffrey do: undo each unit's pull on its own residual, and count only the units that matter.
        leverages = regression.leverages()
        carrying = regression.carrying_units()
        is_few = carrying < _FEW_UNITS
        undone = (errors**2 * (1 / np.maximum(1 - leverages, TINY) - correction)).sum(axis=1)
        further += np.where(is_few, np.maximum(undone, 0), 0)
        freedom = np.where(is_few, np.minimum(freedom, carrying - 1), freedom)
        return cls(regression.estimates, errors @ errors.T * correction, regression.rows, groups, further, freedom)

    def widened_by(self, bias: Array) -> Effects:
        """Return the same effects, with intervals that allow for a bias of about this size."""
        return replace(self, further_variance=self.further_variance + bias**2)

    def has_shapes_for(self, treatments: int) -> bool:
        vectors = self.estimates, self.further_variance, self.freedom
        return {*map(np.shape, vectors)} == {(treatments,)} and np.shape(self.covariance) == (treatments, treatments)

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def interval(self, coverage: float) -> tuple[Array, Array]:
        """The lower and the upper ends of each estimate's confidence interval, by Student's distribution."""
        spread = np.sqrt(self.covariance.diagonal() + self.further_variance)
        reach = stats.t(self.freedom).ppf((1 + check_coverage(coverage)) / 2) * spread
        return self.estimates - reach, self.estimates + reach


class Regression:
    """Weighted least squares on held-out ``residuals``: those of y, and then those of each treatment.

    ``units`` numbers the rows from 0, alike for those that may err together: a group, or a row and its copies.
    ``folds`` has the number of the fold that tested each.
    """

    def __init__(self, residuals: Array, w: Array, units: Array, folds: Array) -> None:
        self._root = np.sqrt(w / w.mean())[:, None]
        self._units = units
        self.rows = len(w)
        cells, self.cells = np.unique(units * (folds.max() + 1) + folds, return_inverse=True)
        """Each row's *cell*: the rows of one unit that one fold tested. Only in a panel has a unit several cells."""
        self.unit_of_cell = cells // (folds.max() + 1)
        weighted = residuals * self._root
        outcome, design = weighted[:, 0], weighted[:, 1:]
        lengths = np.linalg.norm(design, axis=0)
        self._influence = np.linalg.pinv(design / lengths) / lengths[:, None]  # of each row's outcome on each estimate
        self.estimates = self._influence @ outcome
        self._noise = outcome - design @ self.estimates

    def errors(self) -> Array:
        """Each unit's part in the error of each estimate."""
        return _sums(self._influence * self._noise, self._units)

    def leverages(self) -> Array:
        """Each unit's share of the variation from which each estimate is made."""
        shares = self._influence / abs(self._influence).max(axis=1, keepdims=True)
        squares = _sums(shares**2, self._units)
        return squares / squares.sum(axis=1, keepdims=True)

    def carrying_units(self) -> Array:
        """How many units each estimate rests on: Kish's effective number."""
        return 1 / (self.leverages() ** 2).sum(axis=1)

    def change_in_errors(self, shifts: Array) -> Array:
        """How each cell's part in the errors would move, to first order, if the residuals moved by ``shifts``."""
        weighted = shifts * self._root
        outcome, design = weighted[:, 0], weighted[:, 1:]
        inverse_gram = self._influence @ self._influence.T
        through_noise = self._influence * (outcome - design @ self.estimates)
        return _sums(through_noise + inverse_gram @ design.T * self._noise, self.cells)


def _sums(values: Array, labels: Array) -> Array:
    """Add up the columns that share a label."""
    return np.array([np.bincount(labels, row) for row in values])


def _between_folds(regression: Regression, refits: Iterable[Refit]) -> Array:
    """Each unit's part in the variance that the sandwich misses, for each estimate.

    Noise in row j moves the learner that predicts row i, and noise in i moves the one that predicts j. The sandwich
    counts both products as independent, but a learner that treats the rows alike makes them nearly the same number.
    So the variance that comes from the learners' noise counts twice. The jackknife estimates it, at no new fit, from
    the learners that saw a cell: each lacks another fold. With two folds there is only one, and the estimate is 0.
    It is 0 too for a learner that interpolates, since those learners then all agree.
    """
    count = sums = squares = np.zeros(())
    for refit in refits:
        has_seen = np.bincount(regression.cells, refit.has_seen) > 0
        change = regression.change_in_errors(refit.shifts) * has_seen
        count = count + has_seen
        sums = sums + change
        squares = squares + change**2
    return _sums(np.maximum(count * squares - sums**2, 0) / np.maximum(count - 1, 1), regression.unit_of_cell)


def degrees_of_freedom(variances: Array) -> Array:
    """Satterthwaite's degrees of freedom for the sum of each row of ``variances``, which has a column for each unit.

    Where a few units dominate the sum, it is far less certain than their number suggests.
    """
    count = variances.shape[1]
    shares = variances / np.maximum(variances.sum(axis=1, keepdims=True), TINY)
    return 2 / np.maximum(count * shares.var(axis=1), 2 / (count - 1))
