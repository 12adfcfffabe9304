"""Fitting with no approximation: every row is a centre."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from akrr._base import Array
from akrr._core.draws import Draws
from akrr._core.problem import Penalty, Problem, Solution
from akrr._fitting.fitter import Fitter, Traits, the_solution
from akrr._solvers import dual, leave_one_out
from akrr._solvers.reduced import Solutions
from akrr.backends import Backend
from akrr.kernels import Kernel
from akrr.kernels._definite import require_definite


class ExactDirect(Fitter):
    """By factorising the n x n matrix, which also gives leave-one-out and the exact posterior."""

    traits = Traits(leave_one_out=True, cheap_lambdas=False, full_resolution=True, indefinite_kernels=True)

    def __init__(self, kernel: Kernel, backend: Backend, components: int, draws: Draws) -> None:
        self.kernel, self.backend, self.components, self._draws = kernel, backend, components, draws

    def solver(self, problem: Problem, candidates: int = 1) -> str:
        return "direct"

    def solve(self, problem: Problem, penalties: Sequence[Penalty]) -> Solutions:
        return dual.solve(problem, self.kernel, penalties)

    def fit(self, problem: Problem, penalty: Penalty, error_bars: bool = False) -> Solution:
        if penalty.kernel < np.inf:  # the factorisation tests the rest, but reads only one triangle
            require_definite(self.kernel, self._draws.sample().X, slack=np.inf)
        solution = the_solution(dual.solve(problem, self.kernel, [penalty], error_bars), penalty)
        dual.check_rounding(problem, solution.model)
        return solution

    def leave_one_out(self, problem: Problem, penalties: Sequence[Penalty]) -> Iterator[tuple[int, Array]]:
        return leave_one_out.residuals(problem, self.kernel, penalties)
