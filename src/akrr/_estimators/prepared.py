"""The training data of one fit, ready to be solved; and from a solution, the record of that fit."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from akrr._core.design import Solution
from akrr._core.draws import RandomDraws
from akrr._core.problem import Problem
from akrr._core.rows import Block
from akrr._estimators.data import TrainingData
from akrr._estimators.features import Features
from akrr._estimators.fitted import Fit
from akrr._fitting.fitter import Fitter
from akrr._fitting.plan import SolverPlan
from akrr._losses.transforms import Transform
from akrr._reading.profile import profile_of
from akrr._tuning.revisited import Revisited


class Prepared(NamedTuple):
    """The training data of one fit, with the problem to solve and the plan for solving it.

    The ``problem`` has the rows of the ``features``, with y as any ``transform`` has left it.
    """

    training: TrainingData
    features: Features
    problem: Problem
    plan: SolverPlan
    transform: Transform | None = None

    @property
    def draws(self) -> RandomDraws:
        return self.plan.draws

    def transformed(self, transform: Transform | None) -> Prepared:
        if transform is None:
            return self
        problem = self.problem.with_targets(transform.to_raw)
        return self._replace(problem=problem, plan=self.plan.for_problem(problem), transform=transform)

    def on_rows(self, block: Block) -> Prepared:
        """Return a copy whose only training rows are those of ``block``, with the same encoder.

        The block's y must not have been transformed.
        """
        problem = self.problem.of_block(block)
        features = self.features._replace(rows=problem.rows, summaries=(problem.columns, problem.targets))
        return self._replace(features=features, problem=problem, plan=self.plan.for_problem(problem))

    def record_of(self, fitter: Fitter, solution: Solution) -> Fit:
        """Return the `Fit` for a solution. Pass it to `finished` before an estimator adopts it."""
        assert solution.loss is not None
        classes = self.training.classes
        is_exponential = (self.transform or solution.loss.link).is_exponential
        encoder, extent = self.features.for_new_rows(
            self.draws.sample(), fitter.kernel, self.problem.used, is_exponential
        )
        return Fit(
            model=solution.model,
            encoder=encoder,
            extent=extent,
            profile=None,
            is_flat=self.training.y.ndim == 1 if classes is None else classes.n_targets == 1,
            target_labels=self.training.target_labels,
            penalty=solution.penalty,
            kernel=fitter.kernel.describe(),
            backend=fitter.backend,
            n_components=fitter.components,
            solver=solution.solver,
            n_iter=solution.passes,
            loss=solution.loss,
            transform=self.transform,
            classes=classes,
        )

    def finished(self, fit: Fit, revisited: Revisited | None = None) -> Fit:
        """Complete a fit with what rests on its predictions: their mean, a transform's correction, and the profile.

        The correction also needs held-out predictions, which ``revisited`` has.
        """
        sample = self.draws.sample()
        model = fit.model
        if not fit.link.is_identity:
            raw = model.predict_in_blocks(sample.X)
            fit = replace(fit, mean_raw=np.average(raw, axis=0, weights=sample.w))
            if fit.transform is not None:
                revisited = revisited or Revisited(sample, raw, raw)  # no row could be held out
                fit = replace(fit, transform=revisited.corrected(fit.transform, sample, raw))
        features, targets = self.features.summaries
        profile = profile_of(features, targets if fit.classes is None else None, fit.predictor, fit.encoder, sample)
        return replace(fit, profile=profile)
