"""The record of one kernel under validation: the penalties that were tried, their losses, and the best."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from akrr._base import EPSILON, SOLVE_ROUNDING, Array
from akrr._bound.kernel import BoundKernel
from akrr._core.design import Penalty, Solution
from akrr._fitting.fitter import Fitter
from akrr._learning.learner import Learned
from akrr._losses.base import Loss
from akrr._solvers.solver import Purpose, Settings
from akrr._statistics import quantiles
from akrr._tuning.contenders import Contender
from akrr._tuning.fitters import MakeFitter
from akrr._tuning.scores import HeldOut, Scorer, Scores, Validator

_OUTLYING = 20  # times the upper quartile of the losses: about ten standard deviations of normal noise


class Candidate(NamedTuple):
    """One combination of the three penalties, which a trial scores."""

    penalty: float
    """lambda."""
    linear: int | None
    """The position of mu in the search's list; or None for the learned mu, which keeps its ratio to lambda."""
    lasso: int = 0
    """The position of nu in the search's list."""


class Grid(NamedTuple):
    """The candidates for each penalty, which of them the user gave, and the loss."""

    lambdas: list[float] | None
    """None if they are automatic."""
    mus: list[Array]
    is_mu_automatic: bool
    nus: list[Array | None]
    """Every pair of lambda and mu is scored with each of these. None is no lasso."""
    loss: Loss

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


@dataclass(eq=False)
class Trial:
    """One contender's candidates, with their losses, and the best one's out-of-sample predictions."""

    contender: Contender
    grid: Grid
    validator: Validator
    make_fitter: MakeFitter
    losses: dict[Candidate, float] = field(default_factory=dict)
    best: Candidate = Candidate(math.inf, 0)  # noqa: RUF009
    held_out: HeldOut | None = None
    start: Solution | None = None
    """The best candidate's solution on the only split, if the final fit can start from it."""
    suggested: float | None = None
    """The likelihood's lambda, if it is to be kept against gains that are within the validation's noise."""
    final_fitter: MakeFitter | None = None
    """How to fit all the rows, if not as in the validation."""
    _kept: dict[Candidate, tuple[HeldOut, Solution | None]] = field(default_factory=dict)
    _fitters: dict[int, Fitter] = field(default_factory=dict)
    _scorer: Scorer | None = None

    @property
    def loss(self) -> float:
        """The best candidate's, or inf if none could be solved."""
        return float(np.nan_to_num(self.losses.get(self.best, np.nan), nan=np.inf))

    @property
    def least_loss(self) -> float:
        """It is below `loss` where the trial has kept to the suggested lambda."""
        return float(np.nan_to_num(np.fmin.reduce(list(self.losses.values())), nan=np.inf))

    @property
    def outliers_loss(self) -> float:
        """The part of a loss that clips residuals which comes from how far out the outliers lie.

        It is the same for any sensible fit, so whoever asks whether a gain is large must take it off first.
        """
        if not self.grid.loss.clips_residuals or self.held_out is None or self.loss == math.inf:
            return 0.0
        losses, w = self.held_out.losses(self.grid.loss), self.held_out.weights
        cap = _OUTLYING * quantiles(losses, w, [0.75])[0]
        return max(self.least_loss - float(np.average(np.minimum(losses, cap), weights=w)), 0.0) if cap else 0.0

    def loss_times(self, factor: float) -> float:
        """The loss of a fit that is so many times as bad."""
        return self.loss * factor + (1 - factor) * self.outliers_loss

    def fitter(self, kernel: BoundKernel) -> Fitter:
        """Each is made once, so that the final fit finds its basis drawn and factorised."""
        if id(kernel) not in self._fitters:
            if len(self._fitters) > 1:  # a basis for each of many stand-ins would take too much room
                self._fitters.clear()
            self._fitters[id(kernel)] = self.make_fitter(kernel)
        return self._fitters[id(kernel)]

    def penalty(self, candidate: Candidate, stand_in: Learned | None = None) -> Penalty:
        """The candidate's values. An automatic lambda is as far from a stand-in's own as from the contender's."""
        learned, value = self.contender.learned, candidate.penalty
        if learned is not None and stand_in is not None:
            value *= stand_in.penalty / learned.penalty if self.grid.lambdas is None else 1.0
            learned = stand_in
        if candidate.linear is not None:
            mu = self.grid.mus[candidate.linear]
        else:
            assert learned is not None
            mu = learned.linear_penalty * (value / learned.penalty if value < math.inf else 1.0)
        return Penalty(value, mu, self.grid.nus[candidate.lasso])

    def score(self, candidates: Iterable[Candidate]) -> None:
        """Validate those of the candidates that are new, each with every nu."""
        every = (candidate._replace(lasso=k) for candidate in candidates for k in range(len(self.grid.nus)))
        if not (new := [candidate for candidate in dict.fromkeys(every) if candidate not in self.losses]):
            return
        scores, targets = self._validate(new), self.validator.problem.targets
        # Errors that are only rounding tie at 0, so that an exactly linear target gets the linear model.
        rounding = np.mean(SOLVE_ROUNDING**2 * targets.variance + (100 * EPSILON * targets.magnitude) ** 2)
        self.losses.update(zip(new, np.where(scores.losses < rounding, 0.0, scores.losses).tolist(), strict=True))
        if self.suggested is not None and self.validator.has_room(len(new)):
            self._kept |= {candidate: _one_of(scores, k) for k, candidate in enumerate(new)}
        self.best = self._preferred()
        if self.best in self._kept:
            self.held_out, self.start = self._kept[self.best]
        elif self.best in new:
            if self.validator.has_room(len(new)):
                self.held_out, self.start = _one_of(scores, new.index(self.best))
            else:
                self.held_out, self.start = _one_of(self._validate([self.best]), 0)

    def _preferred(self) -> Candidate:
        """The candidate of least loss; or of those within a standard error of it, the nearest to the suggestion."""
        least = np.fmin.reduce(list(self.losses.values()))
        best = min((key for key, own in self.losses.items() if own == least), key=self.complexity, default=self.best)
        if (suggested := self.suggested) is None or best not in self._kept or np.isnan(least):
            return best
        loss = self.grid.loss
        level = self._kept[best][0].losses(loss)

        def is_close(candidate: Candidate) -> bool:
            own = self._kept[candidate][0]
            return bool(self.losses[candidate] <= least + own.standard_error(own.losses(loss) - level))

        alike = (key for key in self._kept if (key.linear, key.lasso) == (best.linear, best.lasso))
        close = [key for key in alike if self.losses[key] < np.inf and is_close(key)]
        return min(close, key=lambda candidate: abs(np.log(candidate.penalty / suggested)))

    def complexity(self, candidate: Candidate) -> tuple[float, ...]:
        """The key by which ties go to the larger lambda, then the larger mu, and then the larger nu."""
        lam, mu, nu = self.penalty(candidate)
        return -lam, -np.isinf(mu).sum(), -mu[np.isfinite(mu)].sum(), 0.0 if nu is None else -nu[np.isfinite(nu)].sum()

    def _validate(self, candidates: list[Candidate]) -> Scores:
        settings = Settings(Purpose.RANK if self.grid.lambdas is None else Purpose.SCORE, self.start)
        stand_ins = self.contender.stand_ins
        judged: list[tuple[int | None, Learned | None]] = list(enumerate(stand_ins)) or [(None, None)]
        parts = []
        for part, own in judged:
            kernel = self.contender.kernel if own is None else own.kernel
            scorer = self._scorer or self.validator.scorer(self.fitter(kernel), self.grid.loss, part)
            self._scorer = scorer if len(stand_ins) <= 1 else None  # the states of many would take too much room
            parts.append(scorer([self.penalty(candidate, own) for candidate in candidates], settings))
        return Scores.total(parts)

    def release(self) -> None:
        """Free the solver's state, once no more candidates are expected."""
        self._scorer = None


def _one_of(scores: Scores, position: int) -> tuple[HeldOut, Solution | None]:
    """One candidate's predictions and solution."""
    return scores.held_out._replace(raw=scores.held_out.raw[position].copy()), scores.starts.get(position)
