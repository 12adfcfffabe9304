"""A conformal band whose reach below and above the prediction follows the row.

The logarithm of each reach is a curve of the prediction, plus a curve of each feature, plus a function in the span of
the fitted kernel. It is fitted in two stages: first the residuals' mean size, on which every row informs, and then
what each tail needs beyond that. Residuals over their reach are then calibrated as the plain ones are.

A held-out row has two predictions, and either may give its residual away. That of the validation lacks the row's own y,
so among rows that are alike it is lowest where y is highest. That of the final fit leans towards y, the more so the
fewer rows are alike. A new row's prediction does neither. So a curve of the prediction must hold under both, and the
band is calibrated by whichever makes it wider.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.basis import Centres
from akrr._core.rows import Block
from akrr._intervals.boosting import TAIL, MeanSize, RidgeDesign, UpperQuantile, boost
from akrr._intervals.conformal import Calibration
from akrr._intervals.fifths import Fifths
from akrr._statistics import quantiles

_FOLDS = 5  # each residual is calibrated by a model of the width that was fitted to the other folds
_FEWEST_ROWS = 40  # on fewer, a tail is one or two rows
_MOST_TARGETS = 16  # each costs as much as the first, while a search shares its work among them
_PREDICTION_PIECES = 10  # the straight pieces in the curve of a prediction
_FEATURE_PIECES = 4  # the straight pieces in the curve of a feature
_MOST_RAMPS = 300  # the cost grows as the cube of their number
_MOST_LANDMARKS = 128  # the cost grows as the cube of their number
_ROWS_PER_FUNCTION = 4  # at least, in any one design
_END = 0.02  # the share of the rows beyond each end of a curve, which keeps outlying values from stretching it
_WIDEST = 8.0  # the largest logarithm of a reach, in either direction
_WEAKEST = 1e-6  # of the largest eigenvalue. A weaker direction could not move the band


@dataclass(frozen=True)
class Ramps:
    """Functions that rise from -1/2 to 1/2 as their column of ``sources`` goes from ``starts`` to ``ends``.

    A sum of them is a broken line, which is level beyond the data.
    """

    sources: Array
    starts: Array
    ends: Array

    @classmethod
    def through_quantiles(cls, X: Array, w: Array, columns: Array, pieces: int, most: int) -> Ramps:
        """Build ramps between the quantiles of each of the ``columns``.

        Each column gets so many ``pieces``, or fewer if that would make more than ``most`` in all.
        """
        levels = np.linspace(_END, 1 - _END, pieces + 1).tolist()
        ramps = []
        knots = {j: quantiles(X[:, j], w, levels) for j in columns} if len(columns) <= most else {}
        for stride in (stride for stride in range(1, pieces + 1) if pieces % stride == 0):
            ramps = [
                (j, *pair) for j, points in knots.items() for pair in itertools.pairwise(np.unique(points[::stride]))
            ]
            if len(ramps) <= most:
                break
        sources, starts, ends = np.reshape(ramps, (-1, 3)).T
        return cls(sources.astype(np.intp), starts.copy(), ends.copy())

    def __call__(self, X: Array) -> Array:
        return np.clip((X[:, self.sources] - self.starts) / (self.ends - self.starts), 0, 1) - 0.5


@dataclass(frozen=True)
class AdaptiveBand:
    """The model of the reaches, and the calibration of the residuals over them.

    Attributes
    ----------
    of_features, landmarks
        The functions of a row that all the targets share.
    of_predictions
        For each target, the functions of its prediction. It is empty if the band is the constant one.
    coefficients
        For each target, two columns, for below and above. The rows are for a constant, and then for the functions
        of the prediction, of the features and of the landmarks.
    calibration
        The calibration of the residuals, divided by their reaches.
    fifths
        A further calibration for each fifth of each target's predictions. The list may be empty.
    """

    of_features: Ramps | None
    landmarks: Centres | None
    of_predictions: list[Ramps]
    coefficients: list[Array]
    calibration: Calibration
    fifths: list[Fifths]

    def scaled(self, factor: float) -> AdaptiveBand:
        """The same band for errors that are ``factor`` times as large."""
        return replace(
            self,
            calibration=self.calibration.scaled(factor),
            fifths=[of_target.scaled(factor) for of_target in self.fifths],
        )

    def reaches(self, X: Array, predictions: Array) -> Array:
        """Return the relative reaches below and above the predictions, with shape (2, rows, targets)."""
        if self.of_features is None or self.landmarks is None:
            return np.ones((2, *predictions.shape))
        shared = [self.of_features(X), self.landmarks._tiles.matrix(X)]
        logs = [
            np.hstack([np.ones((len(X), 1)), ramps(predictions), *shared]) @ coefficients
            for ramps, coefficients in zip(self.of_predictions, self.coefficients, strict=True)
        ]
        return np.exp(np.clip(logs, -_WIDEST, _WIDEST)).T


def constant_band(calibration: Calibration) -> AdaptiveBand:
    return AdaptiveBand(None, None, [], [], calibration, [])


def can_adapt(rows: int, targets: int) -> bool:
    """Whether so many held-out rows and targets allow anything but the constant band."""
    return rows >= _FEWEST_ROWS and targets <= _MOST_TARGETS


def fitted_band(
    rows: Block,
    predictions: Array,
    final: Array,
    *,
    is_zero: Array,
    units: Array,
    kernel: BoundKernel,
    numeric: Array,
    observations: float,
) -> AdaptiveBand:
    """Fit a band to ``rows`` with these held-out ``predictions``. The rows stand for so many ``observations``.

    ``final`` has their predictions by the fit to all the rows, and ``is_zero`` marks the zeros of a y that is never
    negative. Rows with the same number in ``units`` may err together. ``numeric`` lists the features that may have a
    curve.
    """
    X = rows.X
    w = rows.w / rows.w.mean()
    residuals = rows.y - predictions
    folds = np.unique(units, return_inverse=True)[1] % _FOLDS
    room = len(w) // _ROWS_PER_FUNCTION
    shares = w * (folds != np.arange(folds.max() + 1)[:, None])
    of_features = Ramps.through_quantiles(X, w, numeric, _FEATURE_PIECES, min(_MOST_RAMPS, 2 * room))
    landmarks = Centres._of(kernel, X[:: -(-len(X) // min(_MOST_LANDMARKS, room))])
    whitening = _whitening(landmarks)
    of_predictions = []
    coefficients = []
    scaled = np.empty((2, *residuals.shape))
    shared = [RidgeDesign([of_features(X)], shares), RidgeDesign([landmarks._tiles.matrix(X) @ whitening], shares)]
    constant = RidgeDesign([np.ones((len(X), 1))], shares)
    for k, residual in enumerate(residuals.T):
        ramps = Ramps.through_quantiles(predictions, w, np.array([k]), _PREDICTION_PIECES, room)
        curve = RidgeDesign([ramps(predictions), ramps(final)], shares)
        found, logs = _both_sides(residual, [constant, curve, *shared], folds, w)
        first = len(found) - whitening.shape[1]
        of_predictions.append(ramps)
        coefficients.append(np.vstack([found[:first], whitening @ found[first:]]))
        scaled[..., k] = residual / np.exp(np.clip(np.where(residual < 0, *logs), -_WIDEST, _WIDEST))
    calibration = Calibration.of(scaled[0], w, observations).at_least(Calibration.of(scaled[1], w, observations))
    by_target = zip(predictions.T, scaled[0].T, is_zero.T, strict=True)
    fifths = [Fifths.of(*of_target, w, observations) for of_target in by_target]
    return AdaptiveBand(of_features, landmarks, of_predictions, coefficients, calibration, fifths)


def _whitening(landmarks: Centres) -> Array:
    """The matrix that turns the kernel's values at the landmarks into functions that are orthonormal in its norm."""
    values, vectors = np.linalg.eigh(landmarks._tiles.matrix(landmarks.points))
    is_kept = values > _WEAKEST * max(values[-1], 0)
    return vectors[:, is_kept] / np.sqrt(values[is_kept] * values[is_kept].sum() / len(values))


def _both_sides(residuals: Array, designs: list[RidgeDesign], folds: Array, w: Array) -> tuple[Array, Array]:
    """Fit the reaches below and above the predictions of one target.

    Return their coefficients as two columns, and their held-out logarithms with shape (sides, views, rows).
    """
    usual = float(quantiles(abs(residuals), w, [1 - 2 * TAIL])[0])
    if not usual:
        return np.zeros((sum(design.size for design in designs), 2)), np.zeros((2, 2, len(w)))
    sizes = abs(residuals) / usual
    start = np.full((2, len(w)), np.log(np.average(np.minimum(sizes, 2), weights=w)))
    size = boost(MeanSize(sizes), start, designs[1:], folds, w)
    scaled = residuals / usual / np.exp(size.held_out[0])
    start = np.log(quantiles(abs(scaled), w, [1 - 2 * TAIL])[0]) + size.held_out - size.held_out[0]
    sides = [boost(UpperQuantile(sign * scaled), start, designs, folds, w) for sign in (-1, 1)]
    coefficients = [np.r_[0.0, size.coefficients] + side.coefficients for side in sides]
    return np.column_stack(coefficients), np.array([size.held_out + side.held_out for side in sides])
