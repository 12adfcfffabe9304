"""Working responses: the targets and precisions of the squared error that a loss looks like near some predictions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from akrr._base import Array
from akrr._core.design import Response
from akrr._core.problem import Problem
from akrr._core.rows import Block
from akrr._losses.base import Loss

_LONGEST_STEP = 30.0  # from a raw prediction to its working target, under a link. Beyond it, the precision is raised
_LEAST_PRECISION = 1e-100  # a row that a fit is sure of keeps a weight that can be divided by


def expansion(loss: Loss, y: Array, raw: Array) -> tuple[Array, Array]:
    """The working targets at these raw predictions, and each row's precision."""
    gradient = loss.gradient(y, raw)
    if loss.curvature_bound is not None:
        precisions = np.full(len(y), loss.curvature_bound)
    else:
        least = np.maximum(abs(gradient) / _LONGEST_STEP, _LEAST_PRECISION)
        precisions = np.maximum(loss.curvature(y, raw), least)[:, 0]
    return raw - gradient / precisions[:, None], precisions


def about(response: Response, loss: Loss, predict: Callable[[Block], Array]) -> Response:
    """The working response about the raw predictions that ``predict`` gives. Its level and sizes stay as they are."""
    return replace(response, of_rows=lambda block: expansion(loss, block.y, predict(block)))


def first_response(problem: Problem, loss: Loss) -> Response:
    """The response that a solver is first prepared for.

    A loss that is squared error near its minimum takes y itself. Any other is expanded halfway between each y and
    their mean, as is usual for generalised linear models: that is near the fit, and safe for the link.
    """
    if loss.offset:
        return replace(problem.response, of_rows=lambda block: (block.y + loss.offset, np.ones(len(block.w))))
    if loss.is_quadratic or loss.clips_residuals:
        return problem.response
    mean = problem.targets.mean
    constant = loss.best_constant(mean[None], np.ones(1))
    blank = Response(constant * problem.intercept, np.zeros((problem.linear.rank, 1)), np.ones(1), 1 + abs(constant))
    return about(blank, loss, lambda block: loss.link.to_raw((block.y + mean) / 2))
