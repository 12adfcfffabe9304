"""The iterative solver of the exact problem: a few passes over K, each computing n^2 / 2 values and storing none.

It stops when its predictions for new rows are within `_PROMISE` of the out-of-sample error from the solution's. The
error of the training rows would be no yardstick, since it vanishes as a fit interpolates. Both sizes come from
leave-one-out, in closed form under the preconditioner. The predictions are off by what a fit to the residual would
predict, so the distance is taken as the size of those predictions, or of the residual itself if that is larger.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from akrr._base import EPSILON, Array
from akrr._core.basis import Centres
from akrr._core.problem import Penalty, Problem, Solution
from akrr._machine import memory, progress, threads
from akrr._solvers.cg import ConjugateGradients
from akrr._solvers.dual_system import DualSystem, OrderedRows
from akrr._solvers.reduced import Solutions, solve_linear
from akrr._solvers.shifted import by_lambda
from akrr._solvers.vecchia import Shape, shape_for
from akrr.kernels import Kernel

MAX_PASSES = 200
TYPICAL_PASSES = 20
_PROMISE = 0.02  # the distance from the solution, over the out-of-sample error
_ROUGH = 3  # times as far. The distance adds its square to a squared error, which is then 0.4%
_MARGIN = 0.75  # the preconditioner's leave-one-out error is above the true one by up to about a third
_COSTLY_ROWS = 5000  # on fewer, passes cost so little that the solver goes further
_ROUNDING_SHARE = 1 / 8  # of the goal, that one pass in float32 may use: sixteen of them then use half
_CHECKED_ROWS = 256  # their RMS is within about a tenth of that of all the rows
_PASSES_PER_CHECK = 10  # besides the check at the end, so that float32 cannot waste many
_SHARED_BYTES = 2**29  # of the preconditioners and unknowns of the penalties that share a pass
_COLUMN_COPIES = 12  # the arrays of conjugate gradients that have a column for each penalty and target


def require_memory(problem: Problem, shape: Shape | None = None) -> None:
    n, rows = problem.count, problem.rows
    columns = _COLUMN_COPIES * (rows.n_targets + rows.n_columns)
    size = n * ((shape or shape_for(n, cost=0, condition=0)).bytes_per_row(1) + 8 * columns)
    remedy = 'Use backend="nystrom", whose memory does not grow with the rows.'
    memory.require(size, f"An exact iterative fit of {n:,} rows and {rows.n_targets:,} targets", remedy)


class Solver:
    """Solves for one kernel. What its preconditioners share is kept for a search that comes back with more penalties.

    ``new_rng`` gives the same stream at each call.
    """

    def __init__(self, kernel: Kernel, new_rng: Callable[[], np.random.Generator]) -> None:
        self._kernel, self._new_rng = kernel, new_rng
        self._rows: OrderedRows | None = None

    def solve(
        self, problem: Problem, penalties: Sequence[Penalty], start: Solution | None, most_passes: int, rough: bool
    ) -> Solutions:
        """``start`` is a solution for a similar penalty, on these rows or on some of them.

        ``rough`` solutions serve to compare penalties: their squared errors are right to a few parts in a thousand.
        """
        require_memory(problem)
        groups, block = by_lambda(penalties), problem.rows.take()
        if not groups:
            yield from solve_linear(problem, Centres(self._kernel, block.X), penalties, False)
            return
        size = float(np.average(self._kernel._diagonal(block.X), weights=block.w))
        floor = 16 * EPSILON * size  # a smaller lambda would be lost in the rounding of K
        shape = shape_for(problem.count, self._kernel._cost(problem.rows.n_columns), size / min(groups))
        if self._rows is None or self._rows.problem is not problem or not self._rows.shape.serves(shape):
            self._rows = None  # make room first
            require_memory(problem, shape)
            with threads.serial_blas:
                self._rows = OrderedRows(problem, block, self._kernel, shape, self._new_rng())
        rows = self._rows
        yield from solve_linear(problem, rows.basis, penalties, False)

        positions = [position for shift in sorted(groups, reverse=True) for position in groups[shift]]
        each_lambda = shape.factor_bytes + 8 * problem.linear.rank
        each = each_lambda * len(groups) / len(positions) + 8 * _COLUMN_COPIES * problem.rows.n_targets
        for span in threads.spans(len(positions), max(1, int(_SHARED_BYTES / (each * problem.count)))):
            batch = [Penalty(max(penalties[k].kernel, floor), penalties[k].linear) for k in positions[span]]
            with threads.serial_blas:
                run = _Run(DualSystem(rows, batch), self._new_rng(), most_passes, _PROMISE * (_ROUGH if rough else 1))
                solutions = run.solve(start)
            del run
            yield from zip(positions[span], solutions, strict=True)


def _lengths(columns: Array) -> Array:
    """Since the rows carry the roots of their weights, a column's length is a weighted RMS."""
    return np.linalg.norm(columns, axis=0)


class _Run:
    """Conjugate gradients on a system, with the choice of precision and the rule for stopping."""

    def __init__(self, system: DualSystem, rng: np.random.Generator, most_passes: int, promise: float) -> None:
        self._promise, self._was_single = promise, False
        self._system, self._passes, self._most_passes, n = system, 0, most_passes, system.count
        self._checked = np.sort(rng.choice(n, min(n, _CHECKED_ROWS), replace=False))
        self._active = np.ones(len(system.lambdas), bool)
        self._tolerance = promise * _MARGIN * min(1.0, n / _COSTLY_ROWS) ** 2 * system.caution
        targets = system.rows.problem.targets
        noise = 1e-12 * targets.deviation + EPSILON * targets.magnitude
        self._noise = np.tile(noise, len(self._active) // len(noise))

        first = system.precondition(system.targets, self._active)
        self._error = _lengths(system.left_out(first))
        """The out-of-sample error."""
        self._rounding = self._measure_rounding(first) if system.rows.has_single else np.inf
        """The error that a pass in float32 adds, for each unit of length of the step."""
        self._advance: Callable[[float], None] = lambda _: None

    def _measure_rounding(self, x: Array) -> float:
        system, c = self._system, x[: self._system.count]
        with np.errstate(over="ignore", invalid="ignore"):
            single, double = (system.rows.times_at(self._checked, c, single) for single in (True, False))
            rounding = np.max(self._of_all_rows(single - double) / (_lengths(c) + np.finfo(float).tiny))
        return float(rounding) if np.isfinite(rounding) else np.inf

    def _of_all_rows(self, checked: Array) -> Array:
        """The weighted RMS of all the rows, estimated from the checked ones."""
        return _lengths(checked) / np.linalg.norm(self._system.rows.root[self._checked])

    @property
    def _goal(self) -> Array:
        return self._tolerance * self._error + self._noise

    def _times(self, x: Array) -> Array:
        """One pass. The steps shrink as the solver converges, so those that need float64 come first."""
        lengths, active = _lengths(x[: self._system.count]), self._active
        single = self._rounding < np.inf and (self._rounding * lengths <= _ROUNDING_SHARE * self._goal)[active].all()
        self._passes, self._was_single = self._passes + 1, bool(single)
        return self._system.times(x, active, self._was_single, self._advance)

    def solve(self, start: Solution | None) -> list[Solution]:
        system = self._system
        with progress.task("solving", 1) as advance:
            estimate = _TimeLeft(advance)
            x, residual = np.zeros_like(system.targets), system.targets
            if start is not None:
                x = system.constrained(self._carried_over(start))
                residual = system.targets - self._times(x)
            x, residual, distance = self._descend(x, residual, estimate)
            drift = self._drift(x, residual)
            if (self._active.any() or not (drift <= self._goal / 2).all()) and self._passes < self._most_passes:
                # Rounding has misled or stalled the steps. Go on from the true residual, in float64.
                self._rounding, self._active = np.inf, np.ones_like(self._active)
                x, residual, distance = self._descend(x, system.targets - self._times(x), estimate)
                drift = self._drift(x, residual)
        distance = np.hypot(distance, drift)
        has_arrived = distance <= self._promise * self._error + 2 * self._noise
        shortfall = np.where(has_arrived, 0.0, distance / (self._error + self._noise + np.finfo(float).tiny))
        return system.solutions(x, residual, self._passes, shortfall)

    def _carried_over(self, start: Solution) -> Array:
        """c from the weights of an earlier solution. Rows that it did not have get 0."""
        assert start.rows is not None
        rows, weights = self._system.rows, start.model.weights
        _, here, there = np.intersect1d(rows.index, start.rows, assume_unique=True, return_indices=True)
        carried = np.zeros((len(rows.index), weights.shape[1]))
        carried[here] = weights[there]
        return np.tile(carried[rows.order] / rows.root, len(self._active) // weights.shape[1])

    def _descend(self, x: Array, residual: Array, estimate: _TimeLeft) -> tuple[Array, Array, Array]:
        """Step until every column is within its goal, or float32 is found to have misled or stalled the steps.

        Returns the point, its residual and its distance.
        """
        system = self._system
        solver = ConjugateGradients(self._times, lambda residual: system.precondition(residual, self._active), residual)
        distance, at_last_check = np.zeros(len(self._active)), np.full(len(self._active), np.inf)
        while True:
            left = system.unexplained(solver.residual)
            predicted = left - system.left_out(solver.preconditioned)
            distance = np.where(self._active, np.maximum(_lengths(left), _lengths(predicted)), distance)
            self._active = distance > self._goal
            end = x + solver.x, solver.residual
            is_due = self._rounding < np.inf and self._passes % _PASSES_PER_CHECK == _PASSES_PER_CHECK - 1
            is_misled = is_due and not (self._drift(*end) <= self._goal / 2).all()
            if is_due and self._was_single:
                is_misled, at_last_check = is_misled or bool((distance >= at_last_check)[self._active].any()), distance
            if not self._active.any() or self._passes >= self._most_passes or is_misled:
                return *end, distance
            self._advance = estimate.next_pass(float(np.max(distance[self._active] / self._goal[self._active])))
            solver.step(self._active)

    def _drift(self, x: Array, residual: Array) -> Array:
        """How far the residual that the steps have kept is from the true one, measured in float64."""
        return self._of_all_rows(self._system.residual_at(self._checked, x) - residual[self._checked])


class _TimeLeft:
    """Shares out a progress bar between the passes, by the rate at which they have converged so far."""

    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance, self._left, self._logarithms = advance, 1.0, list[float]()

    def next_pass(self, excess: float) -> Callable[[float], None]:
        """What the next pass calls with each share of its work. The distance is now ``excess`` times the goal."""
        self._logarithms.append(float(np.log(excess)))
        done, recent = len(self._logarithms) - 1, self._logarithms[len(self._logarithms) // 3 :]
        rate = (recent[0] - recent[-1]) / max(len(recent) - 1, 1)
        passes = recent[-1] / rate if done > 2 and rate > 0 else TYPICAL_PASSES
        share = self._left / np.clip(passes + 0.5, 1.5, MAX_PASSES)
        self._left -= share
        return lambda amount: self._advance(amount * share)
