"""What the estimators share: the steps around a fit, and prediction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

from sklearn.base import BaseEstimator, MultiOutputMixin
from sklearn.utils import Tags

from akrr._base import Array, is_option, warn
from akrr._core.design import Penalty
from akrr._core.draws import RandomDraws, seed_from
from akrr._core.problem import Problem
from akrr._estimators import data, inputs
from akrr._estimators.data import TrainingData
from akrr._estimators.features import Features, fitted_features, given_features
from akrr._estimators.prepared import Prepared
from akrr._estimators.reading import ReadingMixin
from akrr._estimators.scoring import ScoreMixin
from akrr._fitting.plan import SolverPlan, resolve_backend, resolve_components
from akrr._losses.base import Loss
from akrr._losses.squared_error import SquaredError
from akrr._machine import progress, threads
from akrr._tables.new_rows import OfRows
from akrr._tables.template import EncoderTemplate
from akrr.backends import Backend
from akrr.kernels import Kernel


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
    """Warn if the linear part has too many unpenalised slopes for the number of rows.

    Least squares with p slopes on n rows adds p / (n - p) times the noise variance to the error of new rows.
    """
    slopes = problem.design.shrinkage(penalty).free - problem.intercept
    rows = problem.count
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


class Estimator(ReadingMixin, BaseEstimator):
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
        """Set up the context in which every fit runs, and yield the training data."""
        with all_or_nothing(self), progress.shown(self.verbose), _explaining_memory_errors(), threads.for_a_fit():
            inputs.require_nothing_lost(self)
            yield self._training_data(X, y, sample_weight, groups)

    def _training_data(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> TrainingData:
        return data.training_data(self, X, y, sample_weight, groups)

    def _loss(self, prepared: Prepared) -> Loss:
        """Return the loss that the arguments ask for, or raise if it does not allow this y."""
        return SquaredError()

    def _encode(
        self, training: TrainingData, extrapolation: str, template: EncoderTemplate | None = None
    ) -> tuple[Features, Backend]:
        """Fit the encoder, and resolve the backend for its features."""
        backend = resolve_backend(self.backend, self.n_components, self.solver, training.rows)
        given = getattr(self, "encoder", None)
        features = (
            fitted_features(training, extrapolation, template) if given is None else given_features(training, given)
        )
        return features, backend._resolved(features.encoder)

    def _prepare(
        self,
        training: TrainingData,
        features: Features,
        backend: Backend,
        used: Array,
        kernels: Sequence[Kernel | None],
        has_lasso: bool,
    ) -> Prepared:
        """Check the remaining arguments, and build the problem and the plan for solving it.

        ``used`` marks the features that may get a slope. A None among the ``kernels`` is one that is yet to be learned.
        """
        rows = features.rows
        components = resolve_components(self.n_components, backend, rows.count)
        seed = seed_from(self.random_state)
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
        return Prepared(training, features, problem, plan.for_kernels(kernels, problem, self.n_components, error_bars))

    def _apply_for_pair(self, X: Any, function: OfRows, block_rows: int) -> tuple[Any, Any]:
        """Apply ``function`` to the rows of X as they were read, and split its result into two halves.

        The function gives two results side by side. Each is returned in the shape of a prediction.
        """
        fit = self._fitted()
        width = len(fit.model.offset)
        both = data.apply_to_values(self, X, function, 2 * width, block_rows)
        return fit.shaped(both[:, :width]), fit.shaped(both[:, width:])

    def predict_parts(self, X: Any) -> tuple[Any, Any]:
        """Split the prediction for each row of X into the pair ``(linear, kernel)``.

        The two parts add up to `predict`, or to a classifier's `decision_function`. The intercept is in the linear
        part. Where both parts use the same columns, the split depends on the penalties.

        Under a transform of y, or a loss that fits a logarithm, the kernel part is scaled into the units of y, and the
        linear part is the rest.
        """
        predictor = self._fitted().predictor
        return self._apply_for_pair(X, self._fit.new_rows.averaged(predictor.parts), predictor.block_rows)


class Regressor(MultiOutputMixin, ScoreMixin, Estimator):
    """An estimator that predicts numbers."""

    def predict(self, X: Any) -> Any:
        """Predict y for the rows of X.

        The result has shape (n_samples,) or (n_samples, n_targets), as y had in `fit`. A Dask X gives a lazy result.
        """
        predictor = self._fitted().predictor
        return self._fit.shaped(data.apply(self, X, predictor.predict, predictor.n_targets, predictor.block_rows))
