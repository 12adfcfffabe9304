"""The iterative solver for any basis: a few passes over the rows, each costing n m kernel values.

It starts from the solution for a CountSketch of the rows, which also preconditions conjugate gradients. Where
float32's rounding, magnified by the basis, stays below lambda, the passes run in float32 at under half the cost.
Beyond that limit the rounding would swell the preconditioner, and hide from the stopping rule what is left to gain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from akrr._base import TINY, Array, warn
from akrr._core.design import Design, Penalty, Response, Solution
from akrr._core.whitened import WhitenedBasis
from akrr._machine import progress
from akrr._solvers.basis_system import LEAST_CHECKED_SHARE, BasisState, BasisSystem, sharing
from akrr._solvers.budget import Budget
from akrr._solvers.cg import Point, conjugate_gradients, dots
from akrr._solvers.count_sketch import bucket_count, count_sketched
from akrr._solvers.direct import cost_of_values
from akrr._solvers.normal_equations import require_basis_memory, require_design_memory
from akrr._solvers.shifted import matrices_needed
from akrr._solvers.solver import Job, Settings, Solutions, Solver

MAX_PASSES = 100  # over ten times the usual number. A run that needs more stops with a warning
_PROMISE = 0.006  # the most that the fit may differ from the solution, as a share of the residual RMS
_DISTORTION = 2  # a CountSketch can understate the distance to the solution by about this factor, in squares
_TOLERANCE_AT_TEN = 2e-7  # the tolerance with ten rows for each function, where new rows magnify the error
_TIGHTEST = 1e-9  # the floor on the tolerance, which rules with fewer rows than functions
_LAMBDAS_IN_A_WINDOW = 7  # the most that a search scores at once
_FLOAT32_SAVING = 0.7  # the cost of a typical pass, beside one in float64


def _tolerance(rows: int, size: int) -> float:
    """Return the excess objective at which to stop, relative to the mean squared residual.

    Its square root bounds the error at the training rows. New rows can differ by more when there are few rows
    for each function, but passes are then cheap, so the tolerance is tighter.
    """
    return min(_PROMISE**2 / _DISTORTION, _TOLERANCE_AT_TEN * (rows / size / 10) ** 2 + _TIGHTEST)


def _expected_passes(rows: int, size: int, buckets: int) -> float:
    gain = buckets / size / max(1 - buckets / rows, 1e-3)  # in one step. With a bucket for each row the sketch is exact
    return 2.5 + np.log(1 / _tolerance(rows, size)) / np.log(max(gain, 3))


class BasisIterative(Solver):
    """Solves by conjugate gradients, preconditioned by the normal equations of a CountSketch with this ``seed``."""

    name = "iterative"

    def __init__(self, whitened: WhitenedBasis, seed: int) -> None:
        self._whitened = whitened
        self._seed = seed

    @staticmethod
    def cost(job: Job) -> float:
        batches = math.ceil(min(job.penalties, _LAMBDAS_IN_A_WINDOW) / sharing(job.size))
        one_column = 5 * job.rows * job.functions + 100 * job.size**2  # two products, and solves that wait on memory
        one_pass = _FLOAT32_SAVING * (batches * cost_of_values(job) + one_column * job.targets * job.penalties)
        buckets = bucket_count(job, job.size)
        return buckets * job.size**2 + _expected_passes(job.rows, job.size, buckets) * one_pass

    def prepare(self, design: Design, response: Response, lambdas: Sequence[float]) -> BasisState:
        whitened = self._whitened
        factors = max(min(len(lambdas), sharing(whitened.size)), matrices_needed(len(lambdas)))
        job = Job(design.rows.count, design.rows.n_targets, len(lambdas), whitened.tiles.cost, whitened.tiles.size)
        buckets = bucket_count(job, whitened.size + design.linear.rank)
        require_basis_memory(whitened.size, 2 + factors, buckets)
        require_design_memory(design, max(buckets, whitened.basis._size))
        equations = count_sketched(design, response, whitened, buckets, min(lambdas), self._seed)
        return _Sketched(self, design, response, whitened, equations)


class _Sketched(BasisState):
    """The state of `BasisIterative`, whose normal equations are those of a CountSketch of the rows."""

    def solve(self, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
        for positions, system in self.systems(penalties):
            solutions = _solve(system)
            del system  # make room for the next factors
            yield from zip(positions, solutions, strict=True)


class _WithinTheResiduals:
    """The `cg.StoppingRule` by which the fitted values are within a share of the residual RMS from the solution's."""

    refines_in_float32 = True

    def __init__(self, system: BasisSystem) -> None:
        self._system = system
        self._tolerance = _tolerance(system.design.count, system.whitened.size) * system.caution**2
        self._noise = system.each_member(system.response.noise)

    def squared_error(self, point: Point) -> Array:
        return np.maximum(point.objective - self._system.penalty(point.x), 0)

    def distance(self, point: Point, preconditioned: Array) -> Array:
        return np.sqrt(np.maximum(dots(point.residual, preconditioned), 0))

    def goal(self, point: Point) -> Array:
        return np.sqrt(self._tolerance * self.squared_error(point) + self._noise**2)

    def allows_float32(self, direction: Array, active: Array) -> bool:
        return self._system.allows_float32

    def drift(self, point: Point, had_float32: bool) -> Array | None:
        if not had_float32:
            return np.zeros(point.x.shape[1])
        # On few rows the sample would be too large a share to repay it, and a whole pass in float64 is cheap.
        return self._system.float32_error(point.x) if self._system.checked_share == LEAST_CHECKED_SHARE else None


def _solve(system: BasisSystem) -> list[Solution]:
    rule = _WithinTheResiduals(system)
    size = system.whitened.size
    with progress.task("solving", 1) as advance:
        expected = _expected_passes(system.design.count, size, 5 * size) / 2
        budget = Budget(MAX_PASSES, expected, advance, passes=1)  # the CountSketch has taken one pass
        start = system.point_at(system.start, system.allows_float32, budget.spend())
        point, distance, has_arrived = conjugate_gradients(system, rule, budget, start, system.allows_float32)
    if not has_arrived:
        share = np.max(distance / np.sqrt(rule.squared_error(point) + TINY))
        warn(
            f"The iterative solver stopped after {budget.passes} passes, about {share:.1%} of the residual RMS from "
            'the solution. Raise the penalty, or use solver="direct".',
            ConvergenceWarning,
        )
    objectives = np.split(rule.squared_error(point) + system.penalty(point.x), len(system.members))
    if not system.response.has_precisions:
        # The linear part's own Hessian is then the identity, so this makes it exact for the kernel part that was found.
        point.x[size:] += point.residual[size:]
    return [
        Solution(system.model(member, x), objective, member.penalty, budget.passes)
        for (member, x), objective in zip(system.split(point.x), objectives, strict=True)
    ]
