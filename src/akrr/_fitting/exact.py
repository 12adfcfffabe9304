"""Fitting with no approximation: every row is a centre."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from akrr._base import Array, warn
from akrr._bound.definite import require_definite
from akrr._bound.kernel import BoundKernel
from akrr._core.draws import RandomDraws
from akrr._core.problem import Penalty, Problem, Solution
from akrr._fitting.basis import DrawnBasis
from akrr._fitting.fitter import Fitter, Traits, the_solution
from akrr._solvers import dual, dual_iterative, dual_run, leave_one_out
from akrr._solvers.reduced import Solutions
from akrr._solvers.shifted import by_lambda
from akrr.backends import Backend, Nystrom

_HUBER_PASSES = 2  # times as many as for squared error


class ExactDirect(Fitter):
    """Fits exactly by factorising the n x n matrix, which also gives leave-one-out and the exact posterior."""

    traits = Traits(is_exact=True, leave_one_out=True, cheap_lambdas=False, indefinite_kernels=True)

    def __init__(self, kernel: BoundKernel, backend: Backend, components: int, draws: RandomDraws) -> None:
        self.kernel, self.backend, self.components, self._draws = kernel, backend, components, draws

    def solver(self, problem: Problem, candidates: int = 1) -> str:
        return "direct"

    def solve(self, problem: Problem, penalties: Sequence[Penalty], start: Solution | None = None) -> Solutions:
        return dual.solve(problem, self.kernel, penalties)

    def fit(
        self, problem: Problem, penalty: Penalty, error_bars: bool = False, start: Solution | None = None
    ) -> Solution:
        if penalty.kernel < np.inf:  # the factorisation tests the rest, but reads only one triangle
            require_definite(self.kernel, self._draws.sample().X, slack=np.inf)
        solution = the_solution(dual.solve(problem, self.kernel, [penalty], error_bars), penalty)
        dual.check_rounding(problem, solution.model)
        return solution

    def leave_one_out(
        self, problem: Problem, penalties: Sequence[Penalty], shares: Array
    ) -> Iterator[tuple[int, Array]]:
        return leave_one_out.residuals(problem, self.kernel, penalties, shares)


class ExactIterative(Fitter):
    """Fits exactly by conjugate gradients, with no n x n matrix. Its posterior is Nyström's, on ``landmarks`` rows.

    If it ``may_factorise``, it gives way to the direct solver once the passes have cost as much as that would.
    """

    traits = Traits(is_exact=True, leave_one_out=False, cheap_lambdas=False, indefinite_kernels=False)

    def __init__(
        self,
        kernel: BoundKernel,
        backend: Backend,
        components: int,
        draws: RandomDraws,
        landmarks: int,
        may_factorise: bool,
    ) -> None:
        self.kernel, self.backend, self.components, self._draws = kernel, backend, components, draws
        self._landmarks, self._solver = landmarks, dual_iterative.Solver(kernel, lambda: draws.rng("preconditioner"))
        self._direct = ExactDirect(kernel, backend, components, draws) if may_factorise else None

    def solver(self, problem: Problem, candidates: int = 1) -> str:
        return "iterative"

    def solve(self, problem: Problem, penalties: Sequence[Penalty], start: Solution | None = None) -> Solutions:
        for position, solution in self._iterate(problem, penalties, start, rough=True):
            if solution.shortfall and self._direct is not None:
                yield from ((position, own) for _, own in self._direct.solve(problem, [penalties[position]]))
            else:
                yield position, _with_warning(solution)

    def fit(
        self, problem: Problem, penalty: Penalty, error_bars: bool = False, start: Solution | None = None
    ) -> Solution:
        solution = the_solution(self._iterate(problem, [penalty], start, rough=False), penalty)
        solution = solution._replace(solver="iterative")
        if solution.shortfall and self._direct is not None:
            return self._direct.fit(problem, penalty, error_bars)
        if error_bars:
            nystrom = DrawnBasis(self.kernel, Nystrom(), self._landmarks, self._draws)
            posterior = nystrom.posterior(problem, penalty._replace(kernel=solution.penalty))
            solution = solution._replace(posterior=posterior)
        return _with_warning(solution)

    def _iterate(
        self, problem: Problem, penalties: Sequence[Penalty], start: Solution | None, rough: bool
    ) -> Solutions:
        if by_lambda(penalties):
            require_definite(self.kernel, self._draws.sample().X)
        passes = dual_run.MAX_PASSES
        if self._direct is not None:
            each = passes_in_a_factorisation(problem, self.kernel.cost)
            passes = min(passes, max(math.ceil(each * len(by_lambda(penalties))), dual_run.TYPICAL_PASSES))
        passes *= 1 if penalties[0].huber is None else _HUBER_PASSES
        return self._solver.solve(problem, penalties, start, passes, rough)


def passes_in_a_factorisation(problem: Problem, kernel_cost: float) -> float:
    """How many passes of the iterative solver take as long as the direct one, with ``kernel_cost`` for each value."""
    one_value = kernel_cost + 4 * problem.rows.n_targets  # each is used twice for each target
    return (problem.count**3 / 3) / (problem.count**2 / 2 * one_value)


def _with_warning(solution: Solution) -> Solution:
    if solution.shortfall:
        warn(
            f"At penalty={solution.penalty:.3g} the iterative solver stopped after {solution.passes} passes, with its "
            f"predictions about {solution.shortfall:.1%} of the out-of-sample error from the solution. Raise the "
            'penalty, or use solver="direct" or backend="nystrom".',
            ConvergenceWarning,
        )
    return solution
