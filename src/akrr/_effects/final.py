"""The final regression, of what is left of y on what is left of the treatments, with sandwich standard errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from akrr._base import Array, check_coverage


@dataclass(frozen=True)
class Effects:
    """The estimates, with their covariance, and the number of ``rows`` and of ``groups`` (or None) behind them."""

    estimates: Array
    covariance: Array
    rows: int
    groups: int | None
    freedom: Array
    """The degrees of freedom of each estimate's variance."""

    @classmethod
    def of(cls, treatments: Array, outcome: Array, w: Array, groups: Array | None) -> Effects:
        """Weighted least squares on residuals. Rows of one of the ``groups`` may err together.

        The covariance is White's, and with G groups Liang and Zeger's, times G / (G - 1). It rests on fewer
        than G - 1 degrees of freedom if a few groups dominate it, and Satterthwaite's rule counts them.
        """
        root = np.sqrt(w / w.mean())
        design, units = treatments * root[:, None], np.linalg.norm(treatments, axis=0)
        influence = np.linalg.pinv(design / units) / units[:, None]  # of each row's outcome on each estimate
        estimates = influence @ (outcome * root)
        errors = influence * (outcome * root - design @ estimates)
        if groups is None:
            return cls(estimates, errors @ errors.T, len(w), None, np.full(len(estimates), np.inf))
        numbers = np.unique(groups, return_inverse=True)[1]
        errors = np.array([np.bincount(numbers, own) for own in errors])
        count, squares = errors.shape[1], errors**2 / np.maximum((errors**2).sum(axis=1)[:, None], 1e-300)
        freedom = 2 / np.maximum(count * squares.var(axis=1), 2 / (count - 1))
        return cls(estimates, errors @ errors.T * count / (count - 1), len(w), count, freedom)

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def interval(self, coverage: float) -> tuple[Array, Array]:
        """By Student's distribution, which without groups is the normal one."""
        distribution = stats.norm() if self.groups is None else stats.t(self.freedom)
        reach = distribution.ppf((1 + check_coverage(coverage)) / 2) * self.standard_errors
        return self.estimates - reach, self.estimates + reach
