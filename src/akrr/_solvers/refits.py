"""The interface by which the exact solvers fit other targets, at the same rows and precisions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.design import Penalty
from akrr._core.rows import Block
from akrr._solvers.solver import Settings, Solutions, State


class Refit(NamedTuple):
    """The objective of a least-squares fit, and its residuals at the rows."""

    objective: Array
    residuals: Array
    distance: Array | float = 0.0
    """The distance by which the fit's predictions may be off the exact solution's, as a weighted RMS."""


class Refits(ABC):
    """Least-squares fits to the response's targets less any offsets. Arrays have a column for each penalty and target.

    Attributes
    ----------
    observed, rows
        The rows as the design has them and as the response has read them, in the order of every array here.
    tolerance
        The share of the residuals to which it is worth following the fits, if they are only estimates. Otherwise None.
    """

    observed: Block
    rows: Block
    tolerance: float | None = None

    @abstractmethod
    def fit(self, offsets: Array) -> Refit: ...

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """The approximate share of a change in each target that goes into its own residual. The fit takes the rest."""

    def left_out_shares(self) -> Array:
        """Return the `diagonal`, precisely enough to turn residuals into those of leave-one-out."""
        return self.diagonal

    def with_copies(self, diagonal: Array) -> Array:
        """Adjust a ``diagonal`` so that copies of a row, which move together, count as one of their total weight."""
        keys = np.hstack([self.rows.X, self.rows.y])
        w = self.rows.w
        groups = np.unique(keys.view(f"V{8 * keys.shape[1]}").ravel(), return_inverse=True)[1]
        return diagonal - (np.bincount(groups, w)[groups] / w - 1)[:, None] * (1 - diagonal)

    def confirm(self, offsets: Array) -> bool:
        """Return whether the fits near these offsets were accurate enough. If not, improve the later ones."""
        return True

    @abstractmethod
    def solutions(self, offsets: Array) -> Solutions:
        """Yield each solution for these offsets, with the position of its penalty in this batch."""


class ExactState(State):
    """The state of a solver that has one unknown for each row."""

    @abstractmethod
    def refits(
        self, penalties: Sequence[Penalty], settings: Settings, may_estimate: bool
    ) -> Iterator[tuple[list[int], Refits]]:
        """Yield the positions of each batch of penalties that share their work, with its `Refits`.

        Each is valid only until the next is asked for. ``may_estimate`` allows fits that are only estimates.
        """
