"""The automatic candidates for lambda, mu and nu."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.problem import Problem
from akrr._core.rows import Block
from akrr._statistics import Summary, distinct, quantiles

# Times the mean of K(x, x): from near rounding, to where the kernel part is all but 0.
_LAMBDAS = 10.0 ** np.arange(-12, 2.1, 0.5)
# Times each column's variance. They lie closer where the slopes begin to shrink.
_MUS = np.r_[0.0, 10.0 ** np.r_[-8:-3, -3:2.1:0.5], np.inf]
MU_CANDIDATES = len(_MUS)
_NUS = 10.0 ** -np.r_[0:3:0.2, 3:6]  # what the kernel leaves of a slope can be slight, so they go far down
_SAFE_MU = 1e-5  # of a column's variance. It stills a direction in which the rows barely differ, and spares the others
_NOTABLE_LEVERAGE = 0.01  # a row with less cannot sway the linear part
_ONE_ROWS_SHARE = 0.6  # of a column's sum of squares, beyond which its slope may rest on that row


def lambda_ladder(kernel_size: float, through: float | None = None) -> list[float]:
    """Two rungs a decade, in units of the mean of K(x, x). They are shifted a little to pass ``through`` a value."""
    ladder = _LAMBDAS * (kernel_size or 1.0)
    if through is not None:
        ladder *= 10 ** ((np.log10(through / ladder[0]) + 0.25) % 0.5 - 0.25)
    return ladder.tolist()


class Leverage(NamedTuple):
    """The few rows of highest leverage under least squares, highest first."""

    values: Array
    index: Array  # type: ignore[assignment]

    @classmethod
    def of(cls, problem: Problem, count: int = 16) -> Leverage:
        linear, weight = problem.linear, problem.weight

        def top(values: Array, index: Array) -> Leverage:
            order = np.argsort(-values, kind="stable")[:count]
            return cls(values[order], index[order])

        def one(block: Block) -> Leverage:
            Z = linear.features(block.X)
            values = np.einsum("ij,ij->i", Z, Z) * block.w / weight
            return top(values[values > _NOTABLE_LEVERAGE], block.index[values > _NOTABLE_LEVERAGE])

        return problem.rows.sum(one, merge=lambda a, b: top(*map(np.concatenate, zip(a, b, strict=True))))


def mu_ladder(problem: Problem, sample: Block, leverage: Leverage) -> list[Array]:
    """Multiples of each column's variance, from 0 to inf, less those that no validation could vouch for.

    A slope that rests on a single row fits that row exactly, and can send a new row anywhere. Validation does
    not see the risk, because the row is never in the training and test parts at once.
    """
    linear, columns = problem.linear, problem.columns
    used = problem.used & (linear.scale > 0)
    farthest = np.maximum(columns.high - columns.mean, columns.mean - columns.low)
    is_dominated = farthest**2 > _ONE_ROWS_SHARE * problem.count * columns.variance
    for j in np.flatnonzero(used & columns.varies & is_dominated):
        used[j] = np.ptp(quantiles(sample.X[:, j], sample.w, [0.1, 0.9])) > 0  # else it is constant but for a row
    factors = _MUS if used.any() else _MUS[-1:]
    if linear.is_fragile and leverage.values.max(initial=0) > 0.5:  # likewise a combination of columns
        factors = factors[factors >= _SAFE_MU]
    elif linear.rank >= len(distinct(sample.X[: 8 * linear.rank + 1000])):  # the linear part would use up the rows
        factors = factors[factors > 0]
    variance = np.where(linear.scale > 0, linear.scale**2, 1.0)
    return [np.where(used | (problem.used & (linear.scale == 0)), factor * variance, np.inf) for factor in factors]


def nu_path(problem: Problem, targets: Summary) -> list[Array]:
    """Multiples of each column's scale, down from one that drops every slope for ``targets`` like these."""
    size = np.hypot(targets.deviation, 0.0 if problem.intercept else targets.mean).max() or 1.0
    return [2 * factor * size * np.where(problem.linear.scale > 0, problem.linear.scale, 1.0) for factor in _NUS]
