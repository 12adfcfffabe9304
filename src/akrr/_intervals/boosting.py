"""Fitting the logarithm of a width by ridge steps, each of which is taken only if it helps on rows that it left out.

There is a model for each of a few folds, fitted without that fold. So every row has a width that owes nothing to its
own residual, and those widths can calibrate a band. The final model is the mean of the folds'.

A function of the rows may have two *views*, each of which could betray a row's own residual, though never both in the
same way. The steps are fitted in the first view, and must help in both.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from akrr._base import Array

_ROUNDS = 4  # through all the designs. A step changes a width by a factor of a few, and all rounds by up to 100
_PRIOR_VARIANCES = 4.0 ** -np.arange(1, 7)  # of a step, over that of the noise in its target
_CLEARLY = 0.75  # standard errors, by which a step must lower the loss
_OUTLYING = 6.0  # times the expected size, beyond which a residual pulls no harder
_DENSITY = 0.17  # the density of log(residual) at a normal distribution's 95% quantile
TAIL = 0.05
"""The share of the residuals that each side of a band is fitted to leave out."""


class WidthLoss(Protocol):
    """The loss by which a width is fitted.

    Both methods take the logarithms of the widths, with the rows along the last axis.
    """

    def values(self, logs: Array) -> Array: ...

    def newton_steps(self, logs: Array) -> Array: ...


class MeanSize(NamedTuple):
    """The loss of a robust Gamma regression, whose width is the mean of the absolute residuals, or ``sizes``."""

    sizes: Array

    def values(self, logs: Array) -> Array:
        ratios = self.sizes * np.exp(-logs)
        return logs + np.minimum(ratios, _OUTLYING) + _OUTLYING * np.log(np.maximum(ratios / _OUTLYING, 1))

    def newton_steps(self, logs: Array) -> Array:
        return np.minimum(self.sizes * np.exp(-logs), _OUTLYING) - 1


class UpperQuantile(NamedTuple):
    """The loss of a quantile regression, whose width is exceeded by `TAIL` of the signed ``residuals``."""

    residuals: Array

    def values(self, logs: Array) -> Array:
        excess = self.residuals - np.exp(logs)
        return np.maximum((1 - TAIL) * excess, -TAIL * excess)

    def newton_steps(self, logs: Array) -> Array:
        return ((self.residuals > np.exp(logs)) - TAIL) / _DENSITY


class RidgeDesign:
    """Some functions of the rows, as the columns of each of the ``views``, ready for ridge regressions.

    Each regression lacks one fold. ``shares`` has a row for each fold, with the rows' weights outside it and 0 within.
    """

    def __init__(self, views: Sequence[Array], shares: Array) -> None:
        self.views = np.array(views)
        self._shares = shares
        values = self.views[0]
        self.size = values.shape[1]
        variance = np.var(values, axis=0).sum() or 1.0
        rooted = (values[w > 0] * np.sqrt(w[w > 0, None]) for w in shares)
        eigenvalues, self._vectors = np.linalg.eigh([rows.T @ rows for rows in rooted])
        self._gains = 1 / (eigenvalues[:, None] + variance / _PRIOR_VARIANCES[:, None])

    def ridge(self, targets: Array) -> Array:
        """Solve the ridge regressions for ``targets`` of shape (folds, rows).

        The coefficients have the shape (folds, priors, size).
        """
        rotated = ((targets * self._shares) @ self.views[0])[:, None] @ self._vectors
        return (rotated * self._gains) @ self._vectors.swapaxes(1, 2)


class Boosted(NamedTuple):
    """A boosted model of the logarithm of a width."""

    coefficients: Array
    """The coefficients of all the designs, end to end."""
    held_out: Array
    """The logarithm for each view and row, from the model that did not see that row."""


def boost(loss: WidthLoss, start: Array, designs: Sequence[RidgeDesign], folds: Array, w: Array) -> Boosted:
    """Fit by boosting what to add to the logarithms ``start``, which have the shape (views, rows).

    ``folds`` has the number of each row's fold.
    """
    count = folds.max() + 1
    shares = w / w.sum()
    fitted = np.tile(start[0], (count, 1))  # a row for each fold's model
    held_out = start.copy()  # a row for each view
    coefficients = [np.zeros(design.size) for design in designs]
    members = [np.flatnonzero(folds == k) for k in range(count)]
    hopeful = set(range(len(designs)))
    for _ in range(_ROUNDS):
        for k in sorted(hopeful):
            views = designs[k].views
            steps = designs[k].ridge(loss.newton_steps(fitted))
            tried = np.repeat(held_out[:, None], steps.shape[1], axis=1)
            for in_fold, step in zip(members, steps, strict=True):
                tried[..., in_fold] += step @ views[:, in_fold].swapaxes(1, 2)
            gains = loss.values(held_out)[:, None] - loss.values(tried)
            means = gains @ shares
            errors = np.linalg.norm((gains - means[..., None]) * shares, axis=-1)
            is_clear = (means > _CLEARLY * errors).all(axis=0)
            if not is_clear.any():
                hopeful.remove(k)
                continue
            best = int(np.argmax(np.where(is_clear, means.min(axis=0), 0)))
            fitted += steps[:, best] @ views[0].T
            held_out = tried[:, best]
            coefficients[k] += steps[:, best].mean(axis=0)
    return Boosted(np.concatenate(coefficients), held_out - start)
