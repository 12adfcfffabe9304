"""The iterative solver of the exact problem: a few passes over K, each computing n^2 / 2 values and storing none."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from akrr._base import EPSILON
from akrr._bound.kernel import BoundKernel
from akrr._core.basis import Centres
from akrr._core.problem import Penalty, Problem, Solution
from akrr._machine import memory, threads
from akrr._solvers.dual_run import Run
from akrr._solvers.dual_system import DualSystem, OrderedRows
from akrr._solvers.huber import by_passes
from akrr._solvers.no_kernel import solve_linear
from akrr._solvers.reduced import Solutions
from akrr._solvers.shifted import by_lambda
from akrr._solvers.vecchia import Shape, shape_for

_PROMISE = 0.02  # the distance from the solution, over the out-of-sample error
_ROUGH = 3  # times as far. The distance adds its square to a squared error, which is then 0.4%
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

    def __init__(self, kernel: BoundKernel, new_rng: Callable[[], np.random.Generator]) -> None:
        self._kernel, self._new_rng = kernel, new_rng
        self._rows: OrderedRows | None = None

    def solve(
        self, problem: Problem, penalties: Sequence[Penalty], start: Solution | None, most_passes: int, rough: bool
    ) -> Solutions:
        """``start`` is a solution for a similar penalty, on these rows or on some of them.

        ``rough`` solutions serve to compare penalties: their squared errors are right to a few parts in a thousand.
        """
        require_memory(problem)
        groups, block, huber = by_lambda(penalties), problem.rows.take(), penalties[0].huber
        if not groups:
            yield from solve_linear(problem, Centres._of(self._kernel, block.X), penalties, False)
            return
        size = float(np.average(self._kernel.diagonal(block.X), weights=block.w))
        floor = 16 * EPSILON * size  # a smaller lambda would be lost in the rounding of K
        shape = shape_for(problem.count, self._kernel.cost, size / min(groups))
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
            batch = [penalties[k]._replace(kernel=max(penalties[k].kernel, floor)) for k in positions[span]]
            with threads.serial_blas:
                run = Run(DualSystem(rows, batch), self._new_rng(), most_passes, _PROMISE * (_ROUGH if rough else 1))
                solutions = run.solve(start) if huber is None else by_passes.solve(run, huber, start)
            del run
            yield from zip(positions[span], solutions, strict=True)
