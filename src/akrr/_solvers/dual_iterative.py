"""The iterative solver of the exact problem: a few passes over K, each computing n^2 / 2 values and storing none."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from akrr._base import EPSILON
from akrr._bound.definite import require_definite
from akrr._bound.kernel import BoundKernel
from akrr._core.design import Design, Penalty, Response
from akrr._core.draws import RandomDraws
from akrr._core.rows import Rows
from akrr._machine import memory, progress, threads
from akrr._solvers import dual_run
from akrr._solvers.budget import Budget
from akrr._solvers.dual_refits import EstimatedRefits, SolvedRefits
from akrr._solvers.dual_run import Run
from akrr._solvers.dual_system import DualSystem, OrderedRows
from akrr._solvers.refits import ExactState, Refits
from akrr._solvers.solver import Job, Purpose, Settings, Solutions, Solver, by_lambda
from akrr._solvers.vecchia import Shape, shape_for

_PROMISE = 0.02  # the distance from the solution, over the out-of-sample error
_ROUGH = 3  # loosens the promise for a score. The distance adds its square to a squared error: then 0.4% of it
_ROUGH_COST = 4  # in passes: about ten reach a rough goal, and they are in float32
_PRECONDITIONING = 2.7e6  # operations for each row and lambda. Scores by passes were measured to pay from 3,000 rows
_REFIT_PASSES = 2  # refits may take so many times the passes of one solve
_SHARED_BYTES = 2**29  # of the preconditioners and unknowns of the penalties that share a pass
_COLUMN_COPIES = 12  # the arrays of conjugate gradients that have a column for each penalty and target


def require_memory(rows: Rows, count: int, shape: Shape | None = None) -> None:
    """Refuse a ``count`` of these rows whose preconditioner, of this ``shape`` or the smallest, would not fit."""
    columns = _COLUMN_COPIES * (rows.n_targets + rows.n_columns)
    size = count * ((shape or shape_for(count, cost=0, condition=0)).bytes_per_row(1) + 8 * columns)
    remedy = 'Use backend="nystrom", whose memory does not grow with the rows.'
    memory.require(size, f"An exact iterative fit of {count:,} rows and {rows.n_targets:,} targets", remedy)


def cost_of_a_pass(job: Job) -> float:
    """Estimate the cost of one pass over K, in which each kernel value is used twice for each column."""
    return job.rows**2 / 2 * (job.kernel_cost + 4 * job.targets * job.penalties)


class ExactIterative(Solver):
    """Solves by conjugate gradients over the kernel, with no n x n matrix."""

    name = "iterative"

    def __init__(self, kernel: BoundKernel, draws: RandomDraws) -> None:
        self.kernel = kernel
        self.draws = draws

    @staticmethod
    def cost(job: Job) -> float:
        passes = _ROUGH_COST if job.is_rough else 2 * dual_run.TYPICAL_PASSES  # the preconditioner costs as much again
        return passes * cost_of_a_pass(job) + _PRECONDITIONING * job.rows * job.penalties

    def prepare(self, design: Design, response: Response, lambdas: Sequence[float]) -> ExactState:
        require_definite(self.kernel, self.draws.sample().X)
        require_memory(design.rows, design.count)
        return _Ordered(self, design, response, lambdas)


class _Ordered(ExactState):
    """The state of `ExactIterative`: the rows in the preconditioners' order, and what those of all lambdas share."""

    def __init__(self, solver: ExactIterative, design: Design, response: Response, lambdas: Sequence[float]) -> None:
        super().__init__(solver, design, response)
        self._kernel = solver.kernel
        self._draws = solver.draws
        observed = design.rows.take()
        read = response.read(observed)
        self._size = float(self._kernel.diagonal(read.X) @ read.w) / design.weight
        shape = self._shape_for(lambdas)
        require_memory(design.rows, design.count, shape)
        rng = self._draws.rng("preconditioner")
        self._rows = OrderedRows(design, response, observed, read, self._kernel, shape, rng)

    def _shape_for(self, lambdas: Sequence[float]) -> Shape:
        return shape_for(self.design.count, self._kernel.cost, self._size / min(lambdas))

    def serves(self, lambdas: Sequence[float]) -> bool:
        return self._rows.shape.serves(self._shape_for(lambdas))

    def _runs(self, penalties: Sequence[Penalty], settings: Settings, solves: int) -> Iterator[tuple[list[int], Run]]:
        """Yield the positions of each batch of penalties that share their passes, with its `Run`.

        The run may take the passes of so many ``solves``.
        """
        design = self.design
        groups = by_lambda(penalties)
        positions = [position for shift in sorted(groups, reverse=True) for position in groups[shift]]
        each_lambda = self._rows.shape.factor_bytes + 8 * design.linear.rank
        each_penalty = each_lambda * len(groups) / len(positions) + 8 * _COLUMN_COPIES * design.rows.n_targets
        floor = 16 * EPSILON * self._size  # a smaller lambda would be lost in the rounding of K
        promise = _PROMISE * (1 if settings.purpose == Purpose.FIT else _ROUGH)
        most_passes = solves * int(min(dual_run.MAX_PASSES, settings.most_passes or np.inf))
        at_once = min(int(_SHARED_BYTES / (each_penalty * design.count)), design.linear.penalties_at_once(0))
        for span in threads.spans(len(positions), max(at_once, 1)):
            batch = [penalties[k]._replace(kernel=max(penalties[k].kernel, floor)) for k in positions[span]]
            system = DualSystem(self._rows, batch)
            budget = Budget(most_passes, dual_run.TYPICAL_PASSES, progress.of_current_task)
            yield positions[span], Run(system, self._draws.rng("preconditioner"), budget, promise)
            del system  # make room for the next preconditioners

    def solve(self, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
        for positions, run in self._runs(penalties, settings, solves=1):
            with progress.task("solving", 1):
                run.measure_targets()
                solutions = run.solutions(run.refine(run.starting_point(settings.start)))
            del run
            yield from zip(positions, solutions, strict=True)

    def refits(
        self, penalties: Sequence[Penalty], settings: Settings, may_estimate: bool
    ) -> Iterator[tuple[list[int], Refits]]:
        for positions, run in self._runs(penalties, settings, _REFIT_PASSES):
            refits = EstimatedRefits(run, settings) if may_estimate else SolvedRefits(run, settings)
            yield positions, refits
            del run, refits
