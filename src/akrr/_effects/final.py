"""The final regression, of what is left of y on what is left of the treatments, with sandwich standard errors."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from akrr._base import TINY, Array, check_coverage
from akrr._effects.crossfit import Refit


@dataclass(frozen=True)
class Effects:
    """The estimates, with their covariance, and the number of ``rows`` and of ``groups`` (or None) behind them."""

    estimates: Array
    covariance: Array
    """White's, and with G groups Liang and Zeger's, times G / (G - 1). It takes the folds to be independent."""
    rows: int
    groups: int | None
    between_folds: Array
    """What the dependence between folds adds to each estimate's variance."""
    freedom: Array
    """The degrees of freedom of each estimate's whole variance."""

    @classmethod
    def of(cls, residuals: Array, refits: Iterable[Refit], w: Array, groups: Array | None) -> Effects:
        """Weighted least squares on held-out ``residuals``: those of y, and then those of each treatment.

        Rows of one of the ``groups`` may err together.
        """
        regression = _Regression(residuals, w, groups)
        errors = regression.errors()
        count = errors.shape[1]
        correction = 1 if groups is None else count / (count - 1)
        between = _between_folds(regression, refits)
        return cls(
            estimates=regression.estimates,
            covariance=errors @ errors.T * correction,
            rows=len(w),
            groups=None if groups is None else count,
            between_folds=between.sum(axis=1),
            freedom=degrees_of_freedom(errors**2 + between),
        )

    def has_shapes_for(self, treatments: int) -> bool:
        vectors = self.estimates, self.between_folds, self.freedom
        return {*map(np.shape, vectors)} == {(treatments,)} and np.shape(self.covariance) == (treatments, treatments)

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def interval(self, coverage: float) -> tuple[Array, Array]:
        """The lower and the upper ends of each estimate's confidence interval, by Student's distribution."""
        spread = np.sqrt(self.covariance.diagonal() + self.between_folds)
        reach = stats.t(self.freedom).ppf((1 + check_coverage(coverage)) / 2) * spread
        return self.estimates - reach, self.estimates + reach


class _Regression:
    """The least squares, and the part of each *unit* in its error. A unit is a group, or a row if there are none."""

    def __init__(self, residuals: Array, w: Array, groups: Array | None) -> None:
        self._root = np.sqrt(w / w.mean())[:, None]
        self._units = np.arange(len(w)) if groups is None else np.unique(groups, return_inverse=True)[1]
        weighted = residuals * self._root
        outcome, design = weighted[:, 0], weighted[:, 1:]
        lengths = np.linalg.norm(design, axis=0)
        self._influence = np.linalg.pinv(design / lengths) / lengths[:, None]  # of each row's outcome on each estimate
        self.estimates = self._influence @ outcome
        self._noise = outcome - design @ self.estimates

    def by_unit(self, values: Array) -> Array:
        """Sum the columns, of which each row of the data has one, within units."""
        return np.array([np.bincount(self._units, own) for own in values])

    def errors(self) -> Array:
        """Each unit's part in the error of each estimate."""
        return self.by_unit(self._influence * self._noise)

    def change_in_errors(self, shifts: Array) -> Array:
        """How `errors` would move, to first order, if the residuals moved by ``shifts``."""
        weighted = shifts * self._root
        outcome, design = weighted[:, 0], weighted[:, 1:]
        inverse_gram = self._influence @ self._influence.T
        through_noise = self._influence * (outcome - design @ self.estimates)
        return self.by_unit(through_noise + inverse_gram @ design.T * self._noise)


def _between_folds(regression: _Regression, refits: Iterable[Refit]) -> Array:
    """Each unit's part in the variance that the sandwich misses, for each estimate.

    Noise in row j moves the learner that predicts row i, and noise in i moves the one that predicts j. The sandwich
    counts both products as independent, but a learner that treats the rows alike makes them nearly the same number.
    So the variance that comes from the learners' noise counts twice. The jackknife estimates it, at no new fit, from
    the learners that saw a unit: each lacks another fold. With two folds there is only one, and the estimate is 0.
    It is 0 too for a learner that interpolates, since those learners then all agree.
    """
    count = sums = squares = np.zeros(())
    for refit in refits:
        has_seen = regression.by_unit(refit.has_seen[None]) > 0
        change = regression.change_in_errors(refit.shifts) * has_seen
        count, sums, squares = count + has_seen, sums + change, squares + change**2
    return np.maximum(count * squares - sums**2, 0) / np.maximum(count - 1, 1)


def degrees_of_freedom(variances: Array) -> Array:
    """Satterthwaite's degrees of freedom for the sum of each row of ``variances``, which has a column for each unit.

    Where a few units dominate the sum, it is far less certain than their number suggests.
    """
    count = variances.shape[1]
    shares = variances / np.maximum(variances.sum(axis=1, keepdims=True), TINY)
    return 2 / np.maximum(count * shares.var(axis=1), 2 / (count - 1))
