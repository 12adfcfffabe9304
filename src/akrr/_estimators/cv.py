"""The estimator that chooses its penalties and its kernel."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from akrr._base import check_coverage, is_option
from akrr._estimators import inputs, losses
from akrr._estimators.bands import adaptive_band, allowances_for, constant_calibration
from akrr._estimators.fitted import Fit
from akrr._estimators.joint import JointRegressor
from akrr._estimators.prepared import Prepared
from akrr._estimators.ridge import AdaptiveKernelRidge
from akrr._estimators.searching import SearchMixin
from akrr._estimators.task import Task
from akrr._intervals.adaptive import constant_band
from akrr._intervals.ends import Ends, Scale
from akrr._losses.transforms import Transform
from akrr._tuning.revisited import Revisited
from akrr._tuning.screening import best_transform
from akrr._tuning.search import Outcome


class AdaptiveKernelRidgeCV(SearchMixin, JointRegressor):
    """`AdaptiveKernelRidge` with its kernel learned and both penalties chosen by cross-validation.

    With no arguments it takes a raw table: unscaled numbers, categories, dates and missing values. `fit` compares
    candidate models on held-out rows, and refits the best on all the rows. ``best_estimator_`` is that model, which can
    be cloned and fitted to other rows without repeating the search.

    By default the search is *free*: it aims only to predict well, so its slopes say nothing of a column's effect and
    are hidden. A search is free if ``kernel``, ``linear_penalties`` and ``target_transform`` are all "auto", and it has
    no lasso and no error bars. To read ``coef_``, set ``linear_penalties=0``.

    Parameters
    ----------
    kernel : "auto", a kernel as in `AdaptiveKernelRidge`, or a list of them
        The kernel, or several to choose from. "auto" learns the whole kernel from the data. In any other kernel, the
        parameters that are left at "auto" are learned.
    penalties : "auto", float or sequence of float
        The values to try for ``penalty``, which shrinks the kernel part. "auto" searches for the best value.
    linear_penalties : "auto", float or sequence
        The values to try for ``linear_penalty``, the ridge penalty on the slopes. A candidate with a value for each
        column is a nested list, as in ``[[0, 0, inf]]``. "auto" may shrink or drop the slopes. 0 leaves them unshrunk,
        which is the paper's adaptive kernel ridge regression.
    l1_penalties : "auto", float or sequence
        The values to try for ``l1_penalty``, the lasso penalty on the slopes, written like ``linear_penalties``. The
        default of 0 means no lasso. "auto" tries a series of multiples of each column's standard deviation. With a
        lasso, ``linear_penalties="auto"`` means 0, or a tiny value if the columns are nearly dependent.
    loss, power, quantile
        The measure of error, as in `AdaptiveKernelRidge`. The kernel is learned for it, and it scores the candidates.
    target_transform : "auto", None, "sqrt" or "log"
        A function of y to fit in place of y itself, as in `AdaptiveKernelRidge`. "auto" takes whichever validates best
        in the units of y, provided that the search is free, the loss is the squared error and y is never negative.
        Otherwise "auto" means None.
    huber_threshold : float, array of shape (n_targets,) or "auto"
        For ``loss="huber"``, the size of residual beyond which the loss grows linearly. One threshold serves every
        candidate. "auto" is 1.345 robust standard deviations of a first fit's residuals.
    cv : int, splitter or list of splits, optional
        How rows are held out: a number of folds, a scikit-learn splitter, or ``(train, test)`` pairs. The default is
        leave-one-out or five folds on few rows, and one hold-out set on many. Those keep duplicate rows, and the rows
        of a group, on one side of a split. Your own splits are used as given, and each one's test rows are also
        withheld while the kernel is learned.
    backend, n_components
        How the kernel part is approximated, and by how many functions, as in `AdaptiveKernelRidge`. "auto" is exact up
        to 10,000 rows, and up to 60,000 if an approximation would cost accuracy. Otherwise it uses "nystrom", and
        doubles the number of functions for as long as that clearly lowers the validation error, up to 6,000.
    time_limit : float, optional
        The seconds that `fit` may take, apart from compiling at first use. By default there is no limit. If the full
        search needs longer, the model gets fewer components, a kernel that was learned more briefly, and perhaps only a
        random part of the rows. The result then depends on the computer's speed, and not on ``random_state`` alone.
    warm_start : bool
        Whether the next `fit` keeps the last one's kernel and transform, and only chooses the penalties anew. It starts
        from scratch if the columns, the loss or ``kernel`` have changed, or the kernel no longer suits the rows.
    linear_columns, fit_intercept, solver, error_bars, categorical_columns, extrapolation, random_state, verbose
        As in `AdaptiveKernelRidge`, except that ``extrapolation`` is "auto" by default.

    Attributes
    ----------
    linear_penalty_ : ndarray of shape (n_features,)
        The chosen ridge penalty on the slope of each feature of ``encoder_``.
    l1_penalty_ : float or ndarray of shape (n_features,)
        The chosen lasso penalty: a number if the candidates are numbers, and otherwise one for each feature.
    best_score_ : float
        The chosen model's validation score, where higher is better. It is minus the mean squared error, Huber loss,
        deviance or pinball loss, on rows from which the kernel was not learned. It is in the units of y, whatever the
        transform.
    best_estimator_, best_params_
        The chosen model as a fitted `AdaptiveKernelRidge`, and its arguments, with every "auto" resolved.
    cv_results_ : dict
        A table with a row for each candidate, under the keys ``param_kernel``, ``param_penalty``,
        ``param_linear_penalty``, ``mean_test_score`` and ``rank_test_score``. The chosen candidate has rank 1, though
        another may score higher by no more than chance.

    Notes
    -----
    The fitted attributes of `AdaptiveKernelRidge` are here too. But after a free search there is no ``coef_``,
    ``feature_coef_``, ``intercept_`` or ``dual_coef_``.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).uniform(-3, 3, (200, 2))
    >>> y = 2 * X[:, 0] + np.sin(2 * X[:, 1])
    >>> AdaptiveKernelRidgeCV(random_state=0).fit(X, y).predict([[1.0, 1.0]]).round(2)
    array([2.91])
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
        error_bars: bool = False,
        categorical_columns: Any = None,
        extrapolation: str = "auto",
        loss: str = "squared_error",
        huber_threshold: Any = "auto",
        l1_penalties: Any = 0.0,
        random_state: Any = None,
        verbose: bool = False,
        power: float = 1.5,
        quantile: float = 0.5,
        target_transform: str | None = "auto",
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
        self.error_bars = error_bars
        self.categorical_columns = categorical_columns
        self.extrapolation = extrapolation
        self.loss = loss
        self.huber_threshold = huber_threshold
        self.l1_penalties = l1_penalties
        self.random_state = random_state
        self.verbose = verbose
        self.power = power
        self.quantile = quantile
        self.target_transform = target_transform
        self.time_limit = time_limit
        self.warm_start = warm_start

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Choose the kernel and the penalties, and refit the best candidate on all the rows.

        Parameters
        ----------
        X, y, sample_weight
            As in `AdaptiveKernelRidge.fit`. Several targets share one kernel and one set of penalties, and their units
            play no part in the choice.
        groups : array of shape (n_samples,), optional
            A label for each row, such as the customer that it belongs to. Rows with the same label are held out
            together. But if a categorical column of X tells the groups apart, and ``cv`` is None, the model is tuned
            for new rows of known groups, and `predict_interval` is wider for a new group.
        """
        self._search_and_adopt(X, y, sample_weight, groups)
        return self

    def _transform(self, task: Task, judge: Task | None) -> Transform | None:
        problem = task.prepared.problem
        loss = task.request.loss
        name = self.target_transform
        if is_option(name):
            if judge is None or not (task.is_free and loss.is_quadratic and problem.targets.low.min() >= 0):
                return None
            judged = judge.prepared
            best = best_transform(judged.problem, judged.features.layout, judged.plan, judge.request)
            name = None if best is None else best.name
        return losses.transform_from(name, loss, problem, task.prepared.draws)

    def _fit_of(self, task: Task, outcome: Outcome) -> Fit:
        prepared = task.prepared
        fit = task.for_use(outcome, self._final_fit(prepared, outcome))
        revisited = Revisited.of(outcome.validation, outcome.held_out, fit.model)
        fit = prepared.finished(fit, revisited)
        is_shuffled = task.request.splits is None and task.request.groups is None
        widening = 1.0 if task.lineage is None else task.lineage.widening(outcome, fit.encoder.n_columns)
        result = replace(
            task.result(outcome, fit, self),
            calibration=constant_calibration(outcome, fit).scaled(widening),
            band=adaptive_band(outcome, prepared.problem, fit, revisited).scaled(widening),
            allowances=allowances_for(outcome, prepared.problem, fit, task.groups_by_category, is_shuffled),
        )
        return replace(fit, search=result)

    def _final_fit(self, prepared: Prepared, outcome: Outcome) -> Fit:
        """Fit the search's winner to all the rows, with error bars if they were asked for."""
        observations = outcome.validation.sample.total
        return self._joint_fit(
            prepared, outcome.fitter, outcome.loss, outcome.penalty, lambda: observations, outcome.start, outcome.guess
        )

    @property
    def l1_penalty_(self) -> Any:
        return self._search.l1_penalty

    @property
    def best_params_(self) -> dict[str, Any]:
        """The arguments with which `AdaptiveKernelRidge` fits the chosen model, with every "auto" resolved."""
        return self._chosen_arguments() | {
            "l1_penalty": self.l1_penalty_,
            **losses.arguments_for(self._fit.loss, self.huber_threshold_),
            "target_transform": self.target_transform_,
            "error_bars": self._fit.error_bars is not None,
        }

    @cached_property
    def best_estimator_(self) -> AdaptiveKernelRidge:
        """The fitted `AdaptiveKernelRidge` with `best_params_`. A clone of it can be fitted to other rows."""
        model = AdaptiveKernelRidge(**self.best_params_)
        model._adopt(replace(self._fit, search=None))
        return model

    def predict_interval(self, X: Any, coverage: float = 0.9, adaptive: bool | str = "auto") -> tuple[Any, Any]:
        """Return prediction intervals, each of which holds a new y with probability about ``coverage``.

        They are conformal intervals: their widths come from the residuals of the rows that the search held out. They
        are wider for a row that is unlike the training rows: one with a later date, an unseen category level, a missing
        value in a column that had none, or a number beyond the training range. The coverage is an average over rows,
        and not a promise for each. Under a transform of y, or a loss that fits a logarithm, neither end is negative.

        Parameters
        ----------
        X
            The rows to predict, as in `predict`.
        coverage : float
            The share of new observations that the intervals should hold, between 0 and 1.
        adaptive : "auto" or bool
            Whether the width and the skew of the interval vary from row to row, as far as the residuals give evidence
            of that. With False, all ordinary rows get one width. "auto" is True, except for a model that akrr 0.2.0 or
            earlier saved.

        Returns
        -------
        lower, upper : arrays
            The ends of the intervals, each shaped like the result of `predict`.
        """
        fit = self._fitted()
        result = self._search
        assert result.band is not None and result.calibration is not None
        is_adaptive = fit.extent is not None if is_option(adaptive) else inputs.flag("adaptive", adaptive, '"auto", ')
        band = result.band if is_adaptive else constant_band(result.calibration)
        scale = Scale.steady(fit.link) if is_adaptive else Scale.of_y(fit.link)
        ends = Ends(fit.predictor, fit.new_rows, band, scale, result.allowances, check_coverage(coverage))
        return self._apply_for_pair(X, ends, fit.model.block_rows)
