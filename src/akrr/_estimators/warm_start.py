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
_MOST_GROWTH = 1.5  # of the rows, since the kernel was learned. More of them would teach a better one
_MOST_WORSENING = 1.5  # of the validation's loss. Beyond it, y is no longer what the kernel was learned for
_OPTIMISM_PER_COLUMN = 16  # over the rows: the most that a loss falls once a kernel's parameters have seen them


@dataclass(frozen=True)
class Lineage:
    """The search in which a kernel was learned."""

    arguments: str
    """Those that shaped the kernel, as text."""
    rows: int
    loss: float
    """That of its validation, on rows that the kernel had not seen."""

    @classmethod
    def of(cls, estimator: Any, rows: int, outcome: Outcome) -> Lineage:
        return cls(_arguments_of(estimator), rows, outcome.mean_loss)

    def allows(self, estimator: Any, training: TrainingData) -> bool:
        """Whether a search of these rows may start from that kernel, as far as is known before it does."""
        return self.arguments == _arguments_of(estimator) and training.rows.count <= _MOST_GROWTH * self.rows

    def is_borne_out(self, outcome: Outcome) -> bool:
        return outcome.mean_loss <= _MOST_WORSENING * self.loss

    def widening(self, outcome: Outcome, columns: int) -> float:
        """The factor on a band from such a search, whose kernel has seen most of the rows that it held out."""
        most = 1 + _OPTIMISM_PER_COLUMN * columns / self.rows
        return float(np.sqrt(np.clip(self.loss / outcome.mean_loss, 1, most))) if outcome.mean_loss else 1.0


def _arguments_of(estimator: Any) -> str:
    given = [getattr(estimator, name, None) for name in _SHAPING_ARGUMENTS]
    backend = estimator.backend if isinstance(estimator.backend, str) else type(estimator.backend).__name__
    return repr([backend, *(list(own) if isinstance(own, tuple | np.ndarray) else own for own in given)])


def have_the_same_columns(earlier: TableEncoder, fresh: TableEncoder) -> bool:
    """Whether they have the same names, and hold the same kinds of values."""

    def outline(encoder: TableEncoder) -> list[Any]:
        kinds = [(j, replace(own, cycles=()) if isinstance(own, Date) else type(own)) for j, own in encoder.coded]
        return [encoder.n_columns, list(encoder.names or encoder.labels or []), kinds]

    return outline(earlier) == outline(fresh)


def carried_over(penalty: Penalty, growth: Layout | None, row_ratio: float) -> Penalty:
    """The same prior, for features with this ``growth`` and so many times the rows."""
    return Penalty(penalty.kernel, penalty.linear if growth is None else penalty.linear[growth.sources]).scaled(
        1 / row_ratio
    )
