"""What the estimators share: the steps around a fit, the fitted attributes, and prediction."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg
from sklearn.base import BaseEstimator, MultiOutputMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from akrr._base import Array, is_integer, warn
from akrr._core.basis import Basis
from akrr._core.design import Penalty, Solution
from akrr._core.draws import RandomDraws, seed_from
from akrr._core.model import Model, Posterior
from akrr._core.problem import Problem
from akrr._estimators import data, inputs
from akrr._estimators.data import TrainingData
from akrr._estimators.features import Features, fitted_features, given_features
from akrr._estimators.reading import ReadingMixin
from akrr._estimators.scoring import ScoreMixin
from akrr._fitting.fitter import Fitter
from akrr._fitting.plan import SolverPlan, resolve_backend, resolve_components
from akrr._losses.base import Loss
from akrr._machine import memory, progress
from akrr._reading.profile import profile_of
from akrr._solvers.shifted import eigen_driver
from akrr.backends import Backend
from akrr.kernels import Kernel

_ERROR_BAR_ROWS = 256  # predicted at a time: enough for the triangular solves to run at full speed


@contextmanager
def all_or_nothing(estimator: Any) -> Iterator[None]:
    """Clear the fitted attributes for a new fit. If that fails or is interrupted, the estimator is left as it was."""
    before = vars(estimator).copy()
    try:
        for name in before:
            if name.endswith("_") and not name.startswith("_"):
                delattr(estimator, name)
        yield
    except BaseException:
        estimator.__dict__.clear()
        estimator.__dict__.update(before)
        raise


@contextmanager
def _explaining_memory_errors() -> Iterator[None]:
    """Add a remedy to an allocation that failed although the estimates before it had passed."""
    try:
        yield
    except MemoryError as error:
        if "is available" in str(error):
            raise
        raise MemoryError(
            f"The fit ran out of memory. {error} Use fewer columns or targets, or an approximate backend with a "
            "smaller n_components."
        ) from error


def warn_of_free_slopes(problem: Problem, penalty: Penalty) -> None:
    """Least squares with p slopes on n rows adds p / (n - p) times the noise variance to the error of new rows."""
    slopes, rows = problem.design.shrinkage(penalty).free - problem.intercept, problem.count
    if slopes and slopes + problem.intercept >= rows:
        cause = f"fits all {rows} rows exactly, which leaves nothing for the kernel"
    elif 2 * slopes > rows:
        cause = f"has {slopes} slopes for {rows} rows, so it fits the noise, and may predict worse than the mean"
    else:
        return
    warn(
        f"The unpenalised linear part {cause}. Set linear_penalty above 0, choose fewer linear_columns, or let "
        "AdaptiveKernelRidgeCV choose the penalties."
    )


class Regressor(MultiOutputMixin, ScoreMixin, ReadingMixin, BaseEstimator):
    """An estimator with a linear part and a kernel part."""

    kernel: Any
    linear_columns: Any
    categorical_columns: Any
    fit_intercept: bool
    backend: Any
    n_components: Any
    solver: str
    random_state: Any
    verbose: bool

    _model: Model
    _flat: bool  # whether y had one dimension

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too: ``kernel__length_scale`` works even if ``kernel`` is a name."""
        kernel = params.get("kernel", self.kernel)
        if isinstance(kernel, str) and kernel in inputs.KERNELS and any(p.startswith("kernel__") for p in params):
            params["kernel"] = inputs.kernel_from(kernel)
        return super().set_params(**params)

    @contextmanager
    def _fitting(self, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> Iterator[TrainingData]:
        """The context in which every fit runs. It yields the training data."""
        with all_or_nothing(self), progress.shown(self.verbose), _explaining_memory_errors():
            inputs.require_nothing_lost(self)
            training = data.training_data(self, X, y, sample_weight, groups)
            self._flat, self._target_labels = training.y.ndim == 1, training.target_labels
            yield training

    def _encode(self, training: TrainingData, extrapolation: str) -> tuple[Features, Backend]:
        """Fit the encoder, and resolve the backend for its features."""
        backend = resolve_backend(self.backend, self.solver, training.rows)
        given = getattr(self, "encoder", None)
        features = fitted_features(training, extrapolation) if given is None else given_features(training, given)
        self.encoder_ = features.encoder
        return features, backend._resolved(features.encoder)

    def _prepare(
        self, features: Features, backend: Backend, used: Array, kernels: Sequence[Kernel | None], has_lasso: bool
    ) -> tuple[Problem, RandomDraws, SolverPlan]:
        rows = features.rows
        components, seed = resolve_components(self.n_components, backend, rows.count), seed_from(self.random_state)
        problem = Problem(rows, used, inputs.flag("fit_intercept", self.fit_intercept), features.summaries)
        draws = RandomDraws(problem, seed)
        for kernel in kernels:
            inputs.require_every_level_seen(kernel, features.layout, backend, draws)
        error_bars = inputs.flag("error_bars", getattr(self, "error_bars", False))
        if has_lasso:
            inputs.check_lasso_is_served(self.solver, error_bars)
        plan = SolverPlan(backend, components, "direct" if has_lasso else self.solver, draws)
        return problem, draws, plan.for_kernels(kernels, problem, self.n_components, error_bars)

    def _store(self, problem: Problem, draws: RandomDraws, fitter: Fitter, solution: Solution) -> None:
        """Set the fitted attributes."""
        self._profile = profile_of(problem, solution.model, self.encoder_, draws.sample())
        self.penalty_, self.solver_, self.n_iter_ = solution.penalty, solution.solver, solution.passes
        self.kernel_, self.backend_, self.n_components_ = fitter.kernel.describe(), fitter.backend, fitter.components
        self._adopt(solution.model)

    def _adopt(self, model: Model) -> None:
        self._model, self.dual_coef_ = model, self._shaped(model.coefficients)
        self.feature_coef_ = self._shaped(model.slopes).T
        self.coef_ = self.feature_coef_[..., : self.encoder_.n_columns]
        intercept = model.intercept
        is_number = self._flat or not (self.fit_intercept or intercept.any())  # as in LinearRegression
        self.intercept_ = float(intercept[0]) if is_number else intercept

    @cached_property
    def basis_(self) -> Basis:
        """The functions of the kernel part. It is a copy, so editing it changes no prediction."""
        return copy.deepcopy(self._fitted().basis)

    def _shaped(self, columns: Any) -> Any:
        return columns[:, 0] if self._flat else columns

    def _fitted(self) -> Model:
        if not hasattr(self, "_model"):
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._model

    def _apply_twice(self, X: Any, function: Callable[[Array], Array], block_rows: int) -> tuple[Any, Any]:
        """For a function that returns two results side by side, each shaped like a prediction."""
        width = len(self._model.offset)
        both = data.apply(self, X, function, 2 * width, block_rows)
        return self._shaped(both[:, :width]), self._shaped(both[:, width:])

    def predict(self, X: Any) -> Any:
        """Predict, with shape (n_samples,) or (n_samples, n_targets) as y had. A Dask X gives a lazy result."""
        model = self._fitted()
        return self._shaped(data.apply(self, X, model.predict, len(model.offset), model.block_rows))

    def predict_parts(self, X: Any) -> tuple[Any, Any]:
        """The pair ``(linear, kernel)``, which add up to `predict`. The intercept is in the first.

        Where both parts see the same columns, the split depends on the penalties.
        """
        model = self._fitted()
        return self._apply_twice(X, model.parts, model.block_rows)


class JointRegressor(Regressor):
    """An estimator that fits both parts together, and so can give error bars."""

    error_bars: bool

    huber_threshold_: Any
    _posterior: Posterior | None

    def _fit_jointly(
        self,
        problem: Problem,
        draws: RandomDraws,
        fitter: Fitter,
        loss: Loss,
        penalty: Penalty,
        start: Solution | None = None,
    ) -> None:
        free = problem.design.shrinkage(penalty).free
        if self.error_bars and problem.weight <= free:
            raise ValueError(
                f"Error bars need a total weight above the {free} unpenalised terms, and it is {problem.weight:g}. "
                "Weights are counts, so scale them to mean 1; or set linear_penalty above 0."
            )
        solution = fitter.fit(problem, loss, penalty, bool(self.error_bars), start)
        self._store(problem, draws, fitter, solution)
        threshold = (solution.loss or loss).scale
        self._posterior, self.huber_threshold_ = solution.posterior, threshold
        if threshold is not None and self._flat:
            self.huber_threshold_ = float(threshold[0])
        if solution.posterior is not None:
            self._unit = np.sqrt(solution.objective / (problem.weight - free))  # s / sqrt(W)
            noise = self._unit * np.sqrt(problem.weight)
            self.noise_std_ = float(noise[0]) if self._flat else noise
            variances = solution.posterior.slope_variances()[: self.encoder_.n_columns]
            self.coef_std_ = self._shaped(np.outer(np.sqrt(variances), self._unit)).T

    def predict(self, X: Any, return_std: bool = False, *, return_cov: bool = False) -> Any:
        """Predict, with shape (n_samples,) or (n_samples, n_targets) as y had. A Dask X gives a lazy result.

        With ``return_std``, return ``(mean, std)``: the posterior standard deviation of the regression function,
        without the noise. With ``return_cov``, return ``(mean, cov)``: its covariance between all the rows, of shape
        (n_samples, n_samples) or (n_samples, n_samples, n_targets). Either needs a fit with ``error_bars=True``.
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both. The variances are the diagonal of cov.")
        if not (return_std or return_cov):
            return super().predict(X)
        model = self._fitted()
        if return_cov:
            mean, covariance = self._joint(X, "return_cov", matrices=1 + len(model.offset))
            by_target = covariance if self._flat else covariance[..., None]
            return self._shaped(mean), by_target * self._unit**2
        posterior, unit = self._posterior_for("return_std"), self._unit

        def both(X: Array) -> Array:
            return np.hstack([model.predict(X), np.outer(np.sqrt(posterior.variance(X)), unit)])

        return self._apply_twice(X, both, _ERROR_BAR_ROWS)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = None) -> Array:
        """Draw the regression function at the rows of X from its posterior, without the noise.

        The shape is (n_rows, n_samples), or (n_rows, n_targets, n_samples). It needs a fit with ``error_bars=True``.
        The time grows as the cube of the rows, so ask for all the draws in one call.
        """
        targets = len(self._fitted().offset)
        if not is_integer(n_samples) or n_samples < 1:
            raise ValueError(f"n_samples must be a positive integer; got {n_samples!r}.")
        rng = np.random.default_rng(seed_from(random_state))
        mean, covariance = self._joint(X, "sample_y", matrices=4, per_row=2 * targets * n_samples)
        # Not Cholesky: close rows make the covariance singular, and rounding makes it slightly indefinite.
        values, vectors = scipy.linalg.eigh(covariance, overwrite_a=True, driver=eigen_driver(len(mean)))
        vectors *= np.sqrt(np.maximum(values, 0))
        draws = (vectors @ rng.standard_normal((len(mean), targets * n_samples))).reshape(*mean.shape, n_samples)
        draws *= self._unit[:, None]
        draws += mean[..., None]
        return self._shaped(draws)

    def _posterior_for(self, what: str) -> Posterior:
        if self._posterior is None:
            raise ValueError(f"{what} needs a fit with error_bars=True. Set it, and fit again.")
        return self._posterior

    def _joint(self, X: Any, what: str, matrices: int, per_row: int = 0) -> tuple[Array, Array]:
        """The mean, and the covariance in the posterior's units.

        The caller will hold so many ``matrices`` of that size, and ``per_row`` further numbers for each row.
        """
        posterior = self._posterior_for(what)
        if data.is_lazy(X):
            raise ValueError(f"{what} relates every pair of rows, so it needs them in one place. Call X.compute().")
        table = data.checked_header(self, X)
        rows = table.shape[0]
        size = 8 * rows * (matrices * rows + per_row + posterior.width)
        memory.require(size, f"{what} for {rows:,} rows", "Ask for fewer rows, or use return_std for each by itself.")
        features = self.encoder_.transform(table)
        return self._model.predict(features), posterior.covariance(features)
