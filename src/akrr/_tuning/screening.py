"""Choosing the transform of y, in a small part of the time that a search with each would take.

y and its transforms are the targets of one problem, and so are held out alike. Each gets a quick model, from a short
run of the learner, and is judged by the squared error of its corrected means, in the units of y.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from akrr._base import Array
from akrr._core.problem import Problem
from akrr._fitting.plan import SolverPlan
from akrr._losses.transforms import TRANSFORMS, Transform
from akrr._machine import progress, threads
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
_WORSE = 1.0  # standard errors, by which a transform may trail where a fit to y itself predicts below 0
_MOST_LOST = 0.1  # of the squared error, by which it may then trail at most
_FEWEST_ROWS = 10  # fewer say nothing of the shape of y, and a transform makes their trend grow faster


def best_transform(problem: Problem, layout: Layout, plan: SolverPlan, request: Request) -> Transform | None:
    """Return the transform of y that validates best, or None if y is ever negative or does as well without one."""
    if problem.targets.low.min() < 0 or not problem.targets.varies.any() or problem.count < _FEWEST_ROWS:
        return None
    require_memory(problem, plan, request)
    progress.remark("choosing the transform of y")
    sample = plan.draws.sample()
    targets = problem.rows.n_targets
    transforms = [kind.for_targets(problem.targets, sample.y, sample.w) for kind in TRANSFORMS.values()]
    forms: list[Callable[[Array], Array]] = [np.asarray, *(transform.to_raw for transform in transforms)]
    together = problem.with_targets(lambda y: np.hstack([form(y) for form in forms]), len(forms) * targets)
    validation, held_out = _validated(together, len(forms), layout, plan.for_problem(together), request)
    if held_out is None:
        return None

    y, *of_y = np.hsplit(held_out.y, len(forms))
    plain, *of_raw = np.hsplit(held_out.raw, len(forms))
    w = held_out.weights
    weights = target_weights(problem.targets)
    gains = [
        ((y - plain) ** 2 - transform.squared_errors(transformed, raw, w)) @ weights
        for transform, transformed, raw in zip(transforms, of_y, of_raw, strict=True)
    ]
    means = np.average(gains, axis=1, weights=w)
    best = int(np.argmax(means))
    error = held_out.standard_error(gains[best], validation.groups) / validation.observations_per_row**0.5
    least_gain = _BETTER * error
    if (plain < 0).any():  # where one row makes up the loss, no difference is over one standard error, however large
        least_gain = -min(_WORSE * error, _MOST_LOST * np.average((y - plain) ** 2 @ weights, weights=w))
    return transforms[best] if means[best] > least_gain else None


def _validated(
    problem: Problem, forms: int, layout: Layout, plan: SolverPlan, request: Request
) -> tuple[Validation, HeldOut | None]:
    """Return a validation, and its held-out predictions for several ``forms`` of y side by side.

    The predictions are None if any form could not be solved.

    On few rows, kernels differ more by chance than by what they were learned for, so the forms share one.
    """
    has_few_rows = regime_for(problem.count).has_few_rows
    may_leave_one_out = plan.traits.leave_one_out and has_few_rows
    validation = validation_for(problem, plan.draws, request, may_leave_one_out, learns=False)
    fitters = Fitters(problem, plan, request.is_size_free, may_leave_one_out)
    sample = validation.sample

    def validated(targets: Array) -> HeldOut | None:
        narrowed = sample._replace(rows=sample.rows._replace(y=sample.rows.y[:, targets]))
        surrogate = Surrogate(request.loss, narrowed, narrowed.as_problem(problem))
        grid = grid_for(request, validation, surrogate)
        proposals = Proposals(surrogate, layout, plan.draws, plan.backend, validation, fitters, grid, request.regime)
        contender = proposals.scouted(None)
        scorer = validation.validator.scorer(fitters.for_rivals()(contender.kernel), request.loss)
        losses, held_out, _ = scorer([proposals.likely_penalty(contender)], Settings(Purpose.RANK))
        return held_out._replace(raw=held_out.raw[0][:, targets]) if np.isfinite(losses).all() else None

    target_sets = np.split(np.arange(problem.rows.n_targets), 1 if has_few_rows else forms)
    found = [result for result in threads.results(validated, target_sets) if result is not None]
    if len(found) < len(target_sets):
        return validation, None
    return validation, found[0]._replace(raw=np.hstack([result.raw for result in found]))
