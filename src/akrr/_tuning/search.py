"""The search: learn kernels, validate them beside simpler rivals, and say how to fit the winner."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from akrr._base import Array, warn
from akrr._bound.definite import NotPositiveDefinite, require_definite
from akrr._core.design import Penalty, Solution
from akrr._core.draws import RandomDraws
from akrr._core.linear import RAYS_KEPT
from akrr._core.model import Model
from akrr._core.problem import Problem
from akrr._core.standardised import require_linear_memory
from akrr._fitting.fitter import Fitter
from akrr._fitting.plan import SolverPlan
from akrr._losses.base import Loss
from akrr._machine import progress
from akrr._tables.layout import Layout
from akrr._tuning.candidates import grid_for
from akrr._tuning.choice import CLEARLY, Judge, lowest
from akrr._tuning.contenders import Contender
from akrr._tuning.fitters import Fitters, MakeFitter
from akrr._tuning.line_search import WORTHWHILE
from akrr._tuning.loo import LeaveOneOut
from akrr._tuning.loss_scale import with_common_scale
from akrr._tuning.penalties import Examiner, Mus
from akrr._tuning.proposals import Proposals, is_learnable
from akrr._tuning.regimes import FOLDS
from akrr._tuning.request import Request
from akrr._tuning.scores import HeldOut
from akrr._tuning.surrogate import Surrogate
from akrr._tuning.trial import Trial
from akrr._tuning.validation import Validation, validation_for
from akrr.kernels import Kernel, Matern
from akrr.kernels._base import bind

_ROWS_TO_SHOW_A_CURVE = 100  # on fewer, to drop the kernel for a slight gain cost 1% on average
_ROWS_PER_COLUMN = 5  # with fewer, for up to as many columns, 95% bars of a learned kernel held 70 to 80%


class Outcome(NamedTuple):
    """What to fit to all the rows, and the evidence for it."""

    fitter: Fitter
    winner: Trial
    trials: list[Trial]
    validation: Validation
    surrogate: Surrogate
    baselines: list[Trial]
    """The trials of the best constant, and of the best model without a kernel."""

    @property
    def loss(self) -> Loss:
        return self.winner.grid.loss

    @property
    def penalty(self) -> Penalty:
        return self.winner.penalty(self.winner.best).scaled(self.validation.weight_share)

    @property
    def mean_loss(self) -> float:
        """The winner's validation loss, averaged over the targets."""
        return float(self.winner.target_losses[self.winner.best].mean())

    @property
    def start(self) -> Solution | None:
        """A solution from which the final fit can start, if its very kernel was validated."""
        contender = self.winner.contender
        was_validated = all(stand_in.kernel is contender.kernel for stand_in in contender.stand_ins)
        return self.validation.for_all_rows(self.winner.start) if was_validated else None

    @property
    def guess(self) -> Model | None:
        return self.winner.guess

    @property
    def held_out(self) -> HeldOut:
        assert self.winner.held_out is not None
        return self.winner.held_out

    @property
    def observations(self) -> float:
        """How many separate observations the held-out rows stand for."""
        return self.validation.observations_per_row * len(self.held_out.weights)

    @property
    def held_out_y(self) -> Array:
        """The y of the held-out rows, as it was before any transform."""
        transform = self.winner.grid.transform
        return self.held_out.y if transform is None else transform.unsteadied(self.held_out.y)


def search(problem: Problem, layout: Layout, plan: SolverPlan, request: Request) -> Outcome:
    """Choose a kernel, both penalties and a fitter. The caller makes the final fit."""
    draws = plan.draws
    require_memory(problem, plan, request)
    request = request._replace(kernels=_positive_definite(request, draws, plan))
    with progress.task("tuning", 2 * len(request.kernels) + 2) as advance:
        return _Search(problem, layout, draws, plan, request, advance).run()


def require_memory(problem: Problem, plan: SolverPlan, request: Request) -> None:
    """Refuse a search that would not fit in memory now, and not after the learning."""
    plan.require_memory(problem)
    # Each split keeps the linear part under a few shapes of mu, and the learning keeps the columns of each fold.
    is_one_fit = plan.traits.leave_one_out and request.splits is None and request.groups is None
    require_linear_memory(int(problem.used.sum()), problem.count, RAYS_KEPT * (1 if is_one_fit else FOLDS) + FOLDS)


def _positive_definite(request: Request, draws: RandomDraws, plan: SolverPlan) -> list[Kernel | None]:
    """Return the requested kernels that are positive definite, and warn of each other one. Raise if none is left."""
    # Where only K + lambda I needs to be positive definite, the user's own penalties may ensure it.
    slack = min(request.lambdas or [0.0]) if plan.traits.indefinite_kernels else 0.0
    kept = []
    errors = []
    for kernel in request.kernels:
        try:
            if kernel is not None:
                require_definite(bind(kernel, draws.data()), draws.sample().X, slack)
            kept.append(kernel)
        except NotPositiveDefinite as error:
            errors.append(error)
    if not kept:
        raise errors[0]
    for skipped in errors:
        warn(f"{skipped} The search skips it.")
    return kept


class _Search:
    """One search from start to end. It holds what the steps share: the rows, the validation and the fitters."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        draws: RandomDraws,
        plan: SolverPlan,
        request: Request,
        advance: Callable[[float], None],
    ) -> None:
        self._templates = request.kernels
        self._earlier = request.earlier
        self._advance = advance
        self._is_shortened = request.regime is not None
        # Without a long learning, beside which a factorisation would be cheap, a search keeps to passes where they pay.
        self._is_hurried = (request.earlier is not None or self._is_shortened) and not request.wants_error_bars
        self._best_score = -math.inf
        learns = request.lambdas != [math.inf] and any(is_learnable(kernel, draws) for kernel in request.kernels)
        learns |= request.earlier is not None
        may_leave_one_out = plan.traits.leave_one_out and request.loss.is_quadratic and not request.has_lasso
        self._validation = validation = validation_for(problem, draws, request, may_leave_one_out, learns)
        self._judge = Judge(validation.groups, validation.observations_per_row)
        # Groups and a user's splits say that the rows are not independent, which the likelihood assumed. And rare
        # errors are far from its normal noise.
        self._trusts_likelihood = request.splits is None and request.groups is None and not request.loss.has_rare_errors
        # Too few rows to show a curve are no evidence that there is none, and error bars must allow for one.
        self._presumes_a_curve = request.wants_error_bars or validation.sample.total < _ROWS_TO_SHOW_A_CURVE
        # A model that is picked for fitting a handful of rows is far too sure of itself.
        is_handful = validation.sample.total < _ROWS_PER_COLUMN * min(layout.width, _ROWS_PER_COLUMN)
        self._needs_caution = (
            is_handful and request.wants_error_bars and request.kernels == [None] and not request.lambdas
        )
        self._fitters = Fitters(problem, plan, request.is_size_free, isinstance(validation.validator, LeaveOneOut))

        def learn_from(surrogate: Surrogate) -> None:
            self._surrogate = surrogate
            self._grid = grid_for(request, validation, surrogate)
            self._proposals = Proposals(
                surrogate, layout, draws, plan.backend, validation, self._fitters, self._grid, request.regime
            )

        learn_from(Surrogate.first(request.loss, validation.sample, validation.validator.problem))
        if request.loss.needs_a_pilot:
            self._tell("making a first fit")
            learn_from(self._about_a_pilot(request.loss))
        if request.loss.is_automatic:
            self._tell("finding the threshold")
            self._grid = self._grid._replace(loss=self._loss_with_common_scale())

    def _about_a_pilot(self, loss: Loss) -> Surrogate:
        """Fit a pilot with the first of the user's kernels, and return the surrogate about it."""
        contender = self._proposals.scouted(self._templates[0])
        penalty = self._proposals.likely_penalty(contender)
        fitter = self._first_fitter(contender, penalty.kernel)(contender.kernel)
        if self._grid.lambdas == [math.inf]:
            penalty = penalty._replace(kernel=math.inf)
        validation = self._validation
        return Surrogate.about_a_pilot(loss, validation.sample, validation.validator.problem, fitter, penalty)

    def _loss_with_common_scale(self) -> Loss:
        """Return the loss with its automatic scale fixed, by a fit with the first of the user's kernels."""
        contender = self._proposals.learned(self._templates[0]) or self._proposals.plain(self._templates[0])
        penalty = self._proposals.likely_penalty(contender)
        fitter = self._first_fitter(contender, penalty.kernel)(contender.kernel)
        return with_common_scale(self._grid, fitter, penalty, self._validation)

    def run(self) -> Outcome:
        if self._is_shortened and self._grid.lambdas == [math.inf]:
            return self._linear_alone()
        return self._by_rules_of_thumb() if self._needs_caution else self._by_validation()

    def _linear_alone(self) -> Outcome:
        baselines = self._without_kernel()
        trials = [trial for trial in baselines if trial.grid is self._grid]
        winner = lowest(trials)
        return self._outcome(winner.fitter, winner, trials, baselines)

    def _by_rules_of_thumb(self) -> Outcome:
        """Choose a rough kernel by rules of thumb, at the likelihood's lambda, and with no slopes unless mu is given.

        It is validated only for its score and bands.
        """
        contender = self._proposals.plain(None, Matern())
        mus = [len(self._grid.mus) - 1] if self._grid.is_mu_automatic else range(len(self._grid.mus))
        lam = self._proposals.likely_penalty(contender, self._grid.mus[mus[-1]]).kernel
        trial = Examiner(contender, self._fitters.for_rivals(), self._validation, self._grid).at([lam], mus)
        return self._outcome(trial.fitter, trial, [trial], self._without_kernel())

    def _by_validation(self) -> Outcome:
        baselines = self._without_kernel()
        without_kernel = [
            baseline for baseline in baselines if baseline.grid is self._grid and self._grid.lambdas is None
        ]
        self._advance(1)
        asked: list[Trial] = []
        rivals: list[Trial] = []
        for template in self._templates:
            self._tell("learning the kernel")
            learned = self._proposals.learned(template)
            plain = self._proposals.plain(template)
            if self._earlier is not None:
                plain = self._proposals.inherited(plain, self._earlier.scaled(1 / self._validation.weight_share))
            self._advance(1)
            asked.append(self._trial(learned or plain, without_kernel))
            if learned is not None and not self._is_shortened:
                rivals.append(self._trial(plain, without_kernel, to_beat=asked[-1]))
            self._advance(1)

        favourite = lowest(asked)
        is_trusted = self._trusts_likelihood and favourite.contender.learned is not None
        best = self._judge.winner(favourite, rivals, CLEARLY if is_trusted else 0.0)
        grown, fitter = self._grown(best)
        winner = self._judge.winner(grown, without_kernel, CLEARLY if self._presumes_a_curve else 0.0)
        if winner.loss == math.inf:
            raise ValueError(
                "No candidate could be scored: every fit was too ill-conditioned. Use larger penalties. "
                "If the kernel is your own, check that it is positive definite."
            )
        self._tell("fitting all the rows")
        self._advance(1)
        trials = [grown if trial is best else trial for trial in (*asked, *rivals)]
        fitter = fitter if winner is grown else winner.fitter
        return self._outcome(fitter, winner.if_chosen or winner, [*trials, *without_kernel], baselines)

    def _outcome(self, validated: Fitter, winner: Trial, trials: list[Trial], baselines: list[Trial]) -> Outcome:
        fitter = validated if self._is_hurried and validated.traits.is_exact else self._fitters.final(validated)
        return Outcome(fitter, winner, trials, self._validation, self._surrogate, baselines)

    def _tell(self, stage: str) -> None:
        progress.remark(stage + (f", best score {self._best_score:.4g}" if self._best_score > -math.inf else ""))

    def _noted(self, trial: Trial) -> Trial:
        """Record the trial's score for the progress messages, and return the trial."""
        if trial.loss < math.inf:
            self._best_score = max(self._best_score, -float(trial.target_losses[trial.best].mean()))
        return trial

    def _without_kernel(self) -> list[Trial]:
        """Return the trials of the best constant and, unless no column may have a slope, of the linear model."""
        self._tell("trying the linear model")
        grid = self._grid
        plain = self._proposals.plain(self._templates[0])
        all_mus = range(len(self._grid.mus))
        examiner = Examiner(plain, self._fitters.for_rivals(), self._validation, grid)
        if grid.is_mu_automatic and not grid.has_lasso:
            return [self._noted(examiner.at([math.inf], mus)) for mus in (all_mus[-1:], all_mus[:-1]) if mus]
        no_slopes = grid._replace(mus=[np.full(len(grid.mus[0]), math.inf)], nus=[None])
        constant = Examiner(plain, self._fitters.for_rivals(), self._validation, no_slopes).at([math.inf], [0])
        return [constant, self._noted(examiner.at([math.inf], all_mus))]

    def _first_fitter(self, contender: Contender, penalty: float) -> MakeFitter:
        return self._fitters.first(contender, noise=penalty / self._grid.unit * self._validation.sample.total)

    def _trial(self, contender: Contender, without_kernel: list[Trial], to_beat: Trial | None = None) -> Trial:
        """Run a contender's first trial.

        A rival is given a trial ``to_beat``, and gives up if it is clearly worse at its first lambda.
        """
        self._tell("validating")
        grid = self._grid
        start = self._proposals.likely_penalty(contender).kernel
        make_fitter = self._first_fitter(contender, start) if to_beat is None else self._fitters.for_rivals()
        examiner = Examiner(contender, make_fitter, self._validation, grid)
        mus: Mus = range(len(grid.mus))
        if contender.learned is not None and grid.learns_mu:
            mus = [None]
        elif grid.is_mu_automatic and without_kernel and (to_beat is not None or not examiner.shares_work):
            mus = [mus[0], without_kernel[-1].best.linear, mus[-1]]  # beside a kernel, slopes may be freed or dropped
        if to_beat is not None and grid.lambdas is None:
            glance = examiner.at([start], mus)
            if glance.loss < math.inf and self._judge.winner(glance, [to_beat], CLEARLY) is to_beat:
                return glance
        is_trusted = self._trusts_likelihood and contender.learned is not None
        return self._examined(examiner, start, mus, self._judge if is_trusted else None)

    def _examined(self, examiner: Examiner, start: float, mus: Mus, judge: Judge | None = None) -> Trial:
        """Return the trial of the user's lambdas, or else of a line search from ``start``."""
        if self._grid.lambdas is not None:
            return self._noted(examiner.at(self._grid.lambdas, mus))
        # The likelihood's noise can be held up by its floor, so the line search may go well below.
        return self._noted(examiner.by_line_search(start, mus, self._fitters.least_noise / 20, judge))

    def _grown(self, trial: Trial) -> tuple[Trial, Fitter]:
        """Double the trial's basis while that is worthwhile. Returns the best trial, and how to fit all the rows."""
        kernel = trial.contender.kernel
        is_growing = False
        while 0 < trial.loss < math.inf and trial.best.penalty < math.inf:
            if (larger := self._fitters.larger(trial.fitter)) is None:
                break
            if is_growing and trial.contender.learned and self._fitters.larger(largest := larger(kernel)) is None:
                # A larger basis only comes nearer the exact fit, for which the kernel was learned. So the last size,
                # which costs more than all the others, is not validated.
                return trial, largest
            mus = [trial.best.linear] if self._grid.is_mu_automatic else range(len(self._grid.mus))
            examiner = Examiner(trial.contender, larger, self._validation, self._grid)
            doubled = self._examined(examiner, trial.best.penalty, mus)
            del examiner  # make room for the next size
            gain = (trial.loss - doubled.loss) / trial.dispersion
            if gain > WORTHWHILE / 2:  # its solve has been paid for
                trial = doubled
            is_growing = gain > WORTHWHILE
            if not is_growing:
                break
        return trial, trial.fitter
