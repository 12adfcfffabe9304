"""What the exact solvers offer beyond a solution: fits to other targets at the same rows and precisions."""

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
    """A least-squares fit, as far as it shows at the rows."""

    objective: Array
    residuals: Array
    distance: Array | float = 0.0
    """How far its predictions may be from the solution's, as a weighted RMS."""


class Refits(ABC):
    """Fits to the response's targets less any offsets. Arrays have a column for each penalty and target.

    Attributes
    ----------
    observed, rows
        The rows as the design has them and as the response has read them, in the order of every array here.
    tolerance
        If the fits are only estimates: the share of the residuals to which it is worth following them.
    """

    observed: Block
    rows: Block
    tolerance: float | None = None

    @abstractmethod
    def fit(self, offsets: Array) -> Refit: ...

    @property
    @abstractmethod
    def diagonal(self) -> Array:
        """About the share of a change in each target that its own residual takes. The fit takes the rest."""

    def left_out_shares(self) -> Array:
        """The `diagonal`, precisely enough to turn residuals into those of leave-one-out."""
        return self.diagonal

    def with_copies(self, diagonal: Array) -> Array:
        """Copies of a row move together, so in a ``diagonal`` they count as one row of their total weight."""
        keys = np.hstack([self.rows.X, self.rows.y])
        w = self.rows.w
        groups = np.unique(keys.view(f"V{8 * keys.shape[1]}").ravel(), return_inverse=True)[1]
        return diagonal - (np.bincount(groups, w)[groups] / w - 1)[:, None] * (1 - diagonal)

    def confirm(self, offsets: Array) -> bool:
        """Whether the fits near these offsets have been right. If they were not, they are now better."""
        return True

    @abstractmethod
    def solutions(self, offsets: Array) -> Solutions:
        """The solutions for these offsets, by the penalties' positions among its own."""


class ExactState(State):
    """The state of a solver that has one unknown for each row."""

    @abstractmethod
    def refits(
        self, penalties: Sequence[Penalty], settings: Settings, may_estimate: bool
    ) -> Iterator[tuple[list[int], Refits]]:
        """For each batch of penalties that share their work: their positions and refits. Each ends with the next."""
