"""The losses for classes: the logistic for two, and the softmax for more.

Each row's term is multiplied by the weight of its class. Those ``class_weights`` have a mean of 1 over the rows. They
are part of the loss, and no counts, so they have no say in which rows are copies or are held out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import expit, xlogy

from akrr._base import Array
from akrr._losses.base import Loss
from akrr._losses.links import Link, Logit, Softmax, by_fit
from akrr._statistics import Summary

_LEAST_SHARE = 1e-9  # what a constant gives to a class that the rows lack, as those of a fold may


@dataclass(frozen=True, eq=False)
class LogLoss(Loss):
    """Twice the log loss, times a ``factor``. Its curvature has a bound, but is far less where a fit is sure."""

    class_weights: Array = field(default_factory=lambda: np.ones(2))
    factor: float = 1.0

    needs_a_pilot = True
    constant_in_words = "a constant"
    may_have_no_minimum = True
    has_rare_errors = True
    measure = "log loss"

    @classmethod
    def of(cls, class_weights: Array) -> LogLoss:
        return (Logistic if len(class_weights) == 2 else Multinomial)(class_weights)

    def shares(self, y: Array) -> Array:
        """Return each class's share of each row, from the targets y."""
        return y

    def score(self, y: Array, raw: Array) -> Array:
        return self.value(y, raw) / 2

    def in_words(self, spell: Callable[[Array], str]) -> str:
        weights = f", with class weights of {spell(self.class_weights)}" if np.ptp(self.class_weights) else ""
        return f"{self.name}{weights}. The columns' figures describe decision_function"

    def strata(self, y: Array) -> Array:
        return self.shares(y).argmax(axis=1)

    def _weighted_shares(self, y: Array, w: Array) -> Array:
        totals = w @ self.shares(y) * self.class_weights
        return np.maximum(totals / totals.sum(), _LEAST_SHARE)

    def normalised(self, targets: Summary) -> tuple[Loss, float]:
        mean = targets.mean[None]
        unit = float(self.curvature(mean, self.best_constant(mean, np.ones(1))[None]).max()) / self.factor
        return replace(self, factor=self.factor / unit), unit


class Logistic(LogLoss):
    """The log loss for two classes. y is the share of the second class, and f is its log odds."""

    name = "logistic"
    link = Logit()

    def shares(self, y: Array) -> Array:
        return np.hstack([1 - y, y])

    def _weights(self, y: Any) -> Any:
        first, second = self.factor * self.class_weights
        return first if first == second else first + (second - first) * y

    def value(self, y: Array, raw: Array) -> Array:
        log_loss = np.logaddexp(0, -abs(raw)) + np.where(raw > 0, 1 - y, -y) * raw
        return 2 * self._weights(y) * (log_loss + xlogy(y, y) + xlogy(1 - y, 1 - y))

    def gradient(self, y: Any, raw: Array) -> Array:
        return self._weights(y) * ((1 - y) * expit(raw) - y * expit(-raw))

    def curvature(self, y: Any, raw: Array) -> Array:
        return self._weights(y) * self.link.slope(raw)

    def best_constant(self, y: Array, w: Array) -> Array:
        return np.diff(np.log(self._weighted_shares(y, w)))


class Multinomial(LogLoss):
    """The log loss for more than two classes.

    y has a target for each class, which is its share, and the probabilities are the softmax of f.
    """

    name = "softmax"
    couples_targets = True

    @property
    def link(self) -> Link:  # type: ignore[override]
        return Softmax(len(self.class_weights))

    def _by_fit(self, columns: Array) -> Array:
        return by_fit(columns, len(self.class_weights))

    def _for_each_class(self, of_each_fit: Array) -> Array:
        return np.repeat(of_each_fit, len(self.class_weights), axis=-1)

    def _weights(self, y: Array) -> Any:
        if not np.ptp(self.class_weights):
            return self.factor * self.class_weights[0]
        return self._for_each_class(self._by_fit(y) @ (self.factor * self.class_weights))

    def value(self, y: Array, raw: Array) -> Array:
        logarithms = Softmax(len(self.class_weights)).log_mean(raw)
        return 2 * self._weights(y) * (xlogy(y, y) - y * logarithms)

    def score(self, y: Array, raw: Array) -> Array:
        """Return each row's log loss, repeated in the column of every class."""
        return self._for_each_class(self._by_fit(super().score(y, raw)).sum(axis=-1))

    def gradient(self, y: Any, raw: Array) -> Array:
        return self._weights(y) * (self.link.to_mean(raw) - y)

    def curvature(self, y: Any, raw: Array) -> Array:
        """Gershgorin's bound on the eigenvalues of the row's Hessian."""
        probabilities = self.link.to_mean(raw)
        largest = self._by_fit(probabilities * (1 - probabilities)).max(axis=-1)
        return self._weights(y) * self._for_each_class(2 * largest)

    def best_constant(self, y: Array, w: Array) -> Array:
        return self.link.to_raw(self._weighted_shares(y, w))
