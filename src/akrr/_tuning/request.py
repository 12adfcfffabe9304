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
    """None stands for "auto", here and in place of each list of candidates below."""
    lambdas: list[float] | None
    mus: list[Array] | None
    nus: list[Array | None] | None
    """Within the list, None is no lasso."""
    loss: Loss
    splits: list[Split] | int | None
    """The user's own, or the number of unshuffled folds."""
    groups: Array | None
    """An integer for each row."""
    is_size_free: bool
    wants_error_bars: bool
    transform: Transform | None = None
    """That which the problem's y has been through."""
    earlier: Penalty | None = None
    """Under a warm start: the last search's penalties. Its kernel is then the only one, and counts as learned."""
    regime: Regime | None = None
    """If the search is shortened: how it spends its effort, in place of the regime for its number of rows."""

    @property
    def leaves_the_slopes_free(self) -> bool:
        """Whether nothing in it says that the user wants to read them."""
        return self.mus is None and not self.has_lasso and not self.wants_error_bars

    @property
    def has_lasso(self) -> bool:
        return self.nus is None or any(nu is not None for nu in self.nus)
