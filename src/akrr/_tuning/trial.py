"""The record of one kernel under validation: the penalties that were tried, their losses, and the best."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from akrr._base import TINY, Array
from akrr._core.design import Penalty, Solution
from akrr._core.model import Model
from akrr._fitting.fitter import Fitter
from akrr._learning.learner import Learned
from akrr._losses.base import Loss
from akrr._losses.transforms import Transform
from akrr._tuning.contenders import Contender
from akrr._tuning.scores import HeldOut


class Candidate(NamedTuple):
    """One combination of the three penalties, which a trial scores."""

    penalty: float
    """The value of lambda."""
    linear: int | None
    """The position of mu in the search's list; or None for the learned mu, which keeps its ratio to lambda."""
    lasso: int = 0
    """The position of nu in the search's list."""


class Grid(NamedTuple):
    """The candidates for each penalty, which of them the user gave, and how they are scored."""

    lambdas: list[float] | None
    """The user's candidates for lambda, or None if they are automatic."""
    mus: list[Array]
    is_mu_automatic: bool
    nus: list[Array | None]
    """The candidates for nu, each of which is scored with every pair of lambda and mu. None means no lasso."""
    loss: Loss
    target_weights: Array
    """The factor on each target's loss, which takes its units out of the choice."""
    unit: float = 1.0
    """The factor from penalties that suit least squares to those that suit the loss."""
    transform: Transform | None = None
    """The transform that has been applied to y, if any. Candidates are still scored in the original units of y."""
    guess: Model | None = None
    """A rough fit, near which each candidate is sought if the loss's curvature varies."""

    def scores(self, y: Array, raw: Array, w: Array) -> Array:
        """The loss of each held-out prediction. A transform's correction is found from them all, with the weights w."""
        return self.loss.score(y, raw) if self.transform is None else self.transform.squared_errors(y, raw, w)

    @property
    def has_lasso(self) -> bool:
        return any(nu is not None for nu in self.nus)

    @property
    def learns_mu(self) -> bool:
        """Whether a learned kernel brings its own mu. Beside a lasso it does not, since that shrinks the slopes."""
        return self.is_mu_automatic and not self.has_lasso

    @property
    def is_quadratic(self) -> bool:
        """Whether every fit is linear in y. Then leave-one-out has a closed form, and a further mu costs little."""
        return self.loss.is_quadratic and not self.has_lasso


@dataclass(frozen=True, eq=False)
class Trial:
    """One contender's candidates, with their losses, and the best one's out-of-sample predictions."""

    contender: Contender
    grid: Grid
    fitter: Fitter
    """How the contender's own kernel is fitted. Its stand-ins are fitted alike."""
    target_losses: Mapping[Candidate, Array] = field(default_factory=dict)
    """Each candidate's mean loss for each target, or NaN if it could not be solved."""
    best: Candidate = Candidate(math.inf, 0)  # noqa: RUF009
    held_out: HeldOut | None = None
    start: Solution | None = None
    """The best candidate's solution on the only split, if another fit can start from it."""
    if_chosen: Trial | None = None
    """The same trial at the likelihood's lambda, if no other is clearly better. Kernels still compete at their best."""

    @property
    def guess(self) -> Model | None:
        """The known model that is nearest to the best candidate's fit, if the loss has a use for one."""
        return self.grid.guess if self.grid.guess is None or self.start is None else self.start.model

    def loss_of(self, candidate: Candidate) -> float:
        """Return the one number by which a candidate is judged, which is inf if it could not be solved."""
        loss = float(np.sum(self.target_losses.get(candidate, np.nan) * self.grid.target_weights))
        return math.inf if math.isnan(loss) else loss

    @property
    def loss(self) -> float:
        return self.loss_of(self.best)

    @property
    def row_losses(self) -> Array:
        """The best candidate's loss at each row that is `held_out`."""
        assert self.held_out is not None
        return self.grid.scores(*self.held_out[:3]) @ self.grid.target_weights

    @property
    def dispersion(self) -> float:
        """The yardstick for gains in loss: the mean squared gradient, over the mean curvature.

        Under squared error it is the loss. Under a robust one it leaves out how far away the outliers lie, which no
        fit can change.
        """
        if self.held_out is None or self.grid.loss.is_quadratic:
            return self.loss
        squares, curvatures = self._sums_of_derivatives(self.held_out)
        w = self.held_out.weights
        return min(float(squares / np.maximum(curvatures, w.min()) @ self.grid.target_weights), self.loss)

    @property
    def raw_errors(self) -> Array:
        """The typical size of each target's held-out errors, on the scale of the raw predictions."""
        assert self.held_out is not None
        squares, curvatures = self._sums_of_derivatives(self.held_out)
        w = self.held_out.weights
        return np.sqrt(squares * w.sum()) / np.maximum(curvatures, w.sum() * (self.grid.loss.curvature_bound or TINY))

    def _sums_of_derivatives(self, held_out: HeldOut) -> tuple[Array, Array]:
        """Sum the squared gradients, and the curvatures, over the held-out rows."""
        y, raw, w, _ = held_out
        return w @ self.grid.loss.gradient(y, raw) ** 2, w @ self.grid.loss.curvature(y, raw)

    def penalty(self, candidate: Candidate, stand_in: Learned | None = None) -> Penalty:
        """Return the values of the candidate's three penalties, for the contender or for one of its stand-ins.

        An automatic lambda is rescaled for a ``stand_in``: it keeps its ratio to the lambda that was learned.
        """
        learned = self.contender.learned
        value = candidate.penalty
        if learned is not None and stand_in is not None:
            value *= stand_in.penalty / learned.penalty if self.grid.lambdas is None else 1.0
            learned = stand_in
        if candidate.linear is not None:
            mu = self.grid.mus[candidate.linear]
        else:
            assert learned is not None
            mu = learned.linear_penalty * (value / learned.penalty if value < math.inf else self.grid.unit)
        return Penalty(value, mu, self.grid.nus[candidate.lasso])

    def rank(self, candidate: Candidate) -> tuple[float, ...]:
        """The key that sorts by loss. Ties go to the larger lambda, then the larger mu, and then the larger nu."""
        lam, mu, nu = self.penalty(candidate)
        lasso = 0.0 if nu is None else nu[np.isfinite(nu)].sum()
        return self.loss_of(candidate), -lam, -np.isinf(mu).sum(), -mu[np.isfinite(mu)].sum(), -lasso
