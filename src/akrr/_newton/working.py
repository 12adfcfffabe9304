"""Working responses: the targets and precisions of the squared error that a loss looks like near some predictions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from akrr._base import Array
from akrr._core.design import Response
from akrr._core.model import Model
from akrr._core.problem import Problem
from akrr._core.rows import Block
from akrr._losses.base import Loss

_LONGEST_STEP = 4.0  # from a raw prediction to its working target, under a link. Beyond it, the precision is raised
_LEAST_PRECISION = 1e-7  # beside a typical one of 1. The exact solvers divide by it, which costs as many digits


def expansion(loss: Loss, y: Array, raw: Array) -> tuple[Array, Array]:
    """Return the working targets at these raw predictions, and each row's precision.

    If ``raw`` has several fits side by side, the targets and the precisions are averaged over those fits.
    """
    by_fit = raw.reshape(len(y), -1, y.shape[1])
    y = y[:, None]
    gradient = loss.gradient(y, by_fit)
    if loss.curvature_bound is not None:
        precisions = np.full(len(y), loss.curvature_bound)
    else:
        least = np.maximum(abs(gradient) / _LONGEST_STEP, _LEAST_PRECISION)
        precisions = np.maximum(loss.curvature(y, by_fit), least).max(axis=2).mean(axis=1)
    return (by_fit - gradient / precisions[:, None, None]).mean(axis=1), precisions


def about(response: Response, loss: Loss, predict: Callable[[Block], Array]) -> Response:
    """Return the working response about the raw predictions that ``predict`` gives.

    It keeps the level and the sizes of ``response``.
    """
    return replace(response, of_rows=lambda block: expansion(loss, block.y, predict(block)))


def about_a_model(response: Response, loss: Loss, model: Model) -> Response:
    """Return the working response about a model, which may be several fits side by side."""
    return about(response, loss, lambda block: model.predict_in_blocks(block.X))


def first_response(problem: Problem, loss: Loss, guess: Model | None = None) -> Response:
    """Return the response that a solver is first prepared for.

    A loss that is squared error near its minimum takes y itself, plus any offset. Any other is expanded about the
    ``guess``. With no guess, it is expanded halfway between each y and their mean, as is usual for generalised linear
    models.
    """
    if loss.offset:
        return replace(problem.response, of_rows=lambda block: (block.y + loss.offset, np.ones(len(block.w))))
    if loss.is_quadratic or loss.clips_residuals:
        return problem.response
    constant = loss.best_constant(problem.targets.mean[None], np.ones(1))
    mean = loss.link.to_mean(constant)
    no_slopes = np.zeros((problem.linear.rank, len(constant)))
    blank = Response(constant * problem.intercept, no_slopes, np.ones(len(mean)), 1 + abs(constant))
    if guess is not None:
        return about_a_model(blank, loss, guess)
    return about(blank, loss, lambda block: loss.link.to_raw((block.y + mean) / 2))
