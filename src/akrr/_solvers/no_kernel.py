"""The solutions at lambda = inf, where the kernel part is 0. Every way of fitting hands those over to this module."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from akrr._core.basis import Basis, Waves
from akrr._core.problem import Penalty, Problem
from akrr._core.rows import Block
from akrr._core.whitened import WhitenedBasis
from akrr._solvers.direct import NormalEquations
from akrr._solvers.huber import in_a_basis
from akrr._solvers.reduced import QuadraticForm, Solutions, blank_posterior, solutions, without_kernel


def solve_linear(problem: Problem, basis: Basis, penalties: Sequence[Penalty], error_bars: bool) -> Solutions:
    """The models have this ``basis``, with coefficients of 0."""
    if not (positions := without_kernel(penalties)):
        return
    linear, weight = problem.linear, problem.weight

    def form_of(block: Block) -> tuple[QuadraticForm]:
        return (QuadraticForm.of(linear.design(block) * np.sqrt(block.w / weight)[:, None], linear.rank),)

    (form,) = problem.rows.sum(form_of)
    posterior = blank_posterior(problem, np.inf) if error_bars else None
    zeros = np.zeros((basis._size, form.top.shape[1]))
    least_squares = solutions(problem, penalties, positions, np.inf, form, basis, zeros, posterior)
    if penalties[0].huber is None:
        yield from least_squares
        return

    # In a basis of one function that is 0 everywhere, any lambda gives the linear model.
    nothing = WhitenedBasis(Waves(np.zeros((problem.rows.n_columns, 1)), 0.0, 0.0))
    equations = NormalEquations(np.zeros((1, 1)), zeros[:1], form, least=0.0)
    finite = [penalties[position]._replace(kernel=1.0) for position in positions]
    posteriors = {position: solution.posterior for position, solution in least_squares} if error_bars else {}
    for k, solution in in_a_basis.solve(problem, nothing, equations, finite):
        model = replace(solution.model, basis=basis, coefficients=zeros[:, linear.rank :].copy())
        yield positions[k], solution._replace(model=model, penalty=np.inf, posterior=posteriors.get(positions[k]))
