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
from akrr._core.problem import Problem
from akrr._core.standardised import require_linear_memory
from akrr._fitting.fitter import Fitter
from akrr._fitting.plan import SolverPlan
from akrr._learning.learner import Learned
from akrr._losses.base import Loss
from akrr._machine import progress
from akrr._statistics import held_near_the_middle
from akrr._tables.layout import Layout
from akrr._tuning.candidates import MU_CANDIDATES, Leverage, mu_ladder, nu_path
from akrr._tuning.choice import Judge
from akrr._tuning.contenders import VERY_FEW_ROWS, Contender
from akrr._tuning.fitters import Fitters, MakeFitter
from akrr._tuning.loo import LeaveOneOut
from akrr._tuning.loss_scale import with_common_scale
from akrr._tuning.penalties import PenaltySearch, is_held_back
from akrr._tuning.proposals import Proposals, is_learnable
from akrr._tuning.request import Request
from akrr._tuning.scores import HeldOut
from akrr._tuning.trial import Candidate, Grid, Trial
from akrr._tuning.validation import FOLDS, Validation, validation_for
from akrr.kernels import Kernel
from akrr.kernels._base import bind

_CLEAR_GAIN = 0.005  # in mean squared error, that makes a larger basis worth its cost
_LARGE_GAIN = 0.25  # from one rung of lambda to the next, which is seen only where there is hardly any noise
_WILD = 5.0  # times the range of the middle four fifths of y
_NOISY = 0.02  # of y's variance. With less noise the learning has little to overfit, and a blend only blurs it
_HOPELESS = 1.15  # a plain kernel with so many times the learned one's loss has nothing to add to it


class Outcome(NamedTuple):
    """What to fit to all the rows, and the evidence for it."""

    fitter: Fitter
    loss: Loss
    penalty: Penalty
    start: Solution | None
    winner: Trial
    trials: list[Trial]
    held_out: HeldOut
    observations: float
    """How many separate observations the held-out rows stand for."""
    validation: Validation

    @property
    def residuals(self) -> Array:
        """Those of the winner at the held-out rows."""
        return self.held_out.residuals(self.loss)


def search(problem: Problem, layout: Layout, draws: RandomDraws, plan: SolverPlan, request: Request) -> Outcome:
    """Choose a kernel, both penalties and a fitter. The caller makes the final fit."""
    plan.require_memory(problem)  # now, and not after the learning
    _require_memory_for_slopes(problem, plan, request)
    with progress.task("tuning", 2 * len(request.kernels) + 2) as advance:
        return _Search(problem, layout, draws, plan, request, advance).run()


def _require_memory_for_slopes(problem: Problem, plan: SolverPlan, request: Request) -> None:
    """Each split keeps the linear part under every mu, and the learning keeps the columns of each fold."""
    mus = len(request.mus) if request.mus else 1 if request.has_lasso else MU_CANDIDATES
    is_one_fit = plan.traits.leave_one_out and request.splits is None and request.groups is None
    require_linear_memory(int(problem.used.sum()), problem.count, mus * (1 if is_one_fit else FOLDS) + FOLDS)


def _positive_definite(request: Request, draws: RandomDraws, plan: SolverPlan) -> list[Kernel | None]:
    """The kernels that are positive definite. A warning names each of the others, unless none is left."""
    # Where only K + lambda I needs to be so, the user's own penalties may ensure it.
    slack = min(request.lambdas or [0.0]) if plan.traits.indefinite_kernels else 0.0
    kept, errors = [], []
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
        self._draws, self._advance, self._least_loss = draws, advance, math.inf
        self._rows_are_independent = request.splits is None and request.groups is None
        self._templates = _positive_definite(request, draws, plan)
        learns = request.lambdas != [math.inf] and any(is_learnable(own, draws) for own in self._templates)
        closed_form = plan.traits.leave_one_out and request.loss.is_quadratic and not request.has_lasso
        self._validation = validation_for(problem, draws, request.splits, request.groups, closed_form, learns)
        closed_form = isinstance(self._validation.validator, LeaveOneOut)
        self._fitters = Fitters(problem, plan, request.is_size_free, request.is_backend_free, closed_form)

        sample, tamed = self._validation.sample, problem
        if (
            request.loss.clips_residuals
        ):  # wild targets would spoil even the statistics that a robust learning starts from
            sample = sample._replace(
                rows=sample.rows._replace(y=held_near_the_middle(sample.rows.y, sample.rows.w, _WILD))
            )
            tamed = sample.as_problem(problem)
        self._targets = tamed.targets

        mus = (
            request.mus or mu_ladder(problem, draws.sample(), Leverage.of(problem))[: 1 if request.has_lasso else None]
        )
        nus = request.nus or [*nu_path(problem, tamed.targets)]
        self._grid = grid = Grid(request.lambdas, mus, request.mus is None, nus, request.loss)
        self._proposals = Proposals(sample, tamed, layout, draws, plan.backend, self._validation, self._fitters, grid)
        if request.loss.is_automatic:
            self._grid = grid._replace(loss=self._loss_with_common_scale())
        self._penalties = PenaltySearch(
            self._validation, self._grid, draws, self._fitters.least_noise, self._rows_are_independent
        )

    def _loss_with_common_scale(self) -> Loss:
        """From a fit with the first of the user's kernels."""
        self._tell("finding the threshold")
        contender = self._proposals.learned(self._templates[0]) or self._proposals.plain(self._templates[0])
        fitter = self._fitters.first(contender, self._validation.observations)(contender.kernel)
        return with_common_scale(contender, fitter, self._validation, self._grid, self._draws)

    def run(self) -> Outcome:
        trials, rivals, without_kernel = list[Trial](), list[Trial](), list[Trial]()
        if self._grid.lambdas is None:
            self._tell("trying the linear model")
            without_kernel = self._penalties.without_kernel(
                self._proposals.plain(self._templates[0]), self._fitters.for_rivals()
            )
            self._least_loss = min(trial.loss for trial in without_kernel)
        self._advance(1)
        for template in self._templates:
            own, others = self._try(template, without_kernel[-1].best if without_kernel else None)
            trials += own
            rivals += others
            self._advance(1)
        trials = self._grown(trials)

        per_row = float(self._validation.sample.counts.mean())
        winner = Judge(self._validation.groups, per_row, self._rows_are_independent).winner(
            trials, rivals, without_kernel
        )
        self._tell("fitting all the rows")
        self._advance(1)
        kernel, held_out = winner.contender.kernel, winner.held_out
        assert held_out is not None
        was_validated = all(own.kernel is kernel for own in winner.contender.stand_ins)
        return Outcome(
            fitter=winner.final_fitter(kernel) if winner.final_fitter else self._fitters.final(winner.fitter(kernel)),
            loss=self._grid.loss,
            penalty=winner.penalty(winner.best),
            start=self._validation.for_all_rows(winner.start) if was_validated else None,
            winner=winner,
            trials=[*trials, *rivals, *without_kernel],
            held_out=held_out,
            observations=per_row * len(held_out.weights),
            validation=self._validation,
        )

    def _tell(self, stage: str) -> None:
        progress.remark(stage + (f", best score {-self._least_loss:.4g}" if self._least_loss < math.inf else ""))

    def _try(self, template: Kernel | None, linear: Candidate | None) -> tuple[list[Trial], list[Trial]]:
        """The trials for one of the user's kernels, and those of its rivals. ``linear`` is the best linear model."""
        self._tell("learning the kernel")
        plain, contender = self._proposals.plain(template), self._proposals.learned(template)
        self._advance(1)
        if contender is None:
            return [self._trial(plain)], []
        learned, rivals = self._trial(contender), list[Trial]()
        if template is None and self._fitters.is_coarse and self._grid.lambdas is None:
            self._tell("learning the kernel")
            other = self._trial(self._proposals.for_a_coarse_basis())
            learned, *rivals = sorted([learned, other], key=lambda trial: trial.loss)
        rival = self._trial(plain, self._fitters.for_rivals(), linear, to_beat=learned)
        blend = self._blend(learned, rival)
        # On a tiny table the stand-ins understate the learned kernel most, so there a blend must beat it clearly.
        if len(self._validation.sample.counts) <= VERY_FEW_ROWS:
            return [learned], [*blend, rival]
        return [learned, *blend], [*rivals, rival]

    def _trial(
        self,
        contender: Contender,
        make_fitter: MakeFitter | None = None,
        like: Candidate | None = None,
        to_beat: Trial | None = None,
    ) -> Trial:
        self._tell("validating")
        make_fitter = make_fitter or self._fitters.first(contender, self._validation.observations)
        trial = self._penalties.trial(contender, make_fitter, like, to_beat)
        self._least_loss = min(self._least_loss, trial.loss)
        return trial

    def _blend(self, learned: Trial, plain: Trial) -> list[Trial]:
        """The trial of a blend of both kernels, if the rows are few and noisy, and the plain one comes close."""
        lam, mu, _ = plain.penalty(plain.best)
        variances = self._targets.deviation**2
        if not (learned.contender.may_blend and lam < math.inf and plain.loss < learned.loss_times(_HOPELESS)):
            return []
        assert plain.held_out is not None
        values, w = plain.held_out.residuals(self._grid.loss), plain.held_out.weights
        if self._grid.loss.clips_residuals:
            values = held_near_the_middle(values, w, reach=0.5)
        errors = np.average(values**2, axis=0, weights=w)
        noise = float(np.mean(errors[variances > 0] / variances[variances > 0]))
        as_process = Learned(plain.contender.kernel, lam, mu, scale=noise / (lam * self._validation.observations))
        return [self._trial(learned.contender.blended(as_process))] if noise > _NOISY else []

    def _grown(self, trials: list[Trial]) -> list[Trial]:
        """Double the best trial's basis while that clearly helps, then score the others at the size that won."""
        first = best = last = min(trials, key=lambda trial: trial.loss)
        if self._fitters.chose_exact(first.fitter(first.contender.kernel)) and is_held_back(first, _LARGE_GAIN):
            # Passes cannot afford the tiny lambda that data without noise wants, and a basis can.
            return [*trials, *self._grown([self._trial(first.contender, self._fitters.small_basis(), first.best)])]
        while 0 < last.loss < math.inf and last.best.penalty < math.inf:
            if (larger := self._fitters.larger(last.fitter(last.contender.kernel))) is None:
                break
            if (
                best is not first
                and best.contender.learned
                and self._fitters.larger(larger(best.contender.kernel)) is None
            ):
                # A larger basis only comes nearer the exact fit, for which the kernel was learned. So the costliest
                # size is taken on trust, with the score and residuals of the one before.
                best.final_fitter = larger
                break
            smaller, last = last.loss, self._trial(last.contender, larger, like=last.best)
            if last.loss < best.loss_times(1 - _CLEAR_GAIN):
                best, winning = last, larger
            # One more doubling would gain about half as much as the last.
            own, before = last.loss - last.outliers_loss, smaller - last.outliers_loss
            if last.loss_times(math.sqrt(own / before if before > 0 else 1.0)) >= best.loss_times(1 - _CLEAR_GAIN):
                break
        if best is first:
            return trials
        return [best if trial is first else self._trial(trial.contender, winning, like=trial.best) for trial in trials]
