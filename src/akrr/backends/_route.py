"""From a backend to a solver."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning

from akrr._base import warn
from akrr._core.basis import Basis, Centres
from akrr._core.draws import Draws
from akrr._core.frame import Frame
from akrr._core.problem import Penalty, Problem, Solution
from akrr._machine import memory
from akrr._solvers import direct, dual, iterative
from akrr._solvers.reduced import Solutions, solve_linear
from akrr._solvers.shifted import by_lambda, matrices_needed
from akrr._solvers.sketch import bucket_count, sketched
from akrr.backends._auto import resolve_solver
from akrr.backends._base import Backend, Exact
from akrr.backends._nystrom import Nystrom
from akrr.kernels import Kernel
from akrr.kernels._definite import require_definite

_POINT_COPIES = 6  # the centres are held as given, as kept, embedded, and packed for the compiled loops


class Plan(NamedTuple):
    """The estimator's arguments for the backend, resolved, and waiting for a kernel."""

    backend: Backend
    components: int
    solver: str
    draws: Draws

    @property
    def is_exact(self) -> bool:
        return isinstance(self.backend, Exact)

    def route(self, kernel: Kernel, components: int | None = None) -> Route:
        return Route(kernel, self.backend, components or self.components, self.solver, self.draws)


class Route:
    """A resolved kernel, backend and size. It draws its basis once, and solves any fold for any penalties."""

    def __init__(self, kernel: Kernel, backend: Backend, components: int, solver: str, draws: Draws) -> None:
        self.kernel, self.backend, self.components = kernel, backend, components
        self._solver, self._draws = solver, draws
        self.is_exact = isinstance(backend, Exact)
        self._last: tuple[Problem, str, direct.Equations] | None = None

    @cached_property
    def _basis(self) -> Basis:
        _require_memory(self.components, 3, _POINT_COPIES * self._draws.columns)
        sample = self._draws.sample(at_least=4 * self.components)
        require_definite(self.kernel, sample.X)
        basis = self.backend.make_basis(
            self.kernel, sample.X.copy(), sample.w.copy(), self.components, self._draws.rng("basis")
        )
        if not isinstance(basis, Basis):
            raise TypeError(f"{type(self.backend).__name__}.make_basis must return Centres or Waves, not {basis!r}.")
        basis._check_columns(sample.X.shape[1])
        _require_memory(basis._size, 3)
        return basis

    @cached_property
    def _frame(self) -> Frame:
        return Frame(self._basis)

    def solver(self, problem: Problem, candidates: int = 1) -> str:
        """The solver for so many penalties at once."""
        if self.is_exact or (self._last is not None and self._last[:2] == (problem, "direct")):
            return "direct"
        return resolve_solver(self._solver, problem, self._frame, candidates)

    def solve(self, problem: Problem, penalties: Sequence[Penalty], error_bars: bool = False) -> Solutions:
        if self.is_exact:
            yield from dual.solve(problem, self.kernel, penalties, error_bars)
            return
        frame, groups = self._frame, by_lambda(penalties)
        _require_width(problem, frame.basis._size)
        yield from solve_linear(problem, frame.basis, penalties, error_bars)
        if not groups:
            return
        solver = self.solver(problem, sum(map(len, groups.values())))
        held = 1 if solver == "direct" else min(len(groups), iterative.sharing(frame.size))
        equations = self._equations(problem, solver, min(groups), 1 + max(held, matrices_needed(len(groups))))
        if solver == "direct":
            yield from direct.solve(problem, frame, equations, penalties, error_bars)
        else:
            yield from iterative.solve(problem, frame, equations, penalties)

    def _equations(self, problem: Problem, solver: str, least: float, matrices: int) -> direct.Equations:
        """The costly part of a solve. The last is kept, for a search that comes back with more penalties."""
        if self._last is None or self._last[:2] != (problem, solver) or least <= self._last[2].least:
            frame, self._last = self._frame, None
            if solver == "direct":
                _require_memory(frame.size, matrices, direct.block_rows(frame.size))
                equations = direct.added_up(problem, frame, least)
            else:
                buckets = bucket_count(frame.size + problem.linear.rank, problem.rows.count)
                _require_memory(frame.size, matrices, buckets)
                _require_width(problem, buckets)
                equations = sketched(problem, frame, least, self._draws.integer("buckets"))
            self._last = problem, solver, equations
        return self._last[2]

    def fit(self, problem: Problem, penalty: Penalty, error_bars: bool = False) -> tuple[Solution, str]:
        """The solution for one penalty, and the solver that found it.

        Error bars need the normal equations of a Nyström basis. A direct Nyström fit has them anyway; any
        other approximate fit adds them up separately.
        """
        if self.is_exact and penalty.kernel < np.inf:  # the factorisation tests the rest, but reads one triangle
            require_definite(self.kernel, self._draws.sample().X, slack=np.inf)
        basis = None if self.is_exact else self._basis
        is_nystrom = isinstance(basis, Centres) and basis.mixing is None
        if error_bars and is_nystrom and self._solver == "auto":
            self._solver = "direct"
        solver = self.solver(problem)
        at_once = error_bars and (self.is_exact or (is_nystrom and solver == "direct"))
        solution = self._solve_one(problem, penalty, at_once)
        if solution.penalty > penalty.kernel:
            message = f"penalty={penalty.kernel:.3g} is lost in rounding, so {solution.penalty:.2g} was used"
            warn(f"The fit is ill-conditioned: {message}. Raise the penalty.", LinAlgWarning)
        if error_bars and not at_once:
            backend = Nystrom(basis.points) if isinstance(basis, Centres) and is_nystrom else Nystrom()
            other = Route(self.kernel, backend, min(self.components, problem.count), "direct", self._draws)
            posterior = other._solve_one(problem, penalty._replace(kernel=solution.penalty), True).posterior
            solution = solution._replace(posterior=posterior)
        if self.is_exact:
            dual.check_rounding(problem, solution.model)
        return solution, solver

    def _solve_one(self, problem: Problem, penalty: Penalty, error_bars: bool) -> Solution:
        for _, solution in self.solve(problem, [penalty], error_bars):
            if np.isfinite(solution.model.weights).all() and np.isfinite(solution.model.slopes).all():
                return solution
        raise np.linalg.LinAlgError(
            f"The fit is too ill-conditioned to solve at penalty={penalty.kernel:.3g}. Raise the penalty, or shorten "
            "the length scale. If the kernel is your own, check that it is positive definite."
        )


def _require_memory(size: int, squares: int, rows: int = 0) -> None:
    def remedy(free: float) -> str:
        return f"Use n_components={min(size - 1, direct.components_within(free))} or fewer."

    memory.require(8 * size * (squares * size + rows), f"A fit with {size:,} components", remedy)


def _require_width(problem: Problem, rows: int) -> None:
    """A solver holds a few arrays with a column for each slope and each target."""
    slopes, targets = problem.linear.rank, problem.rows.n_targets
    remedy = "Fit fewer targets at a time, choose fewer linear_columns, or lower n_components."
    memory.require(8 * 5 * rows * (slopes + targets), f"A fit of {targets:,} targets and {slopes:,} slopes", remedy)
