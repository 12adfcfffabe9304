"""Fixing a loss's automatic scale, such as Huber's threshold, so that all the candidates of a search share it.

Such a loss bounds a row's own residual. Where a fit follows its rows closely, that is far smaller than an out-of-sample
error, and a scale in proportion to the latter would leave an outlier most of its pull. So the search takes the
automatic scale of one fit at the likely lambda, and brings it down to that fit's own residuals.
"""

from __future__ import annotations

import numpy as np

from akrr._core.design import Penalty
from akrr._fitting.fitter import Fitter, Workspace
from akrr._losses.base import Loss
from akrr._solvers.solver import Purpose, Settings
from akrr._tuning.trial import Grid
from akrr._tuning.validation import Validation

_LEAST_SHARE = 0.02  # of the out-of-sample scale, so that a fit which interpolates does not take it to 0
_ROUNDED_TO = 2.0**-8  # in the scale's logarithm, so that rounding errors in the data do not change it


def with_common_scale(grid: Grid, fitter: Fitter, likely: Penalty, validation: Validation) -> Loss:
    """The ``grid``'s automatic loss, with its scale fixed by one fit to the sample of observations."""
    loss = grid.loss
    sample = validation.sample
    lam = likely.kernel
    if grid.lambdas is not None and lam not in grid.lambdas:
        lam = min(grid.lambdas, key=lambda given: abs(np.log(given / lam)))
    whole = validation.validator.problem
    workspace = Workspace(fitter, whole if validation.is_merged else sample.as_problem(whole), loss)
    solution = next(
        found
        for attempt in (lam / sample.sampled_share, np.inf)  # no kernel, if that lambda cannot be solved
        for _, found in workspace.solve([likely._replace(kernel=attempt)], Settings(Purpose.RANK))
    )
    assert solution.loss is not None and solution.loss.scale is not None and loss.scale is not None
    scale = solution.loss.scale * max(solution.residual_share, _LEAST_SHARE)
    steps = np.rint(np.log(scale / loss.scale) / _ROUNDED_TO)
    return loss.with_scale(loss.scale * np.exp(_ROUNDED_TO * np.maximum(steps, 0)))
