"""How a search fits each kernel: exactly where a basis would cost accuracy, and in a basis where rows are too many."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.problem import Problem
from akrr._fitting.fitter import Fitter
from akrr._fitting.plan import SolverPlan, passes_pay
from akrr._solvers.solver import Job
from akrr._tuning.contenders import Contender
from akrr._tuning.regimes import regime_for
from akrr.backends import Nystrom

MakeFitter = Callable[[BoundKernel], Fitter]

FIRST_COMPONENTS = 1500  # the size from which a basis grows
MOST_COMPONENTS = 6000  # the largest basis keeps a search within 2 GB
_RIVAL_COMPONENTS = 300  # enough for a plain kernel to show that the learning has failed
_LEAST_NOISE = 1e-4  # of K(x, x). Below it passes multiply and need float64, and errors hardly fall
_ROWS_PER_FUNCTION = 10  # a basis resolves about the detail that an exact fit to so many times its size does


class Fitters:
    """Makes the fitters of a search, within what the ``plan`` of the user's arguments leaves open.

    ``is_closed_form`` says that the validation is by leave-one-out, which only the exact direct solver offers.
    """

    def __init__(self, problem: Problem, plan: SolverPlan, is_size_free: bool, is_closed_form: bool) -> None:
        self._count = problem.count
        self._targets = problem.rows.n_targets
        self._plan = plan
        self._grows = is_size_free and plan.can_resize
        self._is_exact = plan.traits.is_exact
        self._may_choose_method = plan.is_automatic and not is_closed_form
        self._may_turn_exact = plan.may_turn_exact(problem)

    @property
    def least_noise(self) -> float:
        """The smallest noise variance, as a share of K(x, x), for which a kernel should be learned."""
        return _LEAST_NOISE if self._plan.by_passes or self._may_turn_exact else 0.0

    def rows_to_learn_from(self, rows: int) -> Array:
        """Return a mask of length ``rows`` that marks those from which a kernel may be learned.

        For a coarse basis the rows are thinned, or the learned length scales would be too short for it to resolve.
        """
        resolved = _ROWS_PER_FUNCTION * (MOST_COMPONENTS if self._grows else self._plan.components)
        if self._is_exact or self._may_turn_exact or regime_for(rows).has_few_rows:
            return np.ones(rows, bool)
        return self._plan.draws.rng("density").permutation(rows) < max(resolved, FIRST_COMPONENTS)

    def first(self, contender: Contender, noise: float) -> MakeFitter:
        """Return the function that makes the fitters for a contender's first trial.

        ``noise`` is the variance of the noise, which tells whether a small basis would do.
        """
        plan = self._plan
        by_passes = self._plan.exactly_by_passes(self._count).fitter
        if self._is_exact:
            # A trial takes the likelihood's lambda, one on each side, and mostly one more.
            job = Job(self._count, self._targets, 4, contender.kernel.cost, is_rough=True)
            uses_passes = self._may_choose_method and contender.learned is not None and passes_pay(job)
            return by_passes if uses_passes else plan.fitter
        small_basis = self._small_basis()
        if not self._may_turn_exact:
            return small_basis
        probed = small_basis(contender.kernel)
        if probed.misses_much(noise):
            return by_passes
        return lambda kernel: probed if kernel is probed.kernel else small_basis(kernel)

    def _small_basis(self) -> MakeFitter:
        """Return the function that makes fitters by the user's plan, at the size from which a basis grows."""
        size = min(self._plan.components, FIRST_COMPONENTS) if self._grows else None
        return functools.partial(self._plan.fitter, components=size)

    def for_rivals(self) -> MakeFitter:
        """Return the function that makes fitters for quick comparisons, in a very small basis where that is allowed."""
        if self._may_choose_method and not regime_for(self._count).has_few_rows:
            plan = self._plan._replace(backend=Nystrom("uniform"))
            return functools.partial(plan.fitter, components=_RIVAL_COMPONENTS)
        return self._small_basis()

    def larger(self, fitter: Fitter) -> MakeFitter | None:
        """Return the function that makes fitters with the next size of basis, or None if the basis cannot grow."""
        largest = self._plan.backend._components(MOST_COMPONENTS, self._count)
        if not self._grows or fitter.traits.is_exact or (size := fitter.components) >= largest:
            return None
        return functools.partial(self._plan.fitter, components=2 * size if 3 * size < largest else largest)

    def final(self, validated: Fitter) -> Fitter:
        """Return the fitter for the final fit to all the rows.

        If the user's plan is exact, it is the plan's own fitter, whichever served the validation.
        """
        return self._plan.fitter(validated.kernel) if self._is_exact else validated
