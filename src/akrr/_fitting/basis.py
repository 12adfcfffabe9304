"""Fitting in the basis that an approximate backend has chosen."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.definite import require_definite
from akrr._bound.kernel import BoundKernel
from akrr._core.basis import Basis, Centres
from akrr._core.draws import RandomDraws
from akrr._core.model import Posterior
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.whitened import WhitenedBasis
from akrr._fitting.fitter import Fitter, Traits, the_solution
from akrr._machine import memory
from akrr._solvers import direct, iterative
from akrr._solvers.basis_system import sharing
from akrr._solvers.count_sketch import bucket_count, count_sketched
from akrr._solvers.direct import NormalEquations
from akrr._solvers.huber import in_a_basis
from akrr._solvers.no_kernel import solve_linear
from akrr._solvers.reduced import Solutions
from akrr._solvers.shifted import by_lambda, matrices_needed
from akrr.backends import Backend, Nystrom

_POINT_COPIES = 6  # the centres are held as given, as kept, embedded, and packed for the compiled loops
_DESIGN_COPIES = 5  # the arrays of a solve that have a column for each slope and each target


class DrawnBasis:
    """The basis that a backend chooses for a kernel. It is drawn and factorised once, when first needed."""

    def __init__(self, kernel: BoundKernel, backend: Backend, components: int, draws: RandomDraws) -> None:
        self.kernel, self.backend, self.components, self.draws = kernel, backend, components, draws

    @cached_property
    def _basis(self) -> Basis:
        _require_memory(self.components, 3, _POINT_COPIES * self.draws.columns)
        sample = self.draws.sample(at_least=4 * self.components)
        require_definite(self.kernel, sample.X)
        basis = self.backend.make_basis(
            self.kernel.describe(), sample.X.copy(), sample.w.copy(), self.components, self.draws.rng("basis")
        )
        if not isinstance(basis, Basis):
            raise TypeError(f"{type(self.backend).__name__}.make_basis must return Centres or Waves, not {basis!r}.")
        basis._check_columns(sample.X.shape[1])
        _require_memory(basis._size, 3)
        return basis

    @cached_property
    def whitened(self) -> WhitenedBasis:
        return WhitenedBasis(self._basis)

    @property
    def is_nystrom(self) -> bool:
        """Whether the functions are the kernel itself at some points, which is what a posterior is built on."""
        return isinstance(self._basis, Centres) and self._basis.mixing is None

    def missed_variance(self, X: Array) -> float:
        """The mean of what these centres leave of K(x, x) at the rows X: detail that no fit in this basis can have."""
        coordinates = self.whitened.coordinates(X, np.ones(len(X)))
        return float(np.mean(self.kernel.diagonal(X) - np.einsum("ij,ij->i", coordinates, coordinates)))

    def posterior(self, problem: Problem, penalty: Penalty) -> Posterior | None:
        """The posterior from a separate direct fit: in this basis if that is possible, or else in Nyström's."""
        other = self
        if not self.is_nystrom:
            other = DrawnBasis(self.kernel, Nystrom(), min(self.components, problem.count), self.draws)
        return BasisDirect(other).fit(problem, penalty._replace(huber=None), error_bars=True).posterior


class BasisFitter(Fitter):
    """What the fitters in a basis have in common."""

    traits = Traits(is_exact=False, leave_one_out=False, cheap_lambdas=True, indefinite_kernels=False)

    def __init__(self, drawn: DrawnBasis) -> None:
        self.kernel, self.backend, self.components, self._drawn = drawn.kernel, drawn.backend, drawn.components, drawn


class _Summed(NamedTuple):
    """The normal equations of one problem, kept so that its next penalties need not read the rows again."""

    problem: Problem
    equations: NormalEquations


class _FromNormalEquations(BasisFitter):
    """A solver that starts by adding up normal equations over the rows.

    That is the costly part, so the last sums are cached, for a search that comes back with more penalties.
    """

    summed: _Summed | None = None

    @abstractmethod
    def _add_up(self, problem: Problem, lambdas: Sequence[float]) -> NormalEquations:
        """Normal equations that are accurate enough for these lambdas."""

    @abstractmethod
    def _finish(
        self, problem: Problem, equations: NormalEquations, penalties: Sequence[Penalty], bars: bool
    ) -> Solutions:
        """The solutions at the finite lambdas, with their posteriors if ``bars``."""

    def solve(self, problem: Problem, penalties: Sequence[Penalty], start: Solution | None = None) -> Solutions:
        return self._solve(problem, penalties, error_bars=False)

    def _solve(self, problem: Problem, penalties: Sequence[Penalty], error_bars: bool) -> Solutions:
        basis, lambdas = self._drawn.whitened.basis, list(by_lambda(penalties))
        _require_design_memory(problem, basis._size)
        yield from solve_linear(problem, basis, penalties, error_bars)
        if lambdas:
            if self.summed is None or self.summed.problem is not problem or min(lambdas) <= self.summed.equations.least:
                self.summed = None  # make room first
                self.summed = _Summed(problem, self._add_up(problem, lambdas))
            equations = self.summed.equations
            if penalties[0].huber is None:
                yield from self._finish(problem, equations, penalties, error_bars)
                return
            plain = dict(self._finish(problem, equations, penalties, True)) if error_bars else {}
            for k, solution in in_a_basis.solve(problem, self._drawn.whitened, equations, penalties):
                yield k, solution._replace(posterior=plain[k].posterior if error_bars else None)

    def fit(
        self, problem: Problem, penalty: Penalty, error_bars: bool = False, start: Solution | None = None
    ) -> Solution:
        solver = self.solver(problem)
        at_once = error_bars and solver == "direct" and self._drawn.is_nystrom
        solution = the_solution(self._solve(problem, [penalty], at_once), penalty)._replace(solver=solver)
        if error_bars and not at_once:
            return solution._replace(
                posterior=self._drawn.posterior(problem, penalty._replace(kernel=solution.penalty))
            )
        return solution


class BasisDirect(_FromNormalEquations):
    """Fits in a basis by the normal equations of all the rows. In Nyström's basis they also give the posterior."""

    def solver(self, problem: Problem, candidates: int = 1) -> str:
        return "direct"

    def _add_up(self, problem: Problem, lambdas: Sequence[float]) -> NormalEquations:
        whitened = self._drawn.whitened
        _require_memory(whitened.size, 1 + matrices_needed(len(lambdas)), direct.block_rows(whitened.size))
        return direct.added_up(problem, whitened, min(lambdas))

    def _finish(
        self, problem: Problem, equations: NormalEquations, penalties: Sequence[Penalty], bars: bool
    ) -> Solutions:
        return direct.solve(problem, self._drawn.whitened, equations, penalties, bars)


class BasisIterative(_FromNormalEquations):
    """Fits in a basis by conjugate gradients, preconditioned by the normal equations of a CountSketch."""

    def solver(self, problem: Problem, candidates: int = 1) -> str:
        return "iterative"

    def _add_up(self, problem: Problem, lambdas: Sequence[float]) -> NormalEquations:
        whitened = self._drawn.whitened
        factors = max(min(len(lambdas), sharing(whitened.size)), matrices_needed(len(lambdas)))
        buckets = bucket_count(whitened.size + problem.linear.rank, problem.rows.count)
        _require_memory(whitened.size, 1 + factors, buckets)
        _require_design_memory(problem, buckets)
        return count_sketched(problem, whitened, min(lambdas), self._drawn.draws.integer("buckets"))

    def _finish(
        self, problem: Problem, equations: NormalEquations, penalties: Sequence[Penalty], bars: bool
    ) -> Solutions:
        return iterative.solve(problem, self._drawn.whitened, equations, penalties)


class BasisAutomatic(BasisFitter):
    """Fits in a basis by the direct solver, which is the more precise, unless the iterative one is clearly cheaper."""

    def __init__(self, drawn: DrawnBasis) -> None:
        super().__init__(drawn)
        self._direct, self._iterative = BasisDirect(drawn), BasisIterative(drawn)

    def solver(self, problem: Problem, candidates: int = 1) -> str:
        is_paid_for = self._direct.summed is not None and self._direct.summed.problem is problem
        return "iterative" if not is_paid_for and _passes_pay(problem, self._drawn.whitened, candidates) else "direct"

    def solve(self, problem: Problem, penalties: Sequence[Penalty], start: Solution | None = None) -> Solutions:
        candidates = sum(map(len, by_lambda(penalties).values()))
        if not candidates:
            return self._direct.solve(problem, penalties)
        return self._switch_to(self.solver(problem, candidates)).solve(problem, penalties)

    def fit(
        self, problem: Problem, penalty: Penalty, error_bars: bool = False, start: Solution | None = None
    ) -> Solution:
        solver = "direct" if error_bars and self._drawn.is_nystrom else self.solver(problem)
        return self._switch_to(solver).fit(problem, penalty, error_bars)

    def _switch_to(self, solver: str) -> _FromNormalEquations:
        """The fitter of that name. The other one's sums are dropped, to save their memory."""
        (self._iterative if solver == "direct" else self._direct).summed = None
        return self._direct if solver == "direct" else self._iterative


def _passes_pay(problem: Problem, whitened: WhitenedBasis, candidates: int) -> bool:
    """Whether the iterative solver is clearly cheaper. Costs are in flops at the speed of a matrix product."""
    n, m, tiles, targets = problem.count, whitened.size, whitened.source._tiles, problem.rows.n_targets
    kernel_values = 1.5 * n * tiles.size * tiles.cost  # the compiled loops reach two thirds of that speed
    square = 1.3 * m * m  # to add one row to the normal equations, part of its whitening included
    by_sums = kernel_values + n * (square + 2 * m * targets)

    rounds = math.ceil(min(candidates, 7) / sharing(m))  # a search's window has seven lambdas
    one_column = 5 * n * tiles.size + 30 * m * m  # two products with K, and triangular solves that wait on memory
    one_pass = 0.7 * (rounds * kernel_values + one_column * targets * candidates)  # most passes are in float32
    by_passes = bucket_count(m, n) * square + iterative.expected_passes(n, m) * one_pass
    return by_sums > 1.5 * by_passes + 2e10  # clearly: by half again, and by a noticeable time


def _require_memory(size: int, squares: int, rows: int = 0) -> None:
    def remedy(free: float) -> str:
        return f"Use n_components={min(size - 1, direct.components_within(free))} or fewer."

    memory.require(8 * size * (squares * size + rows), f"A fit with {size:,} components", remedy)


def _require_design_memory(problem: Problem, rows: int) -> None:
    slopes, targets = problem.linear.rank, problem.rows.n_targets
    size, what = 8 * _DESIGN_COPIES * rows * (slopes + targets), f"A fit of {targets:,} targets and {slopes:,} slopes"
    memory.require(size, what, "Fit fewer targets at a time, choose fewer linear_columns, or lower n_components.")
