"""The one threshold of the Huber loss by which a search fits and scores all its candidates.

The loss bounds a row's own residual. Where a fit follows its rows closely, that is far smaller than an out-of-sample
error, and a threshold in proportion to the latter would leave an outlier most of its pull. So the search takes the
automatic threshold of one fit at a sensible lambda, and scales it down to that fit's own residuals.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._base import Array
from akrr._core.draws import Draws
from akrr._core.huber import Huber
from akrr._core.observations import Observations
from akrr._core.problem import Penalty, Problem, Solution
from akrr._fitting.fitter import Fitter
from akrr._fitting.plan import Plan
from akrr._tuning.candidates import lambda_ladder
from akrr._tuning.validation import Validation
from akrr.backends import Exact
from akrr.kernels import Kernel

_PILOT_ROWS = 400
_LEAST_SHARE = 0.02  # of the out-of-sample threshold, so that a fit which interpolates does not take it to 0
_GRID = 2.0**-8  # in the threshold's logarithm, so that rounding errors in the data do not change it


def _closest(fitter: Fitter, problem: Problem, penalties: Sequence[Penalty]) -> Solution | None:
    """The solution whose automatic threshold, and so whose out-of-sample error, is least."""

    def size(solution: Solution) -> float:
        assert solution.threshold is not None
        return float(np.nan_to_num(np.linalg.norm(solution.threshold), nan=np.inf))

    return min((solution for _, solution in fitter.solve(problem, penalties)), key=size, default=None)


def pilot_lambda(kernel: Kernel, validation: Validation, draws: Draws, mu: Array, huber: Huber) -> float:
    """A sensible lambda for a kernel that was not learned: the best on a few observations, scaled for them all."""
    sample = validation.sample
    chosen = np.sort(draws.rng("pilot").permutation(len(sample.counts))[:_PILOT_ROWS])
    few = Observations(sample.rows.where(chosen), sample.counts[chosen])
    problem, ladder = few.as_problem(validation.validator.problem), lambda_ladder(validation.kernel_size(kernel))
    fitter = Plan(Exact(), problem.count, "direct", draws).fitter(kernel)
    best = _closest(fitter, problem, [Penalty(lam, mu, huber=huber._replace(is_rough=True)) for lam in ladder[6:-4:2]])
    return (ladder[-1] if best is None else best.penalty) * few.counts.sum() / validation.observations


def common_threshold(fitter: Fitter, validation: Validation, lam: float, mu: Array, huber: Huber) -> Huber:
    """From one fit to the sample of observations. ``huber`` is automatic."""
    sample, whole, rough = validation.sample, validation.validator.problem, huber._replace(is_rough=True)
    problem = whole if validation.is_merged else sample.as_problem(whole)
    thinning = validation.observations / sample.counts.sum()
    best = _closest(fitter, problem, [Penalty(lam * thinning, mu, huber=rough)])
    best = best or _closest(fitter, problem, [Penalty(np.inf, mu, huber=rough)])
    assert best is not None and best.threshold is not None
    share = max(best.residual_share, _LEAST_SHARE)
    steps = np.rint(np.log(best.threshold * share / huber.threshold) / _GRID)
    return Huber(huber.threshold * np.exp(_GRID * np.maximum(steps, 0)))
