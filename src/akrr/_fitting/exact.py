"""Fitting with no approximation: every row is a centre."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from akrr._base import Array
from akrr._bound.definite import require_definite
from akrr._bound.kernel import BoundKernel
from akrr._core.basis import Basis, Centres
from akrr._core.design import Penalty, Solution
from akrr._core.draws import RandomDraws
from akrr._core.model import Posterior
from akrr._core.problem import Problem
from akrr._fitting.basis import nystrom_posterior
from akrr._fitting.fitter import Fitter, Traits
from akrr._losses.base import Loss
from akrr._newton.working import first_response
from akrr._solvers import dual, dual_iterative, dual_run, leave_one_out
from akrr._solvers.dual import ExactDirect
from akrr._solvers.dual_iterative import ExactIterative
from akrr._solvers.solver import FROM_SCRATCH, Job, Settings, Solver
from akrr.backends import Backend


def exact_traits(by_passes: bool) -> Traits:
    """Return the traits of an exact fit, by passes or by a factorisation.

    Only a factorisation gives leave-one-out, and takes a kernel that is not positive definite.
    """
    return Traits(is_exact=True, leave_one_out=not by_passes, cheap_lambdas=False, indefinite_kernels=not by_passes)


class ExactFitter(Fitter):
    """Fits exactly: by factorising the n x n matrix, or else ``by_passes``.

    A fit by passes has Nyström's posterior, on so many ``landmarks``. If it ``may_factorise``, it gives way to the
    direct solver once the passes have cost as much as that would.
    """

    def __init__(
        self,
        kernel: BoundKernel,
        backend: Backend,
        components: int,
        draws: RandomDraws,
        *,
        by_passes: bool,
        landmarks: int,
        may_factorise: bool,
    ) -> None:
        self.kernel = kernel
        self.backend = backend
        self.components = components
        self.traits = exact_traits(by_passes)
        self.fallback = ExactDirect(kernel) if by_passes and may_factorise else None
        self._solver = ExactIterative(kernel, draws) if by_passes else ExactDirect(kernel)
        self._draws = draws
        self._landmarks = landmarks

    def solver(self, problem: Problem, penalties: int = 1, error_bars: bool = False) -> Solver:
        return self._solver

    def basis(self, problem: Problem) -> Basis:
        return Centres._of(self.kernel, problem.rows.take().X)

    def separate_posterior(self, problem: Problem, penalty: Penalty) -> Posterior | None:
        return nystrom_posterior(self.kernel, self._landmarks, self._draws, problem, penalty)

    def most_passes(self, problem: Problem, lambdas: int) -> int | None:
        if self.fallback is None:
            return None
        job = Job(problem.count, problem.rows.n_targets, 1, self.kernel.cost)
        passes = lambdas * self.fallback.cost(job) / dual_iterative.cost_of_a_pass(job)
        return max(math.ceil(passes), dual_run.TYPICAL_PASSES)

    def fit(self, problem: Problem, loss: Loss, penalty: Penalty, settings: Settings = FROM_SCRATCH) -> Solution:
        if penalty.kernel < np.inf and self.traits.indefinite_kernels:
            # Check symmetry alone: the factorisation tests definiteness, but reads only one triangle.
            require_definite(self.kernel, self._draws.sample().X, slack=np.inf)
        solution = super().fit(problem, loss, penalty, settings)
        if solution.solver == "direct":
            dual.check_rounding(first_response(problem, loss), solution.model)
        return solution

    def leave_one_out(
        self, problem: Problem, penalties: Sequence[Penalty], shares: Array
    ) -> Iterator[tuple[int, Array]]:
        state = ExactDirect(self.kernel).prepare(problem.design, problem.response, [])
        return leave_one_out.residuals(state, penalties, shares)
