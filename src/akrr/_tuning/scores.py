"""What a scorer returns, and how the best candidate is picked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np

from akrr._base import Array
from akrr._core.problem import Penalty, Solution
from akrr._fitting.fitter import Fitter

_RESIDUAL_ROWS, _USEFUL_ROWS = 10_000, 200
_RESIDUAL_ENTRIES = 2**23


class Scores(NamedTuple):
    """For each penalty, its mean squared error (NaN if it could not be solved) and some of its residuals."""

    losses: Array
    residuals: Array
    """Out of sample, with shape (penalties, rows, targets)."""
    weights: Array
    """Of those rows."""
    starts: Mapping[int, Solution] = MappingProxyType({})
    """By the penalty's position, the last split's solutions from which another solve can start."""


class Scorer(Protocol):
    def __call__(self, fitter: Fitter, penalties: Sequence[Penalty], start: Solution | None = None) -> Scores: ...


def residual_rows(penalties: int, targets: int) -> int:
    """How many rows' residuals to keep. It is 0 where a useful number for every penalty would take too much room."""
    rows = min(_RESIDUAL_ENTRIES // (penalties * targets), _RESIDUAL_ROWS)
    return rows if rows >= _USEFUL_ROWS else _USEFUL_ROWS if penalties == 1 else 0


def best_of(losses: Sequence[float], penalties: Sequence[Penalty]) -> int:
    """The position of the least loss. Ties go to the larger lambda, then the larger mu, then the earlier."""

    def order(k: int) -> tuple[float, ...]:
        lam, mu = penalties[k]
        return losses[k], -lam, -np.isinf(mu).sum(), -mu[np.isfinite(mu)].sum()

    solved = [k for k, loss in enumerate(losses) if np.isfinite(loss)]
    if not solved:
        raise ValueError(
            "No candidate could be scored: every fit was too ill-conditioned. Use larger penalties. "
            "If the kernel is your own, check that it is positive definite."
        )
    least = min(losses[k] for k in solved)
    return min((k for k in solved if losses[k] == least), key=order)
