"""What the estimators that fit both parts together share: any loss or transform of y, and error bars."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from sklearn.utils import Tags, column_or_1d

from akrr._base import Array, is_integer
from akrr._core.design import Penalty, Solution
from akrr._core.draws import seed_from
from akrr._core.model import Model
from akrr._estimators import data, losses
from akrr._estimators.base import Regressor
from akrr._estimators.data import TrainingData
from akrr._estimators.fitted import ErrorBars, Fit
from akrr._estimators.prepared import Prepared
from akrr._fitting.fitter import Fitter
from akrr._intervals.unknown_cells import mean_and_further_variance
from akrr._losses.base import Loss
from akrr._losses.transforms import TRANSFORMS
from akrr._machine import memory
from akrr._solvers.shifted import eigen_driver
from akrr._solvers.solver import Settings
from akrr._tables.numeric import dense

_ERROR_BAR_ROWS = 256  # predicted at a time: enough for the triangular solves to run at full speed


class JointRegressor(Regressor):
    """An estimator that fits both parts together, and so can give error bars."""

    error_bars: bool
    loss: str
    target_transform: str | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        is_transformed = self.target_transform in [*TRANSFORMS]
        tags.target_tags.multi_output = not self._takes_one_target
        tags.target_tags.positive_only = self.loss in losses.OF_A_POSITIVE_MEAN or is_transformed
        return tags

    @property
    def _takes_one_target(self) -> bool:
        return self.loss in losses.OF_ONE_TARGET

    def _training_data(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> TrainingData:
        training = super()._training_data(X, y, sample_weight, groups)
        if self._takes_one_target and not data.is_lazy(X) and training.y.shape[1:] == (1,):
            return training._replace(y=column_or_1d(training.y, warn=True), target_labels=None)
        return training

    @property
    def huber_threshold_(self) -> Any:
        fit = self._fitted()
        threshold = losses.huber_threshold_of(fit.loss)
        return None if threshold is None else fit.per_target(threshold)

    @property
    def target_transform_(self) -> str | None:
        transform = self._fitted().transform
        return None if transform is None else transform.name

    @property
    def noise_std_(self) -> Any:
        return self._error_bars("noise_std_", AttributeError).noise_std

    @property
    def coef_std_(self) -> Array:
        return self._error_bars("coef_std_", AttributeError).coef_std

    def _loss(self, prepared: Prepared) -> Loss:
        return losses.loss_from(self, prepared.training.target_labels, prepared.problem, prepared.draws)

    def _error_bars(self, what: str, error: type[Exception] = ValueError) -> ErrorBars:
        if (bars := self._fitted().error_bars) is None:
            raise error(f"{what} needs a fit with error_bars=True. Set it, and fit again.")
        return bars

    def _joint_fit(
        self,
        prepared: Prepared,
        fitter: Fitter,
        loss: Loss,
        penalty: Penalty,
        observations: Callable[[], float],
        start: Solution | None = None,
        guess: Model | None = None,
    ) -> Fit:
        """Solve for both parts together, and return the record of the fit, with error bars if they were asked for.

        ``observations`` returns the number of separate observations among the rows. It is a function because only error
        bars need it.
        """
        problem = prepared.problem
        draws = prepared.draws
        free = problem.design.shrinkage(penalty).free
        if self.error_bars and observations() <= free:
            raise ValueError(
                f"Error bars need more rows than the {free} unpenalised terms, and there are {observations():g}, not "
                "counting copies. Set linear_penalty above 0, or choose fewer linear_columns."
            )
        solution = fitter.fit(
            problem, loss, penalty, Settings(start=start, error_bars=bool(self.error_bars), guess=guess)
        )
        loss.check_fit(draws.sample().y, lambda: solution.model.predict(draws.sample().X))
        fit = prepared.record_of(fitter, solution)
        if (posterior := solution.posterior) is None:
            return fit
        unit = np.sqrt(solution.objective / (observations() - free))
        noise_std = fit.per_target(unit * np.sqrt(observations()))
        coef_std = fit.shaped(np.outer(np.sqrt(posterior.slope_variances()[: fit.encoder.n_columns]), unit)).T
        return replace(fit, error_bars=ErrorBars(posterior, unit, noise_std, coef_std))

    def predict(self, X: Any, return_std: bool = False, *, return_cov: bool = False) -> Any:
        """Predict y for the rows of X, with the uncertainty of the predictions if that is asked for.

        Parameters
        ----------
        X
            The rows to predict, with the same columns as in `fit`. A Dask X gives a lazy result.
        return_std : bool
            Whether to return ``(mean, std)``. ``std`` is the posterior standard deviation of the regression function at
            each row, which leaves out the noise in y. It needs a fit with ``error_bars=True``.
        return_cov : bool
            Whether to return ``(mean, cov)`` instead. ``cov`` is the posterior covariance of that function between all
            the rows, of shape (n_samples, n_samples) or (n_samples, n_samples, n_targets). It needs a fit with
            ``error_bars=True``, and an X in memory.

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_targets), or a pair as above
            The predictions, with as many dimensions as y had in `fit`.
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov, not both. The variances are the diagonal of cov.")
        if not (return_std or return_cov):
            return super().predict(X)
        fit = self._fitted()
        bars = self._error_bars("return_cov" if return_cov else "return_std")
        predictor = fit.predictor
        new_rows = fit.new_rows
        if return_cov:
            values, raw, covariance, further = self._posterior_at(X, "return_cov", matrices=1 + len(bars.unit))
            by_target = covariance[..., None] * bars.unit**2
            diagonal = np.diag_indices(len(raw))
            by_target[diagonal] += further
            factors = predictor.units_per_raw(raw, np.sqrt(np.maximum(by_target[diagonal], 0)))
            by_target *= factors
            by_target *= factors[:, None]
            return fit.shaped(self._mean(values, raw)), by_target[..., 0] if fit.is_flat else by_target

        def mean_and_std(values: Array) -> Array:
            raw, further = mean_and_further_variance(fit.model, new_rows, values)
            variance = np.outer(bars.posterior.variance(new_rows.encoder._expand(values)), bars.unit**2)
            deviations = np.sqrt(variance + further)
            return np.hstack([self._mean(values, raw), deviations * predictor.units_per_raw(raw, deviations)])

        return self._apply_for_pair(X, mean_and_std, _ERROR_BAR_ROWS)

    def _mean(self, values: Array, raw: Array) -> Array:
        """Return the predictions for rows as they were read. Without a link, those are the given ``raw`` ones."""
        fit = self._fitted()
        return raw if fit.link.is_identity else fit.new_rows.averaged(fit.predictor.predict)(values)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = None) -> Array:
        """Draw values of the regression function at the rows of X from its posterior, without the noise in y.

        It needs a fit with ``error_bars=True``. The time grows as the cube of the number of rows, so ask for all the
        draws in one call.

        Parameters
        ----------
        X
            The rows at which to draw, as in `predict`. They must be in memory.
        n_samples : int
            The number of draws.
        random_state : int, numpy.random.Generator or RandomState, optional
            The seed of the draws. By default each call gives new ones.

        Returns
        -------
        ndarray of shape (n_rows, n_samples) or (n_rows, n_targets, n_samples)
        """
        targets = len(self._fitted().model.offset)
        if not is_integer(n_samples) or n_samples < 1:
            raise ValueError(f"n_samples must be a positive integer; got {n_samples!r}.")
        rng = np.random.default_rng(seed_from(random_state))
        _, mean, covariance, further = self._posterior_at(X, "sample_y", matrices=4, per_row=2 * targets * n_samples)
        # Not Cholesky: close rows make the covariance singular, and rounding makes it slightly indefinite.
        values, vectors = scipy.linalg.eigh(covariance, overwrite_a=True, driver=eigen_driver(len(mean)))
        vectors *= np.sqrt(np.maximum(values, 0))
        draws = (vectors @ rng.standard_normal((len(mean), targets * n_samples))).reshape(*mean.shape, n_samples)
        draws *= self._error_bars("sample_y").unit[:, None]
        draws += mean[..., None]
        if further.any():
            draws += np.sqrt(further)[..., None] * rng.standard_normal(draws.shape)
        return self._fit.shaped(self._fit.link.to_mean(draws.swapaxes(1, 2)).swapaxes(1, 2))

    def _posterior_at(self, X: Any, what: str, matrices: int, per_row: int = 0) -> tuple[Array, ...]:
        """Return the joint posterior at the rows of X, after checking that there is memory for it.

        The result has the rows as they were read, their raw predictions, their covariance in the posterior's units, and
        the further variance that each gets from gaps and unseen levels.

        ``what`` names the request in error messages. The caller will hold so many ``matrices`` of the covariance's
        size, and ``per_row`` further numbers for each row.
        """
        posterior = self._error_bars(what).posterior
        if data.is_lazy(X):
            raise ValueError(f"{what} relates every pair of rows, so it needs them in one place. Call X.compute().")
        table = data.checked_header(self, X)
        rows = table.shape[0]
        size = 8 * rows * (matrices * rows + per_row + posterior.width)
        memory.require(size, f"{what} for {rows:,} rows", "Ask for fewer rows, or use return_std for each by itself.")
        values = dense(self.encoder_._read(table)[:])
        new_rows = self._fit.new_rows
        mean, further = mean_and_further_variance(self._fit.model, new_rows, values)
        new_rows.warn_of(new_rows.doubts(values))
        return values, mean, posterior.covariance(self.encoder_._expand(values)), further
