"""The sizes to which a search can be shortened, when it has a time limit.

Under squared error, an exact fit to a part of the rows is about as good as a basis fitted to more rows in the same
time, and far better where there is little noise. Other losses solve many times over, and do better in a basis.
"""

from __future__ import annotations

import bisect
from typing import NamedTuple

import numpy as np

from akrr._core.problem import Problem
from akrr._fitting.plan import SolverPlan, most_exact_rows
from akrr._tuning.fitters import MOST_COMPONENTS
from akrr._tuning.regimes import regime_for
from akrr._tuning.request import Request

# The smallest searches. On two cores each takes from a tenth of a second to about one.
_LINEAR_ROWS = 5000
_FIRST_EXACT_ROWS = 1500
_FIRST_COMPONENTS = 200
_FIRST_STEPS = 30

_ROWS_PER_COMPONENT = 40
_FEWEST_ROWS_PER_COMPONENT = 4  # with fewer, the full search's exact fit is about as quick
_MOST_COPIED = 2**26  # values in a part of the rows, which is held in memory: 0.5 GB
_SIZES = 200  # how many scopes are listed, from the smallest to the largest


class Scope(NamedTuple):
    """The most that a shortened search may use."""

    rows: int
    components: int | None
    """The size of the basis, or None for an exact fit."""
    steps: int = 0
    """The steps in a run of the learner. With 0, the model is linear."""

    @property
    def cost(self) -> float:
        """A number in proportion to the time of its fits.

        The formula for exact fits was measured on four tables of 2,000 to 36,000 rows.
        """
        return self.rows * (1000 + self.rows / 8 if self.components is None else self.components)


class Scopes:
    """The scopes for one problem, by a size that runs from 1 to ``largest``.

    Each part of a search grows at most in proportion to its size. So the time of one search bounds that of a larger
    one, whichever part is the slowest on this table and this processor.
    """

    def __init__(self, problem: Problem, plan: SolverPlan, request: Request) -> None:
        may_be_exact = (plan.is_automatic or plan.traits.is_exact) and plan.solver != "direct"
        is_exact = may_be_exact and request.loss.is_quadratic and not request.wants_error_bars
        by_size = _exact_scopes(problem) if is_exact else _basis_scopes(problem)
        if (last := by_size[-1]).rows < problem.count:
            by_size += [scope for scope in _basis_scopes(problem) if scope.cost > last.cost]
        self._by_size = by_size
        self._sizes = [scope.cost / by_size[0].cost for scope in by_size]
        regime = regime_for(problem.count)
        self._most_steps = (regime.final or regime.stand_in).steps
        self.largest = max(self._sizes[-1], self._most_steps / _FIRST_STEPS)
        self.linear = Scope(min(_LINEAR_ROWS, problem.count), _FIRST_COMPONENTS)
        self.screening = self.linear._replace(steps=_FIRST_STEPS)
        """The scope for choosing a transform of y. Fewer rows would leave that choice to chance."""

    def of_size(self, size: float) -> Scope:
        scope = self._by_size[bisect.bisect(self._sizes, size) - 1]
        return scope._replace(steps=min(round(size * _FIRST_STEPS), self._most_steps))


def _exact_scopes(problem: Problem) -> list[Scope]:
    most = min(most_exact_rows(problem), problem.count)
    return [Scope(round(rows), None) for rows in np.geomspace(min(_FIRST_EXACT_ROWS, most), most, _SIZES)]


def _basis_scopes(problem: Problem) -> list[Scope]:
    """Return the scopes of fits in a basis, whose rows and components grow together until each reaches its bound."""
    most_components = min(max(problem.count // _FEWEST_ROWS_PER_COMPONENT, _FIRST_COMPONENTS), MOST_COMPONENTS)
    most_copied = _MOST_COPIED // (problem.rows.n_columns + problem.rows.n_targets)
    by_size = []
    for level in np.geomspace(_FIRST_COMPONENTS, max(most_components, problem.count / _ROWS_PER_COMPONENT), _SIZES):
        rows = round(_ROWS_PER_COMPONENT * level)
        rows = problem.count if rows >= problem.count else min(rows, most_copied)
        by_size.append(Scope(rows, min(round(level), most_components)))
    return by_size
