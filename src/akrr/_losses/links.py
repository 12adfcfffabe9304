"""The links between the mean of y and the raw prediction f, in which the model is linear."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, log_softmax, logit, softmax

from akrr._base import Array

_LARGEST_EXPONENT = 345.0  # it gives 1e150, which is beyond any y that a fit takes, and whose square is finite


def capped_exp(exponents: Array) -> Array:
    """The exponential, which stops short of overflow."""
    return np.exp(np.minimum(exponents, _LARGEST_EXPONENT))


def by_fit(columns: Array, targets: int) -> Array:
    """Reshape the columns of fits that lie side by side, from (..., fits * targets) to (..., fits, targets)."""
    return columns.reshape(*columns.shape[:-1], -1, targets)


@dataclass(frozen=True, eq=False)
class Link:
    """The identity, from which the other links derive. The last axis of each array runs over the targets.

    A link also has a *steady scale*, on which the noise is about equally large at any mean. Bands are made there.
    """

    least: ClassVar[float] = -np.inf
    """The lower bound on y."""
    is_exponential: ClassVar[bool] = False
    """Whether a straight trend in f is exponential in y."""

    @property
    def is_identity(self) -> bool:
        return type(self) is Link

    def to_raw(self, y: Array) -> Array:
        return y

    def to_mean(self, raw: Array) -> Array:
        return raw

    def slope(self, raw: Array) -> Array:
        """The derivative of `to_mean`."""
        return np.ones(raw.shape)

    def steadied(self, y: Array) -> Array:
        """Put y on the steady scale."""
        return self.to_raw(y)

    def unsteadied(self, values: Array) -> Array:
        """The inverse of `steadied`. Values below any y give the `least`."""
        return self.to_mean(values)

    def steadied_raw(self, raw: Array) -> Array:
        """Put raw predictions on the steady scale."""
        return raw


@dataclass(frozen=True, eq=False)
class Log(Link):
    """The log link: the mean is exp(f), and the noise's variance grows as this ``power`` of it, from 1 to 2."""

    power: float

    least = 0.0
    is_exponential = True

    def to_raw(self, y: Array) -> Array:
        return np.log(y)

    def to_mean(self, raw: Array) -> Array:
        return capped_exp(raw)

    def slope(self, raw: Array) -> Array:
        return capped_exp(raw)

    def steadied(self, y: Array) -> Array:
        return np.log(y) if self.power == 2 else y ** (1 - self.power / 2)

    def unsteadied(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return capped_exp(values if self.power == 2 else np.log(np.maximum(values, 0)) / (1 - self.power / 2))

    def steadied_raw(self, raw: Array) -> Array:
        return raw if self.power == 2 else capped_exp(raw * (1 - self.power / 2))


class Logit(Link):
    """The logit link: the mean is a probability, and f is its log odds."""

    def to_raw(self, y: Array) -> Array:
        return logit(y)

    def to_mean(self, raw: Array) -> Array:
        return expit(raw)

    def slope(self, raw: Array) -> Array:
        return expit(raw) * expit(-raw)


@dataclass(frozen=True, eq=False)
class Softmax(Link):
    """The softmax link: the means are the probabilities of the ``classes``. Several fits may lie side by side."""

    classes: int

    def to_raw(self, y: Array) -> Array:
        logarithms = by_fit(np.log(y), self.classes)
        return (logarithms - logarithms.mean(axis=-1, keepdims=True)).reshape(y.shape)

    def to_mean(self, raw: Array) -> Array:
        return softmax(by_fit(raw, self.classes), axis=-1).reshape(raw.shape)

    def log_mean(self, raw: Array) -> Array:
        return log_softmax(by_fit(raw, self.classes), axis=-1).reshape(raw.shape)


IDENTITY = Link()
