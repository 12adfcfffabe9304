"""What the estimators with given penalties share: from their arguments to a problem, a loss and a fitter."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from akrr._base import is_option
from akrr._core.design import Penalty
from akrr._core.observations import Observations
from akrr._core.problem import Problem
from akrr._estimators import inputs, losses
from akrr._estimators.base import warn_of_free_slopes
from akrr._estimators.data import TrainingData
from akrr._learning.noise import likely_penalty
from akrr._losses.base import Loss
from akrr._statistics import bounds_of_the_ordinary
from akrr._tuning.surrogate import PILOT_COMPONENTS, Surrogate
from akrr.kernels._base import bind

# The least noise variance that penalty="auto" assumes, relative to K(x, x). With less, the iterative solvers slow down,
# and predictions far from the data grow wild.
_LEAST_NOISE = 1e-3


class PlainFit:
    """An estimator's arguments, checked against its training data, with each "auto" resolved."""

    def __init__(self, estimator: Any, training: TrainingData) -> None:
        template = inputs.kernel_from(estimator.kernel)
        lam = inputs.penalty_from(estimator.penalty)
        extrapolation = inputs.extrapolation_from(getattr(estimator, "extrapolation", "linear"))
        features, backend = estimator._encode(training, extrapolation)
        layout = features.layout
        template = inputs.kernel_on_features(template, layout, backend)
        mask = inputs.linear_mask(estimator.linear_columns, layout)
        is_mu_automatic = training.classes is not None and is_option(estimator.linear_penalty)
        mu = inputs.linear_penalty_from(0.0 if is_mu_automatic else estimator.linear_penalty, mask, layout)
        nu = inputs.l1_penalty_from(getattr(estimator, "l1_penalty", 0.0), layout)
        if (growth := features.growth) is not None:
            template = template._on_features(growth, backend._compares_codes)
            mu = mu[growth.sources]
            nu = None if nu is None else nu[growth.sources]
        prepared = estimator._prepare(training, features, backend, mu < np.inf, [template], has_lasso=nu is not None)
        self.loss: Loss = estimator._loss(prepared)
        if is_mu_automatic:
            mu = mu + estimator._automatic_mu(prepared)
        transform = getattr(estimator, "target_transform", None)
        prepared = prepared.transformed(losses.transform_from(transform, self.loss, prepared.problem, prepared.draws))
        self.prepared = prepared
        self.problem = prepared.problem
        self.draws = prepared.draws
        plan = prepared.plan
        plan.require_memory(self.problem)
        kernel = bind(template, self.draws.data())
        self.fitter = plan.fitter(kernel)
        self.penalty = Penalty(lam or np.inf, mu, nu)
        unit = 1.0
        self.guess = None
        if self.loss.needs_a_pilot or lam is None:
            surrogate = self._surrogate(lam)
            self.loss = surrogate.loss
            unit = surrogate.unit
            self.guess = surrogate.guess
            self.penalty = self.penalty._replace(kernel=lam or self._likely_penalty(surrogate))
        warn_of_free_slopes(self.problem, self.penalty)
        may_turn_exact = self.penalty.kernel < np.inf and plan.may_turn_exact(self.problem)
        if may_turn_exact and self.fitter.misses_much(noise=self.penalty.kernel / unit * self.observations()):
            self.fitter = plan.exactly_by_passes(self.problem.count).fitter(kernel)

    def _surrogate(self, lam: float | None) -> Surrogate:
        """Return the least-squares problem that stands in for the loss, with a pilot fit where one is of use.

        The pilot serves to choose lambda, if ``lam`` is None, or to find the loss's own parameters. With a given lambda
        it may also serve as a start for a large fit.
        """
        loss = self.loss
        rows = (self._sample, self.problem)
        if lam is None:
            first = Surrogate.first(loss, *rows)
            penalty = self.penalty._replace(kernel=self._likely_penalty(first))
            return Surrogate.about_a_pilot(loss, *rows, self.fitter, penalty) if loss.needs_a_pilot else first
        surrogate = Surrogate.about_the_mean(loss, *rows)
        if loss.pilot_loss is loss:
            is_worth_a_pilot = self.fitter.components > 2 * PILOT_COMPONENTS  # it then saves more than it costs
            return Surrogate.about_a_pilot(loss, *rows, self.fitter, self.penalty) if is_worth_a_pilot else surrogate
        # What the penalties mean to least squares depends on the residuals, so a second pilot improves on the first.
        for _ in range(2):
            surrogate = Surrogate.about_a_pilot(loss, *rows, self.fitter, self.penalty.scaled(1 / surrogate.unit))
        return surrogate

    def loss_for_all_targets(self) -> Loss:
        """Return the loss with which to fit the rows, including any whose targets are wild outliers.

        If there are such rows and the loss's scale is automatic, the scale is found from a fit to clipped targets, and
        then fixed.
        """
        if not self.loss.is_automatic:
            return self.loss
        low, high = bounds_of_the_ordinary(self.draws.sample().y, self.draws.sample().w)
        problem = self.problem
        if (low <= problem.targets.low).all() and (problem.targets.high <= high).all():
            return self.loss
        rows = problem.rows.changed(lambda block: block._replace(y=np.clip(block.y, low, high)))
        fitted_loss = self.fitter.fit(Problem(rows, problem.used, problem.intercept), self.loss, self.penalty).loss
        assert fitted_loss is not None
        return fitted_loss

    @cached_property
    def _sample(self) -> Observations:
        return Observations.of(self.draws.sample(), self.problem, has_noise=self.loss.implies_noise)

    def observations(self) -> float:
        """Return the number of separate observations, counting a row and its copies as one."""
        return self._sample.total

    def _likely_penalty(self, surrogate: Surrogate) -> float:
        """Return the lambda for ``penalty="auto"``, as estimated by the likelihood of the ``surrogate``."""
        sample = surrogate.sample
        problem = surrogate.problem
        unit = surrogate.unit
        slopes = self.penalty.scaled(1 / unit)
        discounts_outliers = self.loss.clips_residuals
        return unit * likely_penalty(self.fitter.kernel, sample, problem, slopes, discounts_outliers, _LEAST_NOISE)
