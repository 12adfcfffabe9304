"""The one place that resolves "auto" for the backend and its size, and picks the way of solving.

Each choice depends on the data and the arguments alone, never on free memory or the number of threads.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from akrr._base import check_option, is_integer, is_option
from akrr._bound.kernel import BoundKernel
from akrr._core.draws import SAMPLE_ROWS, RandomDraws
from akrr._core.problem import Problem
from akrr._core.rows import Rows
from akrr._fitting.basis import BasisFitter
from akrr._fitting.choice import resolve_solver
from akrr._fitting.exact import ExactFitter, exact_traits
from akrr._fitting.fitter import Fitter, Traits
from akrr._solvers import dual, dual_iterative
from akrr._solvers.dual import ExactDirect
from akrr._solvers.dual_iterative import ExactIterative
from akrr._solvers.solver import Job
from akrr.backends import Backend, Exact, Fourier, Nystrom, Sketch
from akrr.kernels import Kernel, Matern
from akrr.kernels._base import bind

EXACT_ROWS = 10_000  # "auto" factorises the n x n matrix up to here, where it takes 0.8 GB and a few seconds
_MOST_EXACT_ROWS = 60_000  # beyond, passes over K cost several times as much as the largest basis
_MOST_EXACT_ENTRIES = 2**21  # in an array of targets and slopes, of which a fit by passes holds many
_FACTORISED_ROWS = 30_000  # 7 GB: up to here, "auto" falls back on the direct solver if the passes do not converge
# An automatic basis has about 10 sqrt(n) functions, within these bounds.
FEWEST_COMPONENTS, MOST_COMPONENTS = 1000, 4000

_BACKENDS = {"exact": Exact, "nystrom": Nystrom, "sketch": Sketch, "fourier": Fourier}


class SolverPlan(NamedTuple):
    """The estimator's arguments for the backend and the solver, checked, and waiting for a kernel."""

    backend: Backend
    components: int
    solver: str
    draws: RandomDraws
    is_automatic: bool = False
    """Whether the backend, its size and the solver were all left at "auto"."""
    by_passes: bool = False
    """Whether the exact problem is solved by passes."""
    landmarks: int = 0
    """The size of the posterior's basis, if the exact problem is solved by passes."""

    def for_kernels(
        self, kernels: Sequence[Kernel | None], problem: Problem, n_components: Any, error_bars: bool
    ) -> SolverPlan:
        """Return this plan, having decided whether to solve the exact problem by passes for these ``kernels``.

        None among them stands for the automatic kernel, which is yet to be learned.

        "auto" keeps to the direct solver where that is quick anyway, and for error bars, which it gives exactly.
        """
        if not isinstance(self.backend, Exact) or self.solver == "direct":
            return self
        if self.solver == "auto":
            if problem.count <= EXACT_ROWS or error_bars:
                return self
            cost = max(bind(kernel or Matern() + Matern(), self.draws.data()).cost for kernel in kernels)
            if not passes_pay(Job(problem.count, problem.rows.n_targets, 1, cost)):
                return self
        return self._replace(by_passes=True, landmarks=posterior_components(n_components, problem.count))

    def for_problem(self, problem: Problem) -> SolverPlan:
        """The same plan, for the same rows with other targets."""
        return self._replace(draws=self.draws.for_problem(problem))

    @property
    def traits(self) -> Traits:
        return exact_traits(self.by_passes) if isinstance(self.backend, Exact) else BasisFitter.traits

    @property
    def can_resize(self) -> bool:
        """Whether `fitter` can be given another number of components."""
        return not isinstance(self.backend, Exact) and self.backend._fixed_components is None

    def may_turn_exact(self, problem: Problem) -> bool:
        """Whether its basis should give way to an exact fit by passes, for a kernel of which it misses much."""
        return self.is_automatic and not isinstance(self.backend, Exact) and problem.count <= most_exact_rows(problem)

    def exactly_by_passes(self, rows: int) -> SolverPlan:
        """Return the plan for an exact fit by passes to this many ``rows``.

        It may fall back on an n x n matrix only if this plan would have made one.
        """
        solver = "auto" if isinstance(self.backend, Exact) else "iterative"
        return SolverPlan(
            Exact(), rows, solver, self.draws, by_passes=True, landmarks=posterior_components("auto", rows)
        )

    def shortened(self, components: int | None, rows: int) -> SolverPlan:
        """Return the plan for a quick fit to ``rows`` rows: in a basis of at most ``components``, or exact if None."""
        if components is None:
            is_small = rows <= EXACT_ROWS and self.solver == "auto"
            return SolverPlan(Exact(), rows, "auto", self.draws, True) if is_small else self.exactly_by_passes(rows)
        backend = Nystrom() if isinstance(self.backend, Exact) else self.backend
        components = backend._components(components if self.is_automatic else min(components, self.components), rows)
        return SolverPlan(backend, backend._fixed_components or components, self.solver, self.draws)

    def require_memory(self, problem: Problem) -> None:
        """Raise now if the fit would not fit in memory, whatever its kernel."""
        if isinstance(self.backend, Exact):
            (dual_iterative if self.by_passes else dual).require_memory(problem.rows, problem.count)

    def fitter(self, kernel: BoundKernel, components: int | None = None) -> Fitter:
        if not isinstance(self.backend, Exact):
            return BasisFitter(kernel, self.backend, components or self.components, self.draws, self.solver)
        return ExactFitter(
            kernel,
            self.backend,
            self.components,
            self.draws,
            by_passes=self.by_passes,
            landmarks=self.landmarks,
            may_factorise=self.solver == "auto" and self.components <= _FACTORISED_ROWS,
        )


def most_exact_rows(problem: Problem) -> int:
    """The most rows like the problem's that a search fits exactly by passes, of its own accord."""
    rows = problem.rows
    in_memory = int(_MOST_EXACT_ENTRIES / (rows.n_columns / 4 + rows.n_targets))
    return min(_MOST_EXACT_ROWS if rows.is_local else SAMPLE_ROWS, in_memory)


def passes_pay(job: Job) -> bool:
    """Whether "auto" solves the exact problem by passes."""
    return resolve_solver("auto", ExactDirect, ExactIterative, job) == ExactIterative.name


def posterior_components(n_components: Any, rows: int) -> int:
    """The size of the posterior's basis, where so many rows are fitted exactly by passes."""
    return resolve_components(n_components, Nystrom(), rows)


def resolve_backend(backend: Any, n_components: Any, solver: Any, rows: Rows) -> Backend:
    """The backend that the argument stands for. It reads no row, so a job that cannot run is refused at once."""
    check_option("solver", solver, ["auto", "direct", "iterative"])
    if not isinstance(backend, Backend):
        option = check_option("backend", backend, ["auto", *_BACKENDS], "a Backend such as Nystrom()")
        if is_option(option):
            asks_for_a_basis = solver == "iterative" or (is_integer(n_components) and n_components < rows.count)
            option = "nystrom" if rows.count > EXACT_ROWS or asks_for_a_basis else "exact"
        backend = _BACKENDS[option]()
    if isinstance(backend, Exact) and not rows.is_local and rows.count > SAMPLE_ROWS:
        raise ValueError(
            f"The exact backend needs all {rows.count:,} rows in one place, and takes at most {SAMPLE_ROWS:,} from "
            'a Dask cluster. Use backend="nystrom", or call compute() on the data first.'
        )
    return backend


def resolve_components(n_components: Any, backend: Backend, rows: int) -> int:
    if not is_option(n_components) and not (is_integer(n_components) and n_components >= 1):
        raise ValueError(f'n_components must be a positive integer or "auto"; got {n_components!r}.')
    if (fixed := backend._fixed_components) is not None:
        if n_components not in ("auto", fixed):
            raise ValueError(f'n_components={n_components}, but {fixed} landmarks are given. Leave it at "auto".')
        return fixed
    if is_option(n_components):
        n_components = min(max(100 * round(math.sqrt(rows) / 10), FEWEST_COMPONENTS), MOST_COMPONENTS)
    return backend._components(int(n_components), rows)
