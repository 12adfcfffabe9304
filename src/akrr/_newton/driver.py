"""The one loop that minimises any loss with any solver."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from akrr._base import Array, warn
from akrr._core.design import Penalty, Solution
from akrr._losses.base import Loss, Stages
from akrr._machine import progress, threads
from akrr._newton.at_rows import AtRows
from akrr._newton.descent import Descent
from akrr._newton.in_basis import InBasis
from akrr._newton.steps import LOOSEST_TOLERANCE, Step, Steps
from akrr._solvers.basis_system import BasisState
from akrr._solvers.refits import ExactState
from akrr._solvers.solver import Purpose, Settings, Solutions, State

_MOST_ROUNDS = 50  # a fit that needs more stops with a warning
_STEPS_IN_A_ROUND = 25  # a candidate that needs more has residuals far above the best one's
_STEPS_ON_ONE_CURVATURE = 8  # where that varies. Further steps would gain less than new factors do
_PATIENCE = 4  # steps without progress, after which provisional ones are suspected
_STAGE_STEPS = 8  # a stage before the last only has to come close


def solve(state: State, loss: Loss, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
    """The fit under each penalty. ``state`` was prepared for the loss's `working.first_response`."""
    if loss.is_quadratic:
        yield from ((k, solution._replace(loss=loss)) for k, solution in state.solve(penalties, settings))
        return
    targets = state.design.rows.n_targets
    for positions, steps in _batches(state, loss, penalties, settings):
        stages = loss.stages(len(positions) * targets)
        with progress.task("solving", 1):
            solutions = _minimise(steps, stages, settings.purpose)
        del steps  # make room for the next factors
        scale = stages.loss.scale
        for k, solution in solutions:
            own = loss if scale is None else loss.with_scale(scale[k * targets : (k + 1) * targets])
            yield positions[k], solution._replace(loss=own)


def _batches(
    state: State, loss: Loss, penalties: Sequence[Penalty], settings: Settings
) -> Iterator[tuple[list[int], Steps]]:
    """The positions of each batch of penalties, and its steps. Only those that keep their factors can share them."""
    assert isinstance(state, BasisState | ExactState)
    kind = InBasis if isinstance(state, BasisState) else AtRows
    if loss.curvature_bound is not None:
        yield from kind.batches(state, loss, penalties, settings)  # type: ignore[arg-type]
        return
    for k, penalty in enumerate(penalties):
        for _, steps in list(kind.batches(state, loss, [penalty], settings)):  # type: ignore[arg-type]
            yield [k], steps


def _minimise(steps: Steps, stages: Stages, purpose: Purpose) -> list[tuple[int, Solution]]:
    """Newton's method. Each round descends with one set of factors, and then renews whatever held it back."""
    keeps_factors = stages.loss.curvature_bound is not None
    most_steps = _STEPS_IN_A_ROUND if keeps_factors else _STEPS_ON_ONE_CURVATURE
    with threads.serial_blas:
        columns = _Columns(steps, stages)
        columns.reach_the_last_stage()
    # A short step is no proof of arrival if the precisions were taken far from here, and overstate the curvature.
    are_precisions_right = keeps_factors
    for _ in range(_MOST_ROUNDS):
        with threads.serial_blas:
            has_arrived = columns.descend(steps.tolerance, most_steps)
        if not keeps_factors and not (has_arrived and are_precisions_right):
            point = steps.reweight(columns.end, stages.loss)
        elif not steps.confirm(columns.end, columns.step, stages.loss):
            point = columns.end
        elif has_arrived or purpose == Purpose.RANK:
            break
        else:
            continue
        with threads.serial_blas:
            columns.restart(point, forget_damping=True)
        are_precisions_right = keeps_factors or not columns.shortfall(steps.stage_tolerance)
    if purpose != Purpose.RANK and (shortfall := columns.shortfall(max(steps.tolerance, 2 * LOOSEST_TOLERANCE))):
        warn(
            f"The {stages.loss.name} fit stopped after {columns.steps_taken} steps, about {shortfall:.1%} of the "
            f"residuals from the solution. {stages.loss.remedy}",
            ConvergenceWarning,
        )
    return list(steps.solutions(columns.end, columns.step))


class _Columns:
    """A `Descent` for each column. Each takes its own course, and they all share every evaluation."""

    def __init__(self, steps: Steps, stages: Stages) -> None:
        self._steps, self._stages = steps, stages
        self._descents: list[Descent] = []
        self.steps_taken = 0
        self.restart(steps.start, forget_damping=True)

    @property
    def point(self) -> Array:
        return np.column_stack([descent.point for descent in self._descents])

    @property
    def end(self) -> Array:
        """One plain step further, which costs nothing. It is taken where it is short, or known to lead downhill."""
        is_safe, short = self._stages.loss.curvature_bound is not None, self._steps.stage_tolerance
        return np.column_stack([d.end if is_safe or d.is_within(short) else d.point for d in self._descents])

    @property
    def step(self) -> Step:
        return Step(*(np.array(field).T for field in zip(*(descent.step for descent in self._descents), strict=True)))

    def _evaluate(self, point: Array) -> Step:
        self.steps_taken += 1
        return self._steps.at(point, self._stages)

    def restart(self, point: Array, forget_damping: bool = False) -> None:
        """Start afresh from this point, since the objective or the steps have changed."""
        step = self._evaluate(point)
        dampings = [1.0] * point.shape[1] if forget_damping else [descent.damping for descent in self._descents]
        self._descents = [Descent(point[:, k], step.column(k), damping) for k, damping in enumerate(dampings)]

    def descend(self, tolerance: float, most_steps: int) -> bool:
        """Step until the columns are within the ``tolerance``, and say whether they are.

        While some are at an earlier stage, those only have to come close, and nothing waits for the others.
        """
        is_last = self._stages.is_last
        tolerances = np.where(is_last, tolerance, self._steps.stage_tolerance)
        is_awaited = is_last if is_last.all() else ~is_last
        for taken in range(most_steps + 1):
            is_moving = [not descent.is_within(own) for descent, own in zip(self._descents, tolerances, strict=True)]
            if not (is_awaited & is_moving).any():
                return True
            moving = np.flatnonzero(is_moving)
            stalled = min(taken, max(self._descents[k].steps_without_progress for k in moving))
            if taken == most_steps or (self._steps.is_provisional and stalled >= _PATIENCE):
                break
            self._step_once(moving)
        return False

    def _step_once(self, moving: Array) -> None:
        trial = self.point
        for k in moving:
            trial[:, k] = self._descents[k].proposal()
        step = self._evaluate(trial)
        for k in moving:
            self._descents[k].consider(trial[:, k], step.column(k))

    def reach_the_last_stage(self) -> None:
        """Go through the stages that lead to the loss that is wanted."""
        stages, point = self._stages, self.point
        while not stages.is_last.all():
            before = stages.loss
            stages.advance(np.column_stack([descent.step.evidence for descent in self._descents]))
            if stages.loss is not before:
                self.restart(point)
            if not stages.is_last.all():
                self.descend(self._steps.tolerance, _STAGE_STEPS)
                point = self.end

    def shortfall(self, tolerance: float) -> float:
        """The longest step beyond the ``tolerance``, as a share of the residuals; or 0 if there is none."""
        return max(0.0 if d.is_within(tolerance) else d.step.length / d.step.scale for d in self._descents)
