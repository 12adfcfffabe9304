"""What the searches share: from their arguments to a request, and from its outcome to their attributes."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array, is_option
from akrr._core.design import Penalty
from akrr._estimators import inputs, losses
from akrr._estimators.base import Estimator, warn_of_free_slopes
from akrr._estimators.data import TrainingData
from akrr._estimators.features import Features
from akrr._estimators.fitted import Fit, SearchResult
from akrr._estimators.prepared import Prepared
from akrr._estimators.warm_start import Lineage, carried_over, have_the_same_columns
from akrr._fitting.plan import posterior_components
from akrr._losses.transforms import Transform
from akrr._reading.contributions import background_from
from akrr._tables.template import EncoderTemplate
from akrr._tuning import given_splits, report
from akrr._tuning.precision import in_float32_if_harmless
from akrr._tuning.request import Request
from akrr._tuning.search import Outcome, search
from akrr.backends import Backend, Exact


class Task(NamedTuple):
    """A search that is ready to run."""

    prepared: Prepared
    request: Request
    is_free: bool
    """Whether nothing in the arguments says that the user wants to read the slopes."""
    given_mus: list[Any] | None
    given_nus: list[Any] | None
    """The candidates as the user wrote them, if they did."""
    groups_by_category: dict[int, Array]
    """The groups, under each category that tells them apart."""
    lineage: Lineage | None = None
    """Under a warm start: the search that learned its kernel."""

    def with_transform(self, transform: Transform | None) -> Task:
        return self._replace(
            prepared=self.prepared.transformed(transform), request=self.request._replace(transform=transform)
        )

    def run(self) -> Outcome:
        prepared = self.prepared
        outcome = search(prepared.problem, prepared.features.layout, prepared.plan, self.request)
        if self.given_mus:  # an automatic 0 has beaten the alternatives in validation
            warn_of_free_slopes(prepared.problem, outcome.penalty)
        return outcome

    def result(self, outcome: Outcome, fit: Fit, estimator: Any) -> SearchResult:
        """What the search adds to its final ``fit``, but for any bands."""
        l1_penalty: Any = np.zeros(len(outcome.penalty.linear)) if outcome.penalty.l1 is None else outcome.penalty.l1
        if self.given_nus and not np.ndim(chosen := self.given_nus[outcome.winner.best.lasso]):
            l1_penalty = chosen
        target_losses, sample = outcome.winner.target_losses[outcome.winner.best], outcome.validation.sample
        baselines = itertools.takewhile(lambda trial: trial.loss < np.inf, outcome.baselines)
        return SearchResult(
            linear_penalty=outcome.penalty.linear,
            l1_penalty=l1_penalty,
            best_score=-outcome.mean_loss,
            target_losses=target_losses,
            baseline_losses=np.reshape([own.target_losses[own.best] for own in baselines], (-1, len(target_losses))),
            is_free=self.is_free,
            lineage=self.lineage or Lineage.of(estimator, self.prepared.problem.count, outcome),
            copies=round(sample.copies / sample.sampled_share),
            cv_results=report.results(outcome, fit.kernel, self.given_mus, self.given_nus),
        )

    def for_use(self, outcome: Outcome, fit: Fit) -> Fit:
        """The final fit, with rows against which to explain it, and in float32 if that changes nothing that matters."""
        sample = self.prepared.draws.sample()
        model = in_float32_if_harmless(fit.model, sample.X, outcome.winner.raw_errors)
        return replace(fit, model=model, background=background_from(sample, fit.encoder))

    def warn_of_doubts(self, outcome: Outcome) -> None:
        report.warn_of_doubts(outcome, self.prepared.problem, self.given_mus, self.given_nus)


class SearchMixin(Estimator):
    """An estimator that chooses its kernel and its penalties."""

    penalties: Any
    linear_penalties: Any
    cv: Any
    extrapolation: str
    warm_start: bool

    def _searched(self, training: TrainingData, groups: Any) -> tuple[Task, Outcome]:
        """Search: from the last fit if that is asked for and proves sound, and otherwise from scratch."""
        given_splits.check_splittable(training.rows, self.cv, groups)
        groups = None if groups is None else inputs.groups_from(groups, training.X.shape[0])
        features, backend = self._encode(training, inputs.extrapolation_from(self.extrapolation))
        is_warm = inputs.flag("warm_start", self.warm_start) and hasattr(self, "_fit")
        if is_warm and (task := self._warm_task(training, groups, features)) is not None:
            assert task.lineage is not None
            if task.lineage.is_borne_out(outcome := task.run()):
                return task, outcome
        task = self._transformed(self._task(training, groups, features, backend))
        return task, task.run()

    def _transformed(self, task: Task) -> Task:
        """With any transform of y that the arguments ask for."""
        return task

    def _warm_task(self, training: TrainingData, groups: Array | None, fresh: Features) -> Task | None:
        """That which starts from the last fit, if it can."""
        earlier, lineage = self._fit, self._search.lineage
        if (
            lineage is None
            or not lineage.allows(self, training)
            or not have_the_same_columns(earlier.encoder, fresh.encoder)
        ):
            return None
        labels = [own and own.labels.tolist() for own in (earlier.classes, training.classes)]
        if labels[0] != labels[1] or len(earlier.model.offset) != training.rows.n_targets:
            return None
        if earlier.transform is not None and fresh.summaries[1].low.min() < 0:
            return None
        features, backend = self._encode(training, self.extrapolation, self._template)
        growth, features = features.growth, features._replace(layout=features.encoder._layout, growth=None)
        task = self._task(training, groups, features, backend)
        kernel = earlier.kernel if growth is None else earlier.kernel._on_features(growth, backend._compares_codes)
        assert earlier.profile is not None
        penalty = Penalty(earlier.penalty, self._search.linear_penalty)
        penalty = carried_over(penalty, growth, task.prepared.problem.count / earlier.profile.rows)
        task = task._replace(request=task.request._replace(kernels=[kernel], earlier=penalty), lineage=lineage)
        name, prepared = earlier.transform and earlier.transform.name, task.prepared
        return task.with_transform(losses.transform_from(name, task.request.loss, prepared.problem, prepared.draws))

    def _task(self, training: TrainingData, groups: Array | None, features: Features, backend: Backend) -> Task:
        """Check the arguments against the training data, and restate them for its features."""
        kernels, lambdas = inputs.kernels_from(self.kernel), inputs.penalties_from(self.penalties)
        layout, rows = features.layout, features.rows
        kernels = [kernel and inputs.kernel_on_features(kernel, layout, backend) for kernel in kernels]
        mask = inputs.linear_mask(self.linear_columns, layout)
        given_mus = inputs.slope_penalties_from("linear_penalties", self.linear_penalties, layout)
        given_nus = inputs.slope_penalties_from("l1_penalties", getattr(self, "l1_penalties", 0.0), layout)
        mus = given_mus and [inputs.linear_penalty_from(mu, mask, layout) for mu in given_mus]
        nus = given_nus and [inputs.l1_penalty_from(nu, layout) for nu in given_nus]
        used = np.min(mus, axis=0) < np.inf if mus else mask
        has_lasso = nus is None or any(nu is not None for nu in nus)
        prepared = self._prepare(training, features, backend, used, kernels, has_lasso)
        loss = self._loss(prepared)

        splits = given_splits.given_splits(rows, self.cv, training.X, training.y, groups, features.encoder._dates)
        numbered = None if groups is None else given_splits.group_numbers(rows, groups)
        # Where a category tells which group a row is in, the search is for known groups, and new ones get that
        # category's allowance.
        by_category = given_splits.groups_by_category(numbered, kernels, prepared.problem, layout, prepared.draws)
        if by_category and splits is None:
            numbered = None
        wants_error_bars = bool(getattr(self, "error_bars", False))
        request = Request(
            kernels, lambdas, mus, nus, loss, splits, numbered, is_option(self.n_components), wants_error_bars
        )
        is_free = (
            is_option(self.kernel)
            and is_option(getattr(self, "target_transform", "auto"))
            and request.leaves_the_slopes_free
        )
        return Task(prepared, request, is_free, given_mus, given_nus, by_category)

    @property
    def _search(self) -> SearchResult:
        result = self._fitted().search
        assert result is not None
        return result

    @property
    def linear_penalty_(self) -> Array:
        return self._search.linear_penalty

    @property
    def best_score_(self) -> float:
        return self._search.best_score

    @property
    def cv_results_(self) -> dict[str, Any]:
        return self._search.cv_results

    @property
    def _template(self) -> EncoderTemplate:
        return EncoderTemplate(replace(self.encoder_, fill=None, bounds=None), self.extrapolation)

    def _chosen_arguments(self) -> dict[str, Any]:
        """Those of ``best_params_`` that every plain estimator takes."""
        components = self.n_components_
        if isinstance(self.backend_, Exact) and self.solver_ == "iterative":  # there it is the size of the posterior
            components = posterior_components(self.n_components, components)
        return {
            "kernel": self.kernel_,
            "penalty": self.penalty_,
            "linear_penalty": self.linear_penalty_,
            "fit_intercept": self.fit_intercept,
            # A file does not hold a user's backend, and given landmarks must be read again if the features grow.
            "backend": self.backend if self.backend_ is None or self.backend_._fixed_components else self.backend_,
            "n_components": components,
            "solver": self.solver_,
            "encoder": self._template,
            "random_state": self.random_state,
        }
