"""The one loop that minimises any loss with any solver."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from akrr._base import Array, warn
from akrr._core.design import Penalty, Solution
from akrr._losses.base import Loss, Stages
from akrr._machine import progress
from akrr._newton.at_rows import AtRows
from akrr._newton.coupled import Coupled
from akrr._newton.descent import Descent
from akrr._newton.in_basis import InBasis
from akrr._newton.steps import LOOSEST_TOLERANCE, Step, Steps
from akrr._solvers.basis_system import BasisState
from akrr._solvers.refits import ExactState
from akrr._solvers.solver import Purpose, Settings, Solutions, State

_MOST_ROUNDS = 50  # a fit that needs more stops with a warning
_STEPS_IN_A_ROUND = 25  # a candidate that needs more has residuals far above the best one's
_STEPS_ON_ONE_CURVATURE = 8  # where that varies. Further steps would gain less than new factors do
_FIRST_STEPS = 3  # on a curvature that was taken far from where they lead
_PATIENCE = 4  # steps without progress, after which provisional ones are suspected
_CLOSE = 0.05  # a step of this share of the residuals changes the curvature little, and ends a stage before the last
_FAR = 0.5  # a first step of this share suggests that the start has overshot
# For fits that only rank candidates, under a loss that is far from squared error:
_ROUGH_TOLERANCE, _ROUGHLY_CLOSE = 0.015, 0.15
_ROUGH_ROUNDS = 2  # after which they only have to be close
_STAGE_STEPS = 8  # at most, at such a stage


def solve(state: State, loss: Loss, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
    """The fit under each penalty. ``state`` was prepared for the loss's `working.first_response`."""
    if loss.is_quadratic:
        yield from ((k, solution._replace(loss=loss)) for k, solution in state.solve(penalties, settings))
        return
    targets = state.design.rows.n_targets
    for positions, steps in _batches(state, loss, penalties, settings):
        stages = loss.stages(len(positions) * targets)
        try:
            with progress.task("solving", 1):
                solutions = _minimise(Coupled(steps, targets) if loss.couples_targets else steps, stages, settings)
        except np.linalg.LinAlgError:  # these penalties are beyond floating point
            solutions = []
        del steps  # make room for the next factors
        scale = stages.loss.scale
        for k, solution in solutions:
            own = loss if scale is None else loss.with_scale(scale[k * targets : (k + 1) * targets])
            yield positions[k], solution._replace(loss=own)


def _batches(
    state: State, loss: Loss, penalties: Sequence[Penalty], settings: Settings
) -> Iterator[tuple[list[int], Steps]]:
    """The positions of each batch of penalties, and its steps.

    Where the curvature varies, fits that share their precisions converge slowly, which only a rough goal allows.
    """
    assert isinstance(state, BasisState | ExactState)
    kind = InBasis if isinstance(state, BasisState) else AtRows
    if loss.curvature_bound is not None or settings.purpose == Purpose.RANK:
        yield from kind.batches(state, loss, penalties, settings)  # type: ignore[arg-type]
        return
    for k, penalty in enumerate(penalties):
        for _, steps in list(kind.batches(state, loss, [penalty], settings)):  # type: ignore[arg-type]
            yield [k], steps


def _minimise(steps: Steps, stages: Stages, settings: Settings) -> list[tuple[int, Solution]]:
    """Newton's method. Each round descends with one set of factors, and then renews whatever held it back."""
    keeps_factors = stages.loss.curvature_bound is not None
    purpose = settings.purpose
    is_rough = stages.loss.needs_a_pilot and purpose == Purpose.RANK
    most_steps = _STEPS_IN_A_ROUND if keeps_factors or stages.loss.couples_targets else _STEPS_ON_ONE_CURVATURE
    close = _ROUGHLY_CLOSE if is_rough else _CLOSE
    columns = _Columns(steps, stages)
    columns.reach_the_last_stage()
    # A short step is no proof of arrival if the precisions were taken far from here, and overstate the curvature.
    are_precisions_right = keeps_factors or (settings.guess is not None and not columns.shortfall(close))
    if not keeps_factors and columns.shortfall(_FAR):
        columns.retreat_where_better(steps.constant)
        columns.restart(steps.reweight(columns.point, stages.loss))
        are_precisions_right = False
    for round_number in range(_MOST_ROUNDS):
        tolerance = max(_ROUGH_TOLERANCE * is_rough, steps.tolerance)
        has_arrived = columns.descend(*((tolerance, most_steps) if are_precisions_right else (_CLOSE, _FIRST_STEPS)))
        if is_rough and round_number >= _ROUGH_ROUNDS and not columns.shortfall(close):
            break
        if are_precisions_right and not steps.confirm(columns.end, columns.step, stages.loss):
            point = columns.end
        elif not keeps_factors and not (has_arrived and are_precisions_right):
            point = steps.reweight(columns.end, stages.loss)
        elif has_arrived or purpose == Purpose.RANK:
            break
        else:
            continue
        columns.restart(point)
        are_precisions_right = keeps_factors or not columns.shortfall(close)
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
        self._steps = steps
        self._stages = stages
        self.steps_taken = 0
        self._start(steps.start, [1.0] * steps.start.shape[1])

    @property
    def point(self) -> Array:
        return np.array([descent.point for descent in self._descents]).T

    @property
    def end(self) -> Array:
        """One plain step further, which costs nothing. It is taken where it is short, or known to lead downhill."""
        is_safe = self._stages.loss.curvature_bound is not None
        return np.array([d.end if is_safe or d.is_within(_CLOSE) else d.point for d in self._descents]).T

    @property
    def step(self) -> Step:
        return Step(*(np.array(field).T for field in zip(*(descent.step for descent in self._descents), strict=True)))

    def _evaluate(self, point: Array) -> Step:
        self.steps_taken += 1
        return self._steps.at(point, self._stages)

    def _start(self, point: Array, dampings: list[float]) -> None:
        step = self._evaluate(point)
        self._descents = [Descent(point[:, k], step.column(k), damping) for k, damping in enumerate(dampings)]

    def restart(self, point: Array) -> None:
        """Start afresh with better steps. They are taken in full, but by a column that is still halving its first."""
        self._start(point, [1.0 if descent.has_moved else descent.damping for descent in self._descents])

    def retreat_where_better(self, point: Array) -> None:
        """Start afresh from this point, in each column in which its objective is lower."""
        step = self._evaluate(point)
        for k, descent in enumerate(self._descents):
            if not descent.step.objective <= step.objective[k]:
                self._descents[k] = Descent(point[:, k], step.column(k))

    def descend(self, tolerance: float, most_steps: int) -> bool:
        """Step until the columns are within the ``tolerance``, and say whether they are.

        While some are at an earlier stage, those only have to come close, and nothing waits for the others. A
        column whose steps had to be shortened may take more than ``most_steps``.
        """
        is_last = self._stages.is_last
        tolerances = np.where(is_last, tolerance, _CLOSE)
        is_awaited = is_last if is_last.all() else ~is_last
        taken = 0
        while True:
            moving = [k for k, descent in enumerate(self._descents) if not descent.is_within(tolerances[k])]
            if not any(is_awaited[k] for k in moving):
                return True
            stalled = min(taken, max(self._descents[k].steps_without_progress for k in moving))
            is_stuck = taken < _STEPS_IN_A_ROUND and any(self._descents[k].damping < 1 for k in moving)
            if (taken >= most_steps and not is_stuck) or (self._steps.is_provisional and stalled >= _PATIENCE):
                return False
            self._step_once(moving)
            taken += 1

    def _step_once(self, moving: list[int]) -> None:
        trial = self.point
        for k in moving:
            trial[:, k] = self._descents[k].proposal()
        step = self._evaluate(trial)
        for k in moving:
            self._descents[k].consider(trial[:, k], step.column(k))

    def reach_the_last_stage(self) -> None:
        """Go through the stages that lead to the loss that is wanted."""
        stages = self._stages
        point = self.point
        while not stages.is_last.all():
            before = stages.loss
            stages.advance(np.array([descent.step.evidence for descent in self._descents]).T)
            if stages.loss is not before:
                self._start(point, [descent.damping for descent in self._descents])
            if not stages.is_last.all():
                self.descend(self._steps.tolerance, _STAGE_STEPS)
                point = self.end

    def shortfall(self, tolerance: float) -> float:
        """The longest step beyond the ``tolerance``, as a share of the residuals; or 0 if there is none."""
        with np.errstate(invalid="ignore"):  # a step that has overflowed is as long as any
            shares = [d.step.length / d.step.scale for d in self._descents if not d.is_within(tolerance)]
        return float(np.max(np.nan_to_num(shares, nan=np.inf), initial=0.0))
