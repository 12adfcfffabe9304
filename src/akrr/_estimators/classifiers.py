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

    With two classes, the log odds are ``b + x'a + g(x)``: an intercept b, a slope a_j for each column, and a nonlinear
    function g that is built from the kernel. With the sample weights w scaled to sum to 1, `fit` minimises

        2 sum_i w_i log_loss(y_i, b + x_i'a + g(x_i)) + sum_j linear_penalty_j a_j^2 + penalty ||g||^2.

    With more classes there is one such function for each, and all are penalised alike. To have the kernel and the
    penalties chosen by cross-validation, use `AdaptiveKernelClassifierCV`.

    Parameters
    ----------
    kernel, penalty
        The kernel, and how strongly the kernel part is shrunk, as in `AdaptiveKernelRidge`. At ``penalty=inf`` the
        model is ``LogisticRegression(C=1 / (n * linear_penalty))``, where n is the total sample weight.
    linear_penalty : "auto", float or array of shape (n_columns,)
        The ridge penalty on the slopes, for all columns or for each, in the data's own units. "auto" matches
        scikit-learn's ``C=1`` on standardised features. ``inf`` drops the slopes.
    class_weight : None, "balanced" or dict
        A factor on the weight of each class's rows, as in scikit-learn. Pass a dict from labels to factors, or
        "balanced" to give every class the same total weight. The predicted probabilities are then those of the
        reweighted rows. None leaves the weights as they are.
    linear_columns, fit_intercept, backend, n_components, solver, categorical_columns, extrapolation, encoder
        As in `AdaptiveKernelRidge`, and so are ``random_state`` and ``verbose``.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels as they were given, in order. A class whose rows all have a weight of 0 is left out.
    coef_, intercept_
        The slopes and the intercept of the linear part of `decision_function`, shaped as in ``LogisticRegression``.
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
        """Return each feature's mu for ``linear_penalty="auto"``: scikit-learn's C=1 on standardised features."""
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
            The class of each row. The labels may be of any type.
        """
        with self._fitting(X, y, sample_weight) as training:
            plain = PlainFit(self, training)
            solution = plain.fitter.fit(plain.problem, plain.loss, plain.penalty, Settings(guess=plain.guess))
            self._adopt(plain.prepared.finished(plain.prepared.record_of(plain.fitter, solution)))
        return self


class AdaptiveKernelClassifierCV(SearchMixin, Classifier):
    """`AdaptiveKernelClassifier` with its kernel learned and both penalties chosen by cross-validated log loss.

    With no arguments it takes a raw table: unscaled numbers, categories, dates and missing values.

    Parameters
    ----------
    kernel, penalties, linear_penalties, backend, n_components, time_limit, warm_start
        As in `AdaptiveKernelRidgeCV`. By default the kernel is learned from the data, and both penalties are searched.
    cv : int, splitter or list of splits, optional
        How rows are held out: a number of stratified folds, a scikit-learn splitter, or ``(train, test)`` pairs. The
        default is five stratified folds on few rows, and one stratified hold-out set on many.
    class_weight : None, "balanced" or dict
        A factor on the weight of each class's rows, as in `AdaptiveKernelClassifier`. It also weights the log loss by
        which the candidates are compared, but not `score`.
    linear_columns, fit_intercept, solver, categorical_columns, extrapolation, random_state, verbose
        As in `AdaptiveKernelRidge`, except that ``extrapolation`` is "auto" by default.

    Attributes
    ----------
    best_score_ : float
        The chosen model's validation score: minus its log loss, on rows from which the kernel was not learned.
    best_estimator_, best_params_
        The chosen model as a fitted `AdaptiveKernelClassifier`, and its arguments, with every "auto" resolved.
    linear_penalty_, cv_results_
        The chosen ridge penalty on each slope, and the table of candidates, as in `AdaptiveKernelRidgeCV`.

    Notes
    -----
    The fitted attributes of `AdaptiveKernelClassifier` are here too. But while ``kernel`` and ``linear_penalties`` are
    both "auto", the slopes say nothing of a column's effect, so there is no ``coef_``, ``feature_coef_``,
    ``intercept_`` or ``dual_coef_``.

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
        """Choose the kernel and the penalties, and refit the best candidate on all the rows.

        Parameters
        ----------
        X, y, sample_weight
            As in `AdaptiveKernelClassifier.fit`.
        groups : array of shape (n_samples,), optional
            A label for each row. Rows with the same label are held out together, as in `AdaptiveKernelRidgeCV.fit`.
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
