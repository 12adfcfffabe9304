"""The one interface to every way of fitting: solve this problem, under this loss, for these penalties."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.exceptions import ConvergenceWarning

from akrr._base import Array, warn
from akrr._bound.kernel import BoundKernel
from akrr._core.basis import Basis
from akrr._core.design import Penalty, Solution
from akrr._core.model import Model, Posterior
from akrr._core.problem import Problem
from akrr._losses.base import Loss
from akrr._newton import driver
from akrr._newton.working import first_response
from akrr._solvers.no_kernel import NoKernel
from akrr._solvers.solver import FROM_SCRATCH, Settings, Solutions, Solver, State
from akrr._statistics import Summary
from akrr.backends import Backend

_LEAST_MU = 1e-10  # of a column's variance. A level whose counts are all 0 then gets about 1e-8 of the others' rate


class Traits(NamedTuple):
    """What a way of fitting offers, for a search to plan by."""

    is_exact: bool
    """Whether every row is a centre, so that the kernel is not approximated."""
    leave_one_out: bool
    """Whether `Fitter.leave_one_out` works."""
    cheap_lambdas: bool
    """Whether a further lambda costs little beside the first."""
    indefinite_kernels: bool
    """Whether it is enough that K + lambda I is positive definite, though K is not."""


class Fitter(ABC):
    """One way of fitting one kernel. It keeps nothing of any problem, so it serves the whole and any fold of it.

    Attributes
    ----------
    kernel, backend, components
        What a fitted estimator reports as ``kernel_``, ``backend_`` and ``n_components_``.
    fallback
        The solver that takes over from one that has not converged, if any may.
    """

    traits: Traits
    kernel: BoundKernel
    backend: Backend
    components: int
    fallback: Solver | None = None

    @abstractmethod
    def solver(self, problem: Problem, penalties: int = 1, error_bars: bool = False) -> Solver:
        """Return the solver to use on the ``problem``, for this many ``penalties`` at once."""

    @abstractmethod
    def basis(self, problem: Problem) -> Basis:
        """Return the basis in which its models of the ``problem`` are written."""

    @abstractmethod
    def separate_posterior(self, problem: Problem, penalty: Penalty) -> Posterior | None:
        """Compute the posterior by a further fit, for when the solver has given none."""

    def misses_much(self, noise: float) -> bool:
        """Whether it leaves out a share of the kernel's variance that matters, beside this variance of the noise."""
        return False

    def most_passes(self, problem: Problem, lambdas: int) -> int | None:
        """Return the number of passes after which the `fallback` would have been cheaper, or None if it has none."""
        return None

    def fit(self, problem: Problem, loss: Loss, penalty: Penalty, settings: Settings = FROM_SCRATCH) -> Solution:
        """Fit at one penalty for a user: with the posterior if asked, and with an error or a warning if one is due."""
        solutions = Workspace(self, problem, loss).solve([penalty], settings)
        solution = _the_solution(list(solutions), penalty)
        if settings.error_bars and solution.posterior is None:
            posterior = self.separate_posterior(problem, penalty._replace(kernel=solution.penalty))
            return solution._replace(posterior=posterior)
        return solution

    def leave_one_out(
        self, problem: Problem, penalties: Sequence[Penalty], shares: Array
    ) -> Iterator[tuple[int, Array]]:
        """Yield the position of each penalty that can be solved, with the leave-one-out residuals of the rows.

        ``shares`` has the share of each row's weight that is left out.
        """
        raise NotImplementedError(f"{type(self).__name__} has no closed form for leave-one-out.")


class Workspace:
    """A fitter at work on one problem under one loss.

    It holds the state that a solver has prepared, so a search that keeps it can come back with more penalties cheaply.
    """

    def __init__(self, fitter: Fitter, problem: Problem, loss: Loss) -> None:
        require_served(loss, problem.targets)
        self._fitter = fitter
        self._problem = problem
        self._given_loss = loss
        self._loss, self._unit = loss.normalised(problem.targets)
        self._state: State | None = None
        self._guess: Model | None = None

    def solve(self, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
        """Yield each penalty's position and solution, sharing what work they can. Those at lambda = inf come first."""
        if self._loss is self._given_loss:
            yield from self._solve_normalised(penalties, settings)
            return
        normalised = [self._with_a_minimum(penalty.scaled(1 / self._unit)) for penalty in penalties]
        for k, solution in self._solve_normalised(normalised, settings):
            was_raised = solution.penalty > normalised[k].kernel
            lam = solution.penalty * self._unit if was_raised else penalties[k].kernel
            yield k, solution._replace(penalty=lam, loss=self._given_loss)

    def _with_a_minimum(self, penalty: Penalty) -> Penalty:
        if not self._loss.may_have_no_minimum:
            return penalty
        return penalty._replace(linear=np.maximum(penalty.linear, _LEAST_MU * self._problem.linear.scale**2))

    def _solve_normalised(self, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
        linear = {k: penalty for k, penalty in enumerate(penalties) if penalty.kernel == np.inf}
        joint = {k: penalty for k, penalty in enumerate(penalties) if penalty.kernel < np.inf}
        solver = self._solver(max(len(joint), 1), settings.error_bars)
        if linear:
            state = self._prepare(NoKernel(self._fitter.basis(self._problem)), [np.inf], settings.guess)
            yield from self._solve(state, linear, settings, solver.name)
        if not joint:
            return
        lambdas = list(dict.fromkeys(penalty.kernel for penalty in joint.values()))
        has_new_guess = settings.guess is not self._guess
        self._guess = settings.guess
        if self._state is None or self._state.solver is not solver or not self._state.serves(lambdas) or has_new_guess:
            self._state = None  # make room first
            self._state = self._prepare(solver, lambdas, settings.guess)
        settings = settings._replace(most_passes=self._fitter.most_passes(self._problem, len(lambdas)))
        for k, solution in self._solve(self._state, joint, settings, solver.name):
            if solution.shortfall and (fallback := self._fitter.fallback) is not None:
                state = self._prepare(fallback, [joint[k].kernel], settings.guess)
                yield from self._solve(state, {k: joint[k]}, settings, fallback.name)
            else:
                yield k, _with_warning(solution)

    def _solver(self, penalties: int, error_bars: bool) -> Solver:
        if self._state is not None and self._state.solver.name == "direct":  # its cost has been paid
            return self._state.solver
        return self._fitter.solver(self._problem, penalties, error_bars)

    def _prepare(self, solver: Solver, lambdas: Sequence[float], guess: Model | None) -> State:
        return solver.prepare(self._problem.design, first_response(self._problem, self._loss, guess), lambdas)

    def _solve(self, state: State, penalties: dict[int, Penalty], settings: Settings, name: str) -> Solutions:
        positions = list(penalties)
        for k, solution in driver.solve(state, self._loss, list(penalties.values()), settings):
            yield positions[k], solution._replace(solver=name)


def require_served(loss: Loss, targets: Summary) -> None:
    """Raise unless the loss can be fitted to such targets."""
    if loss.needs_a_pilot and not loss.couples_targets and len(targets.mean) > 1:
        raise ValueError(
            f"The {loss.name} loss takes one target; got {len(targets.mean)}. Fit each by itself, for instance with "
            "MultiOutputRegressor."
        )
    loss.check(targets)


def _with_warning(solution: Solution) -> Solution:
    if solution.shortfall:
        warn(
            f"At penalty={solution.penalty:.3g} the iterative solver stopped after {solution.passes} passes, with its "
            f"predictions about {solution.shortfall:.1%} of the out-of-sample error from the solution. Raise the "
            'penalty, or use solver="direct" or backend="nystrom".',
            ConvergenceWarning,
        )
    return solution


def _the_solution(solutions: list[tuple[int, Solution]], penalty: Penalty) -> Solution:
    """The one solution for ``penalty``, or an error that says why there is none."""
    for _, solution in solutions:
        if np.isfinite(solution.model.coefficients).all() and np.isfinite(solution.model.slopes).all():
            if solution.penalty > penalty.kernel:
                message = f"penalty={penalty.kernel:.3g} is lost in rounding, so {solution.penalty:.2g} was used"
                warn(f"The fit is ill-conditioned: {message}. Raise the penalty.", LinAlgWarning)
            return solution
    raise np.linalg.LinAlgError(
        f"The fit is too ill-conditioned to solve at penalty={penalty.kernel:.3g}. Raise the penalty, or shorten "
        "the length scale. If the kernel is your own, check that it is positive definite."
    )
