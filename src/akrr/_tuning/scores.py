"""What validation offers, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import scipy.linalg

from akrr._base import Array
from akrr._core.huber import Huber, losses
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.rows import Block
from akrr._fitting.fitter import Fitter

_MOST_RESIDUAL_ROWS = 10_000  # kept for intervals. They fix a 90% band's coverage to 0.3 points
_USEFUL_ROWS = 200  # kept however many the targets are. They fix it to 2 points
_ENTRIES_OF_ONE, _ENTRIES_OF_ALL = 2**18, 2**23  # residuals that are kept of one candidate, and of all those in a call


class Residuals(NamedTuple):
    """Out-of-sample residuals at a bounded sample of the held-out rows, the same for every candidate."""

    values: Array
    """Of shape (rows, targets), or (penalties, rows, targets) within `Scores`."""
    weights: Array
    index: Array  # type: ignore[assignment]
    """The rows' numbers in the validator's problem."""

    def losses(self, huber: Huber | None) -> Array:
        """Each row's squared error, or its Huber loss."""
        return np.mean(losses(self.values, huber and huber.threshold), axis=1)

    def standard_error(self, values: Array, groups: Array | None = None) -> float:
        """That of the weighted mean of one value for each row. Rows of one of the ``groups`` vary together."""
        shares = self.weights / self.weights.sum()
        units = np.unique(self.index if groups is None else groups[self.index], return_inverse=True)[1]
        parts = np.bincount(units, shares * (values - shares @ values))
        return float(scipy.linalg.norm(parts, check_finite=False))  # it scales them, since they are squares already


class Scores(NamedTuple):
    """The outcome of validating several penalties. Those of the parts of a validation add up to that of the whole."""

    losses: Array
    """The mean loss of each, or NaN if it could not be solved."""
    residuals: Residuals
    starts: Mapping[int, Solution] = MappingProxyType({})
    """By the penalty's position, the solutions on the only split, if another solve can start from them."""

    @staticmethod
    def total(parts: Sequence[Scores]) -> Scores:
        if len(parts) == 1:
            return parts[0]
        values, weights, index = zip(*(part.residuals for part in parts), strict=True)
        residuals = Residuals(np.concatenate(values, axis=1), np.concatenate(weights), np.concatenate(index))
        return Scores(np.sum([part.losses for part in parts], axis=0), residuals)


class Validator(ABC):
    """Scores penalties on held-out rows. It has parts, so that each can judge a kernel that was learned without it.

    Attributes
    ----------
    problem
        The rows that it holds out from.
    withheld
        For each part, the function that gives the share of each row's weight which that part tests.
    """

    problem: Problem
    withheld: list[Callable[[Block], Array]]

    @abstractmethod
    def score(
        self, fitter: Fitter, penalties: Sequence[Penalty], part: int | None = None, start: Solution | None = None
    ) -> Scores:
        """The scores in one ``part``, or in all. They have no residuals unless `has_room` for them."""

    def has_room(self, penalties: int) -> bool:
        """Whether the residuals of so many penalties are kept."""
        return penalties == 1 or penalties * self.residual_rows * self.problem.rows.n_targets <= _ENTRIES_OF_ALL

    @property
    def residual_rows(self) -> int:
        """About how many rows' residuals are kept, at most."""
        affordable = max(_ENTRIES_OF_ONE // self.problem.rows.n_targets, _USEFUL_ROWS)
        return min(affordable, _MOST_RESIDUAL_ROWS)
