"""The regressors whose penalties are given as arguments: the joint fit, and the two-step fit."""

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

    The model is ``b + x'a + g(x)``: an intercept b, a slope a_j for each column, and a nonlinear function g that is
    built from the kernel. With the sample weights w scaled to sum to 1, `fit` minimises over b, a and g

        sum_i w_i deviance(y_i, b + x_i'a + g(x_i))
            + sum_j (linear_penalty_j a_j^2 + l1_penalty_j |a_j|) + penalty ||g||^2.

    The deviance is the squared error unless ``loss`` names another, and ``||g||`` is the norm that the kernel defines.
    The method is that of Bing and Wang's paper. To have the kernel and the penalties chosen by cross-validation, use
    `AdaptiveKernelRidgeCV`.

    Parameters
    ----------
    kernel : "gaussian", "matern", "laplacian", "poly", "periodic_spline", Kernel or callable
        The kernel from which g is built: a name, an object from `akrr.kernels`, or a function ``f(X, Z)`` that returns
        the matrix of its values for all pairs of rows. "rbf" is another name for "gaussian".
    penalty : float or "auto"
        How strongly the kernel part is shrunk (the paper's lambda). It must be above 0. A larger value gives a smoother
        fit, and ``inf`` leaves only the linear part. "auto" sets it from the noise, as estimated on a few sets of
        neighbouring rows. scikit-learn's ``alpha`` is this penalty times the total sample weight.
    linear_penalty : float or array of shape (n_columns,)
        The ridge penalty on the slopes (the paper's mu), for all columns or for each. It applies to the slopes in the
        data's own units. The default of 0 never shrinks them, and ``inf`` drops them, which gives standard kernel ridge
        regression.
    l1_penalty : float or array of shape (n_columns,)
        The lasso penalty on the slopes, in the data's own units. It sets some slopes to exactly 0, and the default of 0
        turns it off. At ``penalty=inf`` the model is scikit-learn's ``Lasso(alpha=l1_penalty / 2)``. A lasso needs the
        direct solver, and has no error bars.
    loss : "squared_error", "huber", "poisson", "tweedie", "gamma" or "quantile"
        The measure of error to minimise. "huber" is the square up to ``huber_threshold`` and grows linearly beyond, so
        outlying targets pull little. "poisson" is for counts and rates, "gamma" for amounts above 0, and "tweedie" for
        amounts that are often 0. Those three fit the logarithm of the mean, and predict the mean. "quantile" predicts a
        quantile. The last four take one target, and have no error bars.
    power : float
        For ``loss="tweedie"``, the power of the mean with which the variance of y grows. It lies between 1 and 2.
    quantile : float
        For ``loss="quantile"``, the quantile to predict. It lies between 0 and 1, and the default is the median.
    target_transform : None, "sqrt" or "log"
        A function of y to fit in place of y itself. It needs the squared error, and a y that is never negative. A y
        with zeros is shifted before its logarithm is taken. `predict` still gives the mean of y itself, with a
        correction that keeps totals right. The correction needs held-out predictions, so the fit takes two to five
        times as long.
    huber_threshold : float, array of shape (n_targets,) or "auto"
        For ``loss="huber"``, the size of residual beyond which the loss grows linearly, in the units of y. "auto" is
        1.345 robust standard deviations of the out-of-sample residuals.
    linear_columns : list of int or str, optional
        The positions or names of the columns that get a slope. By default all do.
    fit_intercept : bool
        Whether to fit the intercept b. It is never penalised.
    backend : "auto", "exact", "nystrom", "sketch", "fourier" or Backend
        How the kernel part is represented. "exact" uses the kernel at every training row. The others approximate it by
        a smaller set of functions, called the basis, which is faster on many rows. "auto" is exact up to 10,000 rows,
        and up to 60,000 if an approximation would cost accuracy. It is "nystrom" beyond that, and wherever
        ``n_components`` is a number below that of the rows, or ``solver`` is "iterative". For more options, pass an
        object from `akrr.backends`.
    n_components : int or "auto"
        The number of functions in an approximate backend's basis. More are slower, and closer to the exact fit. "auto"
        is ``10 sqrt(n_samples)``, kept between 1,000 and 4,000.
    solver : "auto", "direct" or "iterative"
        How the equations are solved: by factorising a matrix, or by repeated passes over the rows. "auto" picks the
        cheaper. With ``backend="exact"``, "iterative" stores no n_samples x n_samples matrix, and "auto" stays direct
        up to 10,000 rows and for error bars.
    error_bars : bool
        Whether to compute and keep the posterior uncertainty of the fit. Set it to use `predict` with ``return_std`` or
        ``return_cov``, `sample_y`, ``coef_std_`` or ``noise_std_``.
    categorical_columns : list of int or str, optional
        The positions or names of columns to treat as categories, although their values are numbers or look like them.
        Columns of text or of a categorical type need not be listed.
    extrapolation : "linear", "bounded" or "auto"
        How to predict for numbers beyond the training range. "linear" takes them as they are, so the slopes carry on.
        "bounded" clips each numeric column of a new row to its training range plus a margin. "auto" does so too, except
        for columns with a clear straight trend. Neither clips a date, or a column in which the kernel is periodic. But
        if the loss or the transform fits a logarithm, both clip every column but the periodic ones, dates included.
    encoder : a fitted model's ``encoder_``, optional
        An existing rule for turning the columns into numeric features. By default `fit` learns one. A given encoder
        fixes the features and their bounds, in place of ``categorical_columns`` and ``extrapolation``. Positions and
        per-column values in the other arguments then refer to its features. The encoder in the ``best_params_`` of
        `AdaptiveKernelRidgeCV` still learns new category levels and ranges.
    random_state : int, numpy.random.Generator or RandomState, optional
        The seed of the fit's random draws, such as those of an approximate backend. Pass an int for repeatable results.
    verbose : bool
        Whether to show a progress bar.

    Attributes
    ----------
    coef_, intercept_
        The slopes and the intercept in the data's units, shaped as in ``LinearRegression``. There is one slope for each
        column: a date's is per day, and a category's is 0. If the loss or the transform fits a logarithm or a square
        root, they are on that scale.
    encoder_, feature_coef_
        The object that turns the columns of X into numeric features, and the slope of each feature. One column, such as
        a category, may give several features. The linear part is
        ``encoder_.transform(X) @ feature_coef_.T + intercept_``.
    basis_, dual_coef_
        The functions that make up the kernel part, and their coefficients. The kernel part is
        ``basis_(encoder_.transform(X)) @ dual_coef_``.
    penalty_, kernel_, backend_, n_components_, solver_
        The values that were used for these arguments, with each "auto" resolved. Positions and per-column values in
        ``kernel_`` refer to the encoder's features.
    huber_threshold_ : float, ndarray of shape (n_targets,) or None
        The threshold that was used, or None under another loss.
    target_transform_ : None, "sqrt" or "log"
        The transform that was used.
    feature_importances_ : ndarray of shape (n_columns,)
        How much the predictions depend on each column. They add up to 1.
    n_iter_ : int
        The number of passes that the iterative solver made over the rows, or 1 for a direct solve.
    coef_std_, noise_std_
        The posterior standard deviations of the slopes, and the estimated standard deviation of the noise. They exist
        only with ``error_bars=True``.
    n_features_in_, feature_names_in_
        The number of columns of X, and their names if they have any, as in scikit-learn.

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
            The training rows. The columns may hold numbers, categories, text, dates, durations and missing values.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            The values to predict.
        sample_weight : array of shape (n_samples,), optional
            How often each row counts: a weight of 2 is the row twice, and 0 leaves it out. By default each counts once.
            If y is a rate, pass the exposure.
        """
        with self._fitting(X, y, sample_weight) as training:
            plain = PlainFit(self, training)
            fit = self._joint_fit(
                plain.prepared,
                plain.fitter,
                plain.loss_for_all_targets(),
                plain.penalty,
                plain.observations,
                guess=plain.guess,
            )
            revisited = None
            if fit.transform is not None:
                revisited = Revisited.of_a_plain_fit(plain.problem, plain.draws, plain.fitter, plain.penalty, fit.model)
            self._adopt(plain.prepared.finished(fit, revisited))
        return self


class TwoStepKernelRidge(Regressor):
    """Least squares, then kernel ridge regression on its residuals.

    This is the method with which Bing and Wang's paper compares the joint fit of `AdaptiveKernelRidge`. It takes that
    estimator's arguments, except ``error_bars``, ``extrapolation``, ``encoder`` and those of the loss, the transform
    and the lasso. It has the same fitted attributes.

    ``linear_penalty``, ``linear_columns`` and ``fit_intercept`` apply to the first step. The second has no intercept.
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
            plain = PlainFit(self, training)
            problem = plain.problem
            fitter = plain.fitter
            penalty = plain.penalty
            rows = plain.problem.rows
            first = fitter.fit(problem, SquaredError(), penalty._replace(kernel=np.inf)).model
            residuals = rows.changed(lambda block: block._replace(y=block.y - first.linear_part(block.X)))
            no_slopes = np.full(rows.n_columns, np.inf)
            rest = Problem(residuals, no_slopes < np.inf, intercept=False)
            second = fitter.fit(rest, SquaredError(), Penalty(penalty.kernel, no_slopes))
            both = replace(first, basis=second.model.basis, coefficients=second.model.coefficients)
            self._adopt(plain.prepared.finished(plain.prepared.record_of(fitter, second._replace(model=both))))
        return self
