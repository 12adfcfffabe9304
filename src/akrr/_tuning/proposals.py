"""Making the contenders for each kernel that the user named: one by rules of thumb, and one learned."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from akrr._base import Array
from akrr._core.design import Penalty
from akrr._core.draws import RandomDraws
from akrr._learning.automatic import Blueprint, automatic
from akrr._learning.learner import Goal, Learned, learn
from akrr._learning.noise import likely_penalty, without_lasso
from akrr._learning.patches import TrainingSet
from akrr._learning.start import likeliest_start
from akrr._tables.layout import Layout, Role
from akrr._tuning.contenders import Contender, learned_contender
from akrr._tuning.fitters import Fitters
from akrr._tuning.regimes import Regime, regime_for
from akrr._tuning.surrogate import Surrogate
from akrr._tuning.trial import Grid
from akrr._tuning.validation import Validation
from akrr.backends import Backend
from akrr.kernels import Gaussian, Kernel
from akrr.kernels._base import bind

_LEAST_RARE_NOISE = 3e-3  # of K(x, x). Clean labels look free of noise, but log odds beyond about 40 are of no use


def is_learnable(template: Kernel | None, draws: RandomDraws) -> bool:
    """Whether anything in a user's kernel is left at "auto". None is ``kernel="auto"`` itself."""
    return template is None or bool(bind(template, replace(draws.data(), is_for_learning=True)).free_parameters)


class Proposals:
    """Makes the contenders for the user's kernels, which are called templates.

    They are learned from the ``surrogate``, with the effort that the ``regime`` sets. If that is None, the number of
    rows decides.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        layout: Layout,
        draws: RandomDraws,
        backend: Backend,
        validation: Validation,
        fitters: Fitters,
        grid: Grid,
        regime: Regime | None,
    ) -> None:
        self._sample = surrogate.sample
        self._problem = surrogate.problem
        self._noise = surrogate.noise
        self._regime = regime or regime_for(len(surrogate.sample.rows.w))
        self._least_noise = _LEAST_RARE_NOISE if grid.loss.has_rare_errors else 0.0
        self._layout = layout
        self._draws = draws
        self._backend = backend
        self._validation = validation
        self._fitters = fitters
        self._grid = grid
        self._learned: dict[int, Contender | None] = {}

    def plain(self, template: Kernel | None, default: Kernel | None = None) -> Contender:
        """Return the contender that has the rule of thumb for whatever is "auto" in the ``template``.

        A template of None stands for the ``default``, or else for a Gaussian.
        """
        if template is None:
            template = default or Gaussian()
            if not self._layout.is_plain:
                template = template._on_features(self._layout, self._backend._compares_codes)
        return Contender(bind(template, self._draws.data()))

    def learned(self, template: Kernel | None) -> Contender | None:
        """Return the contender learned from the ``template``, or None if there is nothing to learn or to learn from.

        It is learned at the first call, and then kept.
        """
        if id(template) not in self._learned:
            self._learned[id(template)] = None
            if self._grid.lambdas != [np.inf] and is_learnable(template, self._draws):
                training = self._training_set(template)
                if training.has_signal:
                    self._learned[id(template)] = self._learn(self._blueprint(template, training), training)
        return self._learned[id(template)]

    def inherited(self, contender: Contender, earlier: Penalty) -> Contender:
        """Mark a contender as learned by an earlier search, and give it the penalties that this chose."""
        if earlier.kernel == np.inf:
            earlier = earlier._replace(kernel=self.likely_penalty(contender).kernel)
        lam, mu, _ = earlier.scaled(1 / self._grid.unit)
        return contender._replace(learned=Learned(contender.kernel, lam, mu, scale=1.0))

    def scouted(self, template: Kernel | None) -> Contender:
        """Return the contender from one short run of the learner, or the `plain` one if nothing can be learned.

        The run holds no rows out, so a validation score would flatter it.
        """
        if self._grid.lambdas == [np.inf] or not is_learnable(template, self._draws):
            return self.plain(template)
        if not (training := self._training_set(template)).has_signal:
            return self.plain(template)
        rows = len(training.data.w)
        goal = self._goal(None)
        usable = 1.0 * self._fitters.rows_to_learn_from(rows)
        effort = self._regime.scout
        learned = learn(self._blueprint(template, training), training, usable, goal, effort, self._draws.rng("scout"))
        return Contender(learned.kernel, learned)

    def likely_penalty(self, contender: Contender, mu: Array | None = None) -> Penalty:
        """Return the penalties that the likelihood suggests for a contender, from which a search starts.

        For a kernel that was not learned, only lambda is estimated: beside this ``mu``, or else a middling candidate.
        """
        grid = self._grid
        if contender.learned is not None:
            return Penalty(contender.learned.penalty, contender.learned.linear_penalty).scaled(grid.unit)
        slopes = Penalty(np.inf, grid.mus[len(grid.mus) // 2] if mu is None else mu, grid.nus[len(grid.nus) // 2])
        slopes = slopes.scaled(1 / grid.unit)
        lam = likely_penalty(
            contender.kernel, self._sample, self._problem, slopes, grid.loss.clips_residuals, self._least_noise
        )
        return Penalty(lam, without_lasso(slopes, self._problem)).scaled(grid.unit)

    def _blueprint(self, template: Kernel | None, training: TrainingSet) -> Blueprint:
        if template is None:
            blueprint = automatic(self._layout, training.data, is_one_term=not self._backend._adds_warps)
        else:
            blueprint = Blueprint(bind(template, training.data))
        return blueprint._replace(start=likeliest_start(blueprint.start, training, self._grid.loss.clips_residuals))

    def _training_set(self, template: Kernel | None) -> TrainingSet:
        layout = self._layout
        grid = self._grid
        sloped = self._problem.used.copy()
        if template is None and self._backend._adds_warps and grid.learns_mu:
            crowded = layout.crowded(self._sample.rows.X)  # the kernel has these levels' effects
            sloped &= ~(np.isin(layout.sources, crowded) & (layout.roles == Role.INDICATOR))
        unshrunk = (np.array([*grid.mus, *(nu for nu in grid.nus if nu is not None)]) == 0).all(axis=0)
        return TrainingSet(self._sample, self._problem, layout, unshrunk, sloped, self._noise)

    def _goal(self, penalty: float | None) -> Goal:
        least_noise = max(self._least_noise, self._fitters.least_noise)
        return Goal(self._sample.total, penalty, least_noise, self._grid.loss.clips_residuals)

    def _learn(self, blueprint: Blueprint, training: TrainingSet) -> Contender:
        lambdas = self._grid.lambdas
        goal = self._goal(lambdas[0] / self._grid.unit if lambdas is not None and len(set(lambdas)) == 1 else None)
        shares = self._validation.learning_shares()
        usable = self._fitters.rows_to_learn_from(len(training.data.w))
        return learned_contender(blueprint, training, shares, usable, goal, self._regime, self._draws)
