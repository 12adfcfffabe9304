"""Checks that a treatment varies apart from the other columns. If not, no data can tell its effect from theirs.

A learner never predicts such a treatment perfectly, and a regression on its errors would give a confident number
that means nothing. So small residuals are refused, and not only those that are 0.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._base import TINY, Array, quoted
from akrr._effects.levels import Levels
from akrr._statistics import Summary

_ROUNDING = 1e-6  # of a treatment's standard deviation: what float32, or a number of six digits, leaves of a sum
_MOST_CHECKED_COLUMNS = 500  # for a linear function of them that equals a treatment. The time grows as their square
_NOTHING_LEFT = 0.02  # of a treatment's standard deviation. A good learner comes this close to a smooth function
_LITTLE_LEFT = 0.1  # of that deviation. Below it a learner's own error is commonly as large as what is really left
_MUCH_LEFT = 0.3  # of that deviation. Above it that error moves an estimate by a fraction of its standard error
_BIAS_FACTOR = 1 / 3  # where the bias mattered in simulations with curved confounders, the true factor was 0.05 to 0.2
_FEWEST_UNITS = 1.5  # that carry an estimate. One alone has no residual, so nothing tells its error

_REMEDY = "Leave out the columns that determine it, if they are not confounders; otherwise these data cannot tell."


def require_no_linear_dependence(treatments: Array, others: Array, levels: Levels, names: Sequence[str]) -> None:
    """Refuse a treatment that is constant, or a linear function of the other treatments, ``others`` and ``levels``.

    This needs no learner, so it is quick, and holds for one that cannot fit a plane exactly.
    """
    rows, count = treatments.shape
    fits = others.shape[1] <= _MOST_CHECKED_COLUMNS and others.shape[1] + count <= levels.freedom_left / 2
    columns = np.hstack([others, treatments]) if fits else treatments
    summary = Summary.of(columns, np.ones(rows))
    standard = (columns - summary.mean) / np.where(summary.varies, summary.deviation, np.inf) / np.sqrt(rows)
    within = levels.removed_from(standard)
    within[:, np.linalg.norm(within, axis=0) < _ROUNDING] = 0.0
    reduced = np.asarray(np.linalg.qr(within, mode="r"))
    for j, name in enumerate(names, start=columns.shape[1] - count):
        if not summary.varies[j]:
            raise ValueError(f"The treatment {quoted(name)} is constant, so it has no effect to estimate. Drop it.")
        if np.linalg.norm(_apart_from_the_rest(reduced, j)) < _ROUNDING:
            how = "it is a linear function of them"
            for factor in levels.factors:
                if factor.identifies(columns[:, j]):
                    how = f"it is constant within each level of {factor.title[0].lower()}{factor.title[1:]}"
            raise _determined(name, how)


def _apart_from_the_rest(columns: Array, j: int) -> Array:
    rest = np.delete(columns, j, axis=1)
    return columns[:, j] - rest @ np.linalg.lstsq(rest, columns[:, j])[0]


def _determined(name: str, how: str) -> ValueError:
    return ValueError(
        f"The other columns determine the treatment {quoted(name)}: {how}, so its effect cannot be told from theirs. "
        f"{_REMEDY}"
    )


def shares_left(treatments: Array, residuals: Array, w: Array, names: Sequence[str]) -> Array:
    """Return the share of each treatment's deviation that the learners and the other treatments leave unexplained.

    A treatment of which next to nothing is left is refused.
    """
    scaled = residuals / Summary.of(treatments, w).deviation * np.sqrt(w / w.sum())[:, None]
    left = np.array([np.linalg.norm(_apart_from_the_rest(scaled, j)) for j in range(len(names))])
    for name, share in zip(names, left, strict=True):
        if share < _NOTHING_LEFT:
            raise _determined(name, f"they explain {1 - share**2:.2%} of its variance")
    return left


def require_several_units(carrying: Array, unit: str, names: Sequence[str]) -> None:
    """Refuse a treatment whose estimate rests on one row or group. ``carrying`` has their effective numbers."""
    for name, count in zip(names, carrying, strict=True):
        if count < _FEWEST_UNITS:
            raise ValueError(
                f"The other columns determine the treatment {quoted(name)} in all but about one {unit}, whose own "
                f"noise cannot be told from the effect. It must vary in more {unit}s; or if that one is an outlier, "
                "drop it or take the treatment's logarithm."
            )


def likely_bias(left: Array, predicted: Array, kept: Array, estimates: Array, w: Array, names: Sequence[str]) -> Array:
    """Return how far the learners' own errors may move each estimate. It is 0 if much is ``left`` of the treatment.

    A treatment is refused if little is left of it, and most of that is the learner's own error.

    A learner that keeps the share ``kept`` of a residual once it has seen the row owes the rest to its own error. Part
    of that error is a confounder that it smoothed away, in y too. That part pulls the estimate towards the slope of y
    on the treatment among the ``predicted`` values, and the other part pulls it towards 0.
    """
    own_error = 1 - kept
    for name, share, error in zip(names, left, own_error, strict=True):
        if share < _LITTLE_LEFT and error > 0.5:
            how = f"they explain {1 - share**2:.2%} of its variance, and most of the rest is the learner's own error"
            raise _determined(name, how)
    centred = (predicted - np.average(predicted, axis=0, weights=w)) * np.sqrt(w)[:, None]
    lengths = np.linalg.norm(centred[:, 1:], axis=0) + TINY
    confounded = np.linalg.lstsq(centred[:, 1:] / lengths, centred[:, 0])[0] / lengths
    pull = np.maximum(abs(confounded - estimates), abs(estimates))
    return np.where(left < _MUCH_LEFT, _BIAS_FACTOR * own_error**2 * pull, 0.0)
