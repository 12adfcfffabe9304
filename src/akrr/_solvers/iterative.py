"""The iterative solver for any basis: a few passes over the rows, each costing n m kernel values.

It starts from the solution of the sketched problem, and the sketch preconditions conjugate gradients. Where
float32's rounding, magnified by the basis, stays below lambda, the passes run in float32 at under half the cost.
Unless it stays far below, a float64 pass then measures the true gradient, so precision changes the time and not
the answer. Beyond that limit the rounding would swell the preconditioner, and hide from the stopping rule what is
left to gain.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from akrr._base import EPSILON, Array, warn
from akrr._core.frame import Frame
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.rows import Advance, Block
from akrr._machine import progress, threads
from akrr._solvers.cg import conjugate_gradients, dots
from akrr._solvers.direct import Equations
from akrr._solvers.reduced import Form, Solutions, finish
from akrr._solvers.shifted import Inverse, by_lambda
from akrr._solvers.sketch import bucket_count, single_limit

MAX_PASSES = 100
_HELD_ENTRIES = 2**27  # of the factors that serve the candidates of one pass


def tolerance(rows: int, size: int) -> float:
    """The excess objective at which to stop, relative to the mean squared residual.

    Its square root bounds the error at the training rows: at most 0.6% of the residual RMS. New rows can
    differ by more when there are few rows for each function, but passes are then cheap.
    """
    return min(4e-5, 2e-7 * (rows / size / 10) ** 2 + 1e-9)


def expected_passes(rows: int, size: int) -> float:
    ratio = bucket_count(size, rows) / size
    return 2 + np.log(1 / tolerance(rows, size)) / np.log(max(ratio, 3))


def sharing(size: int) -> int:
    """How many lambdas one pass can serve."""
    return max(1, _HELD_ENTRIES // size**2)


class _Candidate:
    """One penalty's columns of the unknowns: the kernel part's coordinates, and below them u padded with zeros."""

    def __init__(self, problem: Problem, penalty: Penalty, inverse: Inverse, half: Array, form: Form) -> None:
        self.shrinkage, self._inverse = problem.linear.shrinkage(penalty.linear), inverse
        self.kernel, self.linear = slice(len(half)), slice(len(half), len(half) + len(self.shrinkage.ridge))
        self._coupling = half[:, : problem.linear.rank] @ self.shrinkage.span
        self._schur = _inverse(self.shrinkage.curvature(form.matrix))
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


def _inverse(matrix: Array) -> Array:
    """A positive definite stand-in for the inverse, even if rounding has spoilt the matrix."""
    scale = 1 / np.sqrt(np.maximum(abs(matrix.diagonal()), EPSILON**2))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    vectors *= scale[:, None]
    return vectors / np.maximum(abs(values), EPSILON) @ vectors.T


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

    def single_excess(self, objective: Array) -> Array:
        """How far above the minimum float32's rounding could leave the objective. Fitted to real data, with room."""
        relative = 0.01 * single_limit(self._frame) / self.ridge[0] + 1e-7
        return relative * objective + 1e-13 * np.tile(self._problem.targets.variance, len(self._candidates))

    def gradient(self, x: Array, single: bool, *, with_targets: bool = True) -> tuple[Array, Array]:
        """Half the objective's gradient, and the mean squared residual. Without targets, the Hessian times x."""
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

        sums = problem.rows.sum(one, source._tiles.block_rows(x.shape[1]), advance=self._advance)
        raw, total, moments, loss = (part * (unit / problem.count) for part in sums)
        self.passes += 1
        gradient = self.ridge * x
        gradient[: frame.size] += frame.whiten(frame.mix(np.ascontiguousarray(raw.T))).T
        for (candidate, part), (_, own) in zip(
            self.split(gradient), self.split(linear.project(total, moments)), strict=True
        ):
            part[candidate.linear] += candidate.shrinkage.span.T @ own
        return gradient, loss * unit


def _minimise(system: _System, x: Array, single: bool, relative: float, noise: Array) -> tuple[Array, Array, Array]:
    """Improve x. Returns it with its residual and its objective."""
    trusted, best = not single, np.full(x.shape[1], np.inf)
    while True:
        gradient, loss = system.gradient(x, single and not trusted)
        residual, objective = -gradient, loss + dots(x, system.ridge * x)
        gap, goal = dots(residual, system.precondition(residual)), relative * loss + noise
        if trusted and (gap <= goal).all():
            return x, residual, objective
        if not trusted and not np.isfinite(gap).all():  # float32 overflowed
            single, trusted = False, True
            continue
        if system.passes >= MAX_PASSES:
            _warn_unconverged(float(np.max(gap / (loss + noise + np.finfo(float).tiny))))
            return x, residual, objective
        # Stay in float32 only for as long as it makes real progress.
        single = single and bool((gap <= np.maximum(goal, best / 10)).all())
        trusted, best = True, gap
        needs_check = single and bool((system.single_excess(objective) > goal / 4).any())
        limit = min(MAX_PASSES - system.passes, 20 if single else MAX_PASSES)
        step, residual, gain = conjugate_gradients(
            lambda direction: system.gradient(direction, single, with_targets=False)[0],  # noqa: B023
            system.precondition,
            residual,
            goal * (0.8 if needs_check else 1.0),
            limit,
        )
        if single and not np.isfinite(step).all():
            single = False
            continue
        x = x + step
        if not needs_check and (dots(residual, system.precondition(residual)) <= goal).all():
            return x, residual, objective - gain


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
    for single, alike in itertools.groupby(sorted(groups), lambda shift: shift > single_limit(frame)):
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
    # Nearly dependent columns magnify an error at one training row into a far larger one at some new rows.
    relative = tolerance(count, frame.size) * (1e-3 if problem.linear.is_fragile else 1.0)
    work = problem.rows.count * (expected_passes(count, frame.size) - 1)
    with progress.task("solving", work) as advance, threads.serial_blas:
        system = _System(problem, frame, candidates, advance)
        start = np.hstack([candidate.start for candidate in candidates])
        x, residual, objective = _minimise(system, start, single, relative, noise)
    # The linear part's own Hessian is the identity, so this makes it exact for the kernel part that was found.
    x[frame.size :] += residual[frame.size :]
    return [
        Solution(
            problem.model(c.shrinkage, part[c.linear], frame.basis, frame.weights(part[c.kernel])),
            np.maximum(own, 0),
            system.passes,
        )
        for (c, part), own in zip(system.split(x), np.split(objective, len(candidates)), strict=True)
    ]
