"""What a user has asked of a search."""

from __future__ import annotations

from typing import NamedTuple

from akrr._base import Array
from akrr._core.design import Penalty
from akrr._losses.base import Loss
from akrr._losses.transforms import Transform
from akrr._tuning.regimes import Regime
from akrr._tuning.splits import Split
from akrr.kernels import Kernel


class Request(NamedTuple):
    """The estimator's arguments, checked and restated for features."""

    kernels: list[Kernel | None]
    """The kernels to try. None stands for "auto", here and in place of each list of candidates below."""
    lambdas: list[float] | None
    mus: list[Array] | None
    nus: list[Array | None] | None
    """The candidates for nu. Within the list, None means no lasso."""
    loss: Loss
    splits: list[Split] | int | None
    """The user's splits, or a number of unshuffled folds, or None for akrr's own."""
    groups: Array | None
    """The number of each row's group, if the user gave groups."""
    is_size_free: bool
    wants_error_bars: bool
    transform: Transform | None = None
    """The transform that has been applied to the problem's y, if any."""
    earlier: Penalty | None = None
    """The last search's penalties, under a warm start. Its kernel is then the only one, and counts as learned."""
    regime: Regime | None = None
    """The regime of a shortened search, which replaces the one for its number of rows."""

    @property
    def leaves_the_slopes_free(self) -> bool:
        """Whether the user shows no wish to read the slopes: they gave no mu, and want no lasso or error bars."""
        return self.mus is None and not self.has_lasso and not self.wants_error_bars

    @property
    def has_lasso(self) -> bool:
        return self.nus is None or any(nu is not None for nu in self.nus)
