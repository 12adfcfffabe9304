"""The search: learn kernels, validate them beside simpler rivals, and say how to fit the winner."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from akrr._base import Array, warn
from akrr._core.draws import Draws
from akrr._core.huber import Huber, without_wild_targets
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.rows import Block
from akrr._fitting.fitter import Fitter
from akrr._fitting.plan import Plan
from akrr._learning.automatic import Blueprint, automatic, crowded_categories, one_term
from akrr._learning.learner import Goal, Learned
from akrr._learning.patches import TrainingSet
from akrr._machine import progress
from akrr._tables.layout import Layout, Role
from akrr._tuning.candidates import Leverage, mu_ladder, nu_path
from akrr._tuning.choice import Judge
from akrr._tuning.contenders import TINY, Contender, learned_contender
from akrr._tuning.fitters import Fitters, MakeFitter
from akrr._tuning.loo import LeaveOneOut
from akrr._tuning.penalties import PenaltySearch, is_held_back
from akrr._tuning.scores import Residuals
from akrr._tuning.splits import Split
from akrr._tuning.threshold import common_threshold, pilot_lambda
from akrr._tuning.trial import Candidate, Grid, Trial
from akrr._tuning.validation import Validation, validation_for
from akrr.kernels import Gaussian, Kernel
from akrr.kernels._definite import NotPositiveDefinite, require_definite

_CLEAR_GAIN = 0.005  # in mean squared error, that makes a larger basis worth its cost
_LARGE_GAIN = 0.25  # from one rung of lambda to the next, which is seen only where there is hardly any noise
_STAND_IN_MU = 0.1  # of a column's variance: a ridge in place of the lasso, while the threshold is sought
_NOISY = 0.02  # of y's variance. With less noise the learning has little to overfit, and a blend only blurs it
_HOPELESS = 1.15  # a plain kernel with so many times the learned one's loss has nothing to add to it


class Request(NamedTuple):
    """The user's arguments, checked and restated for features. None stands for "auto"."""

    kernels: list[Kernel | None]
    lambdas: list[float] | None
    mus: list[Array] | None
    nus: list[Array | None] | None
    huber: Huber | None
    splits: list[Split] | None
    groups: Array | None
    """An integer for each row."""
    is_size_free: bool
    is_backend_free: bool


class Outcome(NamedTuple):
    """What to fit to all the rows, and the evidence for it."""

    fitter: Fitter
    penalty: Penalty
    start: Solution | None
    winner: Trial
    trials: list[Trial]
    residuals: Residuals
    observations: float
    """How many separate observations the residuals stand for."""
    validation: Validation


def search(problem: Problem, layout: Layout, draws: Draws, plan: Plan, request: Request) -> Outcome:
    """Choose a kernel, both penalties and a fitter. The caller makes the final fit."""
    plan.require_memory(problem)  # now, and not after the learning
    with progress.task("tuning", 2 * len(request.kernels) + 2) as advance:
        return _Search(problem, layout, draws, plan, request, advance).run()


def _positive_definite(request: Request, draws: Draws, plan: Plan) -> list[Kernel | None]:
    """The kernels that are positive definite. A warning names each of the others, unless none is left."""
    # Where only K + lambda I needs to be so, the user's own penalties may ensure it.
    slack = min(request.lambdas or [0.0]) if plan.traits.indefinite_kernels else 0.0
    kept, errors = [], []
    for kernel in request.kernels:
        try:
            if kernel is not None:
                require_definite(kernel._resolved(draws.data()), draws.sample().X, slack)
            kept.append(kernel)
        except NotPositiveDefinite as error:
            errors.append(error)
    if not kept:
        raise errors[0]
    for skipped in errors:
        warn(f"{skipped} The search skips it.")
    return kept


class _Learning(NamedTuple):
    contender: Contender
    training: TrainingSet


class _Search:
    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        draws: Draws,
        plan: Plan,
        request: Request,
        advance: Callable[[float], None],
    ) -> None:
        self._problem, self._layout, self._draws, self._plan = problem, layout, draws, plan
        self._advance, self._least_loss = advance, math.inf
        self._rows_are_independent = request.splits is None and request.groups is None
        self._templates = _positive_definite(request, draws, plan)
        self._learns = request.lambdas != [math.inf] and any(map(self._is_learnable, self._templates))
        has_lasso = request.nus is None or any(nu is not None for nu in request.nus)
        closed_form = plan.traits.leave_one_out and request.huber is None and not has_lasso
        self._validation = validation_for(problem, draws, request.splits, request.groups, closed_form, self._learns)
        closed_form = isinstance(self._validation.validator, LeaveOneOut)
        self._fitters = Fitters(problem, plan, request.is_size_free, request.is_backend_free, closed_form)
        self._contenders: dict[int, _Learning | None] = {}

        # Outliers beyond all reason would spoil even the statistics from which a robust learning starts.
        self._sample, self._tamed = self._validation.sample, problem
        if request.huber is not None:
            self._sample = self._sample._replace(rows=without_wild_targets(self._sample.rows))
            self._tamed = self._sample.as_problem(problem)

        mus = request.mus or mu_ladder(problem, draws.sample(), Leverage.of(problem))[: 1 if has_lasso else None]
        nus = request.nus or [
            *nu_path(
                problem, np.hypot(self._tamed.targets.deviation, self._tamed.targets.mean * (not problem.intercept))
            )
        ]
        self._grid = Grid(request.lambdas, mus, request.mus is None, nus, request.huber)
        if request.huber is not None:
            huber = self._common_threshold(request.huber) if request.huber.is_automatic else request.huber
            self._grid = self._grid._replace(huber=huber._replace(is_rough=request.lambdas is None))
        self._penalties = PenaltySearch(
            self._validation, self._grid, draws, self._fitters.least_noise, self._rows_are_independent
        )

    def _common_threshold(self, automatic: Huber) -> Huber:
        """From the first of the user's kernels."""
        learning, lambdas, mus = self._learning(self._templates[0]), self._grid.lambdas, self._grid.mus
        contender = self._plain(self._templates[0]) if learning is None else learning.contender
        mu = mus[len(mus) // 2]
        if any(nu is not None for nu in self._grid.nus):
            mu = np.maximum(mu, _STAND_IN_MU * self._problem.linear.scale**2)
        if contender.learned is not None:
            guess, mu = contender.learned.penalty, contender.learned.linear_penalty
        elif lambdas is None or len(lambdas) > 1:
            guess = pilot_lambda(contender.kernel, self._validation, self._draws, mu, automatic)
        if lambdas is not None:
            guess = lambdas[0] if len(lambdas) == 1 else min(lambdas, key=lambda lam: abs(math.log(lam / guess)))
        self._tell("finding the threshold")
        fitter = self._fitters.first(contender, self._validation.observations)(contender.kernel)
        return common_threshold(fitter, self._validation, guess, mu, automatic)

    def run(self) -> Outcome:
        trials, rivals, without_kernel = list[Trial](), list[Trial](), list[Trial]()
        if self._grid.lambdas is None:
            self._tell("trying the linear model")
            without_kernel = self._penalties.without_kernel(self._plain(self._templates[0]), self._fitters.for_rivals())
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
        kernel, residuals, huber = winner.contender.kernel, winner.residuals, self._grid.huber
        assert residuals is not None
        was_validated = all(own.kernel is kernel for own in winner.contender.stand_ins)
        return Outcome(
            fitter=winner.final_fitter(kernel) if winner.final_fitter else self._fitters.final(winner.fitter(kernel)),
            penalty=winner.penalty(winner.best)._replace(huber=huber and huber._replace(is_rough=False)),
            start=self._validation.for_all_rows(winner.start) if was_validated else None,
            winner=winner,
            trials=[*trials, *rivals, *without_kernel],
            residuals=residuals,
            observations=per_row * len(residuals.weights),
            validation=self._validation,
        )

    def _tell(self, stage: str) -> None:
        progress.remark(stage + (f", best score {-self._least_loss:.4g}" if self._least_loss < math.inf else ""))

    def _is_learnable(self, template: Kernel | None) -> bool:
        data = self._draws.data()
        return template is None or bool(template._resolved(data)._free_parameters(template, data.X))

    def _plain(self, template: Kernel | None) -> Contender:
        """The kernel with the rule of thumb for whatever is "auto"."""
        if template is None:
            template = Gaussian()
            if not self._layout.is_plain:
                template = template._on_features(self._layout, self._plan.backend._compares_codes)
        return Contender(template._resolved(self._draws.data()))

    def _try(self, template: Kernel | None, linear: Candidate | None) -> tuple[list[Trial], list[Trial]]:
        """The trials for one of the user's kernels, and those of its rivals. ``linear`` is the best linear model."""
        plain, learning = self._plain(template), self._learning(template)
        self._advance(1)
        if learning is None:
            return [self._trial(plain)], []
        (contender, training), layout, backend = learning, self._layout, self._plan.backend
        learned, rivals = self._trial(contender), list[Trial]()
        if template is None and self._fitters.is_coarse and self._grid.lambdas is None:
            # A coarse basis loses the rough term. One term between rough and smooth may make better use of it.
            between = self._learned(one_term(layout, training.data, 1.5, backend._compares_codes), training)
            learned, *rivals = sorted([learned, self._trial(between.stretched())], key=lambda trial: trial.loss)
        rival = self._trial(plain, self._fitters.for_rivals(), linear, to_beat=learned)
        blend = self._blend(learned, rival)
        # On a tiny table the stand-ins understate the learned kernel most, so there a blend must beat it clearly.
        if len(training.data.w) <= TINY:
            return [learned], [*blend, rival]
        return [learned, *blend], [*rivals, rival]

    def _learning(self, template: Kernel | None) -> _Learning | None:
        """This kernel, learned once; or None if there is nothing to learn."""
        if id(template) not in self._contenders:
            self._contenders[id(template)] = None
            if (training := self._training_set(template)) is not None:
                data, is_one_term = training.data, not self._plan.backend._adds_warps
                blueprint = (
                    automatic(self._layout, data, is_one_term) if template is None else Blueprint.of(template, data)
                )
                self._contenders[id(template)] = _Learning(self._learned(blueprint, training), training)
        return self._contenders[id(template)]

    def _training_set(self, template: Kernel | None) -> TrainingSet | None:
        """What this kernel is learned from; or None if there is nothing to learn, or nothing to learn from."""
        if not self._learns or not self._is_learnable(template):
            return None
        layout, grid, sample = self._layout, self._grid, self._sample
        sloped = self._problem.used.copy()
        if template is None and self._plan.backend._adds_warps and grid.learns_mu:
            crowded = crowded_categories(layout, sample.rows.X)  # the kernel has these levels' effects
            sloped &= ~(np.isin(layout.sources, crowded) & (layout.roles == Role.INDICATOR))
        unshrunk = (np.array([*grid.mus, *(nu for nu in grid.nus if nu is not None)]) == 0).all(axis=0)
        training = TrainingSet(sample, self._tamed, layout, unshrunk, sloped)
        return training if training.has_signal else None

    def _learned(self, blueprint: Blueprint, training: TrainingSet) -> Contender:
        self._tell("learning the kernel")
        lambdas = self._grid.lambdas
        penalty = lambdas[0] if lambdas is not None and len(set(lambdas)) == 1 else None
        goal = Goal(self._validation.observations, penalty, self._fitters.least_noise, self._grid.huber is not None)
        shares, usable = self._validation.learning_shares(), self._fitters.rows_to_learn_from(len(training.data.w))
        return learned_contender(blueprint, training, shares, usable, goal, self._draws)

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
        (lam, mu, *_), variances = plain.penalty(plain.best), self._tamed.targets.deviation**2
        if not (learned.contender.may_blend and lam < math.inf and plain.loss < learned.loss_times(_HOPELESS)):
            return []
        assert plain.residuals is not None
        values, w = plain.residuals.values, plain.residuals.weights
        if self._grid.huber is not None:
            values = without_wild_targets(Block(values, values, w, w), reach=0.5).y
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
