"""Which values of lambda and mu to score: all that the user gave, and as few automatic ones as find the best."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from akrr._core.draws import RandomDraws
from akrr._fitting.plan import SolverPlan
from akrr._tuning.candidates import lambda_ladder
from akrr._tuning.contenders import Contender
from akrr._tuning.fitters import MakeFitter
from akrr._tuning.loo import LeaveOneOut
from akrr._tuning.scores import Validator
from akrr._tuning.splits import Split, SplitValidator
from akrr._tuning.trial import Candidate, Grid, Trial
from akrr._tuning.validation import Validation
from akrr.backends import Exact

_WHOLE_LADDER = 1500  # up to this many unknowns, a given kernel is scored at every automatic lambda
_PILOT_ROWS, _RIVAL_PILOT_ROWS = 1000, 400  # a rival needs only a rough guess
_WIDE_REACH = 3  # rungs on each side of a guess, where they come cheap
_WORTH_A_STEP, _WORTH_PASSES = 1e-3, 1e-2  # the relative gain that justifies a further rung, if cheap and if costly
_FLAT = 3e-3  # a window whose losses differ by less lies on a plateau, and says nothing of where the least is
_OUT_OF_REACH = 1.5  # times the loss to beat: more than a rival gains from a better lambda
_COARSE_STRIDE = 4  # rungs, which are two decades
_BELOW_THE_FLOOR = 0.05  # how far below the least noise of the learning the exact iterative solver is still tried

Mus = Sequence[int | None]


class PenaltySearch:
    """Runs trials on one ``validation``. ``least_noise`` is that of the learning's `Goal`."""

    def __init__(
        self, validation: Validation, grid: Grid, draws: RandomDraws, least_noise: float, rows_are_independent: bool
    ) -> None:
        self._trusts_likelihood = rows_are_independent
        self._validation, self._grid, self._draws, self._least_noise = validation, grid, draws, least_noise

    def without_kernel(self, plain: Contender, make_fitter: MakeFitter) -> list[Trial]:
        """The trial of the mean, if the slopes may be dropped; and that of the linear model."""
        fitter, every, trials = make_fitter(plain.kernel), range(len(self._grid.mus)), []
        for mus in [every[-1:], every[:-1]] if self._grid.is_mu_automatic and len(every) > 1 else [every]:
            trials.append(Trial(plain, self._grid, self._validation.validator, lambda _: fitter))
            trials[-1].score(Candidate(math.inf, j) for j in mus)
            trials[-1].release()
        return trials

    def trial(
        self, contender: Contender, make_fitter: MakeFitter, like: Candidate | None, to_beat: Trial | None
    ) -> Trial:
        """``like`` is the best candidate of a similar trial, if any. A rival far from that ``to_beat`` gives up."""
        trial, grid = Trial(contender, self._grid, self._validation.validator, make_fitter), self._grid
        mus: Mus = [None] if contender.learned and grid.learns_mu else range(len(grid.mus))
        if grid.lambdas is not None:
            trial.score(Candidate(lam, j) for lam in grid.lambdas for j in mus)
        elif contender.learned is not None:
            self._around_the_likelihood(trial, contender.learned.penalty, mus, like)
        elif like is not None:
            if grid.is_mu_automatic:  # beside a kernel, the linear model's slopes may be better freed or dropped
                mus = [mus[0], like.linear, mus[-1]] if like.penalty == math.inf else [like.linear]
            self._like_another(trial, mus, like.penalty, to_beat)
        else:
            self._over_the_whole_range(trial, mus)
        trial.release()
        return trial

    def _around_the_likelihood(self, trial: Trial, suggested: float, mus: Mus, like: Candidate | None) -> None:
        """The likelihood's lambda is seldom more than a rung from the best."""
        size = self._validation.kernel_size(trial.contender.kernel)
        is_exact = trial.fitter(trial.contender.kernel).traits.is_exact
        ladder = lambda_ladder(size, through=suggested)
        if self._trusts_likelihood and is_exact:  # in a basis the best lambda is another
            trial.suggested = suggested
            if self._grid.loss.clips_residuals:
                # An outlier's pull grows as lambda falls, and this loss understates the few large errors near one.
                ladder = ladder[max(_nearest(ladder, suggested) - 1, 0) :]
        if not self._is_iterative(trial):
            _descend(trial, ladder, like.penalty if like else suggested, self._reach(trial), mus)
        elif like is not None:
            trial.score(Candidate(like.penalty, j) for j in mus)
        else:
            if is_exact:
                least = _BELOW_THE_FLOOR * self._least_noise * size / self._validation.observations
                ladder = [lam for lam in ladder if lam >= least]
            _descend(trial, ladder, suggested, 1, mus, _WORTH_PASSES)

    def _like_another(self, trial: Trial, mus: Mus, guess: float, to_beat: Trial | None) -> None:
        """The other trial's lambda is a ``guess`` for this one's, unless it had no kernel."""
        fitter = trial.fitter(trial.contender.kernel)
        ladder = lambda_ladder(self._validation.kernel_size(fitter.kernel))
        if guess < math.inf:
            _descend(trial, ladder, guess, self._reach(trial), mus)
        elif fitter.components <= _RIVAL_PILOT_ROWS and not self._is_iterative(trial):
            trial.score(Candidate(lam, j) for lam in ladder[::_COARSE_STRIDE] for j in mus)
            if _is_within(_OUT_OF_REACH**2, trial, to_beat):  # it may be a decade from its best
                _descend(trial, ladder, trial.best.penalty, _WIDE_REACH, [trial.best.linear])
                trial.score(Candidate(trial.best.penalty, j) for j in mus)
        else:
            guess = self._pilot(trial.contender, mus, _RIVAL_PILOT_ROWS).penalty
            trial.score(Candidate(ladder[_nearest(ladder, guess)], j) for j in mus)
            if _is_within(_OUT_OF_REACH, trial, to_beat):
                self._from_a_guess(trial, ladder, guess, self._reach(trial), mus)

    def _from_a_guess(self, trial: Trial, ladder: list[float], guess: float, reach: int, mus: Mus) -> None:
        """Descend. If that ends on a plateau, look coarsely over the whole ladder, and descend from the best."""
        _descend(trial, ladder, guess, reach, mus)
        losses = list(_loss_at_each_rung(trial).values())
        if min(losses) > 0 and np.median(losses) < min(losses) * (1 + _FLAT):
            trial.score(Candidate(lam, j) for lam in ladder[::_COARSE_STRIDE] for j in mus)
            _descend(trial, ladder, trial.best.penalty, reach, mus)

    def _over_the_whole_range(self, trial: Trial, mus: Mus) -> None:
        fitter, is_iterative = trial.fitter(trial.contender.kernel), self._is_iterative(trial)
        ladder = lambda_ladder(self._validation.kernel_size(fitter.kernel))
        if fitter.components <= _WHOLE_LADDER and not is_iterative:
            self._over_the_ladder(trial, ladder, mus)
            return
        guess = self._pilot(trial.contender, mus, _PILOT_ROWS)
        reach = _WIDE_REACH if fitter.traits.cheap_lambdas and self._grid.is_quadratic else 1
        # To an iterative solver each mu is one more right-hand side. To the others it comes almost free.
        few = (
            [guess.linear] if (is_iterative or not self._grid.loss.is_quadratic) and self._grid.is_mu_automatic else mus
        )
        self._from_a_guess(trial, ladder, guess.penalty, reach, few)
        if trial.loss < math.inf:
            trial.score(Candidate(trial.best.penalty, j) for j in (mus[0], mus[-1]))

    def _over_the_ladder(self, trial: Trial, ladder: list[float], mus: Mus) -> None:
        """Every pair, where they come cheap. Otherwise a coarse look, a descent from the best, and there every mu."""
        if self._grid.is_quadratic:
            trial.score(Candidate(lam, j) for lam in ladder for j in mus)
            return
        few = [mus[0], mus[-1]] if self._grid.is_mu_automatic else mus
        trial.score(Candidate(lam, j) for lam in ladder[_COARSE_STRIDE::_COARSE_STRIDE] for j in few)
        if trial.loss < math.inf:
            _descend(trial, ladder, trial.best.penalty, 1, [trial.best.linear] if self._grid.is_mu_automatic else mus)
            trial.score(Candidate(trial.best.penalty, j) for j in mus)

    def _is_iterative(self, trial: Trial) -> bool:
        fitter = trial.fitter(trial.contender.kernel)
        return fitter.solver(self._validation.validator.problem, 2 * _WIDE_REACH).name == "iterative"

    def _reach(self, trial: Trial) -> int:
        is_cheap = trial.fitter(trial.contender.kernel).traits.cheap_lambdas and not self._is_iterative(trial)
        return _WIDE_REACH if is_cheap and self._grid.is_quadratic else 1

    def _pilot(self, contender: Contender, mus: Mus, rows: int) -> Candidate:
        """A first guess: the best on so many observations, with lambda scaled for them all."""
        problem, counts = self._validation.pilot(rows, self._draws)
        ladder = lambda_ladder(self._validation.kernel_size(contender.kernel))
        validator: Validator = LeaveOneOut(problem, counts, np.ones((1, problem.count)), 0)
        if not self._grid.is_quadratic:
            validator = SplitValidator(problem, [Split.holding_out(lambda block: block.index % 3 == 1)], 0)
        trial = Trial(
            contender, self._grid, validator, SolverPlan(Exact(), problem.count, "direct", self._draws).fitter
        )
        self._over_the_ladder(trial, ladder, mus)
        penalty = min(trial.best.penalty, ladder[-1]) * counts.sum() / self._validation.observations
        return trial.best._replace(penalty=penalty)


def _is_within(factor: float, trial: Trial, other: Trial | None) -> bool:
    """Whether the trial is less than so many times as bad as the other, or nothing is known yet."""
    return other is None or trial.loss == math.inf or trial.loss < other.loss_times(factor)


def _nearest(ladder: list[float], value: float) -> int:
    return int(np.argmin(abs(np.log(ladder) - np.log(value))))


def _descend(
    trial: Trial, ladder: list[float], guess: float, reach: int, mus: Mus, worth: float = _WORTH_A_STEP
) -> None:
    """Score the rungs within ``reach`` of the guess for lambda, and move on while that promises a gain of ``worth``."""
    centre = _nearest(ladder, guess)
    rungs = ladder[max(centre - reach, 0) : centre + reach + 1]
    while rungs:
        trial.score(Candidate(lam, j) for lam in rungs for j in mus)
        is_noise = trial.loss > trial.least_loss  # the trial has declined a gain
        rungs = [] if is_noise else _beyond(_loss_at_each_rung(trial), ladder, reach, worth)


def _loss_at_each_rung(trial: Trial) -> dict[float, float]:
    """The least loss for each lambda, and inf where nothing could be solved."""
    least: dict[float, float] = {}
    for candidate, loss in trial.losses.items():
        least[candidate.penalty] = float(np.fmin(least.get(candidate.penalty, np.inf), loss))
    outliers = trial.outliers_loss
    return {lam: loss - outliers for lam, loss in least.items()}


def _beyond(losses: dict[float, float], ladder: list[float], count: int, worth: float) -> list[float]:
    """The next rungs, if the best lies at an edge of those scored and the loss is still falling."""
    best = min(losses, key=lambda lam: (losses[lam], -lam))
    rung = ladder.index(best)
    for step in (-1, 1) if losses[best] < np.inf else (1,):  # if nothing could be solved, lambda was too small
        most = max(count, 2) if step > 0 else count  # a larger lambda adds no pass to a smaller one's
        ahead, behind = ladder[rung::step][1 : most + 1], ladder[rung::-step][:3]
        if ahead and ahead[0] not in losses and _next_gain([losses.get(lam, np.inf) for lam in behind]) > worth:
            return ahead
    return []


def _next_gain(losses: list[float]) -> float:
    """The relative gain at the next rung, by a parabola through the loss at the edge and the two before it."""
    if losses[0] == 0:
        return 0.0
    if len(losses) < 3 or not np.isfinite(losses).all():
        return np.inf
    last_gain, gain_before = np.diff(np.log(losses))
    return float(min(last_gain, 2 * last_gain - gain_before))


def is_held_back(trial: Trial, gain: float) -> bool:
    """Whether a lambda below all those scored promises this relative ``gain``."""
    losses = [loss for _, loss in sorted(_loss_at_each_rung(trial).items())]
    return trial.grid.lambdas is None and losses[0] == min(losses) and _next_gain(losses[:3]) > gain
