"""Choosing the transform of y, in a small part of the time that a search with each would take.

y and its transforms are fitted side by side, as the targets of one problem. So they share one short run of the learner,
and one validation. Each is then judged by the squared error of its corrected means, in the units of y.
"""

from __future__ import annotations

import os

import numpy as np

from akrr._base import Array
from akrr._core.problem import Problem
from akrr._fitting.plan import SolverPlan
from akrr._losses.transforms import TRANSFORMS, Transform
from akrr._machine import progress
from akrr._solvers.solver import Purpose, Settings
from akrr._tables.layout import Layout
from akrr._tuning.candidates import grid_for, target_weights
from akrr._tuning.fitters import Fitters
from akrr._tuning.proposals import Proposals
from akrr._tuning.regimes import regime_for
from akrr._tuning.request import Request
from akrr._tuning.scores import HeldOut
from akrr._tuning.search import require_memory
from akrr._tuning.surrogate import Surrogate
from akrr._tuning.validation import Validation, validation_for

_BETTER = 0.5  # standard errors, by which a transform must beat y itself
_WORSE = 1.0  # and by which it may trail, where a fit to y itself predicts below 0


def best_transform(problem: Problem, layout: Layout, plan: SolverPlan, request: Request) -> Transform | None:
    """None if y is ever negative, or validates as well without one."""
    if problem.targets.low.min() < 0 or not problem.targets.varies.any():
        return None
    require_memory(problem, plan, request)
    progress.remark("choosing the transform of y")
    sample, targets = plan.draws.sample(), problem.rows.n_targets
    transforms = [kind.for_targets(problem.targets, sample.y, sample.w) for kind in TRANSFORMS.values()]
    together = problem.with_targets(lambda y: np.hstack([y, *(own.to_raw(y) for own in transforms)]), 3 * targets)
    validation, held_out = _validated(together, layout, plan.for_problem(together), request)
    if held_out is None:
        return None

    (y, *of_y), (plain, *of_raw) = np.hsplit(held_out.y, 3), np.hsplit(held_out.raw, 3)
    w, weights = held_out.weights, target_weights(problem.targets)
    gains = [
        ((y - plain) ** 2 - own.squared_errors(transformed, raw, w)) @ weights
        for own, transformed, raw in zip(transforms, of_y, of_raw, strict=True)
    ]
    means = np.average(gains, axis=1, weights=w)
    best = int(np.argmax(means))
    error = held_out.standard_error(gains[best], validation.groups) / validation.observations_per_row**0.5
    if os.environ.get("SCREEN"):
        base = np.average((y - plain) ** 2 @ weights, weights=w)
        print(
            "SCREEN",
            *(means / base),
            *(held_out.standard_error(g) / base for g in gains),
            held_out.standard_error(gains[0] - gains[1]) / base,
            (plain < 0).mean(),
        )
    return transforms[best] if means[best] > (-_WORSE if (plain < 0).any() else _BETTER) * error else None


def _validated(
    problem: Problem, layout: Layout, plan: SolverPlan, request: Request
) -> tuple[Validation, HeldOut | None]:
    """The held-out predictions of one quick model, or None if it could not be solved."""
    may_leave_one_out = plan.traits.leave_one_out and regime_for(problem.count).has_few_rows
    validation = validation_for(problem, plan.draws, request, may_leave_one_out, learns=False)
    surrogate = Surrogate.first(request.loss, validation.sample, validation.validator.problem)
    fitters = Fitters(problem, plan, request.is_size_free, may_leave_one_out)
    grid = grid_for(request, validation, surrogate)
    proposals = Proposals(surrogate, layout, plan.draws, plan.backend, validation, fitters, grid)
    contender = proposals.scouted(None)
    scorer = validation.validator.scorer(fitters.for_rivals()(contender.kernel), request.loss)
    scores = scorer([proposals.likely_penalty(contender)], Settings(Purpose.RANK))
    is_solved: Array = np.isfinite(scores.losses)
    return validation, scores.held_out._replace(raw=scores.held_out.raw[0]) if is_solved.all() else None
