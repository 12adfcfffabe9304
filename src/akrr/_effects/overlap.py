"""Whether a treatment varies apart from the other columns. If it does not, no data can tell its effect from theirs.

A learner never predicts such a treatment perfectly, and a regression on its errors would give a confident number
that means nothing. So small residuals are refused, and not only those that are 0.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._base import Array, warn
from akrr._statistics import Summary

_ROUNDING = 1e-6  # of a treatment's standard deviation: what float32, or a number of six digits, leaves of a sum
_NOTHING_LEFT = 0.02  # likewise. A good learner comes this close to a smooth function, from a few hundred rows
_LITTLE_LEFT = 0.1  # likewise. Below it a learner's own error is commonly as large as what is really left
_FEWEST_ROWS = 10  # that carry the estimate. On fewer, its standard error is itself a guess

_REMEDY = "Leave out the columns that determine it, if they are not confounders; otherwise these data cannot tell."


def require_no_linear_dependence(treatments: Array, others: Array, names: Sequence[str]) -> None:
    """Refuse a treatment that is constant, or a linear function of the other treatments and the numeric ``others``.

    This needs no learner, so it is quick, and holds for one that cannot fit a plane exactly.
    """
    rows, count = treatments.shape
    fits = others.shape[1] + count <= rows / 2
    columns = np.hstack([others, treatments]) if fits else treatments
    summary = Summary.of(columns, np.ones(rows))
    standard = (columns - summary.mean) / np.where(summary.varies, summary.deviation, np.inf) / np.sqrt(rows)
    reduced = np.asarray(np.linalg.qr(standard, mode="r"))
    for j, name in enumerate(names, start=columns.shape[1] - count):
        if not summary.varies[j]:
            raise ValueError(f"The treatment {name!r} is constant, so it has no effect to estimate. Drop it.")
        rest = np.delete(reduced, j, axis=1)
        if np.linalg.norm(reduced[:, j] - rest @ np.linalg.lstsq(rest, reduced[:, j])[0]) < _ROUNDING:
            raise ValueError(
                f"The other columns determine the treatment {name!r}: it is a linear function of them, so its effect "
                f"cannot be told from theirs. {_REMEDY}"
            )


def require_variation_left(treatments: Array, residuals: Array, w: Array, names: Sequence[str]) -> None:
    """Refuse, or warn of, a treatment of which the learners and the other treatments leave too little."""
    scaled = residuals / Summary.of(treatments, w).deviation * np.sqrt(w / w.sum())[:, None]
    for j, name in enumerate(names):
        rest = np.delete(scaled, j, axis=1)
        squares = (scaled[:, j] - rest @ np.linalg.lstsq(rest, scaled[:, j])[0]) ** 2
        left = float(np.sqrt(squares.sum()))
        explained = f"they explain {1 - left**2:.2%} of its variance"
        if left < _NOTHING_LEFT:
            raise ValueError(
                f"The other columns determine the treatment {name!r}: {explained}, so its effect cannot be told from "
                f"theirs. {_REMEDY}"
            )
        carrying = squares.sum() ** 2 / (squares**2).sum()  # Kish's effective number
        if left < _LITTLE_LEFT:
            warn(f"The other columns nearly determine the treatment {name!r}: {explained}. Distrust its interval.")
        elif carrying < min(_FEWEST_ROWS, len(w) / _FEWEST_ROWS):
            warn(
                f"The other columns determine the treatment {name!r} in all but about {carrying:.0f} rows, on which "
                "its estimate rests. Distrust its interval."
            )
