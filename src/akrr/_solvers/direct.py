"""The direct solver for any basis: add up the normal equations a block of rows at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from akrr._core.basis import Centres
from akrr._core.design import Design, Penalty, Response
from akrr._core.rows import Block
from akrr._core.whitened import WhitenedBasis
from akrr._machine import blas
from akrr._solvers.basis_system import BasisState
from akrr._solvers.normal_equations import (
    NormalSums,
    block_rows,
    cost_of_a_row,
    require_basis_memory,
    require_design_memory,
)
from akrr._solvers.reduced import Reduced, blank_posterior
from akrr._solvers.shifted import Factored, matrices_needed
from akrr._solvers.solver import Job, Settings, Solutions, Solver, by_lambda

_LONG_JOB = 2e10  # operations in adding up the rows: about a quarter of a second
_STORING = 100  # the time, in operations, to write a value to memory, scale it and read it again
_TOLERANCE, _LONG_JOB_TOLERANCE = 1e-9, 1e-4  # the rounding error of the sums, as a share of lambda


def cost_of_values(job: Job) -> float:
    """Estimate the cost of evaluating every raw function at every row.

    The compiled loops reach two thirds of a matrix product's speed.
    """
    return 1.5 * job.rows * job.functions * job.kernel_cost


class BasisDirect(Solver):
    """Solves by the normal equations of all the rows. In Nyström's basis they also give the posterior."""

    name = "direct"

    def __init__(self, whitened: WhitenedBasis) -> None:
        self._whitened = whitened

    @staticmethod
    def cost(job: Job) -> float:
        each_row = cost_of_a_row(job.size) + _STORING * job.functions + 2 * job.size * job.targets
        return cost_of_values(job) + job.rows * each_row + job.size**3

    def prepare(self, design: Design, response: Response, lambdas: Sequence[float]) -> BasisState:
        whitened = self._whitened
        size = self._whitened.size
        require_design_memory(design, whitened.basis._size)
        require_basis_memory(size, 1 + matrices_needed(len(lambdas)), block_rows(size))
        is_long = design.count > 2 * size and design.count * size**2 > _LONG_JOB  # only then are digits given up
        normal = NormalSums(design, whitened, min(lambdas), _LONG_JOB_TOLERANCE if is_long else _TOLERANCE)
        augmented = design.augmenter(response)
        weight = design.weight

        def add(sums: Any, block: Block) -> None:
            block = response.read(block)
            root = np.sqrt(block.w / weight)
            columns = augmented(block) * root[:, None]
            normal.add(sums, whitened.mixed(block.X, root), columns)

        sums = design.rows.accumulate(normal.start, add, block_rows(size), "adding up rows")
        return _Summed(self, design, response, whitened, normal.close(sums))


class _Summed(BasisState):
    """The state of `BasisDirect`, whose normal equations are summed over all the rows."""

    def solve(self, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
        whitened = self.whitened
        groups = by_lambda(penalties)
        for (shift, positions), eliminated in zip(groups.items(), self.equations.eliminate(list(groups)), strict=True):
            if eliminated is None:
                continue
            used_lambda = max(shift, self.equations.floor)
            coordinates = eliminated.inverse.other_half(eliminated.half)
            posterior = None
            if settings.error_bars and whitened.is_nystrom:
                assert isinstance(eliminated.inverse, Factored) and isinstance(whitened.source, Centres)
                assert whitened.factor is not None
                posterior = replace(
                    blank_posterior(self.design, used_lambda),
                    centres=whitened.source,
                    factor=blas.clear_upper(whitened.factor),
                    inner=blas.clear_upper(eliminated.inverse.factor),
                    trend=coordinates[:, : self.design.linear.rank],
                )
            reduced = Reduced(self.design, self.response, eliminated.form, whitened.coefficients(coordinates))
            yield from reduced.solutions({k: penalties[k] for k in positions}, used_lambda, whitened.basis, posterior)
