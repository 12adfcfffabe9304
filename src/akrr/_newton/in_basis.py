"""Steps in a basis. A point is the unknowns of a `BasisSystem`, and a step is one pass and a solve with its factors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from akrr._base import EPSILON, TINY, Array
from akrr._core.design import Design, Penalty, Solution
from akrr._core.model import Model
from akrr._losses.base import Loss, Stages
from akrr._machine import progress
from akrr._newton import working
from akrr._newton.steps import ROUNDING, Step, Steps, for_error_bars, tolerance_for, working_residuals
from akrr._solvers.basis_system import BasisState, BasisSystem, Derivative, Member
from akrr._solvers.budget import Budget
from akrr._solvers.solver import Purpose, Settings, Solutions
from akrr._statistics import distinct

_TYPICAL_PASSES = 8  # for the progress bar
_MOST_FLOAT32_PASSES = 100  # float32 has run out of digits if so many do not reach the goal
_FLOAT32_TOLERANCE = 1e-3  # a tighter tolerance is pursued in float64 from the start
_FLOAT32_ROUNDING = 1e-6  # the relative error of an objective in float32
_FEW_ROWS_EACH = 10  # rows for each degree of freedom. Only with fewer does it matter whether some rows are copies


class InBasis(Steps):
    """Newton steps in a basis, for the ``penalties`` of one ``system``.

    They run in float32 for as long as that proves good enough.
    """

    def __init__(
        self, state: BasisState, system: BasisSystem, loss: Loss, penalties: list[Penalty], settings: Settings
    ) -> None:
        design = state.design
        self.start = system.start
        self.constant = np.zeros(system.start.shape)
        self._solver = state.solver
        self._system = system
        self._penalties = penalties
        self._settings = settings
        self._tolerance = tolerance_for(design.count, settings.purpose) * system.caution
        self._in_float32 = system.allows_float32 and self._tolerance >= _FLOAT32_TOLERANCE
        self._budget = Budget(_MOST_FLOAT32_PASSES, _TYPICAL_PASSES, progress.of_current_task, passes=1)
        self._residual_shares = [
            _residual_share(design, member) if loss.is_automatic else 1.0 for member in system.members
        ]
        response = state.response
        self._y_size = response.magnitude if loss.link.is_identity else loss.link.to_mean(response.level)
        # A posterior depends on the design alone, so it is that of least squares.
        plain = state.solve(penalties, settings) if settings.error_bars and state.solver.name == "direct" else ()
        self._posteriors = {k: solution.posterior for k, solution in plain}

    @classmethod
    def batches(
        cls, state: BasisState, loss: Loss, penalties: Sequence[Penalty], settings: Settings
    ) -> Iterator[tuple[list[int], Steps]]:
        """Yield the positions of each batch of penalties that share their passes, with its steps."""
        for positions, system in state.systems(penalties):
            yield positions, cls(state, system, loss, [penalties[k] for k in positions], settings)
            del system  # make room for the next factors

    @property
    def tolerance(self) -> float:
        return self._tolerance

    @property
    def is_provisional(self) -> bool:
        return self._in_float32 and self._settings.purpose != Purpose.RANK

    def at(self, point: Array, stages: Stages) -> Step:
        system = self._system
        loss = stages.loss
        residual_shares = np.repeat(self._residual_shares, system.design.rows.n_targets)

        def observe(y: Array, raw: Array, shares: Array) -> tuple[Any, ...]:
            terms = loss.value(y, raw), loss.gradient(y, raw) ** 2, loss.curvature(y, raw)
            return *(shares @ term for term in terms), stages.tally(y, raw, residual_shares, shares)

        self._in_float32 &= self._budget.has_passes_left
        derivative = Derivative(loss.gradient, self._y_size)
        gradient, observed = system.pull_back(point, derivative, observe, self._in_float32, self._budget.spend())
        value, squared_gradient, curvature, tally = observed
        objective = value + self._costs(point)
        is_finite = np.isfinite(objective) & np.isfinite(gradient).all(axis=0)
        change, measured = self._changes(point, np.where(is_finite, -gradient, 0.0))

        precision = np.maximum(curvature, TINY) if loss.curvature_bound is None else loss.curvature_bound
        with np.errstate(over="ignore", invalid="ignore"):
            scale = working_residuals(squared_gradient, precision, value)
            noise = 10 * EPSILON * system.each_member(system.response.magnitude) * np.sqrt(precision)
            return Step(
                objective=np.where(is_finite, objective, np.nan),
                rounding=(_FLOAT32_ROUNDING if self._in_float32 else ROUNDING) * abs(objective) + noise * scale,
                change=change,
                measured=measured,
                scale=scale,
                noise=noise,
                curvature=curvature / precision,
                evidence=stages.evidence(tally),
            )

    def _costs(self, point: Array) -> Array:
        return np.concatenate([member.cost(x) for member, x in self._system.split(point)])

    def _changes(self, point: Array, residual: Array) -> tuple[Array, Array]:
        """Return the `Step.change` and the `Step.measured` of each column."""
        system = self._system
        change = np.empty(point.shape)
        measured = np.zeros((len(point) + system.design.linear.rank, point.shape[1]))  # one height for all
        for member, span in zip(system.members, system.spans, strict=True):
            change[:, span], of_kernel = member.step(point[:, span], residual[:, span])
            parts = np.vstack([of_kernel, member.slopes.measured(change[member.linear, span])])
            measured[: len(parts), span] = parts
        return change, measured

    def confirm(self, point: Array, last: Step, loss: Loss) -> bool:
        if not self.is_provisional:
            return True
        if any(len(member.shrinkage.l1) for member in self._system.members):
            # A lasso's step is not linear in the gradient's error, so the effect of that error cannot be measured.
            self._in_float32 = False
            return False
        error = self._system.float32_error(point, Derivative(loss.gradient, self._y_size))
        self._in_float32 = bool((error <= self._tolerance * last.scale / 2).all())
        return self._in_float32

    def reweight(self, point: Array, loss: Loss) -> Array:
        """Factorise anew with the loss's curvature as the precisions, and return the point unchanged.

        In a basis the precisions change the factors alone. If rounding spoils any new factor, the old ones are kept.
        """
        system = self._system
        model = Model.side_by_side([system.model(member, x) for member, x in system.split(point)])
        response = working.about_a_model(system.response, loss, replace(model, in_float32=self._in_float32))
        state = self._solver.prepare(system.design, response, sorted({penalty.kernel for penalty in self._penalties}))
        assert isinstance(state, BasisState)
        for positions, system in state.systems(self._penalties):
            if positions == list(range(len(self._penalties))):  # or else rounding has spoilt some of the new factors
                self._system = system
        return point

    def solutions(self, point: Array, last: Step) -> Solutions:
        system = self._system
        objectives = np.split(for_error_bars(last.scale**2 + self._costs(point), last.curvature), len(system.members))
        for k, (member, x) in enumerate(system.split(point)):
            model = system.model(member, x)
            posterior = self._posteriors.get(k)
            solution = Solution(model, objectives[k], member.penalty, self._budget.passes, posterior)
            yield k, solution._replace(residual_share=self._residual_shares[k])


def _residual_share(design: Design, member: Member) -> float:
    """Return the ratio of a fit's training residuals to its out-of-sample ones, by generalised cross-validation."""
    freedom = member.degrees_of_freedom()
    rows = design.count
    if rows < _FEW_ROWS_EACH * freedom:
        block = design.rows.take()
        rows = len(distinct(np.hstack([block.X, block.y])))
    return max(1 - freedom / rows, 1e-9)
