"""The candidates of a search: the user's, and automatic ones for mu and nu."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._core.problem import Problem
from akrr._core.rows import Block
from akrr._statistics import Summary, distinct, quantiles
from akrr._tuning.request import Request
from akrr._tuning.surrogate import Surrogate
from akrr._tuning.trial import Grid
from akrr._tuning.validation import Validation

_MU_FACTORS = np.r_[0.0, 10.0 ** np.r_[-8:-3, -3:2.1:0.5], np.inf]
"""The automatic mus, as multiples of each column's variance. They lie closer where the slopes begin to shrink."""
_NU_FACTORS = 10.0 ** -np.r_[0:3:0.2, 3:6]
"""The automatic nus, as shares of the largest. They go far down, since the kernel may leave little of a slope."""
# A mu that suppresses the slope in a direction in which the rows barely differ, and spares the other slopes.
_SAFE_MU = 1e-5  # of a column's variance
# The floors on mu under a loss that may have no minimum, in units of a column's variance over the number of rows.
_LEAST_MU = 0.01  # scikit-learn's C of 100, at a curvature of 1
_LEAST_MU_IN_A_HURRY = 1.0  # scikit-learn's C of 1. A fit with a smaller mu takes several times the steps
_ONE_ROWS_SHARE = 0.6  # of the sum of squares in a column or a direction, beyond which its slope may rest on that row


def grid_for(request: Request, validation: Validation, surrogate: Surrogate) -> Grid:
    """Return the candidates for each penalty: the user's, or else automatic ones.

    They are scaled to suit the validation's weights, of which the heaviest have been limited.
    """
    problem = validation.validator.problem
    factor = 1 / validation.weight_share
    targets = surrogate.problem.targets
    if request.mus is None:
        mus = _automatic_mus(problem, validation.sample.rows)[: 1 if request.has_lasso else None]
        if surrogate.loss.needs_a_pilot:  # each costs steps of its own
            mus = [*mus[:-1:2], mus[-1]]
        mus = [mu * surrogate.unit for mu in mus]
        if surrogate.loss.may_have_no_minimum and not request.has_lasso:  # a slope on a few rows would run away
            share = _LEAST_MU if request.regime is None else _LEAST_MU_IN_A_HURRY
            least = share * surrogate.unit / validation.sample.total * problem.linear.scale**2
            mus = [mu for mu in mus if (mu >= least).all()]
    else:
        mus = [mu * factor for mu in request.mus]
    if request.nus is None:
        nus: list[Array | None] = [nu * surrogate.unit for nu in _automatic_nus(problem, targets)]
    else:
        nus = [None if nu is None else nu * factor for nu in request.nus]
    lambdas = request.lambdas and [lam * factor for lam in request.lambdas]
    if request.transform is not None:
        targets = Summary.of(request.transform.unsteadied(validation.sample.rows.y), validation.sample.rows.w)
    weights = target_weights(targets)
    loss = surrogate.loss
    unit = surrogate.unit
    guess = surrogate.guess
    return Grid(lambdas, mus, request.mus is None, nus, loss, weights, unit, request.transform, guess)


def target_weights(targets: Summary) -> Array:
    """Return the factor on each target's loss, in inverse proportion to its variance. The factors add up to 1.

    A constant target gets 0, unless all are constant.
    """
    deviations = np.where(targets.varies, targets.deviation, np.inf if targets.varies.any() else 1.0)
    weights = (deviations.min() / deviations) ** 2
    return weights / weights.sum()


def _automatic_mus(problem: Problem, sample: Block) -> list[Array]:
    """Return multiples of each column's variance, from 0 to inf, less those that no validation could vouch for.

    A slope that rests on a single row fits that row exactly, and can send a new row anywhere. Validation does
    not see the risk, because the row is never in the training and test parts at once.
    """
    linear, columns = problem.linear, problem.columns
    used = problem.used & (linear.scale > 0)
    farthest = np.maximum(columns.high - columns.mean, columns.mean - columns.low)
    is_dominated = farthest**2 > _ONE_ROWS_SHARE * problem.count * columns.variance
    for j in np.flatnonzero(used & columns.varies & is_dominated):
        used[j] = np.ptp(quantiles(sample.X[:, j], sample.w, [0.1, 0.9])) > 0  # else it is constant but for a row
    factors = _MU_FACTORS if used.any() else _MU_FACTORS[-1:]
    if linear.is_fragile and _highest_leverage(problem) > _ONE_ROWS_SHARE:  # one row rules some direction
        factors = factors[factors >= _SAFE_MU]
    elif linear.rank >= len(distinct(sample.X[: 8 * linear.rank + 1000])):  # the linear part would use up the rows
        factors = factors[factors > 0]
    variance = np.where(linear.scale > 0, linear.scale**2, 1.0)
    return [np.where(used | (problem.used & (linear.scale == 0)), factor * variance, np.inf) for factor in factors]


def _highest_leverage(problem: Problem) -> float:
    """Return the highest leverage that any one row has in a least-squares fit of the linear part."""
    linear = problem.linear
    highest = problem.rows.sum(lambda block: np.max(block.w * np.sum(linear.features(block.X) ** 2, axis=1)), merge=max)
    return float(highest) / problem.weight


def _automatic_nus(problem: Problem, targets: Summary) -> list[Array]:
    """Return multiples of each column's scale, down from one that drops every slope for ``targets`` like these."""
    size = np.hypot(targets.deviation, 0.0 if problem.intercept else targets.mean).max() or 1.0
    scales = np.where(problem.linear.scale > 0, problem.linear.scale, 1.0)
    return [2 * factor * size * scales for factor in _NU_FACTORS]
