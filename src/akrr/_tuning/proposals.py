"""From each kernel that the user named to the kernels that compete for it: one by rules of thumb, and one learned."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from akrr._base import Array
from akrr._core.design import Penalty
from akrr._core.draws import RandomDraws
from akrr._core.observations import Observations
from akrr._core.problem import Problem
from akrr._learning.automatic import Blueprint, automatic
from akrr._learning.learner import Goal
from akrr._learning.noise import likely_penalty, without_lasso
from akrr._learning.patches import TrainingSet
from akrr._learning.start import likeliest_start
from akrr._tables.layout import Layout, Role
from akrr._tuning.contenders import Contender, learned_contender
from akrr._tuning.fitters import Fitters
from akrr._tuning.trial import Grid
from akrr._tuning.validation import Validation
from akrr.backends import Backend
from akrr.kernels import Gaussian, Kernel
from akrr.kernels._base import bind


def is_learnable(template: Kernel | None, draws: RandomDraws) -> bool:
    """Whether anything in a user's kernel is left at "auto". None is ``kernel="auto"`` itself."""
    return template is None or bool(bind(template, replace(draws.data(), is_for_learning=True)).free_parameters)


class Proposals:
    """Makes the contenders for the user's kernels, which are called templates.

    They are learned from the ``sample``, and ``problem`` has the statistics of its targets.
    """

    def __init__(
        self,
        sample: Observations,
        problem: Problem,
        layout: Layout,
        draws: RandomDraws,
        backend: Backend,
        validation: Validation,
        fitters: Fitters,
        grid: Grid,
    ) -> None:
        self._sample, self._problem, self._layout, self._draws, self._backend = sample, problem, layout, draws, backend
        self._validation, self._fitters, self._grid = validation, fitters, grid
        self._learned: dict[int, Contender | None] = {}

    def plain(self, template: Kernel | None, default: Kernel | None = None) -> Contender:
        """The kernel with the rule of thumb for whatever is "auto". None stands for the ``default``, or a Gaussian."""
        if template is None:
            template = default or Gaussian()
            if not self._layout.is_plain:
                template = template._on_features(self._layout, self._backend._compares_codes)
        return Contender(bind(template, self._draws.data()))

    def learned(self, template: Kernel | None) -> Contender | None:
        """The kernel, learned at the first call; or None if there is nothing to learn, or nothing to learn from."""
        if id(template) not in self._learned:
            self._learned[id(template)] = None
            if self._grid.lambdas != [np.inf] and is_learnable(template, self._draws):
                training = self._training_set(template)
                if training.has_signal:
                    self._learned[id(template)] = self._learn(self._blueprint(template, training), training)
        return self._learned[id(template)]

    def likely_penalty(self, contender: Contender, mu: Array | None = None) -> Penalty:
        """The likelihood's penalties, from which a search starts. A given kernel has this ``mu``, or a middling one."""
        if contender.learned is not None:
            return Penalty(contender.learned.penalty, contender.learned.linear_penalty)
        grid = self._grid
        slopes = Penalty(np.inf, grid.mus[len(grid.mus) // 2] if mu is None else mu, grid.nus[len(grid.nus) // 2])
        lam = likely_penalty(contender.kernel, self._sample, self._problem, slopes, grid.loss.clips_residuals, 0.0)
        return Penalty(lam, without_lasso(slopes, self._problem))

    def _blueprint(self, template: Kernel | None, training: TrainingSet) -> Blueprint:
        if template is None:
            blueprint = automatic(self._layout, training.data, is_one_term=not self._backend._adds_warps)
        else:
            blueprint = Blueprint(bind(template, training.data))
        return blueprint._replace(start=likeliest_start(blueprint.start, training, self._grid.loss.clips_residuals))

    def _training_set(self, template: Kernel | None) -> TrainingSet:
        layout, grid, sloped = self._layout, self._grid, self._problem.used.copy()
        if template is None and self._backend._adds_warps and grid.learns_mu:
            crowded = layout.crowded(self._sample.rows.X)  # the kernel has these levels' effects
            sloped &= ~(np.isin(layout.sources, crowded) & (layout.roles == Role.INDICATOR))
        unshrunk = (np.array([*grid.mus, *(nu for nu in grid.nus if nu is not None)]) == 0).all(axis=0)
        return TrainingSet(self._sample, self._problem, layout, unshrunk, sloped)

    def _learn(self, blueprint: Blueprint, training: TrainingSet) -> Contender:
        lambdas, validation, fitters = self._grid.lambdas, self._validation, self._fitters
        penalty = lambdas[0] if lambdas is not None and len(set(lambdas)) == 1 else None
        goal = Goal(
            self._sample.total, penalty, fitters.least_noise, discounts_outliers=self._grid.loss.clips_residuals
        )
        shares, usable = validation.learning_shares(), fitters.rows_to_learn_from(len(training.data.w))
        return learned_contender(blueprint, training, shares, usable, goal, self._draws)
