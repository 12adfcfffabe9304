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

        The covariance is White's, and with G groups Liang and Zeger's, times G / (G - 1).
        """
        root = np.sqrt(w / w.mean())
        design, units = treatments * root[:, None], np.linalg.norm(treatments, axis=0)
        influence = np.linalg.pinv(design / units) / units[:, None]  # of each row's outcome on each estimate
        estimates = influence @ (outcome * root)
        errors = influence * (outcome * root - design @ estimates)
        if groups is None:
            return cls(estimates, errors @ errors.T, len(w), None, degrees_of_freedom(errors))
        numbers = np.unique(groups, return_inverse=True)[1]
        errors = np.array([np.bincount(numbers, own) for own in errors])
        count = errors.shape[1]
        return cls(estimates, errors @ errors.T * count / (count - 1), len(w), count, degrees_of_freedom(errors))

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def interval(self, coverage: float) -> tuple[Array, Array]:
        """The lower and the upper ends of each estimate's confidence interval, by Student's distribution."""
        reach = stats.t(self.freedom).ppf((1 + check_coverage(coverage)) / 2) * self.standard_errors
        return self.estimates - reach, self.estimates + reach


def degrees_of_freedom(errors: Array) -> Array:
    """Satterthwaite's degrees of freedom for the sum of squares of each row of ``errors``.

    Each column is the share of one independent row or group in the estimates' errors. Where a few of them dominate
    the sum, it is far less certain than their number suggests.
    """
    count = errors.shape[1]
    shares = errors**2 / np.maximum((errors**2).sum(axis=1, keepdims=True), np.finfo(float).tiny)
    return 2 / np.maximum(count * shares.var(axis=1), 2 / (count - 1))
