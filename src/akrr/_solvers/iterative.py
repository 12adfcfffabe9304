"""The iterative solver for any basis: a few passes over the rows, each costing n m kernel values.

It starts from the solution for a CountSketch of the rows, which also preconditions conjugate gradients. Where
float32's rounding, magnified by the basis, stays below lambda, the passes run in float32 at under half the cost.
Their result is always checked in float64, so precision changes the time and not the answer. Beyond that limit the
rounding would swell the preconditioner, and hide from the stopping rule what is left to gain.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from akrr._base import EPSILON, SOLVE_ROUNDING, TINY, Array, warn
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.whitened import WhitenedBasis
from akrr._machine import progress, threads
from akrr._solvers.basis_system import BasisSystem, Candidate, batches
from akrr._solvers.cg import ConjugateGradients
from akrr._solvers.count_sketch import bucket_count
from akrr._solvers.direct import NormalEquations
from akrr._solvers.reduced import Solutions

MAX_PASSES = 100  # over ten times the usual number. A run that needs more stops with a warning
_PROMISE = 0.006  # the most that the fit may differ from the solution, as a share of the residual RMS
_DISTORTION = 2  # a CountSketch can understate the distance to the solution by about this factor, in squares
_SINGLE_STEPS = 20  # float32 has run out of digits if so many steps do not reach the goal
_TOLERANCE_AT_TEN = 2e-7  # with ten rows for each function, where new rows magnify the error
_TIGHTEST = 1e-9  # with fewer rows than functions


def tolerance(rows: int, size: int) -> float:
    """The excess objective at which to stop, relative to the mean squared residual.

    Its square root bounds the error at the training rows. New rows can differ by more when there are few rows
    for each function, but passes are then cheap, so the tolerance is tighter.
    """
    return min(_PROMISE**2 / _DISTORTION, _TOLERANCE_AT_TEN * (rows / size / 10) ** 2 + _TIGHTEST)


def expected_passes(rows: int, size: int) -> float:
    ratio = bucket_count(size, rows) / size
    return 2 + np.log(1 / tolerance(rows, size)) / np.log(max(ratio, 3))


class _Point(NamedTuple):
    """Values of the unknowns, with the residual of the normal equations there and the mean squared error."""

    x: Array
    residual: Array
    loss: Array


def _minimise(system: BasisSystem, x: Array, single: bool, goal: Callable[[Array], Array]) -> _Point:
    """Improve x until the gap is below ``goal(loss)``.

    Each round takes the gradient afresh and descends from there. With ``single``, the steps are in float32 for as
    long as they make real progress, and so is the gradient of the first round.
    """
    single_gradient, last_gap = single, np.full(x.shape[1], np.inf)
    while True:
        gradient, loss = system.gradient(x, single_gradient)
        start, gap = _Point(x, -gradient, loss), system.gap(gradient)
        if not single_gradient and (gap <= goal(loss)).all():
            return start
        if system.passes >= MAX_PASSES:
            _warn_unconverged(float(np.max(gap / (loss + TINY))))
            return start
        single = single and bool((gap <= np.maximum(goal(loss), last_gap / 10)).all())
        end, has_arrived = _descend(system, start, single, goal)
        if has_arrived:
            return end
        single_gradient, last_gap = False, gap
        if np.isfinite(end.x).all():
            x = end.x
        else:  # float32 overflowed
            single = False


def _descend(system: BasisSystem, start: _Point, single: bool, goal: Callable[[Array], Array]) -> tuple[_Point, bool]:
    """Run conjugate gradients. Returns where they end, and whether that is known to meet the goal."""
    solver = ConjugateGradients(
        lambda direction: system.gradient(direction, single, with_targets=False)[0], system.precondition, start.residual
    )
    objective = start.loss + system.penalty(start.x)
    last_pass = min(MAX_PASSES, system.passes + _SINGLE_STEPS) if single else MAX_PASSES
    rounding, is_measured = np.zeros_like(objective), not single
    while True:
        x = start.x + solver.x
        point = _Point(x, solver.residual, np.maximum(objective - solver.gain - system.penalty(x), 0))
        reach = np.sqrt(goal(point.loss))
        unfinished = solver.gap > (reach - rounding) ** 2
        if not unfinished.any() and not is_measured:
            rounding, is_measured = np.sqrt(system.rounding_gap(x)), True
            if not (rounding <= reach / 2).all():
                return point, False
        elif not unfinished.any() or system.passes >= last_pass:
            return point, bool((solver.gap <= (reach - rounding) ** 2).all()) and is_measured
        else:
            solver.step(unfinished)


def _warn_unconverged(excess: float) -> None:
    warn(
        f"The iterative solver stopped after {MAX_PASSES} passes, about {np.sqrt(excess):.1%} of the residual RMS "
        'from the solution. Raise the penalty, or use solver="direct".',
        ConvergenceWarning,
    )


def solve(
    problem: Problem, whitened: WhitenedBasis, equations: NormalEquations, penalties: Sequence[Penalty]
) -> Solutions:
    """A solution for each penalty. ``equations`` are those of a CountSketch, and precondition the passes."""
    for candidates, single in batches(problem, whitened, equations, penalties):
        yield from zip(candidates, _solve_together(problem, whitened, list(candidates.values()), single), strict=True)


def _solve_together(
    problem: Problem, whitened: WhitenedBasis, candidates: list[Candidate], single: bool
) -> list[Solution]:
    count, targets = problem.count, problem.targets
    noise = np.tile((SOLVE_ROUNDING * targets.deviation) ** 2 + (EPSILON * targets.magnitude) ** 2, len(candidates))
    relative = tolerance(count, whitened.size) * min(candidate.shrinkage.caution for candidate in candidates) ** 2
    work = problem.rows.count * (expected_passes(count, whitened.size) - 1)
    with progress.task("solving", work) as advance, threads.serial_blas:
        system = BasisSystem(problem, whitened, candidates, advance)
        start = np.hstack([candidate.start for candidate in candidates])
        x, residual, loss = _minimise(system, start, single, lambda loss: relative * loss + noise)
    objective = loss + system.penalty(x)
    # The linear part's own Hessian is the identity, so this makes it exact for the kernel part that was found.
    x[whitened.size :] += residual[whitened.size :]
    return [
        Solution(c.model(problem, whitened, part), own, c.penalty, system.passes)
        for (c, part), own in zip(system.split(x), np.split(objective, len(candidates)), strict=True)
    ]
