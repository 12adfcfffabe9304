"""The estimator that chooses its penalties and its kernel."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import ConvergenceWarning

from akrr._base import Array, is_word, warn
from akrr._core.draws import Draws
from akrr._core.problem import Problem
from akrr._estimators import inputs
from akrr._estimators.base import JointRegressor, warn_of_free_slopes
from akrr._tuning import intervals, splits
from akrr._tuning.candidates import Leverage, mu_ladder
from akrr._tuning.loo import LeaveOneOut
from akrr._tuning.penalties import PenaltySearch, Trial
from akrr._tuning.scores import Scorer
from akrr._tuning.search import Search
from akrr.kernels import Matern


class AdaptiveKernelRidgeCV(JointRegressor):
    """`AdaptiveKernelRidge` with its kernel learned and both penalties chosen by cross-validation.

    With no arguments it takes a raw table: unscaled numbers, categories, dates and missing values. Put ``encoder_``,
    ``kernel_``, ``penalty_``, ``linear_penalty_``, ``backend_`` and ``n_components_`` into `AdaptiveKernelRidge`, with
    the same seed, to get the same model.

    Parameters
    ----------
    kernel : "auto", a kernel as in `AdaptiveKernelRidge`, or a list of them
        "auto" learns the whole kernel. In any other, the parameters left at "auto" are learned.
    penalties : "auto", float or sequence of float
        The candidates for lambda.
    linear_penalties : "auto", float or sequence
        The candidates for mu; one with a value per column is written ``[[0, 0, inf]]``. "auto" may shrink or
        drop the slopes, so use 0, the paper's adaptive KRR, to read ``coef_``.
    cv : int, splitter or list of splits, optional
        By default leave-one-out where the exact problem is solved directly. Otherwise, or with groups, five
        shuffled folds, or one hold-out above 10,000 rows.
    n_components : int or "auto"
        "auto" doubles the basis for as long as that clearly lowers the validation error, up to 6,000.
    extrapolation : "auto", "linear" or "bounded"
        "auto" is "linear" unless ``kernel`` and ``linear_penalties`` are both "auto". Then it is "bounded" for each
        column but those with a clear straight trend and no outliers.
    linear_columns, fit_intercept, backend, solver, error_bars, categorical_columns, random_state, verbose
        As in `AdaptiveKernelRidge`.

    Attributes
    ----------
    linear_penalty_ : ndarray of shape (n_features,)
        The chosen mu of each feature. The other attributes of `AdaptiveKernelRidge` are here too.
    best_score_ : float
        Minus the mean squared validation error. With a learned kernel it is optimistic.
    cv_results_ : dict
        A row per candidate: ``param_kernel``, ``param_penalty``, ``param_linear_penalty``, ``mean_test_score``
        and ``rank_test_score``.

    Examples
    --------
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
        random_state: Any = None,
        verbose: bool = False,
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
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Search, and refit the best candidate on all the rows.

        Parameters
        ----------
        X, y, sample_weight
            As in `AdaptiveKernelRidge.fit`. Many targets share one choice, so standardise them first.
        groups : array of shape (n_samples,), optional
            Rows with the same label are held out together.
        """
        with self._fitting(X, y, sample_weight) as training:
            kernels, lambdas = inputs.kernels_from(self.kernel), inputs.penalties_from(self.penalties)
            splits.check_splittable(training.rows, self.cv, groups)
            groups = inputs.groups_from(groups, training.rows)
            is_all_learned = is_word(self.kernel) and is_word(self.linear_penalties)
            features, backend = self._encode(training, inputs.extrapolation_from(self.extrapolation, is_all_learned))
            layout = features.layout
            kernels = [kernel and inputs.kernel_on_features(kernel, layout, backend) for kernel in kernels]
            mask = inputs.linear_mask(self.linear_columns, layout)
            given = inputs.linear_penalties_from(self.linear_penalties, mask, layout)
            mus = [inputs.linear_penalty_from(mu, mask, layout) for mu in given or [0.0]]
            problem, draws, plan = self._prepare(features, backend, np.min(mus, axis=0) < np.inf, kernels)

            leverage = Leverage.of(problem)
            mus = mus if given else mu_ladder(problem, draws.sample(), leverage)
            scorer = self._scorer(problem, draws, plan.traits.leave_one_out, leverage, training.X, y, groups)
            penalties = PenaltySearch(problem, draws, scorer, lambdas, mus, automatic_mu=given is None)
            search = Search(penalties, draws, plan, own_splits=self.cv is None and groups is None)
            trials, best = search.run(
                kernels, inputs.kernel_on_features(Matern(), layout, backend), grow=is_word(self.n_components)
            )

            penalty = penalties.penalty(best.best)
            if given:  # an automatic 0 has beaten the alternatives in validation
                warn_of_free_slopes(problem, penalty.linear)
            self._fit_jointly(problem, plan.fitter(best.kernel, best.components), penalty, best.start)
            self.linear_penalty_, self.best_score_ = penalty.linear, -best.loss
            self.cv_results_ = _results(trials, given or mus, automatic=lambdas is None)
            self._calibration = intervals.calibrate(best.residuals, best.weights)
            _warn_at_edge("penalties", lambdas, penalty.kernel)
            if given and problem.linear.rank > problem.intercept:
                _warn_at_edge("linear_penalties", given, given[best.best[1]])
        return self

    def _scorer(
        self, problem: Problem, draws: Draws, closed_form: bool, leverage: Leverage, X: Any, y: Any, groups: Any
    ) -> Scorer:
        rows, seed = problem.rows, draws.integer("residuals")
        if self.cv is not None:
            return splits.SplitScorer(problem, splits.given_splits(rows, self.cv, X, y, groups), seed)
        if closed_form and groups is None:
            return LeaveOneOut(problem, seed)
        return splits.SplitScorer(problem, splits.default_splits(rows, groups, leverage, draws.rng("folds")), seed)

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[Any, Any]:
        """The pair ``(lower, upper)`` that holds a new observation with probability about ``coverage``.

        It is a conformal band with one width per target, from the residuals of the validation. The coverage is
        an average over rows like the training rows, not a promise at each x.
        """
        self._fitted()
        widths = intervals.half_widths(self._calibration, coverage)
        mean, widths = self.predict(X), widths[0] if self._flat else widths
        return mean - widths, mean + widths


def _results(trials: list[Trial], mus: list[Any], automatic: bool) -> dict[str, Any]:
    """A lambda that is too small to solve is listed, with a score of NaN, only if the user gave it."""
    rows = [(trial.kernel, lam, mus[j], -loss) for trial in trials for (lam, j), loss in sorted(trial.losses.items())]
    kernels, lambdas, linear, scores = zip(*(row for row in rows if np.isfinite(row[-1]) or not automatic), strict=True)
    return {
        "param_kernel": _objects(kernels),
        "param_penalty": np.array(lambdas),
        "param_linear_penalty": _objects(linear) if any(map(np.ndim, mus)) else np.array(linear),
        "mean_test_score": np.array(scores),
        "rank_test_score": rankdata(np.nan_to_num(np.negative(scores), nan=np.inf), method="min").astype(np.int32),
    }


def _objects(items: tuple[Any, ...]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items))


def _warn_at_edge(name: str, given: list[Any] | None, chosen: Any) -> None:
    if given is None or any(map(np.ndim, given)) or len(set(given)) < 3 or chosen in (0, np.inf):
        return
    if chosen in (min(given), max(given)):
        end, further = ("smallest", "smaller") if chosen == min(given) else ("largest", "larger")
        warn(
            f'The best of {name}, {chosen:g}, is the {end} given. Add {further} values, or use "auto".',
            ConvergenceWarning,
        )
