"""The Huber loss in any basis. A step is one pass over the rows, and a solve with the normal equations' factors."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from akrr._base import Array
from akrr._core.huber import Huber
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.whitened import WhitenedBasis
from akrr._machine import progress, threads
from akrr._solvers.basis_system import BasisSystem, Candidate, batches
from akrr._solvers.direct import NormalEquations
from akrr._solvers.huber.descent import Step, goal_for, minimise, warn_if_short
from akrr._solvers.huber.threshold import Tally, for_error_bars
from akrr._solvers.reduced import Solutions
from akrr._statistics import distinct

_TYPICAL_PASSES = 8  # the length of the progress bar
_SINGLE_GOAL = 1e-3  # a tighter goal is pursued in float64 from the start
_SINGLE_ROUNDING = 1e-6  # of an objective
_FEW_ROWS_EACH = 10  # for each degree of freedom. Only then does it matter whether some rows are copies


def solve(
    problem: Problem, whitened: WhitenedBasis, equations: NormalEquations, penalties: Sequence[Penalty]
) -> Solutions:
    """``equations`` are those of all the rows, or of a CountSketch."""
    huber = penalties[0].huber
    assert huber is not None
    for candidates, single in batches(problem, whitened, equations, penalties):
        with progress.task("solving", problem.rows.count * _TYPICAL_PASSES) as advance, threads.serial_blas:
            system = BasisSystem(problem, whitened, list(candidates.values()), advance)
            found = _solve_together(problem, whitened, system, list(candidates.values()), huber, single)
        del system
        yield from zip(candidates, found, strict=True)


def _residual_share(problem: Problem, candidate: Candidate) -> float:
    """A fit's own residuals over its out-of-sample ones, as generalised cross-validation has it."""
    freedom, rows = candidate.degrees_of_freedom(), problem.count
    if rows < _FEW_ROWS_EACH * freedom:
        block = problem.rows.take()
        rows = len(distinct(np.hstack([block.X, block.y])))
    return max(1 - freedom / rows, 1e-9)


def _solve_together(
    problem: Problem,
    whitened: WhitenedBasis,
    system: BasisSystem,
    candidates: list[Candidate],
    huber: Huber,
    single: bool,
) -> list[Solution]:
    shares = [_residual_share(problem, candidate) if huber.is_automatic else 1.0 for candidate in candidates]
    by_column = np.repeat(shares, problem.rows.n_targets)

    def evaluate(x: Array, threshold: Array, single: bool) -> Step:
        def observe(residuals: Array, w: Array) -> tuple[Tally, ...]:
            own = Tally.of(residuals, w, threshold)
            return own, Tally.of(residuals / by_column, w, threshold) if huber.is_automatic else own

        gradient, tally, out_of_sample = system.clipped_gradient(x, single, threshold, observe)
        changes, measured, penalty = [], [], []
        for (candidate, own), (_, pull) in zip(system.split(x), system.split(-gradient), strict=True):
            change, half = candidate.step(own, pull)
            changes.append(change)
            parts = np.vstack([half, candidate.slopes.measured(change[candidate.linear])])
            measured.append(np.zeros((len(change) + problem.linear.rank, change.shape[1])))  # one height for all
            measured[-1][: len(parts)] = parts
            squares = (own[candidate.kernel] ** 2).sum(axis=0)
            penalty.append(candidate.penalty * squares + candidate.shrinkage.cost(own[candidate.linear]))
        return Step(
            objective=tally.loss + np.concatenate(penalty),
            change=np.hstack(changes),
            measured=np.hstack(measured),
            scale=np.sqrt(tally.clipped_square),
            largest=tally.largest,
            suggested=out_of_sample.suggested_threshold,
            for_error_bars=for_error_bars(tally.clipped_square + np.concatenate(penalty), tally.outlier_weight),
        )

    goal = goal_for(problem, huber) * min(candidate.shrinkage.caution for candidate in candidates)
    x, found = np.hstack([candidate.start for candidate in candidates]), None
    if single and goal >= _SINGLE_GOAL:
        rough = huber._replace(is_rough=True)
        found = minimise(functools.partial(evaluate, single=True), x, problem, rough, goal, _SINGLE_ROUNDING)
        x, huber = found.x, huber._replace(threshold=found.threshold, is_automatic=False)
    if found is None or not huber.is_rough:
        found = minimise(functools.partial(evaluate, single=False), x, problem, huber, goal, is_near=found is not None)
    warn_if_short(found, huber)

    count = len(candidates)
    objectives, thresholds = np.split(found.for_error_bars, count), np.split(found.threshold, count)
    return [
        Solution(c.model(problem, whitened, own), objectives[k], c.penalty, system.passes)._replace(
            threshold=thresholds[k], residual_share=shares[k]
        )
        for k, (c, own) in enumerate(system.split(found.x))
    ]
