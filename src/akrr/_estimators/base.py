"""What the estimators share: the steps around a fit, and prediction."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.linalg
from sklearn.base import BaseEstimator, MultiOutputMixin
from sklearn.utils import Tags

from akrr._base import Array, is_integer, is_option, warn
from akrr._core.design import Penalty, Solution
from akrr._core.draws import RandomDraws, seed_from
from akrr._core.problem import Problem
from akrr._estimators import data, inputs
from akrr._estimators.data import TrainingData
from akrr._estimators.features import Features, fitted_features, given_features
from akrr._estimators.fitted import ErrorBars, Fit
from akrr._estimators.reading import ReadingMixin
from akrr._estimators.scoring import ScoreMixin
from akrr._fitting.fitter import Fitter
from akrr._fitting.plan import SolverPlan, resolve_backend, resolve_components
from akrr._intervals.unknown_cells import mean_and_further_variance
from akrr._losses.base import Loss
from akrr._machine import memory, progress, threads
from akrr._reading.profile import profile_of
from akrr._solvers.shifted import eigen_driver
from akrr._tables.new_rows import OfRows
from akrr._tables.numeric import dense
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


def record_of(
    training: TrainingData,
    features: Features,
    problem: Problem,
    draws: RandomDraws,
    fitter: Fitter,
    solution: Solution,
) -> Fit:
    """The fitted state that goes with a solution."""
    assert solution.loss is not None
    encoder, extent = features.for_new_rows(draws.sample(), fitter.kernel, problem.used)
    return Fit(
        model=solution.model,
        encoder=encoder,
        extent=extent,
        profile=profile_of(problem, solution.model, encoder, draws.sample()),
        is_flat=training.y.ndim == 1,
        target_labels=training.target_labels,
        penalty=solution.penalty,
        kernel=fitter.kernel.describe(),
        backend=fitter.backend,
        n_components=fitter.components,
        solver=solution.solver,
        n_iter=solution.passes,
        loss=solution.loss,
    )


class Regressor(MultiOutputMixin, ReadingMixin, ScoreMixin, BaseEstimator):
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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones too: ``kernel__length_scale`` works even if ``kernel`` is a name."""
        kernel = params.get("kernel", self.kernel)
        if isinstance(kernel, str) and kernel in inputs.KERNELS and any(p.startswith("kernel__") for p in params):
            params["kernel"] = inputs.kernel_from(kernel)
        return super().set_params(**params)

    @contextmanager
    def _fitting(self, X: Any, y: Any, sample_weight: Any, groups: Any = None) -> Iterator[TrainingData]:
        """The context in which every fit runs. It yields the training data."""
        with all_or_nothing(self), progress.shown(self.verbose), _explaining_memory_errors(), threads.for_a_fit():
            inputs.require_nothing_lost(self)
            yield data.training_data(self, X, y, sample_weight, groups)

    def _encode(self, training: TrainingData, extrapolation: str) -> tuple[Features, Backend]:
        """Fit the encoder, and resolve the backend for its features."""
        backend = resolve_backend(self.backend, self.n_components, self.solver, training.rows)
        given = getattr(self, "encoder", None)
        features = fitted_features(training, extrapolation) if given is None else given_features(training, given)
        return features, backend._resolved(features.encoder)

    def _prepare(
        self, features: Features, backend: Backend, used: Array, kernels: Sequence[Kernel | None], has_lasso: bool
    ) -> tuple[Problem, RandomDraws, SolverPlan]:
        rows = features.rows
        components, seed = resolve_components(self.n_components, backend, rows.count), seed_from(self.random_state)
        problem = Problem(rows, used, inputs.flag("fit_intercept", self.fit_intercept), features.summaries)
        draws = RandomDraws(problem, seed)
        for kernel in kernels:
            inputs.require_every_level_seen(kernel, features.encoder._layout, backend, draws)
        error_bars = inputs.flag("error_bars", getattr(self, "error_bars", False))
        if has_lasso:
            inputs.check_lasso_is_served(self.solver, error_bars)
        solver = "direct" if has_lasso else self.solver
        is_automatic = all(map(is_option, (self.backend, self.n_components, solver)))
        plan = SolverPlan(backend, components, solver, draws, is_automatic)
        return problem, draws, plan.for_kernels(kernels, problem, self.n_components, error_bars)

    def _apply_twice(self, X: Any, function: OfRows, block_rows: int) -> tuple[Any, Any]:
        """For a function of the values as read, with two results side by side, each shaped like a prediction."""
        fit = self._fitted()
        width = len(fit.model.offset)
        both = data.apply_to_values(self, X, function, 2 * width, block_rows)
        return fit.shaped(both[:, :width]), fit.shaped(both[:, width:])

    def predict(self, X: Any) -> Any:
        """Predict, with shape (n_samples,) or (n_samples, n_targets) as y had. A Dask X gives a lazy result."""
        model = self._fitted().model
        return self._fit.shaped(data.apply(self, X, model.predict, len(model.offset), model.block_rows))

    def predict_parts(self, X: Any) -> tuple[Any, Any]:
        """The pair ``(linear, kernel)``, which add up to `predict`. The intercept is in the first.

        Where both parts see the same columns, the split depends on the penalties.
        """
        model = self._fitted().model
        return self._apply_twice(X, self._fit.new_rows.averaged(model.parts), model.block_rows)


class JointRegressor(Regressor):
    """An estimator that fits both parts together, and so can give error bars."""

    error_bars: bool

    @property
    def huber_threshold_(self) -> Any:
        fit = self._fitted()
        return None if fit.loss.scale is None else fit.per_target(fit.loss.scale)

    @property
    def noise_std_(self) -> Any:
        return self._error_bars("noise_std_", AttributeError).noise_std

    @property
    def coef_std_(self) -> Array:
        return self._error_bars("coef_std_", AttributeError).coef_std

    def _error_bars(self, what: str, error: type[Exception] = ValueError) -> ErrorBars:
        if (bars := self._fitted().error_bars) is None:
            raise error(f"{what} needs a fit with error_bars=True. Set it, and fit again.")
        return bars

    def _joint_fit(
        self,
        training: TrainingData,
        features: Features,
        problem: Problem,
        draws: RandomDraws,
        fitter: Fitter,
        loss: Loss,
        penalty: Penalty,
        observations: Callable[[], float],
        start: Solution | None = None,
    ) -> Fit:
        """``observations`` tells how many separate ones the rows are, which only error bars need to know."""
        free = problem.design.shrinkage(penalty).free
        if self.error_bars and observations() <= free:
            raise ValueError(
                f"Error bars need more rows than the {free} unpenalised terms, and there are {observations():g}, not "
                "counting copies. Set linear_penalty above 0, or choose fewer linear_columns."
            )
        solution = fitter.fit(problem, loss, penalty, bool(self.error_bars), start)
        loss.check_fit(draws.sample().y, lambda: solution.model.predict(draws.sample().X))
        fit = record_of(training, features, problem, draws, fitter, solution)
        if (posterior := solution.posterior) is None:
            return fit
        unit = np.sqrt(solution.objective / (observations() - free))
        noise_std = fit.per_target(unit * np.sqrt(observations()))
        coef_std = fit.shaped(np.outer(np.sqrt(posterior.slope_variances()[: fit.encoder.n_columns]), unit)).T
        return replace(fit, error_bars=ErrorBars(posterior, unit, noise_std, coef_std))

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
        fit = self._fitted()
        bars = self._error_bars("return_cov" if return_cov else "return_std")
        if return_cov:
            mean, covariance, further = self._joint(X, "return_cov", matrices=1 + len(bars.unit))
            by_target = covariance[..., None] * bars.unit**2
            by_target[np.diag_indices(len(mean))] += further
            return fit.shaped(mean), by_target[..., 0] if fit.is_flat else by_target
        model, new_rows = fit.model, fit.new_rows

        def both(values: Array) -> Array:
            mean, further = mean_and_further_variance(model, new_rows, values)
            variance = np.outer(bars.posterior.variance(new_rows.encoder._expand(values)), bars.unit**2)
            return np.hstack([mean, np.sqrt(variance + further)])

        return self._apply_twice(X, both, _ERROR_BAR_ROWS)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = None) -> Array:
        """Draw the regression function at the rows of X from its posterior, without the noise.

        The shape is (n_rows, n_samples), or (n_rows, n_targets, n_samples). It needs a fit with ``error_bars=True``.
        The time grows as the cube of the rows, so ask for all the draws in one call.
        """
        targets = len(self._fitted().model.offset)
        if not is_integer(n_samples) or n_samples < 1:
            raise ValueError(f"n_samples must be a positive integer; got {n_samples!r}.")
        rng = np.random.default_rng(seed_from(random_state))
        mean, covariance, further = self._joint(X, "sample_y", matrices=4, per_row=2 * targets * n_samples)
        # Not Cholesky: close rows make the covariance singular, and rounding makes it slightly indefinite.
        values, vectors = scipy.linalg.eigh(covariance, overwrite_a=True, driver=eigen_driver(len(mean)))
        vectors *= np.sqrt(np.maximum(values, 0))
        draws = (vectors @ rng.standard_normal((len(mean), targets * n_samples))).reshape(*mean.shape, n_samples)
        draws *= self._error_bars("sample_y").unit[:, None]
        draws += mean[..., None]
        if further.any():
            draws += np.sqrt(further)[..., None] * rng.standard_normal(draws.shape)
        return self._fit.shaped(draws)

    def _joint(self, X: Any, what: str, matrices: int, per_row: int = 0) -> tuple[Array, Array, Array]:
        """The mean, the covariance in the posterior's units, and each row's further variance in y's.

        The caller will hold so many ``matrices`` of that size, and ``per_row`` further numbers for each row.
        """
        posterior = self._error_bars(what).posterior
        if data.is_lazy(X):
            raise ValueError(f"{what} relates every pair of rows, so it needs them in one place. Call X.compute().")
        table = data.checked_header(self, X)
        rows = table.shape[0]
        size = 8 * rows * (matrices * rows + per_row + posterior.width)
        memory.require(size, f"{what} for {rows:,} rows", "Ask for fewer rows, or use return_std for each by itself.")
        values, new_rows = dense(self.encoder_._read(table)[:]), self._fit.new_rows
        mean, further = mean_and_further_variance(self._fit.model, new_rows, values)
        new_rows.warn_of(new_rows.doubts(values))
        return mean, posterior.covariance(self.encoder_._expand(values)), further
