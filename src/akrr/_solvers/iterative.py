"""The iterative solver for any basis: a few passes over the rows, each costing n m kernel values.

It starts from the solution of the sketched problem, and the sketch preconditions conjugate gradients. Where
float32's rounding, magnified by the basis, stays below lambda, the passes run in float32 at under half the cost.
Their result is always checked in float64, so precision changes the time and not the answer. Beyond that limit the
rounding would swell the preconditioner, and hide from the stopping rule what is left to gain.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from akrr._base import EPSILON, Array, warn
from akrr._core.frame import Frame
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.rows import Advance, Block, Rows, hashed
from akrr._machine import progress, threads
from akrr._solvers.cg import ConjugateGradients, dots
from akrr._solvers.direct import Equations
from akrr._solvers.precision import single_limit
from akrr._solvers.reduced import Form, Solutions, finish
from akrr._solvers.shifted import Inverse, by_lambda, definite_inverse
from akrr._solvers.sketch import bucket_count

MAX_PASSES = 100
_HELD_ENTRIES = 2**27  # of the factors that serve the candidates of one pass
_PROMISE = 0.006  # the most that the fit may differ from the solution, as a share of the residual RMS
_DISTORTION = 2  # a sketch can understate the distance to the solution by about this factor, in squares
_CHECKED_SHARE, _LEAST_CHECKED_ROWS = 1 / 32, 3000  # of the sample on which float32's error is measured
_SINGLE_STEPS = 20  # float32 has run out of digits if so many steps do not reach the goal


def tolerance(rows: int, size: int) -> float:
    """The excess objective at which to stop, relative to the mean squared residual.

    Its square root bounds the error at the training rows. New rows can differ by more when there are few rows
    for each function, but passes are then cheap, so the tolerance is tighter.
    """
    return min(_PROMISE**2 / _DISTORTION, 2e-7 * (rows / size / 10) ** 2 + 1e-9)


def expected_passes(rows: int, size: int) -> float:
    ratio = bucket_count(size, rows) / size
    return 2 + np.log(1 / tolerance(rows, size)) / np.log(max(ratio, 3))


def sharing(size: int) -> int:
    """How many lambdas one pass can serve."""
    return max(1, _HELD_ENTRIES // size**2)


class _Candidate:
    """One penalty's columns of the unknowns: the kernel part's coordinates, and below them u padded with zeros."""

    def __init__(self, problem: Problem, penalty: Penalty, inverse: Inverse, half: Array, form: Form) -> None:
        self.penalty = penalty.kernel
        self.shrinkage, self._inverse = problem.linear.shrinkage(penalty.linear), inverse
        self.kernel, self.linear = slice(len(half)), slice(len(half), len(half) + len(self.shrinkage.ridge))
        self._coupling = half[:, : problem.linear.rank] @ self.shrinkage.span
        self._schur = definite_inverse(self.shrinkage.curvature(form.matrix))
        self.start = np.zeros((len(half) + problem.linear.rank, problem.rows.n_targets))
        self.start[self.linear], coordinates, _ = finish(problem, penalty.linear, form, half)
        self.start[self.kernel] = inverse.other_half(coordinates)
        self.ridge = np.zeros(len(self.start))
        self.ridge[self.kernel], self.ridge[self.linear] = penalty.kernel, self.shrinkage.ridge

    def precondition(self, residual: Array) -> Array:
        out, half = np.zeros_like(residual), self._inverse.half(residual[self.kernel])
        out[self.linear] = self._schur @ (residual[self.linear] - self._coupling.T @ half)
        out[self.kernel] = self._inverse.other_half(half - self._coupling @ out[self.linear])
        return out


class _System:
    """The normal equations of several candidates, applied by passes over the rows."""

    def __init__(self, problem: Problem, frame: Frame, candidates: Sequence[_Candidate], advance: Advance) -> None:
        self._problem, self._frame, self._candidates, self._advance = problem, frame, candidates, advance
        self.ridge = np.repeat(np.column_stack([c.ridge for c in candidates]), problem.rows.n_targets, axis=1)
        self.passes = 1

    def split(self, x: Array) -> list[tuple[_Candidate, Array]]:
        return list(zip(self._candidates, np.hsplit(x, len(self._candidates)), strict=True))

    def precondition(self, residual: Array) -> Array:
        return np.hstack([candidate.precondition(part) for candidate, part in self.split(residual)])

    def gap(self, residual: Array) -> Array:
        """How far above its minimum each objective is, at a point with this residual."""
        return dots(residual, self.precondition(residual))

    def penalty(self, x: Array) -> Array:
        """The penalties' share of each objective."""
        return dots(x, self.ridge * x)

    def rounding_gap(self, x: Array) -> Array:
        """The gap that float32's error in the gradient at x amounts to, measured against float64 on a sample.

        The sample errs on the safe side, since errors cancel less among fewer rows. Where the rows are too few
        to sample the result is inf, and a whole float64 pass is cheap.
        """
        problem = self._problem
        if problem.count * _CHECKED_SHARE < _LEAST_CHECKED_ROWS:
            return np.full(x.shape[1], np.inf)
        step = problem.weight / problem.count / _CHECKED_SHARE

        def drawn_by_weight(block: Block) -> Block:
            chosen = hashed(block.index, 0) / 2.0**64 * step < block.w
            return block._replace(w=np.maximum(block.w, step)).where(chosen)

        sample = problem.rows.changed(drawn_by_weight)
        single, double = (self._gradient(x, single, True, sample, _CHECKED_SHARE)[0] for single in (True, False))
        return self.gap(single - double)

    def gradient(self, x: Array, single: bool, *, with_targets: bool = True) -> tuple[Array, Array]:
        """Half the objective's gradient, and the mean squared residual. Without targets, the Hessian times x."""
        self.passes += 1
        return self._gradient(x, single, with_targets, self._problem.rows, 1.0)

    def _gradient(self, x: Array, single: bool, with_targets: bool, rows: Rows, share: float) -> tuple[Array, Array]:
        """`gradient` on ``rows``, which keep this ``share`` of each block."""
        problem, frame, linear, copies = self._problem, self._frame, self._problem.linear, len(self._candidates)
        source, centre, level, mean_weight = frame.source, linear.centre, linear.level, problem.weight / problem.count
        multipliers = frame.multipliers(x[: frame.size])
        offset, slopes = linear.affine(np.hstack([c.shrinkage.span @ part[c.linear] for c, part in self.split(x)]))
        # Work near 1, far from the ends of float32's range.
        unit = abs(multipliers).max(axis=0) + abs(offset) + linear.scale @ abs(slopes)
        unit += np.tile(problem.targets.magnitude, copies) * with_targets
        unit[unit == 0] = 1.0
        multipliers, offset, slopes = multipliers / unit, offset / unit, slopes / unit

        def one(block: Block) -> tuple[Array, ...]:
            centred, w = block.X - centre, block.w / mean_weight
            values = centred @ slopes + offset
            if with_targets:
                values -= np.tile(block.y - level, copies) / unit
            raw = source._tiles.sweep(block.X, multipliers, values, w, single=single)
            weighted = values * w[:, None]
            return raw, weighted.sum(axis=0), centred.T @ weighted, dots(values, weighted)

        block_rows = int(2 * source._tiles.block_rows(x.shape[1]) / share)  # long ones spend less time in Python
        sums = rows.sum(one, block_rows, advance=lambda count: self._advance(count * share))
        raw, total, moments, loss = (part * (unit / problem.count) for part in sums)
        gradient = self.ridge * x
        gradient[: frame.size] += frame.whiten(frame.mix(np.ascontiguousarray(raw.T))).T
        for (candidate, part), (_, own) in zip(
            self.split(gradient), self.split(linear.project(total, moments)), strict=True
        ):
            part[candidate.linear] += candidate.shrinkage.span.T @ own
        return gradient, loss * unit


class _Point(NamedTuple):
    """Values of the unknowns, with the residual of the normal equations there and the mean squared error."""

    x: Array
    residual: Array
    loss: Array


def _minimise(system: _System, x: Array, single: bool, goal: Callable[[Array], Array]) -> _Point:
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
            _warn_unconverged(float(np.max(gap / (loss + np.finfo(float).tiny))))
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


def _descend(system: _System, start: _Point, single: bool, goal: Callable[[Array], Array]) -> tuple[_Point, bool]:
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


def solve(problem: Problem, frame: Frame, equations: Equations, penalties: Sequence[Penalty]) -> Solutions:
    """``equations`` are those of the sketch."""
    groups = by_lambda(penalties)
    # Candidates share their passes, as far as their factors fit in memory and they agree on the precision.
    limit = single_limit(problem, frame)
    for single, alike in itertools.groupby(sorted(groups), lambda shift: shift > limit):
        shifts = list(alike)
        for span in threads.spans(len(shifts), sharing(frame.size)):
            candidates = {
                position: _Candidate(problem, Penalty(max(shift, equations.floor), penalties[position].linear), *parts)
                for shift, parts in zip(shifts[span], equations.eliminate(shifts[span]), strict=True)
                if parts is not None
                for position in groups[shift]
            }
            if candidates:
                yield from zip(
                    candidates, _solve_together(problem, frame, list(candidates.values()), single), strict=True
                )


def _solve_together(problem: Problem, frame: Frame, candidates: list[_Candidate], single: bool) -> list[Solution]:
    count, targets = problem.count, problem.targets
    noise = np.tile((1e-12 * targets.deviation) ** 2 + (EPSILON * targets.magnitude) ** 2, len(candidates))
    relative = tolerance(count, frame.size) * min(candidate.shrinkage.caution for candidate in candidates) ** 2
    work = problem.rows.count * (expected_passes(count, frame.size) - 1)
    with progress.task("solving", work) as advance, threads.serial_blas:
        system = _System(problem, frame, candidates, advance)
        start = np.hstack([candidate.start for candidate in candidates])
        x, residual, loss = _minimise(system, start, single, lambda loss: relative * loss + noise)
    objective = loss + system.penalty(x)
    # The linear part's own Hessian is the identity, so this makes it exact for the kernel part that was found.
    x[frame.size :] += residual[frame.size :]
    return [
        Solution(
            problem.model(c.shrinkage, part[c.linear], frame.basis, frame.weights(part[c.kernel])),
            own,
            c.penalty,
            system.passes,
        )
        for (c, part), own in zip(system.split(x), np.split(objective, len(candidates)), strict=True)
    ]
