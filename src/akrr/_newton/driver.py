"""The one loop that minimises any loss with any solver."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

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
_STEPS_ON_ONE_CURVATURE = 8  # in a round, if the curvature varies. More would gain less than new factors do
_FIRST_STEPS = 3  # in a round whose precisions were taken far from where the steps lead
_PATIENCE = 4  # steps without progress, after which provisional ones are suspected
_CLOSE = 0.05  # a step of this share of the residuals changes the curvature little, and ends a stage before the last
_FAR = 0.5  # a first step of this share suggests that the start has overshot
_STAGE_STEPS = 8  # the usual limit on the steps at a stage before the last
# For fits that only rank candidates, under a loss that is far from squared error:
_ROUGH_TOLERANCE = 0.015  # the tightest tolerance that such a fit pursues
_ROUGHLY_CLOSE = 0.15  # takes the place of _CLOSE in judging the precisions and the arrival
_ROUGH_ROUNDS = 2  # rounds after which such a fit only has to be close


def solve(state: State, loss: Loss, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
    """Yield the position of each penalty, with the fit that minimises the ``loss`` under it.

    ``state`` must have been prepared for the loss's `working.first_response`. A penalty that is beyond floating point
    is left out.
    """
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
            fitted_loss = loss if scale is None else loss.with_scale(scale[k * targets : (k + 1) * targets])
            yield positions[k], solution._replace(loss=fitted_loss)


def _batches(
    state: State, loss: Loss, penalties: Sequence[Penalty], settings: Settings
) -> Iterator[tuple[list[int], Steps]]:
    """Yield the positions of each batch of penalties, with its steps.

    Where the curvature varies, fits that share their precisions converge slowly. So each penalty then gets a batch of
    its own, unless the fits only have to rank candidates.
    """
    assert isinstance(state, BasisState | ExactState)
    kind = InBasis if isinstance(state, BasisState) else AtRows
    if loss.curvature_bound is not None or settings.purpose == Purpose.RANK:
        yield from kind.batches(state, loss, penalties, settings)  # type: ignore[arg-type]
        return
    for k, penalty in enumerate(penalties):
        for _, steps in list(kind.batches(state, loss, [penalty], settings)):  # type: ignore[arg-type]
            yield [k], steps


class _Policy(NamedTuple):
    """The settings of Newton's method for one loss and one purpose.

    Full Newton takes the precisions anew from the loss's curvature, and factorises again, until the fit arrives. Two
    savings depart from that: keeping the first factors, and stopping early in a rough fit.
    """

    keeps_factors: bool
    """Whether a bound stands in for the curvature, so that the first precisions and factors serve throughout."""
    only_ranks: bool
    """Whether the fit only has to rank candidates. It then gets no more rounds on the same factors, and never warns."""
    is_rough: bool
    """Whether it only ranks them under a loss that is far from squared error, and so may stop once it is close."""
    most_steps: int
    """The usual limit on the steps in a round whose precisions are right."""
    least_tolerance: float
    """A floor on the solver's tolerance."""
    close: float
    """The longest step, as a share of the residuals, with which a fit counts as close to the solution."""


def _policy_for(loss: Loss, purpose: Purpose) -> _Policy:
    keeps_factors = loss.curvature_bound is not None
    only_ranks = purpose == Purpose.RANK
    is_rough = loss.needs_a_pilot and only_ranks
    return _Policy(
        keeps_factors=keeps_factors,
        only_ranks=only_ranks,
        is_rough=is_rough,
        most_steps=_STEPS_IN_A_ROUND if keeps_factors or loss.couples_targets else _STEPS_ON_ONE_CURVATURE,
        least_tolerance=_ROUGH_TOLERANCE if is_rough else 0.0,
        close=_ROUGHLY_CLOSE if is_rough else _CLOSE,
    )


def _minimise(steps: Steps, stages: Stages, settings: Settings) -> list[tuple[int, Solution]]:
    """Minimise the loss by Newton's method, and return each solution with its position in the batch.

    Each round descends with one set of factors, and then renews whatever held it back. The precisions count as right
    if they are a bound, or were taken close to here. Otherwise they may overstate the curvature, and a short step is
    no proof of arrival.
    """
    policy = _policy_for(stages.loss, settings.purpose)
    columns = _Columns(steps, stages)
    columns.reach_the_last_stage()

    has_guess = settings.guess is not None
    are_precisions_right = policy.keeps_factors or (has_guess and columns.are_within(policy.close))
    if not policy.keeps_factors and not columns.are_within(_FAR):
        _recover_from_a_far_start(columns, steps, stages.loss)
        are_precisions_right = False

    for round_number in range(_MOST_ROUNDS):
        if are_precisions_right:
            has_arrived = columns.descend(max(policy.least_tolerance, steps.tolerance), policy.most_steps)
        else:
            columns.descend(_CLOSE, _FIRST_STEPS)
            has_arrived = False
        if policy.is_rough and round_number >= _ROUGH_ROUNDS and columns.are_within(policy.close):
            break

        if are_precisions_right and not steps.confirm(columns.end, columns.step, stages.loss):
            columns.restart(columns.end)  # the solver has turned to more precise steps
        elif has_arrived:
            break
        elif not policy.keeps_factors:
            columns.restart(steps.reweight(columns.end, stages.loss))
        elif policy.only_ranks:
            break
        else:
            continue  # there is nothing to renew, so the same descent goes on
        are_precisions_right = policy.keeps_factors or columns.are_within(policy.close)

    if not policy.only_ranks:
        _warn_unless_converged(columns, steps.tolerance, stages.loss)
    return list(steps.solutions(columns.end, columns.step))


def _recover_from_a_far_start(columns: _Columns, steps: Steps, loss: Loss) -> None:
    """Move each column to the constant fit if that is better than its start, and take new precisions."""
    columns.retreat_where_better(steps.constant)
    columns.restart(steps.reweight(columns.point, loss))


def _warn_unless_converged(columns: _Columns, tolerance: float, loss: Loss) -> None:
    if shortfall := columns.shortfall(max(tolerance, 2 * LOOSEST_TOLERANCE)):
        warn(
            f"The {loss.name} fit stopped after {columns.steps_taken} steps, about {shortfall:.1%} of the "
            f"residuals from the solution. {loss.remedy}",
            ConvergenceWarning,
        )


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
        """The point one plain step further on, which costs no evaluation.

        A column takes that step only if it is short, or known to lead downhill. Any other stays where it is.
        """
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
        """Start each descent afresh from this point, after the steps have been improved.

        Steps are taken in full again, except by a column that is still halving its first one.
        """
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
        """Return the longest step beyond the ``tolerance``, as a share of the residuals, or 0 if there is none."""
        with np.errstate(invalid="ignore"):  # a step that has overflowed is as long as any
            shares = [d.step.length / d.step.scale for d in self._descents if not d.is_within(tolerance)]
        return float(np.max(np.nan_to_num(shares, nan=np.inf), initial=0.0))

    def are_within(self, tolerance: float) -> bool:
        """Return whether no column has a `shortfall` at this ``tolerance``."""
        return not self.shortfall(tolerance)
