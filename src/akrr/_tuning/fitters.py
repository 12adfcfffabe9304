"""How a search fits each kernel: exactly where a basis would cost accuracy, and in a basis where rows are too many."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.draws import SAMPLE_ROWS
from akrr._core.problem import Problem
from akrr._fitting.basis import BasisFitter
from akrr._fitting.fitter import Fitter
from akrr._fitting.plan import SolverPlan, passes_pay, posterior_components
from akrr._solvers.solver import Job
from akrr._tuning.contenders import Contender
from akrr._tuning.validation import FEW_ROWS
from akrr.backends import Exact, Nystrom

MakeFitter = Callable[[BoundKernel], Fitter]

FIRST_COMPONENTS, MOST_COMPONENTS = 1500, 6000  # the largest basis keeps a search within 2 GB
_RIVAL_COMPONENTS = 300  # enough for a plain kernel to show that the learning has failed
_MOST_EXACT_ROWS = 60_000  # beyond, passes over K cost several times as much as the largest basis
_MOST_EXACT_ENTRIES = 2**21  # of the solver's arrays for the targets and slopes, each of which it holds many times
_LAMBDAS_IN_A_TRIAL = 4  # of a learned kernel: the likelihood's, one on each side, and mostly one more
_HARMLESS_MISS = 0.02  # the variance that a basis may leave out, as a share of the noise's
_PROBED_ROWS = 256  # enough to estimate the mean variance that a basis leaves out
_LEAST_NOISE = 1e-4  # of K(x, x). Below it passes multiply and need float64, and errors hardly fall
_ROWS_PER_FUNCTION = 10  # a basis resolves about the detail that an exact fit to so many times its size does


class Fitters:
    """Makes the fitters of a search, within what the ``plan`` of the user's arguments leaves open.

    ``is_closed_form`` says that the validation is by leave-one-out, which only the exact direct solver offers.
    """

    def __init__(
        self, problem: Problem, plan: SolverPlan, is_size_free: bool, is_backend_free: bool, is_closed_form: bool
    ) -> None:
        rows, self._count, self._plan = problem.rows, problem.count, plan
        self._targets = rows.n_targets
        self._grows, self._is_exact = is_size_free and plan.can_resize, plan.traits.is_exact
        self._is_free = is_backend_free and is_size_free and plan.solver == "auto" and not is_closed_form
        self._may_be_exact = (
            self._is_free
            and problem.count <= (_MOST_EXACT_ROWS if rows.is_local else SAMPLE_ROWS)
            and problem.count * (rows.n_columns / 4 + rows.n_targets) <= _MOST_EXACT_ENTRIES
        )
        solver = "auto" if self._is_exact else "iterative"  # "auto" may fall back on an n x n matrix
        landmarks = posterior_components("auto", self._count)
        self._by_passes = SolverPlan(Exact(), self._count, solver, plan.draws, by_passes=True, landmarks=landmarks)

    @property
    def least_noise(self) -> float:
        """The smallest noise variance, as a share of K(x, x), for which a kernel should be learned."""
        return _LEAST_NOISE if self._plan.by_passes or (self._may_be_exact and not self._is_exact) else 0.0

    @property
    def _resolved_rows(self) -> float:
        """The rows of an exact fit that resolves as much detail as the final fit will."""
        if self._is_exact or self._may_be_exact:
            return np.inf
        return max(_ROWS_PER_FUNCTION * (MOST_COMPONENTS if self._grows else self._plan.components), FEW_ROWS)

    @property
    def is_coarse(self) -> bool:
        """Whether the final basis will be too small for all the detail that the rows can hold."""
        return self._count > self._resolved_rows

    def rows_to_learn_from(self, rows: int) -> Array:
        """Marks some of so many. For a coarse basis they are thinned, lest the scales be too short for it."""
        return self._plan.draws.rng("density").permutation(rows) < self._resolved_rows

    def first(self, contender: Contender, observations: float) -> MakeFitter:
        """For the first trial of a kernel. A learned one tells, by its noise, whether a small basis would do."""
        plan, learned = self._plan, contender.learned
        if self._is_exact:
            job = Job(self._count, self._targets, _LAMBDAS_IN_A_TRIAL, contender.kernel.cost, is_rough=True)
            return self._by_passes.fitter if self._is_free and learned is not None and passes_pay(job) else plan.fitter
        if not self._may_be_exact or learned is None:
            return self.small_basis()
        size, rows = min(plan.components, FIRST_COMPONENTS), plan.draws.sample().X
        probed = BasisFitter(contender.kernel, plan.backend, size, plan.draws, plan.solver)
        missed = probed.missed_variance(rows[:: len(rows) // _PROBED_ROWS + 1])
        if missed > _HARMLESS_MISS * learned.penalty * observations:
            return self._by_passes.fitter
        return lambda kernel: probed if kernel is probed.kernel else plan.fitter(kernel, size)

    def small_basis(self) -> MakeFitter:
        """The user's plan, at the size from which a basis grows."""
        size = min(self._plan.components, FIRST_COMPONENTS) if self._grows else None
        return functools.partial(self._plan.fitter, components=size)

    def for_rivals(self) -> MakeFitter:
        if self._is_free and self._count > FEW_ROWS:
            plan = self._plan._replace(backend=Nystrom("uniform"))
            return functools.partial(plan.fitter, components=_RIVAL_COMPONENTS)
        return self.small_basis()

    def larger(self, fitter: Fitter) -> MakeFitter | None:
        """The next size of basis, if there is one."""
        largest = self._plan.backend._components(MOST_COMPONENTS, self._count)
        if not self._grows or fitter.traits.is_exact or (size := fitter.components) >= largest:
            return None
        return functools.partial(self._plan.fitter, components=2 * size if 3 * size < largest else largest)

    def chose_exact(self, fitter: Fitter) -> bool:
        """Whether this fitter is exact where the plan had a basis."""
        return fitter.traits.is_exact and not self._is_exact

    def final(self, validated: Fitter) -> Fitter:
        """For all the rows. Where a plain fit would be exact, so is this, whatever served the validation."""
        return self._plan.fitter(validated.kernel) if self._is_exact else validated
