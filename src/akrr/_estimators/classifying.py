"""What the classifiers share: reading labels, and predicting them with their probabilities."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.base import ClassifierMixin

from akrr._base import Array
from akrr._estimators import classes, data, scoring
from akrr._estimators.base import Estimator
from akrr._estimators.data import TrainingData
from akrr._estimators.prepared import Prepared
from akrr._losses.base import Loss
from akrr._tables.new_rows import OfRows


def _likeliest(scores: Array) -> Array:
    return scores.argmax(axis=1)[:, None]


class Classifier(ClassifierMixin, Estimator):
    """An estimator that predicts classes."""

    class_weight: Any

    def _training_data(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> TrainingData:
        return classes.training_data(self, X, y, sample_weight, groups)

    def _loss(self, prepared: Prepared) -> Loss:
        assert prepared.training.classes is not None
        return classes.loss_from(self.class_weight, prepared.training.classes, prepared.problem)[0]

    @property
    def classes_(self) -> Array:
        found = self._fitted().classes
        assert found is not None
        return found.labels

    @property
    def coef_(self) -> Array:
        return np.atleast_2d(super().coef_)

    @property
    def feature_coef_(self) -> Array:
        return np.atleast_2d(super().feature_coef_)

    @property
    def intercept_(self) -> Array:
        return self._with_readable("intercept_").model.intercept

    def _on_values(self, function: Callable[[Array], Array]) -> OfRows:
        """Turn a function of the class scores into a function of rows as they were read.

        With two classes the model gives only the second's score, so a score of 0 is put before it for the first.
        """
        fit = self._fitted()
        decide = fit.new_rows.averaged(fit.model.predict)
        has_two_classes = fit.is_flat
        return lambda values: function(np.pad(decide(values), [(0, 0), (int(has_two_classes), 0)]))

    def _apply_to_scores(self, X: Any, function: Callable[[Array], Array], width: int) -> Any:
        return data.apply_to_values(self, X, self._on_values(function), width, self._fit.model.block_rows)

    def decision_function(self, X: Any) -> Any:
        """Return the model's scores for the rows of X, before they are turned into probabilities.

        With two classes the result is the log odds of ``classes_[1]``, of shape (n_samples,). With more, it has a
        column for each class.
        """
        model = self._fitted().model
        return self._fit.shaped(data.apply(self, X, model.predict, len(model.offset), model.block_rows))

    def predict_proba(self, X: Any) -> Any:
        """Return the probabilities, with a column for each of ``classes_``. A Dask X gives a lazy result."""
        return self._apply_to_scores(X, lambda scores: softmax(scores, axis=1), len(self.classes_))

    def predict_log_proba(self, X: Any) -> Any:
        """Return the logarithms of `predict_proba`. They stay finite where a probability would round to 0."""
        return self._apply_to_scores(X, lambda scores: log_softmax(scores, axis=1), len(self.classes_))

    def predict(self, X: Any) -> Any:
        """Return the label of the likeliest class for each row of X. A Dask X gives a lazy result."""
        labels = self.classes_
        numbers = self._apply_to_scores(X, _likeliest, 1)[:, 0].astype(np.intp)
        return numbers.map_blocks(labels.take, meta=labels[:0]) if data.is_lazy(numbers) else labels[numbers]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy: the weighted share of the rows whose label is predicted correctly.

        Dask collections are scored a partition at a time, without being collected.
        """
        return scoring.accuracy(self, self._on_values(_likeliest), X, y, sample_weight)
