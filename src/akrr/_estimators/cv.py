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

    With no arguments it takes a raw table: unscaled numbers, categories, dates and missing values. ``best_estimator_``
    is the chosen model, which can be cloned and fitted to other rows without the search.

    Parameters
    ----------
    kernel : "auto", a kernel as in `AdaptiveKernelRidge`, or a list of them
        "auto" learns the whole kernel. In any other, the parameters left at "auto" are learned.
    penalties : "auto", float or sequence of float
        The candidates for lambda.
    linear_penalties : "auto", float or sequence
        The candidates for mu; one with a value per column is written ``[[0, 0, inf]]``. "auto" may shrink or
        drop the slopes, so use 0, the paper's adaptive KRR, to read ``coef_``.
    l1_penalties : "auto", float or sequence
        The candidates for nu, the lasso on the slopes, written like those for mu. "auto" is a path of multiples of each
        column's standard deviation. Beside a lasso, an "auto" mu is 0 wherever that is safe.
    loss, power, quantile : as in `AdaptiveKernelRidge`
        The kernel is learned for the loss, and the candidates are scored by it.
    target_transform : "auto", None, "sqrt" or "log"
        As in `AdaptiveKernelRidge`. In a *free* search under squared error, "auto" takes whichever validates best in
        the units of y, if that is never negative. Otherwise it is None. A search is free if ``kernel``,
        ``linear_penalties`` and this are all "auto", and it has no lasso and no error bars.
    huber_threshold : float, array of shape (n_targets,) or "auto"
        One threshold serves every candidate. "auto" is 1.345 robust standard deviations of a first fit's residuals.
    cv : int, splitter or list of splits, optional
        By default leave-one-out or five folds on few rows, and one hold-out on many. Those keep copies and groups on
        one side. Your own splits are used as given, and each one's test rows are withheld from the learning too.
    backend, n_components : as in `AdaptiveKernelRidge`
        "auto" is exact up to 10,000 rows, and up to 60,000 if a basis would cost accuracy. Otherwise it doubles a
        Nyström basis for as long as that clearly lowers the validation error, up to 6,000.
    time_limit : float, optional
        The seconds that `fit` may take, apart from compiling at first use. If the full search needs more, the model has
        a smaller basis, a kernel that was learned more briefly, and perhaps only a random part of the rows. So it
        depends on the computer's speed, and not on ``random_state`` alone.
    warm_start : bool
        Whether the next `fit` keeps the last one's kernel and transform, and only chooses the penalties anew. It starts
        from scratch if the columns, the loss or ``kernel`` have changed, or the kernel no longer suits the rows.
    linear_columns, fit_intercept, solver, error_bars, categorical_columns, extrapolation, random_state, verbose
        As in `AdaptiveKernelRidge`.

    Attributes
    ----------
    linear_penalty_ : ndarray of shape (n_features,)
        The chosen mu of each feature. The other attributes of `AdaptiveKernelRidge` are here too, but a free search has
        no ``coef_``, ``feature_coef_``, ``intercept_`` or ``dual_coef_``.
    l1_penalty_ : float or ndarray of shape (n_features,)
        The chosen nu: a number if the candidates are numbers, and otherwise one for each feature.
    best_score_ : float
        Minus the mean squared error, Huber loss, deviance or pinball loss of the validation, on rows that the learning
        did not see. It is in the units of y, whatever the transform.
    best_estimator_, best_params_
        The fitted `AdaptiveKernelRidge` with every "auto" resolved, and its arguments.
    cv_results_ : dict
        A row per candidate: ``param_kernel``, ``param_penalty``, ``param_linear_penalty``, ``mean_test_score``
        and ``rank_test_score``. The chosen one has rank 1, though another may score higher by no more than chance.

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
        """Search, and refit the best candidate on all the rows.

        Parameters
        ----------
        X, y, sample_weight
            As in `AdaptiveKernelRidge.fit`. Many targets share one choice, in which their units play no part.
        groups : array of shape (n_samples,), optional
            Rows with the same label are held out together. But if a category of X tells the groups apart, and ``cv`` is
            None, the search is for known groups, and the band is wider for a new one.
        """
        self._search_and_adopt(X, y, sample_weight, groups)
        return self

    def _transform(self, task: Task, may_validate: bool = True) -> Transform | None:
        _, features, problem, plan, _ = task.prepared
        request = task.request
        if not is_option(self.target_transform):
            return losses.transform_from(self.target_transform, request.loss, problem, plan.draws)
        if may_validate and task.is_free and request.loss.is_quadratic:
            return best_transform(problem, features.layout, plan, request)
        return None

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
        """The pair ``(lower, upper)`` that holds a new observation with probability about ``coverage``.

        It is a conformal band, from the residuals of the validation. It is wider for a row that is unlike the training
        rows: one with a later date, an unseen level, a gap where they had none, or a number beyond their range. The
        coverage is an average over rows, and not a promise at each x. Under a transform or a log link, neither end is
        negative.

        Parameters
        ----------
        X
            As in `predict`.
        coverage : float
            Between 0 and 1.
        adaptive : "auto" or bool
            With True, the width and the skew follow the row, as far as the residuals give evidence of that. With False,
            all ordinary rows get one width. "auto" is True, except for a model that akrr 0.2.0 or earlier saved.
        """
        fit = self._fitted()
        result = self._search
        assert result.band is not None and result.calibration is not None
        is_adaptive = fit.extent is not None if is_option(adaptive) else inputs.flag("adaptive", adaptive, '"auto", ')
        band = result.band if is_adaptive else constant_band(result.calibration)
        scale = Scale.steady(fit.link) if is_adaptive else Scale.of_y(fit.link)
        ends = Ends(fit.predictor, fit.new_rows, band, scale, result.allowances, check_coverage(coverage))
        return self._apply_twice(X, ends, fit.model.block_rows)
