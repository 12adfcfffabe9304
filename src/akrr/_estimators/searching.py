"""What the two searching estimators share: which search to run, given their arguments, and the attributes it sets."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from akrr._base import Array, is_option, warn
from akrr._core.design import Penalty
from akrr._estimators import inputs, losses
from akrr._estimators.base import Estimator
from akrr._estimators.data import TrainingData
from akrr._estimators.features import Features
from akrr._estimators.fitted import Fit, SearchResult
from akrr._estimators.task import Task
from akrr._estimators.warm_start import carried_over, have_the_same_columns
from akrr._fitting.plan import posterior_components
from akrr._losses.transforms import Transform
from akrr._tables.template import EncoderTemplate
from akrr._tuning import given_splits
from akrr._tuning.pacing import TimeBudget, largest_in_time
from akrr._tuning.request import Request
from akrr._tuning.scopes import Scope, Scopes
from akrr._tuning.search import Outcome
from akrr.backends import Backend, Exact


class _Found(NamedTuple):
    """A finished search: its task, its outcome, and the winner's final fit."""

    task: Task
    outcome: Outcome
    fit: Fit


class SearchMixin(Estimator):
    """An estimator that chooses its kernel and its penalties."""

    penalties: Any
    linear_penalties: Any
    cv: Any
    extrapolation: str
    time_limit: float | None
    warm_start: bool

    def _search_and_adopt(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> None:
        """Run the search, and store its fit on the estimator.

        It starts from the last fit if ``warm_start`` asks for that and the result proves sound, and otherwise from
        scratch.
        """
        seconds = inputs.time_limit_from(self.time_limit)
        budget = None if seconds is None else TimeBudget(seconds)
        with self._fitting(X, y, sample_weight, groups) as training:
            given_splits.check_splittable(training.rows, self.cv, groups)
            groups = None if groups is None else inputs.groups_from(groups, training.X.shape[0])
            features, backend = self._encode(training, inputs.extrapolation_from(self.extrapolation))
            new_task = functools.partial(self._task, training, groups, features, backend)
            update = functools.partial(self._search_warm, training, groups, features)
            if budget is None:
                found = update() or self._search_in_full(new_task())
            else:
                found = self._search_in_time(new_task(), update, budget)
            self._adopt(found.fit)
            found.task.warn_of_doubts(found.outcome)

    def _fit_of(self, task: Task, outcome: Outcome) -> Fit:
        """Fit the winner to all the rows of the task."""
        raise NotImplementedError

    def _transform(self, task: Task, judge: Task | None) -> Transform | None:
        """Return the transform that the arguments ask for, which suits every y of the ``task``.

        "auto" is chosen by validating on the rows of ``judge``, and without one it gives None.
        """
        return None

    def _run_and_fit(self, task: Task) -> _Found:
        outcome = task.run()
        return _Found(task, outcome, self._fit_of(task, outcome))

    def _search_in_full(self, task: Task) -> _Found:
        """Choose the transform, and run the whole search with no time limit."""
        return self._run_and_fit(task.with_transform(self._transform(task, judge=task)))

    def _search_in_time(self, task: Task, update: Callable[[], _Found | None], budget: TimeBudget) -> _Found:
        """Return the best search that the time ``budget`` allows.

        The linear model is always fitted first, however long that takes. ``update`` tries a warm start.
        """
        scopes = Scopes(task.prepared.problem, task.prepared.plan, task.request)
        given_transform = self._transform(task, judge=None)
        linear = self._run_and_fit(task.shortened(scopes.linear).with_transform(given_transform))
        if budget.left < 0:
            warn(
                f"Reading the table and fitting a linear model took {budget.spent:.2g} s, which is over "
                f"time_limit={budget.seconds:g}. The model is that linear one. Raise the limit to get a better one.",
                ConvergenceWarning,
            )
            return linear

        @functools.cache
        def transform() -> Transform | None:
            return given_transform or self._transform(task, judge=task.shortened(scopes.screening))

        def search(scope: Scope | None) -> _Found:
            if scope is None:
                return self._search_in_full(task)
            return self._run_and_fit(task.shortened(scope).with_transform(transform()))

        if (updated := budget.attempt(update, reserve=budget.left / 4)) is not None:
            return updated
        budget.attempt(transform)  # once for all the shortened searches, and apart from their times
        return largest_in_time(search, scopes, budget) or linear

    def _search_warm(self, training: TrainingData, groups: Array | None, fresh: Features) -> _Found | None:
        """Run a search that starts from the last fit.

        Return None if no warm start is asked for, none is possible, or its result validates too badly.
        """
        if not (inputs.flag("warm_start", self.warm_start) and hasattr(self, "_fit")):
            return None
        if (task := self._warm_task(training, groups, fresh)) is None:
            return None
        assert task.lineage is not None
        outcome = task.run()
        return _Found(task, outcome, self._fit_of(task, outcome)) if task.lineage.is_borne_out(outcome) else None

    def _warm_task(self, training: TrainingData, groups: Array | None, fresh: Features) -> Task | None:
        """Return a task that starts from the last fit's kernel and penalties, or None if they no longer apply."""
        earlier = self._fit
        lineage = self._search.lineage
        if (
            lineage is None
            or not lineage.allows(self, training)
            or not have_the_same_columns(earlier.encoder, fresh.encoder)
        ):
            return None
        labels = [classes and classes.labels.tolist() for classes in (earlier.classes, training.classes)]
        if labels[0] != labels[1] or len(earlier.model.offset) != training.rows.n_targets:
            return None
        if earlier.transform is not None and fresh.summaries[1].low.min() < 0:
            return None
        features, backend = self._encode(training, self.extrapolation, self._template)
        growth = features.growth
        features = features._replace(layout=features.encoder._layout, growth=None)
        task = self._task(training, groups, features, backend)
        kernel = earlier.kernel if growth is None else earlier.kernel._on_features(growth, backend._compares_codes)
        assert earlier.profile is not None
        penalty = Penalty(earlier.penalty, self._search.linear_penalty)
        penalty = carried_over(penalty, growth, task.prepared.problem.count / earlier.profile.rows)
        task = task._replace(request=task.request._replace(kernels=[kernel], earlier=penalty), lineage=lineage)
        name = earlier.transform and earlier.transform.name
        prepared = task.prepared
        return task.with_transform(losses.transform_from(name, task.request.loss, prepared.problem, prepared.draws))

    def _task(self, training: TrainingData, groups: Array | None, features: Features, backend: Backend) -> Task:
        """Check the arguments against the training data, and restate them for its features."""
        kernels = inputs.kernels_from(self.kernel)
        lambdas = inputs.penalties_from(self.penalties)
        layout = features.layout
        rows = features.rows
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
        """The fitted encoder as a template, with which a new fit keeps its features but learns levels and bounds."""
        return EncoderTemplate(replace(self.encoder_, fill=None, bounds=None), self.extrapolation)

    def _chosen_arguments(self) -> dict[str, Any]:
        """Return the entries of ``best_params_`` that the regressor and the classifier have in common."""
        components = self.n_components_
        if isinstance(self.backend_, Exact) and self.solver_ == "iterative":  # n_components then sizes the posterior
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
