"""The interface of a validator, and the scores and held-out predictions that it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import scipy.linalg

from akrr._base import Array
from akrr._core.design import Penalty, Solution
from akrr._core.problem import Problem
from akrr._core.rows import Block
from akrr._fitting.fitter import Fitter
from akrr._losses.base import Loss
from akrr._solvers.solver import Settings

_MOST_RESIDUAL_ROWS = 10_000  # kept for intervals. They fix a 90% band's coverage to 0.3 points
_USEFUL_ROWS = 200  # kept however many the targets are. They fix that coverage to 2 points
_ENTRIES_OF_ALL = 2**23  # the most predictions kept in one call, over all its candidates (about 32)


class HeldOut(NamedTuple):
    """Out-of-sample predictions at a bounded sample of the held-out rows, which are the same for every candidate."""

    y: Array
    raw: Array
    """The raw predictions, of shape (rows, targets) like y; or (penalties, rows, targets) within `Scores`."""
    weights: Array
    index: Array  # type: ignore[assignment]
    """The rows' numbers in the validator's problem."""

    def standard_error(self, values: Array, groups: Array | None = None) -> float:
        """Return the standard error of the weighted mean of ``values``, which has one for each row.

        Rows in the same one of the ``groups`` are taken to vary together.
        """
        shares = self.weights / self.weights.sum()
        units = np.unique(self.index if groups is None else groups[self.index], return_inverse=True)[1]
        parts = np.bincount(units, shares * (values - shares @ values))
        return float(scipy.linalg.norm(parts, check_finite=False))  # it avoids overflow: these are squares already


class Scores(NamedTuple):
    """The outcome of validating several penalties. The scores of a validation's parts add up to the whole's."""

    losses: Array
    """The mean loss of each penalty for each target, or NaN if the penalty could not be solved."""
    held_out: HeldOut
    starts: Mapping[int, Solution] = MappingProxyType({})
    """The solutions from which another solve can start, by the penalty's position. Empty under several splits."""

    @staticmethod
    def total(parts: Sequence[Scores]) -> Scores:
        if len(parts) == 1:
            return parts[0]
        y, raw, weights, index = zip(*(part.held_out for part in parts), strict=True)
        held_out = HeldOut(
            np.concatenate(y), np.concatenate(raw, axis=1), np.concatenate(weights), np.concatenate(index)
        )
        return Scores(np.sum([part.losses for part in parts], axis=0), held_out)


Scorer = Callable[[Sequence[Penalty], Settings], Scores]
"""Validates some penalties. It may hold what a solver has prepared, so that a second call costs less."""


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
    def scorer(self, fitter: Fitter, loss: Loss, part: int | None = None) -> Scorer:
        """Return the function that scores penalties on one ``part``, or on all.

        That function keeps the held-out predictions only if there is `room` for all the penalties of a call.
        """

    @property
    def room(self) -> int:
        """The most penalties in one call whose predictions are kept."""
        return max(_ENTRIES_OF_ALL // (self.residual_rows * self.problem.rows.n_targets), 1)

    @property
    def residual_rows(self) -> int:
        """About how many rows' predictions are kept, at most."""
        affordable = max(_ENTRIES_OF_ALL // 32 // self.problem.rows.n_targets, _USEFUL_ROWS)
        return min(affordable, _MOST_RESIDUAL_ROWS)
