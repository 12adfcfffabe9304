"""The normal equations in a basis as a linear system, applied by passes over the rows, and its preconditioner."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._core.model import Model
from akrr._core.problem import Penalty, Problem
from akrr._core.rows import Advance, Block, Rows, hashed
from akrr._core.whitened import WhitenedBasis
from akrr._machine import threads
from akrr._solvers.cg import dots
from akrr._solvers.direct import NormalEquations
from akrr._solvers.precision import single_limit
from akrr._solvers.reduced import QuadraticForm, finish
from akrr._solvers.shifted import Inverse, by_lambda
from akrr._solvers.slopes import SlopeSolver

_HELD_ENTRIES = 2**27  # of the factors that serve the candidates of one pass
_CHECKED_SHARE, _LEAST_CHECKED_ROWS = 1 / 32, 3000  # of the sample on which float32's error is measured


def sharing(size: int) -> int:
    """How many lambdas one pass can serve."""
    return max(1, _HELD_ENTRIES // size**2)


class Candidate:
    """One penalty's columns of the unknowns: the kernel part's coordinates, and below them u, padded to ``width``."""

    def __init__(
        self, problem: Problem, penalty: Penalty, inverse: Inverse, half: Array, form: QuadraticForm, width: int
    ) -> None:
        self.penalty, self.shrinkage, self._inverse = penalty.kernel, problem.shrinkage(penalty), inverse
        self.kernel, self.linear = slice(len(half)), slice(len(half), len(half) + len(self.shrinkage.ridge))
        self._coupling = half[:, : problem.linear.rank] @ self.shrinkage.span
        self.slopes = SlopeSolver(self.shrinkage, form.matrix)

        self.start = np.zeros((len(half) + width, problem.rows.n_targets))
        self.start[self.linear], coordinates, _ = finish(problem, self.shrinkage, form, half)
        self.start[self.kernel] = inverse.other_half(coordinates)
        self.ridge = np.zeros(len(self.start))
        self.ridge[self.kernel], self.ridge[self.linear] = penalty.kernel, self.shrinkage.ridge

    def step(self, x: Array, residual: Array) -> tuple[Array, Array]:
        """The step from x to the minimum, if the preconditioner were exact. x matters only to a lasso.

        The second result is its kernel part, in coordinates in which the objective's curvature is the identity.
        """
        out, half = np.zeros_like(residual), self._inverse.half(residual[self.kernel])
        out[self.linear] = self.slopes.step(x[self.linear], residual[self.linear] - self._coupling.T @ half)
        out[self.kernel] = self._inverse.other_half(half - self._coupling @ out[self.linear])
        return out, half

    def degrees_of_freedom(self) -> float:
        """The trace of the map from the targets to the fitted values, without any slopes that are under a lasso."""
        smooth, inverse = self.shrinkage.smooth, self.slopes.inverse
        response = self._inverse.other_half(self._coupling[:, :smooth])
        held_back = self.penalty * (self._inverse.diagonal().sum() + np.vdot(response @ inverse, response))
        return float(len(response) + smooth - held_back - self.shrinkage.ridge[:smooth] @ inverse.diagonal())

    def model(self, problem: Problem, whitened: WhitenedBasis, x: Array) -> Model:
        return problem.model(self.shrinkage, x[self.linear], whitened.basis, whitened.coefficients(x[self.kernel]))


class BasisSystem:
    """The normal equations of several candidates, applied by passes over the rows."""

    def __init__(
        self, problem: Problem, whitened: WhitenedBasis, candidates: Sequence[Candidate], advance: Advance
    ) -> None:
        self._problem, self._whitened, self._candidates, self._advance = problem, whitened, candidates, advance
        self.ridge = np.repeat(np.column_stack([c.ridge for c in candidates]), problem.rows.n_targets, axis=1)
        self.passes = 1

    def split(self, x: Array) -> list[tuple[Candidate, Array]]:
        return list(zip(self._candidates, np.hsplit(x, len(self._candidates)), strict=True))

    def precondition(self, residual: Array) -> Array:
        return np.hstack([candidate.step(part, part)[0] for candidate, part in self.split(residual)])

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

    def clipped_gradient(
        self, x: Array, single: bool, limits: Array, observe: Callable[[Array, Array], tuple[Any, ...]]
    ) -> tuple[Any, ...]:
        """Half the gradient if each column's residuals are clipped at its limit, as by the Huber loss.

        After it come the sums of what ``observe`` makes of each block's residuals and its rows' shares of the weight.
        """
        self.passes += 1
        gradient, _, *observed = self._gradient(x, single, True, self._problem.rows, 1.0, limits, observe)
        return gradient, *observed

    def _gradient(
        self,
        x: Array,
        single: bool,
        with_targets: bool,
        rows: Rows,
        share: float,
        limits: Array | None = None,
        observe: Callable[[Array, Array], tuple[Any, ...]] | None = None,
    ) -> tuple[Any, ...]:
        """Either kind of gradient on ``rows``, which keep this ``share`` of each block."""
        problem, whitened, linear, copies = self._problem, self._whitened, self._problem.linear, len(self._candidates)
        source, centre, level = whitened.source, linear.centre, linear.level
        mean_weight = problem.weight / problem.count
        count, multipliers = problem.count, whitened.multipliers(x[: whitened.size])
        offset, slopes = linear.affine(np.hstack([c.shrinkage.span @ part[c.linear] for c, part in self.split(x)]))
        # Work near 1, far from the ends of float32's range.
        unit = abs(multipliers).max(axis=0) + abs(offset) + linear.scale @ abs(slopes)
        unit += np.tile(problem.targets.magnitude, copies) * with_targets
        unit[unit == 0] = 1.0
        multipliers, offset, slopes = multipliers / unit, offset / unit, slopes / unit
        limits = None if limits is None else limits / unit

        def one(block: Block) -> tuple[Any, ...]:
            centred, w = block.X - centre, block.w / mean_weight
            values = centred @ slopes + offset
            if with_targets:
                values -= np.tile(block.y - level, copies) / unit
            raw = source._tiles.sweep(block.X, multipliers, values, w, single=single, limits=limits)
            weighted = (values if limits is None else values.clip(-limits, limits)) * w[:, None]
            observed = () if observe is None else observe(values * -unit, w / count)
            return raw, weighted.sum(axis=0), centred.T @ weighted, dots(values, weighted), *observed

        block_rows = int(2 * source._tiles.block_rows(x.shape[1]) / share)  # long ones spend less time in Python
        sums = rows.sum(one, block_rows, advance=lambda count: self._advance(count * share))
        raw, total, moments, loss = (part * (unit / count) for part in sums[:4])
        gradient = self.ridge * x
        gradient[: whitened.size] += whitened.whiten(whitened.mix(np.ascontiguousarray(raw.T))).T
        for (candidate, part), (_, own) in zip(
            self.split(gradient), self.split(linear.project(total, moments)), strict=True
        ):
            part[candidate.linear] += candidate.shrinkage.span.T @ own
        return gradient, loss * unit, *sums[4:]


def batches(
    problem: Problem, whitened: WhitenedBasis, equations: NormalEquations, penalties: Sequence[Penalty]
) -> Iterator[tuple[dict[int, Candidate], bool]]:
    """Candidates that share their passes, by their penalties' positions; and whether those may be in float32.

    They share as far as their factors fit in memory and they agree on the precision.
    """
    groups, limit = by_lambda(penalties), single_limit(problem, whitened)
    width = max(problem.linear.rank, *(len(problem.shrinkage(penalty).ridge) for penalty in penalties))
    for single, alike in itertools.groupby(sorted(groups), lambda shift: shift > limit):
        shifts = list(alike)
        for span in threads.spans(len(shifts), sharing(whitened.size)):
            candidates = {
                k: Candidate(problem, penalties[k]._replace(kernel=max(shift, equations.floor)), *parts, width)
                for shift, parts in zip(shifts[span], equations.eliminate(shifts[span]), strict=True)
                if parts is not None
                for k in groups[shift]
            }
            if candidates:
                yield candidates, single
            candidates.clear()  # make room for the next factors
