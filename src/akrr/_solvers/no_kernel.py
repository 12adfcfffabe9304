"""The solver at lambda = inf, where the kernel part is 0. Every way of fitting hands those penalties over to it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._core.basis import Basis
from akrr._core.design import Design, Penalty, Response
from akrr._core.rows import Block
from akrr._core.whitened import EmptySpan
from akrr._solvers.basis_system import BasisState
from akrr._solvers.normal_equations import NormalEquations, require_design_memory
from akrr._solvers.reduced import QuadraticForm, Reduced, blank_posterior
from akrr._solvers.solver import Job, Settings, Solutions, Solver


class NoKernel(Solver):
    """Solves for the linear part alone. Its models have this ``basis``, with coefficients of 0."""

    name = "direct"

    def __init__(self, basis: Basis) -> None:
        self._basis = basis

    @staticmethod
    def cost(job: Job) -> float:
        return 0.0

    def prepare(self, design: Design, response: Response, lambdas: Sequence[float]) -> BasisState:
        require_design_memory(design, self._basis._size)
        augmented = design.augmenter(response)
        rank = design.linear.rank
        weight = design.weight

        def form_of(block: Block) -> tuple[QuadraticForm]:
            block = response.read(block)
            return (QuadraticForm.of(augmented(block) * np.sqrt(block.w / weight)[:, None], rank),)

        (form,) = design.rows.sum(form_of)
        equations = NormalEquations(np.empty((0, 0)), np.empty((0, form.top.shape[1])), form, least=0.0)
        return _Linear(self, design, response, EmptySpan(self._basis), equations)


class _Linear(BasisState):
    """The state of `NoKernel`, whose normal equations have no kernel part to eliminate."""

    def solve(self, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
        form = self.equations.form
        basis = self.whitened.basis
        reduced = Reduced(self.design, self.response, form, np.zeros((basis._size, form.top.shape[1])))
        posterior = blank_posterior(self.design, np.inf) if settings.error_bars else None
        return reduced.solutions(dict(enumerate(penalties)), np.inf, basis, posterior)
