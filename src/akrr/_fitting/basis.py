"""Fitting in the basis that an approximate backend has chosen."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from akrr._bound.definite import require_definite
from akrr._bound.kernel import BoundKernel
from akrr._core.basis import Basis
from akrr._core.design import Penalty
from akrr._core.draws import RandomDraws
from akrr._core.model import Posterior
from akrr._core.problem import Problem
from akrr._core.whitened import WhitenedBasis
from akrr._fitting.choice import resolve_solver
from akrr._fitting.fitter import Fitter, Traits
from akrr._losses.squared_error import SquaredError
from akrr._solvers.direct import BasisDirect
from akrr._solvers.iterative import BasisIterative
from akrr._solvers.normal_equations import require_basis_memory
from akrr._solvers.solver import Job, Settings, Solver
from akrr.backends import Backend, Nystrom

_POINT_COPIES = 6  # the centres are held as given, as kept, embedded, and packed for the compiled loops
_HARMLESS_MISS = 0.02  # the variance that a basis may leave out, as a share of the noise's
_PROBED_ROWS = 256  # enough to estimate the mean variance that a basis leaves out


class BasisFitter(Fitter):
    """Fits in the basis that a ``backend`` chooses. That is drawn and factorised once, when first needed.

    ``option`` is the estimator's argument ``solver``.
    """

    traits = Traits(is_exact=False, leave_one_out=False, cheap_lambdas=True, indefinite_kernels=False)

    def __init__(self, kernel: BoundKernel, backend: Backend, components: int, draws: RandomDraws, option: str) -> None:
        self.kernel = kernel
        self.backend = backend
        self.components = components
        self._draws = draws
        self._option = option

    @cached_property
    def _whitened(self) -> WhitenedBasis:
        require_basis_memory(self.components, 3, _POINT_COPIES * self._draws.columns)
        sample = self._draws.sample(at_least=4 * self.components)
        require_definite(self.kernel, sample.X)
        basis = self.backend.make_basis(
            self.kernel.describe(), sample.X.copy(), sample.w.copy(), self.components, self._draws.rng("basis")
        )
        if not isinstance(basis, Basis):
            raise TypeError(f"{type(self.backend).__name__}.make_basis must return Centres or Waves, not {basis!r}.")
        basis._check_columns(sample.X.shape[1])
        require_basis_memory(basis._size, 3)
        return WhitenedBasis(basis)

    @cached_property
    def _solvers(self) -> dict[str, Solver]:
        both = BasisDirect(self._whitened), BasisIterative(self._whitened, self._draws.integer("buckets"))
        return {solver.name: solver for solver in both}

    def solver(self, problem: Problem, penalties: int = 1, error_bars: bool = False) -> Solver:
        whitened = self._whitened
        tiles = self._whitened.tiles
        if error_bars and whitened.is_nystrom and self._option == "auto":  # its factors are the posterior
            return self._solvers["direct"]
        job = Job(problem.count, problem.rows.n_targets, penalties, tiles.cost, tiles.size, whitened.size)
        return self._solvers[resolve_solver(self._option, BasisDirect, BasisIterative, job)]

    def basis(self, problem: Problem) -> Basis:
        return self._whitened.basis

    def separate_posterior(self, problem: Problem, penalty: Penalty) -> Posterior | None:
        """Return the posterior of a direct fit: in this basis if it is Nyström's, or else in such a one of its size."""
        if not self._whitened.is_nystrom:
            return nystrom_posterior(self.kernel, min(self.components, problem.count), self._draws, problem, penalty)
        direct = copy.copy(self)  # it shares the basis
        direct._option = "direct"
        return direct.fit(problem, SquaredError(), penalty, Settings(error_bars=True)).posterior

    def misses_much(self, noise: float) -> bool:
        """Whether the basis leaves out a part of K(x, x) that matters beside this variance of the ``noise``.

        What it leaves out is detail that no fit in this basis can have.
        """
        rows = self._draws.sample().X
        X = rows[:: len(rows) // _PROBED_ROWS + 1]
        coordinates = self._whitened.coordinates(X, np.ones(len(X)))
        missed = np.mean(self.kernel.diagonal(X) - np.einsum("ij,ij->i", coordinates, coordinates))
        return bool(missed > _HARMLESS_MISS * noise)


def nystrom_posterior(
    kernel: BoundKernel, landmarks: int, draws: RandomDraws, problem: Problem, penalty: Penalty
) -> Posterior | None:
    """Return the posterior of a direct least-squares fit in a Nyström basis with this many ``landmarks``."""
    fitter = BasisFitter(kernel, Nystrom(), landmarks, draws, "direct")
    return fitter.fit(problem, SquaredError(), penalty, Settings(error_bars=True)).posterior
