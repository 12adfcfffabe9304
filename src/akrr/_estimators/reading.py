"""The methods with which a user reads a fitted model."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._estimators import data
from akrr._estimators.attributes import FittedAttributes
from akrr._machine import memory, threads
from akrr._reading.contributions import Explainer
from akrr._reading.report import Report
from akrr._reading.summary import notes_on_the_loss, notes_on_the_rows, notes_on_validation, summary_of
from akrr._reading.terms import kernel_terms
from akrr._tables.numeric import dense
from akrr.backends import Fourier

_EXPLAINED_ROWS = 4  # rows in one thread's task. With fewer rows than this, the threads share each row's paths instead
_GRADIENT_ROWS = 256  # the most rows in a block of gradients: enough to repay laying out the centres for it
_GRADIENT_ENTRIES = 2**21  # about the most derivatives in such a block


class ReadingMixin(FittedAttributes):
    """Importances, terms, gradients and a summary, for an estimator with a linear part and a kernel part."""

    @property
    def feature_importances_(self) -> Array:
        """How much the predictions depend on each column, as shares that add up to 1. A constant model has all 0.

        Each is in proportion to the mean square by which a prediction moves when that column is taken from another
        training row. They are estimated from a bounded sample of those rows, when first asked for.
        """
        if (profile := self._fitted().profile) is None:
            raise AttributeError(
                "This model is from a file of format version 1, which has no feature_importances_. It needs a refit: "
                "call fit again."
            )
        return profile.importances.copy()

    def predict_terms(self, X: Any) -> dict[str, Any]:
        """Split the prediction for each row of X into named terms that add up to it.

        The result is a dict of arrays, each shaped like a prediction. "linear" has the linear part with the intercept,
        and each term of the kernel follows under its own name. For a classifier they add up to `decision_function`.

        Terms that use the same columns can stand in for each other, and for the intercept. So only a term that captures
        something of its own, such as a period, can be read by itself, and then only up to a constant.
        """
        fit = self._fitted()
        model = fit.model
        terms = kernel_terms(model, self.kernel_, self.encoder_, type(self.backend_) is Fourier)
        width = len(model.offset)
        side_by_side = functools.partial(fit.predictor.parts, terms=list(terms.values()))
        parts = data.apply(self, X, side_by_side, (1 + len(terms)) * width, model.block_rows)
        return {name: fit.shaped(parts[:, k * width : (k + 1) * width]) for k, name in enumerate(["linear", *terms])}

    def predict_gradient(self, X: Any) -> Any:
        """Return the derivative of the prediction with respect to each column, at each row of X.

        The shape is (n_samples, n_columns) or (n_samples, n_targets, n_columns). For a classifier it is the derivative
        of `decision_function`.

        It is per day for a date, NaN for a category or a missing value, and 0 where ``extrapolation`` clips the column.
        A rough kernel, such as the Laplacian, has a cusp at each training row on which it is centred. There that row's
        own share is taken as 0, which is the mean of the slopes on both sides.
        """
        predictor = self._fitted().predictor
        encoder = self.encoder_
        new_rows = self._fit.new_rows
        shape = (predictor.n_targets, encoder.n_columns)
        size = shape[0] * shape[1]
        if not data.is_lazy(X):
            X = data.checked_header(self, X)
            memory.require(8 * X.shape[0] * size, "These gradients", "Ask for fewer rows at a time.")

        def of_filled(values: Array) -> Array:
            features = encoder._expand(values)
            return encoder._column_gradients(values, features, predictor.gradients(features))

        def gradients(values: Array) -> Array:
            return np.where(np.isnan(values)[:, None], np.nan, new_rows.over_gaps(of_filled, values)).reshape(-1, size)

        block_rows = min(_GRADIENT_ROWS, _GRADIENT_ENTRIES // predictor.model.slopes.size + 1)
        flat = data.apply_to_values(self, X, gradients, size, block_rows)
        return self._by_target(flat, shape)

    def _by_target(self, flat: Any, shape: tuple[int, int]) -> Any:
        """Reshape each row of ``flat`` to ``shape``, unless the predictions have no axis for the targets."""
        if self._fit.is_flat:
            return flat
        if not data.is_lazy(flat):
            return flat.reshape(len(flat), *shape)
        from akrr._dask.predictions import unflattened

        return unflattened(flat, shape)

    def predict_contributions(self, X: Any, background: Any = None) -> Any:
        """Return the Shapley values of the rows of X: how far each column moves a prediction from the average one.

        Parameters
        ----------
        X
            The rows to explain, as in `predict`.
        background : rows like X, optional
            The reference rows, over which the average prediction is taken. The default is up to 100 training rows. Only
            the CV estimators keep those, so for the others you must pass some. More than 100 rows take longer.

        Returns
        -------
        array of shape (n_samples, n_columns + 1), or (n_samples, n_outputs, n_columns + 1)
            The contribution of each column, and last the mean prediction over the background. Each row adds up to
            `predict`, or for a classifier to `decision_function`.
        """
        fit = self._fitted()
        shape = fit.predictor.n_targets, fit.encoder.n_columns + 1
        if not data.is_lazy(X):
            X = data.checked_header(self, X)
            memory.require(8 * X.shape[0] * shape[0] * shape[1], "These contributions", "Ask for fewer rows at a time.")
        with threads.for_a_fit():
            explain = Explainer(fit.predictor, fit.new_rows, self._background(background))
            flat = data.apply_to_values(
                self, X, lambda rows: explain(rows).reshape(len(rows), -1), shape[0] * shape[1], _EXPLAINED_ROWS
            )
        return self._by_target(flat, shape)

    def _background(self, given: Any) -> Array:
        """Return the values of the ``given`` background rows, or by default those that the fit keeps."""
        fit = self._fitted()
        if given is None:
            if fit.background is None:
                raise ValueError(
                    "This model keeps no training rows to compare a prediction with: only a new search does. Pass some "
                    "as background, such as 100 rows drawn at random from X."
                )
            return fit.background
        if data.is_lazy(given):
            raise ValueError("background must be in memory. Pass a computed sample of about 100 rows.")
        values = dense(fit.encoder._read(data.checked_header(self, given))[:])
        fit.new_rows.warn_of(fit.new_rows.doubts(values))
        return values

    def summary(self) -> Report:
        """Describe the model: its validation error after a search, its columns by importance, and what was fitted.

        It prints as a table, and shows as HTML in a notebook.
        """
        fit = self._fitted()
        on_validation = {}
        if (search := fit.search) is not None:
            losses = np.array([-search.best_score]) if search.target_losses is None else search.target_losses
            shown = slice(1 if fit.loss.couples_targets else None)  # each class has the loss of the whole row
            baselines = search.baseline_losses[:, shown]
            on_validation = notes_on_validation(losses[shown], baselines, fit.target_labels, fit.loss)
            if fit.profile is not None:
                on_validation |= notes_on_the_rows(search.copies, fit.profile.rows, search.shortened_from)
        slopes = None if fit.hides_its_slopes else fit.model.slopes
        on_loss = notes_on_the_loss(fit.loss, fit.transform, fit.classes)
        return summary_of(self, fit.profile, slopes, len(fit.model.offset), fit.classes, on_validation, on_loss)
