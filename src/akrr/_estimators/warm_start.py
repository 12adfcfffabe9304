"""Starting a search from the last one's kernel and penalties, for as long as those still suit the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from akrr._core.design import Penalty
from akrr._estimators.data import TrainingData
from akrr._tables.codings import Date
from akrr._tables.encoder import TableEncoder
from akrr._tables.layout import Layout
from akrr._tuning.search import Outcome

_SHAPING_ARGUMENTS = "kernel", "loss", "power", "quantile", "target_transform", "linear_columns", "linear_penalties"
# A kernel is learned afresh once the rows have grown by more than this factor, since they would teach a better one.
_MOST_GROWTH = 1.5
# It is also learned afresh once the validation loss has grown by more than this factor, since y has then changed.
_MOST_WORSENING = 1.5
# A loss looks too low on rows from which the kernel was learned, by a factor of at most 1 + this * columns / rows.
_OPTIMISM_PER_COLUMN = 16


@dataclass(frozen=True)
class Lineage:
    """A record of the search in which a kernel was learned, by which a warm start judges whether to reuse it."""

    arguments: str
    """The estimator's arguments that shaped the kernel, as text."""
    rows: int
    loss: float
    """The search's mean validation loss, on rows that the kernel had not seen."""

    @classmethod
    def of(cls, estimator: Any, rows: int, outcome: Outcome) -> Lineage:
        return cls(_arguments_of(estimator), rows, outcome.mean_loss)

    def allows(self, estimator: Any, training: TrainingData) -> bool:
        """Return whether a new search may try the kernel: the arguments are the same, and the rows not many more."""
        return self.arguments == _arguments_of(estimator) and training.rows.count <= _MOST_GROWTH * self.rows

    def is_borne_out(self, outcome: Outcome) -> bool:
        """Return whether the validation loss of a warm-started search is low enough to keep its result."""
        return outcome.mean_loss <= _MOST_WORSENING * self.loss

    def widening(self, outcome: Outcome, columns: int) -> float:
        """Return the factor by which to widen the prediction band of a warm-started search.

        Its kernel was learned from most of the rows that it held out, so their residuals are too small.
        """
        most = 1 + _OPTIMISM_PER_COLUMN * columns / self.rows
        return float(np.sqrt(np.clip(self.loss / outcome.mean_loss, 1, most))) if outcome.mean_loss else 1.0


def _arguments_of(estimator: Any) -> str:
    given = [getattr(estimator, name, None) for name in _SHAPING_ARGUMENTS]
    backend = estimator.backend if isinstance(estimator.backend, str) else type(estimator.backend).__name__
    return repr([backend, *(list(value) if isinstance(value, tuple | np.ndarray) else value for value in given)])


def have_the_same_columns(earlier: TableEncoder, fresh: TableEncoder) -> bool:
    """Return whether the columns of two encoders have the same names, and hold the same kinds of values."""

    def outline(encoder: TableEncoder) -> list[Any]:
        kinds = [
            (j, replace(coding, cycles=()) if isinstance(coding, Date) else type(coding)) for j, coding in encoder.coded
        ]
        return [encoder.n_columns, list(encoder.names or encoder.labels or []), kinds]

    return outline(earlier) == outline(fresh)


def carried_over(penalty: Penalty, growth: Layout | None, row_ratio: float) -> Penalty:
    """Restate an earlier fit's penalty for new data, so that it stands for the same prior.

    The new data have ``row_ratio`` times as many rows. If they have more features, ``growth`` tells which earlier
    feature each one takes its penalty from.
    """
    return Penalty(penalty.kernel, penalty.linear if growth is None else penalty.linear[growth.sources]).scaled(
        1 / row_ratio
    )
