"""Steps on the exact problem. A point is an offset for each row, which is taken off its least-squares target.

The plain step moves each target to the working target at the fit. A loss that clips the residual r has a far longer
one. It is the least, over an offset o, of (r - o)^2 plus a multiple of |o|: a lasso on the offsets, which are 0 except
at the outliers. So a step can set each offset to its best value given the others, as leave-one-out tells it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from akrr._base import EPSILON, TINY, Array
from akrr._core.design import Penalty
from akrr._core.model import Model
from akrr._losses.base import Loss, Stages
from akrr._newton import working
from akrr._newton.steps import ROUNDING, Step, Steps, for_error_bars, tolerance_for, working_residuals
from akrr._solvers.refits import ExactState, Refits
from akrr._solvers.solver import Settings, Solutions

_LEAST_DIAGONAL = 1e-12  # a row that the fit follows more closely than this can be no outlier


class _Move(NamedTuple):
    """The step at each row, with the loss's derivatives there."""

    cost: Array
    """The amount that the row adds to the least-squares objective, to make it the loss's objective."""
    change: Array
    """The change in the row's offset."""
    gradient: Array
    curvature: Array
    tally: Any


class AtRows(Steps):
    """Newton steps on the exact problem, for the ``penalties`` that share one `Refits`."""

    def __init__(
        self, state: ExactState, refits: Refits, loss: Loss, penalties: list[Penalty], settings: Settings
    ) -> None:
        self._solver = state.solver
        self._design = state.design
        self._response = state.response
        self._penalties = penalties
        self._settings = settings
        self._earlier_passes = 0
        self.start = np.zeros((state.design.count, len(penalties) * state.design.rows.n_targets))
        self.constant = np.tile(refits.rows.y - state.response.level, len(penalties))
        # The lasso's step looks at residuals that are this share of the out-of-sample ones.
        self._diagonal = np.ones((1, 1))
        if loss.clips_residuals:  # an automatic threshold is read from those residuals, so it needs precise shares
            shares = refits.left_out_shares() if loss.is_automatic else refits.diagonal
            self._diagonal = np.maximum(shares, _LEAST_DIAGONAL)
        self._residual_shares = np.ones(len(penalties))
        if loss.is_automatic:
            self._residual_shares = np.median(self._diagonal[:, :: state.design.rows.n_targets], axis=0)
        self._use(refits)

    def _use(self, refits: Refits) -> None:
        self._refits = refits
        self._shares = refits.observed.w / self._design.weight
        self._precisions = (refits.rows.w / refits.observed.w)[:, None]
        self._mean_precision = self._shares @ self._precisions[:, 0]
        self._lengths = np.sqrt(self._shares[:, None] * self._precisions * self._diagonal)  # of a unit step at each row
        magnitude = np.tile(self._response.magnitude, len(self._penalties))
        self._noise = 10 * EPSILON * magnitude * np.sqrt(self._mean_precision)

    @classmethod
    def batches(
        cls, state: ExactState, loss: Loss, penalties: Sequence[Penalty], settings: Settings
    ) -> Iterator[tuple[list[int], Steps]]:
        """Yield the positions of each batch of penalties that share their work, with its steps.

        Only a loss that clips residuals may use fits that are estimates. The lasso on the offsets stays convex under
        those, and the plain step's objective does not.
        """
        for positions, refits in state.refits(penalties, settings, may_estimate=loss.clips_residuals):
            steps = cls(state, refits, loss, [penalties[k] for k in positions], settings)
            del refits  # so that the steps alone hold its factors
            yield positions, steps
            del steps

    @property
    def tolerance(self) -> float:
        return self._refits.tolerance or tolerance_for(self._design.count, self._settings.purpose)

    def at(self, point: Array, stages: Stages) -> Step:
        fit = self._refits.fit(point)
        with np.errstate(over="ignore", invalid="ignore"):  # a step that went too far shows in the objective
            move = (self._lasso_move if stages.loss.clips_residuals else self._plain_move)(point, fit.residuals, stages)
            objective = fit.objective + self._shares @ move.cost
            # An estimated objective is known only up to a constant, so it cannot cap the working residuals.
            value = np.inf if stages.loss.clips_residuals else objective
            scale = working_residuals(self._shares @ (move.gradient**2 / self._diagonal), self._mean_precision, value)
            return Step(
                objective=objective,
                rounding=ROUNDING * abs(objective) + self._noise * scale + 4 * fit.distance**2,
                change=move.change,
                measured=move.change * self._lengths,
                scale=scale,
                noise=self._noise + fit.distance,
                curvature=self._shares @ move.curvature / self._mean_precision,
                evidence=stages.evidence(move.tally),
            )

    def _fitted(self, offsets: Array, residuals: Array) -> Array:
        return np.tile(self._refits.rows.y, len(self._penalties)) - offsets - residuals

    def _plain_move(self, offsets: Array, residuals: Array, stages: Stages) -> _Move:
        """Return the move that takes each row's target to its working target at the present fit."""
        loss = stages.loss
        y = np.tile(self._refits.observed.y, len(self._penalties))
        raw = self._fitted(offsets, residuals)
        gradient = loss.gradient(y, raw)
        cost = loss.value(y, raw) - self._precisions * residuals**2
        change = residuals + gradient / self._precisions
        return _Move(cost, change, gradient, loss.curvature(y, raw), stages.tally(y, raw, 1.0, self._shares))

    def _lasso_move(self, offsets: Array, residuals: Array, stages: Stages) -> _Move:
        """Return the move that sets each offset to its best value given the others, for a loss that clips residuals.

        Such a loss depends on the residual alone, so predictions are measured from the least-squares target.
        """
        loss = stages.loss
        diagonal = self._diagonal
        y = -loss.offset
        raw = -residuals - diagonal * offsets  # each row's prediction if its own offset were 0
        gradient = loss.gradient(y, raw)
        cost = -2 * offsets * loss.gradient(y, offsets / -TINY)  # each offset times the slope far out on its side
        change = (gradient - raw) / diagonal - offsets
        tally = stages.tally(y, raw, diagonal, self._shares)
        return _Move(cost, change, gradient, loss.curvature(y, raw), tally)

    def confirm(self, point: Array, last: Step, loss: Loss) -> bool:
        return self._refits.confirm(point)

    def reweight(self, point: Array, loss: Loss) -> Array:
        """Prepare the solver with new precisions, and return the offsets that give the same fits under them.

        A fit fixes the product of each residual and its precision, which determines the new offsets.
        """
        residuals = self._refits.fit(point).residuals
        index = self._refits.observed.index
        raw, pulls = np.zeros((2, index.max() + 1, point.shape[1]))  # by the rows' numbers: a solver has its own order
        raw[index] = self._fitted(point, residuals)
        pulls[index] = self._precisions * residuals
        resumable = [solution for _, solution in self._refits.solutions(point) if solution.rows is not None]
        start = (
            resumable[0]._replace(model=Model.side_by_side([solution.model for solution in resumable]))
            if resumable
            else None
        )
        self._earlier_passes += 0 if start is None else start.passes
        del self._refits  # make room for the new factors

        self._response = working.about(self._response, loss, lambda block: raw[block.index])
        state = self._solver.prepare(self._design, self._response, [penalty.kernel for penalty in self._penalties])
        assert isinstance(state, ExactState)
        for positions, refits in state.refits(self._penalties, self._settings._replace(start=start), False):
            if len(positions) == len(self._penalties):
                self._use(refits)
                index = refits.observed.index
                return np.tile(refits.rows.y, len(positions)) - raw[index] - pulls[index] / self._precisions
        raise np.linalg.LinAlgError("The penalties cannot be solved together under the new precisions.")

    def solutions(self, point: Array, last: Step) -> Solutions:
        curvatures = np.split(last.curvature, len(self._penalties))
        found = list(self._refits.solutions(point))
        for k, solution in found:
            objective = for_error_bars(solution.objective, curvatures[k])
            solution = solution._replace(objective=objective, passes=solution.passes + self._earlier_passes)
            yield k, solution._replace(residual_share=float(self._residual_shares[k]))
