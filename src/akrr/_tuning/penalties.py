"""Running a trial: scoring all the penalties that the user gave, and as few automatic ones as find the best."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from akrr._base import EPSILON, SOLVE_ROUNDING, Array
from akrr._machine import threads
from akrr._solvers.solver import Purpose, Settings
from akrr._tuning.choice import Judge
from akrr._tuning.contenders import Contender
from akrr._tuning.fitters import MakeFitter
from akrr._tuning.line_search import WORTHWHILE, lambda_grid, next_lambdas
from akrr._tuning.regimes import REGIMES, regime_for
from akrr._tuning.scores import Scorer, Scores
from akrr._tuning.trial import Candidate, Grid, Trial
from akrr._tuning.validation import Validation

_LAMBDA_RANGE = 1e-14, 1e2  # times the mean of K(x, x): from near rounding, to where the kernel part is all but 0
# Without a floor on the noise, separable classes score ever better, as their log odds run into the hundreds.
_LEAST_NOISE_OF_CLASSES = 1e-4  # of K(x, x)
_CHEAP_STRIDE = 3  # values of lambda on each side of the start, where they share their work

Mus = Sequence[int | None]
"""Values for `Candidate.linear`."""


class Examiner:
    """Makes a trial of one contender. It holds what a solver has prepared, so it should not outlive that work."""

    def __init__(self, contender: Contender, make_fitter: MakeFitter, validation: Validation, grid: Grid) -> None:
        self._make_fitter = make_fitter
        self._validation = validation
        self._blank = Trial(contender, grid, make_fitter(contender.kernel))
        self._scorer: Scorer | None = None
        # The candidates that were scored last, with their scores; or None if there was no room for their predictions.
        self._latest: tuple[list[Candidate], Scores] | None = None

    def at(self, lambdas: Iterable[float], mus: Mus) -> Trial:
        """Return the trial that scores every pair of these ``lambdas`` and ``mus``."""
        return self._extended(self._blank, lambdas, mus)

    def by_line_search(self, start: float, mus: Mus, least_noise: float, judge: Judge | None = None) -> Trial:
        """Return the trial of the lambdas that a line search visits from ``start``.

        ``least_noise`` bounds them from below for an exact fit by passes.

        With a ``judge``, the ``start`` stays unless a neighbour beats it by one standard error.
        """
        trial = self._blank
        fitter = self._blank.fitter
        size = self._validation.kernel_size(fitter.kernel) * trial.grid.unit
        low, high = np.multiply(_LAMBDA_RANGE, size)
        if fitter.traits.is_exact and not fitter.traits.leave_one_out:
            low = max(low, least_noise * size / self._validation.sample.total)
        if self._validation.is_stratified:
            low = max(low, _LEAST_NOISE_OF_CLASSES * size / self._validation.sample.total)
        is_learned = trial.contender.learned is not None
        grid = lambda_grid(start if is_learned else size, low, high)
        stride = _CHEAP_STRIDE if self.shares_work and fitter.traits.cheap_lambdas else 1
        if self.shares_work and not is_learned and regime_for(fitter.components) is REGIMES[0]:
            stride = len(grid)
        is_start_near = is_learned and stride == 1 and not trial.grid.loss.has_rare_errors
        worth = WORTHWHILE if is_start_near else WORTHWHILE / 10
        while lambdas := next_lambdas(_least_loss_by_lambda(trial), grid, start, stride, worth):
            trial = self._extended(trial, lambdas, mus)
            if judge is not None and start in lambdas and fitter.traits.is_exact:  # a basis wants another lambda
                holder = self._with_best(trial, [tried for tried in trial.target_losses if tried.penalty == start])
                if judge.winner(holder, [trial], benefit=1.0) is holder:
                    return replace(trial, if_chosen=holder)
        return trial

    @property
    def shares_work(self) -> bool:
        """Whether candidates share a factorisation, beside which each costs little."""
        solver = self._blank.fitter.solver(self._validation.validator.problem, 2 * _CHEAP_STRIDE)
        return self._blank.grid.is_quadratic and solver.name == "direct"

    def _extended(self, trial: Trial, lambdas: Iterable[float], mus: Mus) -> Trial:
        """Score every pair of these ``lambdas`` and ``mus`` with every nu, and return the trial with them added."""
        nus = range(len(trial.grid.nus))
        validator = self._validation.validator
        new = list(dict.fromkeys(Candidate(lam, j, k) for lam in lambdas for j in mus for k in nus))
        # Under a transform the losses are worked out from the predictions, so there must be room for those.
        for span in threads.spans(len(new), len(new) if trial.grid.transform is None else validator.room):
            scores = self._scores(trial, new[span])
            self._latest = (new[span], scores) if len(new[span]) <= validator.room else None
            losses = dict(zip(new[span], self._losses(trial.grid, scores), strict=True))
            trial = replace(trial, target_losses={**trial.target_losses, **losses})
            trial = self._with_best(trial, trial.target_losses)
        return trial

    def _losses(self, grid: Grid, scores: Scores) -> Array:
        """Return each candidate's mean loss for each target, with any transform of y undone.

        Errors that are only rounding tie at 0, so that an exactly linear target gets the linear model.
        """
        losses = scores.losses
        y, raw, w, _ = scores.held_out
        if grid.transform is not None:
            in_units = np.array([np.average(grid.scores(y, predicted, w), axis=0, weights=w) for predicted in raw])
            losses = np.where(np.isnan(losses), np.nan, in_units)
        if grid.loss.needs_a_pilot:  # its fits stop far short of rounding
            return losses
        targets = self._validation.validator.problem.targets
        rounding = SOLVE_ROUNDING**2 * targets.variance + (100 * EPSILON * targets.magnitude) ** 2
        return np.where(scores.losses < rounding, 0.0, losses)

    def _with_best(self, trial: Trial, candidates: Iterable[Candidate]) -> Trial:
        """The same trial, with the best of these candidates as its best."""
        best = min(candidates, key=trial.rank)
        if trial.loss_of(best) == math.inf or (best == trial.best and trial.held_out is not None):
            return trial
        is_kept = self._latest is not None and best in self._latest[0]
        scored, scores = self._latest if self._latest and is_kept else ([best], self._scores(trial, [best]))
        position = scored.index(best)
        held_out = scores.held_out._replace(raw=scores.held_out.raw[position].copy())
        return replace(trial, best=best, held_out=held_out, start=scores.starts.get(position))

    def _scores(self, trial: Trial, candidates: list[Candidate]) -> Scores:
        purpose = Purpose.RANK if trial.grid.lambdas is None else Purpose.SCORE
        settings = Settings(purpose, trial.start, guess=trial.guess)
        validator = self._validation.validator
        stand_ins = trial.contender.stand_ins

        def scores_of(part: int | None) -> Scores:
            stand_in = None if part is None else stand_ins[part]
            scorer = self._scorer
            if scorer is None:
                kernel = trial.contender.kernel if stand_in is None else stand_in.kernel
                fitter = trial.fitter if kernel is trial.contender.kernel else self._make_fitter(kernel)
                scorer = validator.scorer(fitter, trial.grid.loss, part)
            self._scorer = scorer if len(stand_ins) <= 1 else None  # the states of many would take too much room
            return scorer([trial.penalty(candidate, stand_in) for candidate in candidates], settings)

        parts: Sequence[int | None] = range(len(stand_ins)) or [None]
        if regime_for(validator.problem.count).has_few_rows:  # each fit is small, and would keep few threads busy
            return Scores.total(threads.results(scores_of, parts))
        return Scores.total([scores_of(part) for part in parts])


def _least_loss_by_lambda(trial: Trial) -> dict[float, float]:
    """Return the least loss at each lambda that the trial has scored.

    All are shifted alike, so that the lowest equals the trial's dispersion, against which gains are measured.
    """
    shift = trial.loss - trial.dispersion if trial.loss < math.inf else 0.0
    least: dict[float, float] = {}
    for candidate in trial.target_losses:
        least[candidate.penalty] = min(least.get(candidate.penalty, math.inf), trial.loss_of(candidate) - shift)
    return least
