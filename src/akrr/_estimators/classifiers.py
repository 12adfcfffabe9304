"""The classifier with given penalties, and the one that chooses them and its kernel."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from akrr._base import Array
from akrr._estimators import classes
from akrr._estimators.classifying import Classifier
from akrr._estimators.fitted import Fit
from akrr._estimators.plain import PlainFit
from akrr._estimators.prepared import Prepared
from akrr._estimators.searching import SearchMixin
from akrr._estimators.task import Task
from akrr._solvers.solver import Settings
from akrr._tuning.search import Outcome


class AdaptiveKernelClassifier(Classifier):
    """Logistic regression with a linear part and a kernel part, fitted jointly. More than two classes take the softmax.

    With the weights w scaled to sum to 1, it minimises over b, a and g

        2 sum_i w_i log_loss(y_i, b + x_i'a + g(x_i)) + sum_j linear_penalty_j a_j^2 + penalty ||g||^2.

    The softmax has one such function for each class, and all are penalised alike.

    Parameters
    ----------
    kernel, penalty
        As in `AdaptiveKernelRidge`. At ``penalty=inf`` it is ``LogisticRegression(C=1 / (n * linear_penalty))``, where
        n is the total weight.
    linear_penalty : "auto", float or array of shape (n_columns,)
        mu, in the data's units. "auto" is scikit-learn's ``C=1`` on standardised features. ``inf`` drops the slopes.
    class_weight : None, "balanced" or dict
        As in scikit-learn: a factor on the weight of each row of a class. The probabilities are then those of the
        reweighted rows.
    linear_columns, fit_intercept, backend, n_components, solver, categorical_columns, extrapolation, encoder
        As in `AdaptiveKernelRidge`, and so are ``random_state`` and ``verbose``.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels as they were given, in order. A class whose rows all have a weight of 0 is left out.
    coef_, intercept_
        The linear part of `decision_function`, shaped as in ``LogisticRegression``.
    encoder_, feature_coef_, basis_, dual_coef_, penalty_, kernel_, backend_, n_components_, solver_, n_iter_
        As in `AdaptiveKernelRidge`, and so are ``feature_importances_``, ``n_features_in_`` and ``feature_names_in_``.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> y = np.where(np.hypot(*X.T) < 1, "inside", "outside")
    >>> AdaptiveKernelClassifier().fit(X, y).predict([[0.0, 0.0], [2.0, 0.0]]).tolist()
    ['inside', 'outside']
    """

    def __init__(
        self,
        kernel: Any = "gaussian",
        *,
        penalty: Any = "auto",
        linear_penalty: Any = "auto",
        linear_columns: Any = None,
        fit_intercept: bool = True,
        backend: Any = "auto",
        n_components: Any = "auto",
        solver: str = "auto",
        categorical_columns: Any = None,
        extrapolation: str = "linear",
        encoder: Any = None,
        class_weight: Any = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.kernel = kernel
        self.penalty = penalty
        self.linear_penalty = linear_penalty
        self.linear_columns = linear_columns
        self.fit_intercept = fit_intercept
        self.backend = backend
        self.n_components = n_components
        self.solver = solver
        self.categorical_columns = categorical_columns
        self.extrapolation = extrapolation
        self.encoder = encoder
        self.class_weight = class_weight
        self.random_state = random_state
        self.verbose = verbose

    def _automatic_mu(self, prepared: Prepared) -> Array:
        problem = prepared.problem
        assert prepared.training.classes is not None
        _, mean_class_weight = classes.loss_from(self.class_weight, prepared.training.classes, problem)
        return np.where(problem.columns.varies, problem.columns.variance, 1.0) / (problem.weight * mean_class_weight)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X, sample_weight
            As in `AdaptiveKernelRidge.fit`.
        y : array, series or Dask collection of shape (n_samples,)
            Labels of any type.
        """
        with self._fitting(X, y, sample_weight) as training:
            own = PlainFit(self, training)
            solution = own.fitter.fit(own.problem, own.loss, own.penalty, Settings(guess=own.guess))
            self._adopt(own.prepared.finished(own.prepared.record_of(own.fitter, solution)))
        return self


class AdaptiveKernelClassifierCV(SearchMixin, Classifier):
    """`AdaptiveKernelClassifier` with its kernel learned and both penalties chosen by cross-validated log loss.

    With no arguments it takes a raw table: unscaled numbers, categories, dates and missing values.

    Parameters
    ----------
    kernel, penalties, linear_penalties, backend, n_components, time_limit, warm_start
        As in `AdaptiveKernelRidgeCV`.
    cv : int, splitter or list of splits, optional
        By default five stratified folds on few rows, and one on many. A number gives stratified folds too.
    class_weight : None, "balanced" or dict
        As in `AdaptiveKernelClassifier`. It weights the validation's log loss too, but not `score`.
    linear_columns, fit_intercept, solver, categorical_columns, extrapolation, random_state, verbose
        As in `AdaptiveKernelRidge`.

    Attributes
    ----------
    best_score_ : float
        Minus the log loss of the validation, on rows that the learning did not see.
    best_estimator_, best_params_
        The fitted `AdaptiveKernelClassifier` with every "auto" resolved, and its arguments.
    linear_penalty_, cv_results_
        As in `AdaptiveKernelRidgeCV`. The other attributes of `AdaptiveKernelClassifier` are here too. But while
        ``kernel`` and ``linear_penalties`` are both "auto", there is no ``coef_``, ``feature_coef_``, ``intercept_`` or
        ``dual_coef_``.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 2))
    >>> model = AdaptiveKernelClassifierCV(random_state=0).fit(X, X[:, 0] * X[:, 1] > 0)
    >>> model.predict([[1.0, 1.0], [1.0, -1.0]]).tolist()
    [True, False]
    """

    def __init__(
        self,
        kernel: Any = "auto",
        *,
        penalties: Any = "auto",
        linear_penalties: Any = "auto",
        cv: Any = None,
        linear_columns: Any = None,
        fit_intercept: bool = True,
        backend: Any = "auto",
        n_components: Any = "auto",
        solver: str = "auto",
        categorical_columns: Any = None,
        extrapolation: str = "auto",
        class_weight: Any = None,
        random_state: Any = None,
        verbose: bool = False,
        time_limit: float | None = None,
        warm_start: bool = False,
    ) -> None:
        self.kernel = kernel
        self.penalties = penalties
        self.linear_penalties = linear_penalties
        self.cv = cv
        self.linear_columns = linear_columns
        self.fit_intercept = fit_intercept
        self.backend = backend
        self.n_components = n_components
        self.solver = solver
        self.categorical_columns = categorical_columns
        self.extrapolation = extrapolation
        self.class_weight = class_weight
        self.random_state = random_state
        self.verbose = verbose
        self.time_limit = time_limit
        self.warm_start = warm_start

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Search, and refit the best candidate on all the rows.

        Parameters
        ----------
        X, y, sample_weight
            As in `AdaptiveKernelClassifier.fit`.
        groups : array of shape (n_samples,), optional
            As in `AdaptiveKernelRidgeCV.fit`.
        """
        self._search_and_adopt(X, y, sample_weight, groups)
        return self

    def _fit_of(self, task: Task, outcome: Outcome) -> Fit:
        prepared = task.prepared
        settings = Settings(start=outcome.start, guess=outcome.guess)
        solution = outcome.fitter.fit(prepared.problem, outcome.loss, outcome.penalty, settings)
        fit = prepared.finished(task.for_use(outcome, prepared.record_of(outcome.fitter, solution)))
        return replace(fit, search=task.result(outcome, fit, self))

    @property
    def best_params_(self) -> dict[str, Any]:
        """The arguments with which `AdaptiveKernelClassifier` fits the chosen model, with every "auto" resolved."""
        return self._chosen_arguments() | {"class_weight": self.class_weight}

    @cached_property
    def best_estimator_(self) -> AdaptiveKernelClassifier:
        """The fitted `AdaptiveKernelClassifier` with `best_params_`. A clone of it can be fitted to other rows."""
        model = AdaptiveKernelClassifier(**self.best_params_)
        model._adopt(replace(self._fit, search=None))
        return model
