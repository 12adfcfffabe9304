"""The one scale, such as a threshold, with which a search fits and scores all its candidates, where that is automatic.

Such a loss bounds a row's own residual. Where a fit follows its rows closely, that is far smaller than an out-of-sample
error, and a scale in proportion to the latter would leave an outlier most of its pull. So the search takes the
automatic scale of one fit at a sensible lambda, and brings it down to that fit's own residuals.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.design import Penalty, Solution
from akrr._core.draws import RandomDraws
from akrr._core.problem import Problem
from akrr._fitting.fitter import Fitter, Workspace
from akrr._fitting.plan import SolverPlan
from akrr._losses.base import Loss
from akrr._solvers.solver import Purpose, Settings
from akrr._tuning.candidates import lambda_ladder
from akrr._tuning.contenders import Contender
from akrr._tuning.trial import Grid
from akrr._tuning.validation import Validation
from akrr.backends import Exact

_PILOT_ROWS = 400  # few enough that the first fit, which only sets the scale, costs next to nothing
_PILOT_RUNGS = slice(6, -4, 2)  # each decade from 1e-9 to 1 times K(x, x)
_STAND_IN_MU = 0.1  # of a column's variance: a ridge in place of a lasso, whose own penalty is not known yet
_LEAST_SHARE = 0.02  # of the out-of-sample scale, so that a fit which interpolates does not take it to 0
_GRID = 2.0**-8  # in the scale's logarithm, so that rounding errors in the data do not change it


def _found_scale(solution: Solution) -> Array:
    assert solution.loss is not None and solution.loss.scale is not None
    return solution.loss.scale


def _closest(fitter: Fitter, problem: Problem, loss: Loss, penalties: Sequence[Penalty]) -> Solution | None:
    """The solution whose automatic scale, and so whose out-of-sample error, is least."""

    def size(solution: Solution) -> float:
        return float(np.nan_to_num(np.linalg.norm(_found_scale(solution)), nan=np.inf))

    solutions = Workspace(fitter, problem, loss).solve(penalties, Settings(Purpose.RANK))
    return min((solution for _, solution in solutions), key=size, default=None)


def _pilot_lambda(kernel: BoundKernel, validation: Validation, draws: RandomDraws, mu: Array, loss: Loss) -> float:
    """A sensible lambda for a kernel that was not learned: the best on a few observations, scaled for them all."""
    problem, counts = validation.pilot(_PILOT_ROWS, draws)
    ladder = lambda_ladder(validation.kernel_size(kernel))
    fitter = SolverPlan(Exact(), problem.count, "direct", draws).fitter(kernel)
    best = _closest(fitter, problem, loss, [Penalty(lam, mu) for lam in ladder[_PILOT_RUNGS]])
    return (ladder[-1] if best is None else best.penalty) * counts.sum() / validation.observations


def _sensible_penalties(contender: Contender, validation: Validation, grid: Grid, draws: RandomDraws) -> Penalty:
    """The likelihood's, or else a pilot's; with the nearest lambda that the user allows."""
    mu = grid.mus[len(grid.mus) // 2]
    if grid.has_lasso:
        mu = np.maximum(mu, _STAND_IN_MU * validation.validator.problem.linear.scale**2)
    if contender.learned is not None:
        lam, mu = contender.learned.penalty, contender.learned.linear_penalty
    elif grid.lambdas is None or len(grid.lambdas) > 1:
        lam = _pilot_lambda(contender.kernel, validation, draws, mu, grid.loss)
    else:
        lam = grid.lambdas[0]
    if grid.lambdas is not None and lam not in grid.lambdas:
        lam = min(grid.lambdas, key=lambda given: abs(np.log(given / lam)))
    return Penalty(lam, mu)


def with_common_scale(
    contender: Contender, fitter: Fitter, validation: Validation, grid: Grid, draws: RandomDraws
) -> Loss:
    """The ``grid``'s automatic loss, with its scale fixed by one fit to the sample of observations."""
    loss, sample, whole = grid.loss, validation.sample, validation.validator.problem
    penalty = _sensible_penalties(contender, validation, grid, draws)
    problem = whole if validation.is_merged else sample.as_problem(whole)
    thinning = validation.observations / sample.counts.sum()
    best = _closest(fitter, problem, loss, [penalty._replace(kernel=penalty.kernel * thinning)])
    best = best or _closest(fitter, problem, loss, [penalty._replace(kernel=np.inf)])
    assert best is not None and loss.scale is not None
    share = max(best.residual_share, _LEAST_SHARE)
    steps = np.rint(np.log(_found_scale(best) * share / loss.scale) / _GRID)
    return loss.with_scale(loss.scale * np.exp(_GRID * np.maximum(steps, 0)))
