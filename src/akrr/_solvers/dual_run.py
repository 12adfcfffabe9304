"""One run of the exact iterative solver: its choice of precision, and its rule for stopping.

It stops when its predictions for new rows are within a promised share of the out-of-sample error from the solution's.
The error of the training rows would be no yardstick, since it vanishes as a fit interpolates. Both sizes come from
leave-one-out, in closed form under the preconditioner. The predictions are off by what a fit to the residual would
predict, so the distance is taken as the size of those predictions, or of the residual itself if that is larger.
"""

from __future__ import annotations

import numpy as np

from akrr._base import TINY, Array
from akrr._core.design import Solution
from akrr._solvers.budget import Budget
from akrr._solvers.cg import Point, Reached, conjugate_gradients
from akrr._solvers.dual_system import DualSystem

MAX_PASSES = 200  # ten times the usual number. A run that needs more stops with a warning
TYPICAL_PASSES = 20  # what is expected before the rate of convergence is known
_MARGIN = 0.75  # the preconditioner's leave-one-out error is above the true one by up to about a third
_COSTLY_ROWS = 5000  # on fewer rows, passes cost so little that the solver tightens its tolerance
_ROUNDING_SHARE = 1 / 8  # of the goal, that one pass in float32 may use: sixteen of them then use half
_CHECKED_ROWS = 256  # on which rounding and drift are measured. Their RMS is within about a tenth of all the rows'


def _lengths(columns: Array) -> Array:
    """Return the length of each column. It is a weighted RMS, since the rows carry the roots of their weights."""
    return np.linalg.norm(columns, axis=0)


class Run:
    """Solves a system to within ``promise`` times the out-of-sample error. It is its own `cg.StoppingRule`.

    Attributes
    ----------
    error
        The out-of-sample error of each column, once the targets have been measured.
    """

    refines_in_float32 = False

    def __init__(self, system: DualSystem, rng: np.random.Generator, budget: Budget, promise: float) -> None:
        count = system.count
        columns = len(system.lambdas)
        self.system = system
        self.budget = budget
        self.error = np.zeros(columns)
        self._promise = promise
        self._tolerance = promise * _MARGIN * min(1.0, count / _COSTLY_ROWS) ** 2 * system.caution
        self._noise = np.resize(system.rows.response.noise, columns) * np.linalg.norm(system.rows.root)
        self._checked = np.sort(rng.choice(count, min(count, _CHECKED_ROWS), replace=False))
        self._rounding = np.inf  # the error that a pass in float32 adds, for each unit of length of the step
        self._enough: Array | float = 0.0

    def measure_targets(self) -> None:
        """Set the goal from the present targets, and find what float32 would cost in accuracy.

        It must be called before the steps.
        """
        system = self.system
        first = system.precondition(system.targets, system.every_column)
        self.error = _lengths(system.left_out(first))
        self._rounding = self._measure_rounding(first) if system.rows.has_float32 else np.inf

    def _measure_rounding(self, x: Array) -> float:
        c = x[: self.system.count]
        with np.errstate(over="ignore", invalid="ignore"):
            rough, precise = (self.system.rows.matvec_at(self._checked, c, in_float32) for in_float32 in (True, False))
            rounding = np.max(self._estimated_rms(rough - precise) / (_lengths(c) + TINY))
        return float(rounding) if np.isfinite(rounding) else np.inf

    def _estimated_rms(self, checked: Array) -> Array:
        """Estimate each column's weighted RMS over all the rows, from its values at the checked ones."""
        root = self.system.rows.root
        return _lengths(checked) * (np.linalg.norm(root) / np.linalg.norm(root[self._checked]))

    @property
    def final_goal(self) -> Array:
        return self._tolerance * self.error + self._noise

    def goal(self, point: Point) -> Array:
        return np.maximum(self.final_goal, self._enough)

    def distance(self, point: Point, preconditioned: Array) -> Array:
        left = self.system.unexplained(point.residual)
        predicted = left - self.system.left_out(preconditioned)
        return np.maximum(_lengths(left), _lengths(predicted))

    def allows_float32(self, direction: Array, active: Array) -> bool:
        """Return whether a pass with this direction would round little enough in float32, beside the goal.

        The steps shrink as the solver converges, so those that need float64 come first.
        """
        if self._rounding == np.inf:
            return False
        errors = self._rounding * _lengths(direction[: self.system.count])
        return bool((errors <= _ROUNDING_SHARE * self.final_goal)[active].all())

    def drift(self, point: Point, had_float32: bool) -> Array:
        """Estimate how far the point's residual is from the true one, by computing it anew at the checked rows.

        It is measured even after passes in float64, whose rounding matters at a tiny lambda.
        """
        return self._estimated_rms(self.system.residual_at(self._checked, point.x) - point.residual[self._checked])

    def starting_point(self, start: Solution | None) -> Point:
        """Return the point to start from: the unknowns of an earlier solution, or else 0."""
        system = self.system
        if start is None or start.rows is None:
            return Point(np.zeros_like(system.targets), system.targets)
        x = system.constrained(self._carried_over(start))
        return system.point_at(x, self.allows_float32(x, system.every_column), self.budget.spend())

    def _carried_over(self, start: Solution) -> Array:
        """Return the unknowns c, from the coefficients of an earlier solution. Rows that it did not have get 0."""
        assert start.rows is not None
        rows = self.system.rows
        coefficients = start.model.coefficients
        _, here, there = np.intersect1d(rows.index, start.rows, assume_unique=True, return_indices=True)
        carried = np.zeros((len(rows.index), coefficients.shape[1]))
        carried[here] = coefficients[there]
        return np.tile(carried[rows.order] / rows.root, len(self.error) // coefficients.shape[1])

    def refine(self, start: Point, enough: Array | float = 0.0) -> Reached:
        """Run conjugate gradients from ``start`` to the goal, or to a distance that is ``enough`` if that is larger."""
        self._enough = enough
        return conjugate_gradients(self.system, self, self.budget, start)

    def solutions(self, end: Reached) -> list[Solution]:
        """Return a solution for each penalty. One that has missed the promise says by how much."""
        has_arrived = end.distance <= self._promise * self.error + 2 * self._noise
        shortfall = np.where(has_arrived, 0.0, end.distance / (self.error + self._noise + TINY))
        return self.system.solutions(end.point, self.budget.passes, shortfall)
