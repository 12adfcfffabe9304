"""A model with its link: all that a user is told of a prediction, in the units of y."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from akrr._base import Array
from akrr._core.model import Model
from akrr._losses.links import IDENTITY, Link

_NEARLY_EQUAL = 1e-7  # two means that differ by a smaller share give a secant of fewer digits than the tangent has


@dataclass(frozen=True)
class Predictor:
    """A model and its link, which together give predictions in the units of y.

    ``mean_raw`` is the mean raw prediction over the training rows. Only a link other than the identity needs it.
    """

    model: Model
    link: Link = IDENTITY
    mean_raw: Array | None = None

    @property
    def n_targets(self) -> int:
        return len(self.model.offset)

    @property
    def block_rows(self) -> int:
        return self.model.block_rows

    def predict(self, X: Array) -> Array:
        return self.link.to_mean(self.model.predict(X))

    def gradients(self, X: Array) -> Array:
        """Return the gradients of the predictions in the features, with shape (rows, targets, features)."""
        gradients = self.model.gradients(X)
        return gradients if self.link.is_identity else gradients * self.link.slope(self.model.predict(X))[..., None]

    def parts(self, X: Array, terms: Sequence[Model] = ()) -> Array:
        """Split the prediction into the linear part and, beside it, the kernel part or each of its ``terms``.

        The parts add up to the prediction. Under a link, the kernel's parts are scaled by the link's secant from
        `mean_raw` to the row's raw prediction, and the linear part is the rest.
        """
        linear = self.model.linear_part(X)
        of_kernel = [term.add_kernel_part(X, np.zeros(linear.shape)) for term in terms or [self.model]]
        if terms and self.model.in_float32:  # terms round separately, so the first absorbs their gap from the whole
            of_kernel[0] += self.model.add_kernel_part(X, -np.sum(of_kernel, axis=0))
        if self.link.is_identity:
            return np.hstack([linear, *of_kernel])
        raw = linear + sum(of_kernel)
        secants = self._secants(raw)
        of_kernel = [part * secants for part in of_kernel]
        return np.hstack([self.link.to_mean(raw) - sum(of_kernel), *of_kernel])

    def _secants(self, raw: Array) -> Array:
        assert self.mean_raw is not None
        typical = self.link.to_mean(self.mean_raw)
        rise = self.link.to_mean(raw) - typical
        tangents = self.link.slope((raw + self.mean_raw) / 2)
        return np.divide(rise, raw - self.mean_raw, out=tangents, where=abs(rise) > _NEARLY_EQUAL * abs(typical))

    def units_per_raw(self, raw: Array, deviations: Array) -> Array:
        """The factor that turns ``deviations`` of these raw predictions into those of the means."""
        if self.link.is_identity:
            return np.ones(raw.shape)
        rise = self.link.to_mean(raw + deviations) - self.link.to_mean(raw - deviations)
        return np.divide(rise, 2 * deviations, out=self.link.slope(raw), where=deviations > 0)
