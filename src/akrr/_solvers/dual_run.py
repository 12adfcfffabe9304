"""One run of the exact iterative solver: conjugate gradients, with its choice of precision and its rule for stopping.

It stops when its predictions for new rows are within a promised share of the out-of-sample error from the solution's.
The error of the training rows would be no yardstick, since it vanishes as a fit interpolates. Both sizes come from
leave-one-out, in closed form under the preconditioner. The predictions are off by what a fit to the residual would
predict, so the distance is taken as the size of those predictions, or of the residual itself if that is larger.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from akrr._base import EPSILON, SOLVE_ROUNDING, TINY, Array
from akrr._core.problem import Solution
from akrr._machine import progress
from akrr._solvers.cg import ConjugateGradients
from akrr._solvers.dual_system import DualSystem

MAX_PASSES = 200  # ten times the usual number. A run that needs more stops with a warning
TYPICAL_PASSES = 20  # what is expected before the rate of convergence is known
_MARGIN = 0.75  # the preconditioner's leave-one-out error is above the true one by up to about a third
_COSTLY_ROWS = 5000  # on fewer, passes cost so little that the solver goes further
_ROUNDING_SHARE = 1 / 8  # of the goal, that one pass in float32 may use: sixteen of them then use half
_CHECKED_ROWS = 256  # their RMS is within about a tenth of that of all the rows
_PASSES_PER_CHECK = 10  # besides the check at the end, so that float32 cannot waste many


def _lengths(columns: Array) -> Array:
    """Since the rows carry the roots of their weights, a column's length is a weighted RMS."""
    return np.linalg.norm(columns, axis=0)


class Reached(NamedTuple):
    """Where some steps have led."""

    x: Array
    residual: Array
    distance: Array
    """How far each column's predictions may still be from those of the solution, as a weighted RMS."""


class Run:
    """Conjugate gradients on a system, to within ``promise`` times the out-of-sample error of the solution."""

    def __init__(self, system: DualSystem, rng: np.random.Generator, most_passes: int, promise: float) -> None:
        self._promise, self._was_single = promise, False
        self.system, self.passes, self._most_passes, n = system, 0, most_passes, system.count
        self._checked = np.sort(rng.choice(n, min(n, _CHECKED_ROWS), replace=False))
        self._active = np.ones(len(system.lambdas), bool)
        self._tolerance = promise * _MARGIN * min(1.0, n / _COSTLY_ROWS) ** 2 * system.caution
        targets = system.rows.problem.targets
        noise = SOLVE_ROUNDING * targets.deviation + EPSILON * targets.magnitude
        self._noise = np.tile(noise, len(self._active) // len(noise))

        self.error = np.zeros(len(noise))
        """The out-of-sample error, once the targets have been measured."""
        self._rounding = np.inf
        """The error that a pass in float32 adds, for each unit of length of the step."""
        self._advance: Callable[[float], None] = lambda _: None

    def measure_targets(self) -> None:
        """Set the goal, and find what float32 would cost in accuracy. It comes before any step."""
        system = self.system
        first = system.precondition(system.targets, np.ones(len(system.lambdas), bool))
        self.error = _lengths(system.left_out(first))
        self._rounding = self._measure_rounding(first) if system.rows.has_single else np.inf

    def _measure_rounding(self, x: Array) -> float:
        system, c = self.system, x[: self.system.count]
        with np.errstate(over="ignore", invalid="ignore"):
            single, double = (system.rows.times_at(self._checked, c, single) for single in (True, False))
            rounding = np.max(self._of_all_rows(single - double) / (_lengths(c) + TINY))
        return float(rounding) if np.isfinite(rounding) else np.inf

    def _of_all_rows(self, checked: Array) -> Array:
        """The weighted RMS of all the rows, estimated from the checked ones."""
        return _lengths(checked) / np.linalg.norm(self.system.rows.root[self._checked])

    @property
    def goal(self) -> Array:
        return self._tolerance * self.error + self._noise

    def _times(self, x: Array) -> Array:
        """One pass. The steps shrink as the solver converges, so those that need float64 come first."""
        lengths, active = _lengths(x[: self.system.count]), self._active
        single = self._rounding < np.inf and (self._rounding * lengths <= _ROUNDING_SHARE * self.goal)[active].all()
        self.passes, self._was_single = self.passes + 1, bool(single)
        return self.system.times(x, active, self._was_single, self._advance)

    def solve(self, start: Solution | None) -> list[Solution]:
        self.measure_targets()
        with progress.task("solving", 1) as advance:
            x, residual, distance = self.refine(*self.starting_point(start), TimeLeft(advance))
        return self.solutions(x, residual, distance)

    def starting_point(self, start: Solution | None) -> tuple[Array, Array]:
        """The unknowns, and their residual."""
        system = self.system
        if start is None:
            return np.zeros_like(system.targets), system.targets
        x = system.constrained(self._carried_over(start))
        return x, system.targets - self._times(x)

    @property
    def has_passes_left(self) -> bool:
        return self.passes < self._most_passes

    def refine(self, x: Array, residual: Array, estimate: TimeLeft, enough: Array | float = 0.0) -> Reached:
        """Go to the goal, or to a distance that is ``enough``."""
        self._active = np.ones_like(self._active)
        x, residual, distance = self._descend(x, residual, estimate, enough)
        drift = self._drift(x, residual)
        if (self._active.any() or not (drift <= self.goal / 2).all()) and self.has_passes_left:
            # Rounding has misled or stalled the steps. Go on from the true residual, in float64.
            self._rounding, self._active = np.inf, np.ones_like(self._active)
            x, residual, distance = self._descend(x, self.system.targets - self._times(x), estimate, enough)
            drift = self._drift(x, residual)
        return Reached(x, residual, np.hypot(distance, drift))

    def solutions(self, x: Array, residual: Array, distance: Array) -> list[Solution]:
        has_arrived = distance <= self._promise * self.error + 2 * self._noise
        shortfall = np.where(has_arrived, 0.0, distance / (self.error + self._noise + TINY))
        return self.system.solutions(x, residual, self.passes, shortfall)

    def _carried_over(self, start: Solution) -> Array:
        """The unknowns c, from the coefficients of an earlier solution. Rows that it did not have get 0."""
        assert start.rows is not None
        rows, coefficients = self.system.rows, start.model.coefficients
        _, here, there = np.intersect1d(rows.index, start.rows, assume_unique=True, return_indices=True)
        carried = np.zeros((len(rows.index), coefficients.shape[1]))
        carried[here] = coefficients[there]
        return np.tile(carried[rows.order] / rows.root, len(self._active) // coefficients.shape[1])

    def _descend(self, x: Array, residual: Array, estimate: TimeLeft, enough: Array | float) -> Reached:
        """Step until every column is within its goal, or float32 is found to have misled or stalled the steps."""
        system = self.system
        solver = ConjugateGradients(self._times, lambda residual: system.precondition(residual, self._active), residual)
        distance, at_last_check = np.zeros(len(self._active)), np.full(len(self._active), np.inf)
        while True:
            left = system.unexplained(solver.residual)
            predicted = left - system.left_out(solver.preconditioned)
            distance = np.where(self._active, np.maximum(_lengths(left), _lengths(predicted)), distance)
            self._active = distance > np.maximum(self.goal, enough)
            end = x + solver.x, solver.residual
            is_due = self._rounding < np.inf and self.passes % _PASSES_PER_CHECK == _PASSES_PER_CHECK - 1
            is_misled = is_due and not (self._drift(*end) <= self.goal / 2).all()
            if is_due and self._was_single:
                is_misled, at_last_check = is_misled or bool((distance >= at_last_check)[self._active].any()), distance
            if not self._active.any() or not self.has_passes_left or is_misled:
                return Reached(*end, distance)
            self._advance = estimate.next_pass(float(np.max(distance[self._active] / self.goal[self._active])))
            solver.step(self._active)

    def _drift(self, x: Array, residual: Array) -> Array:
        """How far the residual that the steps have kept is from the true one, measured in float64."""
        return self._of_all_rows(self.system.residual_at(self._checked, x) - residual[self._checked])


class TimeLeft:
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
