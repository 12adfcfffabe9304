"""The one threshold of the Huber loss by which a search fits and scores all its candidates.

The loss bounds a row's own residual. Where a fit follows its rows closely, that is far smaller than an out-of-sample
error, and a threshold in proportion to the latter would leave an outlier most of its pull. So the search takes the
automatic threshold of one fit at a sensible lambda, and scales it down to that fit's own residuals.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.draws import RandomDraws
from akrr._core.huber import Huber
from akrr._core.problem import Penalty, Problem, Solution
from akrr._fitting.fitter import Fitter
from akrr._fitting.plan import SolverPlan
from akrr._tuning.candidates import lambda_ladder
from akrr._tuning.contenders import Contender
from akrr._tuning.trial import Grid
from akrr._tuning.validation import Validation
from akrr.backends import Exact

_PILOT_ROWS = 400  # few enough that the first fit, which only sets the threshold, costs next to nothing
_PILOT_RUNGS = slice(6, -4, 2)  # each decade from 1e-9 to 1 times K(x, x)
_STAND_IN_MU = 0.1  # of a column's variance: a ridge in place of a lasso, whose own penalty is not known yet
_LEAST_SHARE = 0.02  # of the out-of-sample threshold, so that a fit which interpolates does not take it to 0
_GRID = 2.0**-8  # in the threshold's logarithm, so that rounding errors in the data do not change it


def _closest(fitter: Fitter, problem: Problem, penalties: Sequence[Penalty]) -> Solution | None:
    """The solution whose automatic threshold, and so whose out-of-sample error, is least."""

    def size(solution: Solution) -> float:
        assert solution.threshold is not None
        return float(np.nan_to_num(np.linalg.norm(solution.threshold), nan=np.inf))

    return min((solution for _, solution in fitter.solve(problem, penalties)), key=size, default=None)


def _pilot_lambda(kernel: BoundKernel, validation: Validation, draws: RandomDraws, mu: Array, huber: Huber) -> float:
    """A sensible lambda for a kernel that was not learned: the best on a few observations, scaled for them all."""
    (problem, counts), ladder = validation.pilot(_PILOT_ROWS, draws), lambda_ladder(validation.kernel_size(kernel))
    fitter = SolverPlan(Exact(), problem.count, "direct", draws).fitter(kernel)
    best = _closest(fitter, problem, [Penalty(lam, mu, huber=huber) for lam in ladder[_PILOT_RUNGS]])
    return (ladder[-1] if best is None else best.penalty) * counts.sum() / validation.observations


def _sensible_penalties(
    contender: Contender, validation: Validation, grid: Grid, draws: RandomDraws, huber: Huber
) -> Penalty:
    """The likelihood's, or else a pilot's; with the nearest lambda that the user allows."""
    mu = grid.mus[len(grid.mus) // 2]
    if grid.has_lasso:
        mu = np.maximum(mu, _STAND_IN_MU * validation.validator.problem.linear.scale**2)
    if contender.learned is not None:
        lam, mu = contender.learned.penalty, contender.learned.linear_penalty
    elif grid.lambdas is None or len(grid.lambdas) > 1:
        lam = _pilot_lambda(contender.kernel, validation, draws, mu, huber)
    else:
        lam = grid.lambdas[0]
    if grid.lambdas is not None and lam not in grid.lambdas:
        lam = min(grid.lambdas, key=lambda given: abs(np.log(given / lam)))
    return Penalty(lam, mu, huber=huber)


def common_threshold(
    contender: Contender, fitter: Fitter, validation: Validation, grid: Grid, draws: RandomDraws
) -> Huber:
    """From one fit to the sample of observations. The ``grid`` has the automatic loss."""
    assert grid.huber is not None
    sample, whole, huber = validation.sample, validation.validator.problem, grid.huber._replace(is_rough=True)
    penalty = _sensible_penalties(contender, validation, grid, draws, huber)
    problem = whole if validation.is_merged else sample.as_problem(whole)
    thinning = validation.observations / sample.counts.sum()
    best = _closest(fitter, problem, [penalty._replace(kernel=penalty.kernel * thinning)])
    best = best or _closest(fitter, problem, [penalty._replace(kernel=np.inf)])
    assert best is not None and best.threshold is not None
    share = max(best.residual_share, _LEAST_SHARE)
    steps = np.rint(np.log(best.threshold * share / huber.threshold) / _GRID)
    return Huber(huber.threshold * np.exp(_GRID * np.maximum(steps, 0)))
