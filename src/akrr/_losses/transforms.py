"""The transforms of y under squared error: the fit is made to the transformed y, and predicts the mean of y itself.

Undoing a transform gives about the median of y, which is too low. So the mean is taken as if the errors on the
transformed scale were normal, with the variance of held-out ones. A last factor makes up for all that they are not, by
keeping the total of y.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from akrr._base import Array
from akrr._losses.links import Link, capped_exp
from akrr._statistics import Summary, quantiles

_SHIFT_LEVEL = 0.25  # the quantile of the positive values that is added to a y with zeros. For counts it is about 1

_OVERSHOOT = 0.1  # of the range of the transformed y, up to which a held-out prediction beyond it counts


@dataclass(frozen=True, eq=False, kw_only=True)
class Transform(Link, ABC):
    """A transform of y, with the correction that turns raw predictions into means of y.

    `to_raw` transforms y, and `unsteadied` undoes that. The correction is a ``variance`` and a ``factor`` for each
    target.
    """

    variance: Any = 0.0
    factor: Any = 1.0

    name: ClassVar[str]
    """The value of ``target_transform`` that selects it."""
    least = 0.0

    @classmethod
    def for_targets(cls, targets: Summary, y: Array, w: Array) -> Self:
        """The transform, with no correction yet, for these ``targets``, of which y is a sample."""
        if targets.low.min() < 0:
            raise ValueError(
                f'target_transform="{cls.name}" needs a y that is never negative, and it has the value '
                f"{targets.low.min():g}. Use target_transform=None, or shift y."
            )
        return cls()

    @abstractmethod
    def _normal_mean(self, raw: Array) -> Array:
        """The mean of y, if its transform is normal about ``raw``."""

    def to_mean(self, raw: Array) -> Array:
        return self.factor * self._normal_mean(raw)

    def with_variance_of(self, transformed: Array, raw: Array, w: Array) -> Self:
        """The same transform, with the variance of these held-out predictions of a ``transformed`` y, and no factor."""
        errors = transformed - within_range(raw, transformed)
        return replace(self, variance=np.average(errors**2, axis=0, weights=w), factor=np.ones(errors.shape[1]))

    def squared_errors(self, transformed: Array, raw: Array, w: Array) -> Array:
        """Return the squared errors of held-out predictions in the units of y, once corrected to keep its total."""
        y = self.unsteadied(transformed)
        normal = self.with_variance_of(transformed, raw, w)
        corrected = normal.rescaled(w @ y, w @ normal.to_mean(within_range(raw, transformed)))
        # Predictions are capped, so that a wild one cannot decide. The cap lies a margin above the largest y, or it
        # would make a wild prediction for that very row just right.
        margin = _OVERSHOOT * np.ptp(transformed, axis=0)
        return (y - corrected.to_mean(np.minimum(raw, transformed.max(axis=0) + margin))) ** 2

    def rescaled(self, wanted: Array, present: Array) -> Self:
        """The same transform, with its means scaled from a ``present`` total to a ``wanted`` one."""
        return replace(self, factor=self.factor * np.divide(wanted, present, np.ones(len(wanted)), where=present > 0))


def within_range(raw: Array, transformed: Array) -> Array:
    """The predictions, held within the range of the targets, lest one wild extrapolation decide a total."""
    return np.clip(raw, transformed.min(axis=0), transformed.max(axis=0))


@dataclass(frozen=True, eq=False, kw_only=True)
class SquareRoot(Transform):
    """The transform sqrt(y)."""

    name = "sqrt"

    def to_raw(self, y: Array) -> Array:
        return np.sqrt(y)

    def unsteadied(self, values: Array) -> Array:
        return np.maximum(values, 0) ** 2

    def _normal_mean(self, raw: Array) -> Array:
        return self.unsteadied(raw) + self.variance

    def slope(self, raw: Array) -> Array:
        return 2 * self.factor * np.maximum(raw, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Logarithm(Transform):
    """The transform log(y + shift). The shift is 0 for a target that has no zeros."""

    shift: Any = 0.0

    name = "log"
    is_exponential = True

    @classmethod
    def for_targets(cls, targets: Summary, y: Array, w: Array) -> Self:
        shifts = np.where(targets.low > 0, 0.0, np.where(targets.high > 0, targets.high, 1.0))
        for k in np.flatnonzero((targets.low == 0) & y.any(axis=0)):
            is_positive = y[:, k] > 0
            shifts[k] = quantiles(y[is_positive, k], w[is_positive], [_SHIFT_LEVEL])[0]
        return replace(super().for_targets(targets, y, w), shift=shifts)

    def to_raw(self, y: Array) -> Array:
        return np.log(y + self.shift)

    def unsteadied(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):  # a y of 0 comes back as exactly that
            return np.where(values <= np.log(self.shift), 0.0, np.maximum(capped_exp(values) - self.shift, 0))

    def _normal_mean(self, raw: Array) -> Array:
        return self.unsteadied(raw + self.variance / 2)

    def slope(self, raw: Array) -> Array:
        mean = self._normal_mean(raw)
        return self.factor * np.where(mean > 0, mean + self.shift, 0.0)


TRANSFORMS: dict[str, type[Transform]] = {kind.name: kind for kind in (SquareRoot, Logarithm)}
"""The transforms by name, from the mildest to the strongest."""
