"""The one interface to every way of solving: solve this problem for these penalties."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning

from akrr._base import Array, warn
from akrr._bound.kernel import BoundKernel
from akrr._core.problem import Penalty, Problem, Solution
from akrr._solvers.reduced import Solutions
from akrr.backends import Backend


class Traits(NamedTuple):
    """What a way of solving offers, for a search to plan by."""

    is_exact: bool
    """Whether every row is a centre, so that the kernel is not approximated."""
    leave_one_out: bool
    """Whether `Fitter.leave_one_out` works."""
    cheap_lambdas: bool
    """Whether a further lambda costs little beside the first."""
    indefinite_kernels: bool
    """Whether it is enough that K + lambda I is positive definite, though K is not."""


class Fitter(ABC):
    """One way of solving, for one resolved kernel. It serves the whole problem and any fold of it.

    Attributes
    ----------
    kernel, backend, components
        What a fitted estimator reports as ``kernel_``, ``backend_`` and ``n_components_``.
    """

    traits: Traits
    kernel: BoundKernel
    backend: Backend
    components: int

    @abstractmethod
    def solver(self, problem: Problem, candidates: int = 1) -> str:
        """How it would solve for so many penalties at once: "direct" or "iterative"."""

    @abstractmethod
    def solve(self, problem: Problem, penalties: Sequence[Penalty], start: Solution | None = None) -> Solutions:
        """The solutions for many penalties, which share what work they can.

        ``start`` is a solution for this kernel on some of the same rows. A fitter is free to ignore it.
        """

    @abstractmethod
    def fit(
        self, problem: Problem, penalty: Penalty, error_bars: bool = False, start: Solution | None = None
    ) -> Solution:
        """The solution that a user will get: with its posterior if asked, and with an error or a warning if due."""

    def leave_one_out(
        self, problem: Problem, penalties: Sequence[Penalty], shares: Array
    ) -> Iterator[tuple[int, Array]]:
        """The position of each penalty that can be solved, with each row's residual in the fit without its share."""
        raise NotImplementedError(f"{type(self).__name__} has no closed form for leave-one-out.")


def the_solution(solutions: Solutions, penalty: Penalty) -> Solution:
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
