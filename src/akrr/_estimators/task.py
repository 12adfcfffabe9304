"""A search that is ready to run, and what its outcome adds to a fit."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array
from akrr._estimators.base import warn_of_free_slopes
from akrr._estimators.fitted import Fit, SearchResult
from akrr._estimators.prepared import Prepared
from akrr._estimators.warm_start import Lineage
from akrr._losses.transforms import Transform
from akrr._reading.contributions import background_from
from akrr._tuning import report
from akrr._tuning.precision import in_float32_if_harmless
from akrr._tuning.regimes import shortened_regime
from akrr._tuning.request import Request
from akrr._tuning.scopes import Scope
from akrr._tuning.search import Outcome, search
from akrr._tuning.splits import Split, by_number
from akrr._tuning.thinning import thinned


class Task(NamedTuple):
    """The prepared rows, and what the user has asked of their search."""

    prepared: Prepared
    request: Request
    is_free: bool
    """Whether the search is free: nothing in the arguments says that the user wants to read the slopes."""
    given_mus: list[Any] | None
    """The candidates for mu as the user wrote them, or None for "auto"."""
    given_nus: list[Any] | None
    """The candidates for nu as the user wrote them, or None for "auto"."""
    groups_by_category: dict[int, Array]
    """Each row's group, under the position of each categorical column that tells the groups apart."""
    lineage: Lineage | None = None
    """The record of the search that learned the kernel, under a warm start. Otherwise None."""
    shortened_from: int | None = None
    """The number of rows that were given, if the task is `shortened`. Otherwise None."""

    def with_transform(self, transform: Transform | None) -> Task:
        return self._replace(
            prepared=self.prepared.transformed(transform), request=self.request._replace(transform=transform)
        )

    def shortened(self, scope: Scope) -> Task:
        """Return this task with no more rows, components and steps of learning than the ``scope`` allows."""
        task = self._on_fewer_rows(scope.rows) if scope.rows < self.prepared.problem.count else self
        prepared = task.prepared
        request = task.request
        plan = prepared.plan.shortened(scope.components, prepared.problem.count)
        request = request._replace(is_size_free=False, regime=shortened_regime(prepared.problem.count, scope.steps))
        if not scope.steps:
            request = request._replace(lambdas=[math.inf])
        return task._replace(
            prepared=prepared._replace(plan=plan), request=request, shortened_from=self.prepared.problem.count
        )

    def _on_fewer_rows(self, size: int) -> Task:
        prepared = self.prepared
        request = self.request
        given = request.splits if isinstance(request.splits, list) else []
        block = thinned(prepared.problem, size, given, prepared.draws.rng("thinning"))
        if given:
            splits = [Split(by_number(split.train(block)), by_number(split.test(block))) for split in given]
            request = request._replace(splits=splits)
        if request.groups is not None:
            request = request._replace(groups=request.groups[block.index])
        return self._replace(
            prepared=prepared.on_rows(block),
            request=request,
            groups_by_category={j: groups[block.index] for j, groups in self.groups_by_category.items()},
        )

    def run(self) -> Outcome:
        prepared = self.prepared
        return search(prepared.problem, prepared.features.layout, prepared.plan, self.request)

    def result(self, outcome: Outcome, fit: Fit, estimator: Any) -> SearchResult:
        """Return the `SearchResult` for the final ``fit``, as yet without prediction bands."""
        l1_penalty: Any = np.zeros(len(outcome.penalty.linear)) if outcome.penalty.l1 is None else outcome.penalty.l1
        if self.given_nus and not np.ndim(chosen := self.given_nus[outcome.winner.best.lasso]):
            l1_penalty = chosen
        target_losses = outcome.winner.target_losses[outcome.winner.best]
        sample = outcome.validation.sample
        baselines = itertools.takewhile(lambda trial: trial.loss < np.inf, outcome.baselines)
        lineage = self.lineage or Lineage.of(estimator, self.prepared.problem.count, outcome)
        return SearchResult(
            linear_penalty=outcome.penalty.linear,
            l1_penalty=l1_penalty,
            best_score=-outcome.mean_loss,
            target_losses=target_losses,
            baseline_losses=np.reshape(
                [trial.target_losses[trial.best] for trial in baselines], (-1, len(target_losses))
            ),
            is_free=self.is_free,
            lineage=lineage if self.shortened_from is None else None,
            shortened_from=self.shortened_from,
            copies=round(sample.copies / sample.sampled_share),
            cv_results=report.results(outcome, fit.kernel, self.given_mus, self.given_nus),
        )

    def for_use(self, outcome: Outcome, fit: Fit) -> Fit:
        """Return the final fit with background rows for explaining it, and in float32 if that is harmless."""
        sample = self.prepared.draws.sample()
        model = in_float32_if_harmless(fit.model, sample.X, outcome.winner.raw_errors)
        return replace(fit, model=model, background=background_from(sample, fit.encoder))

    def warn_of_doubts(self, outcome: Outcome) -> None:
        if self.given_mus:  # an automatic 0 has beaten the alternatives in validation
            warn_of_free_slopes(self.prepared.problem, outcome.penalty)
        report.warn_of_doubts(outcome, self.prepared.problem, self.given_mus, self.given_nus)
