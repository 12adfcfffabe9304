"""The estimators with given penalties."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np

from akrr._core.design import Penalty
from akrr._core.problem import Problem
from akrr._estimators.base import Regressor
from akrr._estimators.joint import JointRegressor
from akrr._estimators.plain import PlainFit
from akrr._losses.squared_error import SquaredError
from akrr._tuning.revisited import Revisited


class AdaptiveKernelRidge(JointRegressor):
    """Kernel ridge regression with a linear part, fitted jointly.

    With the weights w scaled to sum to 1, it minimises over b, a and g

        sum_i w_i deviance(y_i, b + x_i'a + g(x_i))
            + sum_j (linear_penalty_j a_j^2 + l1_penalty_j |a_j|) + penalty ||g||^2.

    Parameters
    ----------
    kernel : "gaussian", "matern", "laplacian", "poly", "periodic_spline", Kernel or callable
        "rbf" is "gaussian" too. A callable ``f(X, Z)`` returns the matrix of all pairs of rows.
    penalty : float or "auto"
        lambda, above 0; ``inf`` leaves only the linear part. "auto" follows the noise that a few patches of rows
        show. scikit-learn's ``alpha`` is the total weight times lambda.
    linear_penalty : float or array of shape (n_columns,)
        mu, in the data's units. 0 never shrinks the slopes, and ``inf`` drops them: standard KRR.
    l1_penalty : float or array of shape (n_columns,)
        nu, in the data's units: a lasso, which sets some slopes to exactly 0. At ``penalty=inf`` it is scikit-learn's
        ``Lasso(alpha=nu / 2)``. It needs the direct solver, and has no error bars.
    loss : "squared_error", "huber", "poisson", "tweedie", "gamma" or "quantile"
        "huber" is the square up to ``huber_threshold`` and its tangent beyond, so outlying targets pull little.
        "poisson" is for counts and rates, "gamma" for amounts above 0, and "tweedie" for amounts that are often 0.
        Those three fit the logarithm of the mean, and predict the mean. "quantile" predicts a quantile. The last four
        take one target, and have no error bars.
    power : float
        Between 1 and 2: under "tweedie", the variance of y grows as this power of its mean.
    quantile : float
        Between 0 and 1: the one that "quantile" predicts.
    target_transform : None, "sqrt" or "log"
        Under squared error, the fit is made to this function of y, which must never be negative. A y with zeros is
        shifted before its logarithm. `predict` gives the mean of y itself, with a correction that keeps totals right.
        That needs held-out predictions, so the fit takes two to five times as long.
    huber_threshold : float, array of shape (n_targets,) or "auto"
        In y's units. "auto" is 1.345 robust standard deviations of the out-of-sample residuals.
    linear_columns : list of int or str, optional
        The columns that the linear part sees. By default all.
    fit_intercept : bool
        Whether there is a b. It is never penalised.
    backend : "auto", "exact", "nystrom", "sketch", "fourier" or Backend
        "auto" is exact up to 10,000 rows, and up to 60,000 if a basis would cost accuracy. It is Nyström beyond, and
        wherever ``n_components`` is given.
    n_components : int or "auto"
        m, the size of an approximate backend's basis. "auto" is 10 sqrt(n), kept within 1,000 and 4,000.
    solver : "auto", "direct" or "iterative"
        "auto" picks the cheaper. With ``backend="exact"``, "iterative" stores no n x n matrix, and "auto" stays
        direct up to 10,000 rows and for error bars.
    error_bars : bool
        Whether to keep what ``return_std``, ``return_cov`` and `sample_y` need.
    categorical_columns : list of int or str, optional
        Columns whose values are labels, though they are numbers or look like them. Text and categorical types need
        no listing.
    extrapolation : "linear", "bounded" or "auto"
        "bounded" holds each numeric column of a new row within its training range plus a margin, and "auto" each but
        those with a clear straight trend. Neither holds a column in which the kernel is periodic, or a date. But where
        the fit is of a logarithm, both hold every other column, dates too.
    encoder : a fitted model's ``encoder_``, optional
        It fixes the features and their bounds, in place of the last two arguments. Positions and per-column values
        then refer to features. The one in a search's ``best_params_`` learns new levels and ranges.
    random_state : int, numpy.random.Generator or RandomState, optional
    verbose : bool
        Whether to show a progress bar.

    Attributes
    ----------
    coef_, intercept_
        The linear part in the data's units, shaped as in ``LinearRegression``. There is one slope for each column: a
        date's is per day, and a category's is 0. Under a link or a transform, it is on the scale of the fit.
    encoder_, feature_coef_
        What turns the columns into numeric features, and the slope of each. The linear part is
        ``encoder_.transform(X) @ feature_coef_.T + intercept_``.
    basis_, dual_coef_
        The kernel part is ``basis_(encoder_.transform(X)) @ dual_coef_``.
    penalty_, kernel_, backend_, n_components_, solver_
        The arguments, with each "auto" resolved. The kernel refers to features.
    huber_threshold_ : float, ndarray of shape (n_targets,) or None
        The threshold that was used, or None under another loss.
    target_transform_ : None, "sqrt" or "log"
        The transform that was used.
    feature_importances_ : ndarray of shape (n_columns,)
        How much the predictions depend on each column. They add up to 1.
    n_iter_ : int
        The passes of the iterative solver, or 1 for a direct solve.
    coef_std_, noise_std_
        With ``error_bars``: the posterior standard deviations of the slopes, and the estimated noise.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> X = np.linspace(0, 1, 50)[:, None]
    >>> model = AdaptiveKernelRidge(penalty=1.0).fit(X, 5 + 2 * X[:, 0])
    >>> model.predict([[10.0]]).round(6)
    array([25.])
    """

    def __init__(
        self,
        kernel: Any = "gaussian",
        *,
        penalty: Any = "auto",
        linear_penalty: Any = 0.0,
        linear_columns: Any = None,
        fit_intercept: bool = True,
        backend: Any = "auto",
        n_components: Any = "auto",
        solver: str = "auto",
        error_bars: bool = False,
        categorical_columns: Any = None,
        extrapolation: str = "linear",
        encoder: Any = None,
        loss: str = "squared_error",
        huber_threshold: Any = "auto",
        l1_penalty: Any = 0.0,
        random_state: Any = None,
        verbose: bool = False,
        power: float = 1.5,
        quantile: float = 0.5,
        target_transform: str | None = None,
    ) -> None:
        self.kernel = kernel
        self.penalty = penalty
        self.linear_penalty = linear_penalty
        self.linear_columns = linear_columns
        self.fit_intercept = fit_intercept
        self.backend = backend
        self.n_components = n_components
        self.solver = solver
        self.error_bars = error_bars
        self.categorical_columns = categorical_columns
        self.extrapolation = extrapolation
        self.encoder = encoder
        self.loss = loss
        self.huber_threshold = huber_threshold
        self.l1_penalty = l1_penalty
        self.random_state = random_state
        self.verbose = verbose
        self.power = power
        self.quantile = quantile
        self.target_transform = target_transform

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, frame, sparse matrix, mapped file or Dask collection of shape (n_samples, n_features)
            Its columns may hold numbers, categories, text, dates, durations and missing values.
        y : array of shape (n_samples,) or (n_samples, n_targets)
        sample_weight : array of shape (n_samples,), optional
            A weight of 2 is the row twice, and 0 leaves it out. For a rate, the weight is the exposure.
        """
        with self._fitting(X, y, sample_weight) as training:
            own = PlainFit(self, training)
            fit = self._joint_fit(
                own.prepared, own.fitter, own.loss_for_all_targets(), own.penalty, own.observations, guess=own.guess
            )
            revisited = None
            if fit.transform is not None:
                revisited = Revisited.of_a_plain_fit(own.problem, own.draws, own.fitter, own.penalty, fit.model)
            self._adopt(own.prepared.finished(fit, revisited))
        return self


class TwoStepKernelRidge(Regressor):
    """Least squares, then kernel ridge regression on its residuals: the paper's point of comparison.

    It takes the arguments of `AdaptiveKernelRidge` but ``error_bars``, ``extrapolation``, ``encoder`` and those of
    the loss, the transform and the lasso, and has the same fitted attributes.
    ``linear_penalty``, ``linear_columns`` and ``fit_intercept`` apply to the first step. The second has no
    intercept.
    """

    def __init__(
        self,
        kernel: Any = "gaussian",
        *,
        penalty: Any = "auto",
        linear_penalty: Any = 0.0,
        linear_columns: Any = None,
        fit_intercept: bool = True,
        backend: Any = "auto",
        n_components: Any = "auto",
        solver: str = "auto",
        categorical_columns: Any = None,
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
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit both steps. The arguments are those of `AdaptiveKernelRidge.fit`."""
        with self._fitting(X, y, sample_weight) as training:
            own = PlainFit(self, training)
            problem = own.problem
            fitter = own.fitter
            penalty = own.penalty
            rows = own.problem.rows
            first = fitter.fit(problem, SquaredError(), penalty._replace(kernel=np.inf)).model
            residuals = rows.changed(lambda block: block._replace(y=block.y - first.linear_part(block.X)))
            no_slopes = np.full(rows.n_columns, np.inf)
            rest = Problem(residuals, no_slopes < np.inf, intercept=False)
            second = fitter.fit(rest, SquaredError(), Penalty(penalty.kernel, no_slopes))
            both = replace(first, basis=second.model.basis, coefficients=second.model.coefficients)
            self._adopt(own.prepared.finished(own.prepared.record_of(fitter, second._replace(model=both))))
        return self
