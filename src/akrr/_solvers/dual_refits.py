"""Fits to other targets by the exact iterative solver: solved by passes, or estimated by its preconditioner."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from akrr._base import TINY, Array
from akrr._solvers.cg import dots
from akrr._solvers.dual_run import Run
from akrr._solvers.refits import Refit, Refits
from akrr._solvers.solver import Purpose, Settings, Solutions

_FIRST_DISTANCE = 0.3  # the first correction stops at this share of the out-of-sample error
_FORCING = 0.3  # a later correction stops at this share of the last change in the offsets
_MOST_RANKING_CORRECTIONS = 2  # where the fit only has to rank candidates
_OFFSETS_SLACK = 3  # times the goal. Only part of a change in the offsets reaches the predictions
_FLOAT32_TOLERANCE = 1e-3  # estimates that must be closer are in float64
_WILD = 100  # times the ordinary targets' spread. With a wider range, float32 would lose them beside the outliers
_LEAST_DAMPING = 0.1  # of a change in the offsets. One that overshoots is halved, but a smaller share would stall


class _ByPasses(Refits):
    """The base of the refits that work by passes over the kernel.

    It keeps the point that the passes have reached, and the weighted offsets that have been taken off the targets.
    """

    def __init__(self, run: Run, settings: Settings) -> None:
        self._run = run
        self._system = run.system
        self.observed = run.system.rows.observed
        self.rows = run.system.rows.rows
        self._root = run.system.rows.root
        self._point = run.starting_point(settings.start)
        self._offsets = np.zeros((run.system.count, len(run.system.lambdas)))

    @cached_property
    def diagonal(self) -> Array:
        return self._system.lambdas * self._system.diagonal

    def left_out_shares(self) -> Array:
        return self.with_copies(self._system.lambdas * self._system.exact_diagonal())

    def _move_offsets(self, change: Array) -> None:
        self._offsets = self._offsets + change
        self._point = self._point._replace(residual=self._point.residual - self._system.lower_targets(change))


class SolvedRefits(_ByPasses):
    """Refits that are solved by conjugate gradients, each in a few passes from the fit before."""

    def __init__(self, run: Run, settings: Settings) -> None:
        super().__init__(run, settings)
        run.measure_targets()

    def fit(self, offsets: Array) -> Refit:
        self._move_offsets(offsets * self._root - self._offsets)
        self._point, distance, _ = self._run.refine(self._point)
        system = self._system
        x, residual, _ = self._point
        pulls = system.lambdas * x[: system.count]
        left = residual[: system.count]
        objective = dots(pulls + left, left) + dots(pulls, system.targets[: system.count])
        unexplained = system.unexplained(residual)  # the passes leave the linear part's last move to the solution
        return Refit(objective - dots(left, left - unexplained), (pulls + unexplained) / self._root, distance)

    def solutions(self, offsets: Array) -> Solutions:
        self._move_offsets(offsets * self._root - self._offsets)
        return enumerate(self._run.solutions(self._run.refine(self._point)))


class EstimatedRefits(_ByPasses):
    """Refits that cost no pass, since the preconditioner estimates what the passes so far have left to do.

    `confirm` then corrects that estimate by a few passes, which go only as far as the offsets have last moved. That
    makes an inexact Newton method of whatever is built on these fits.
    """

    def __init__(self, run: Run, settings: Settings) -> None:
        super().__init__(run, settings)
        self.tolerance = _FIRST_DISTANCE / 10
        self._is_for_ranking = settings.purpose == Purpose.RANK
        self._corrections = 0
        self._is_near = False  # whether passes are near their goal. Until then, a loose tolerance may stop the offsets
        self._moved = np.zeros(len(run.error))  # how far the estimates have last moved the offsets
        self._last_change = np.zeros(self._offsets.shape)
        self._damping = np.ones(len(run.error))
        least, low, high, most = np.quantile(self._left / self._root, [0, 0.1, 0.9, 1], axis=0)
        self._in_float64 = bool((most - least > _WILD * (high - low)).any())

    @property
    def _left(self) -> Array:
        return self._point.residual[: self._system.count]

    def fit(self, offsets: Array) -> Refit:
        system = self._system
        left = self._left + (self._offsets - offsets * self._root)
        so_far = self._point.x[: system.count]
        further = system.precondition(left, system.every_column, precisely=self._in_float64)[: system.count]
        objective = system.lambdas * dots(left, 2 * so_far + further)  # up to a constant
        return Refit(objective, (so_far + further) * (system.lambdas / self._root))

    def confirm(self, offsets: Array) -> bool:
        run = self._run
        wanted = offsets * self._root - self._offsets
        if self._corrections == 0:
            self._move_offsets(wanted)
            run.measure_targets()
            self._moved = _FIRST_DISTANCE / _FORCING * run.error
        else:
            self._moved = np.linalg.norm(wanted, axis=0)
            has_overshot = -dots(wanted, self._last_change) > dots(self._last_change, self._last_change) / 2
            self._damping = np.where(has_overshot, np.maximum(self._damping / 2, _LEAST_DAMPING), self._damping)
            self._last_change = self._damping * wanted
            self._move_offsets(self._last_change)
            run.measure_targets()  # until now, wild targets may have made the error look far larger than it is
            has_done_enough = self._is_for_ranking and self._corrections == _MOST_RANKING_CORRECTIONS
            has_settled = self._is_near and (self._moved <= _OFFSETS_SLACK * run.final_goal).all()
            if has_settled or has_done_enough or not run.budget.has_passes_left:
                return True
        self._corrections += 1
        self._point, distance, _ = run.refine(self._point, enough=_FORCING * self._moved)
        self._is_near = bool((distance <= _OFFSETS_SLACK * run.final_goal).all())
        shares = np.maximum(distance, run.final_goal) / np.maximum(run.error, run.final_goal + TINY)
        self.tolerance = float(shares.min()) / 4
        self._in_float64 = self.tolerance < _FLOAT32_TOLERANCE
        return False

    def solutions(self, offsets: Array) -> Solutions:
        """Return the solutions for the offsets that `confirm` last took, ignoring the argument.

        Unless they only rank candidates, the last move of those offsets counts towards the distance from the solution.
        """
        end = self._run.refine(self._point)
        if not self._is_for_ranking:
            end = end._replace(distance=np.maximum(end.distance, self._moved / _OFFSETS_SLACK))
        return enumerate(self._run.solutions(end))
