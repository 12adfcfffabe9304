"""What a solver is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.basis import Basis
from akrr._core.huber import Huber
from akrr._core.linear import LinearPart, Shrinkage
from akrr._core.model import Model, Posterior
from akrr._core.rows import Block, Rows
from akrr._statistics import Summary
from akrr._tables.containers import Names, title
from akrr._tables.numeric import check_finite

_LARGEST = 1e140  # its square, summed over any number of rows, stays well within float64


class Penalty(NamedTuple):
    """What is minimised: the penalties, and the loss."""

    kernel: float
    """lambda."""
    linear: Array
    """mu, with a value for each column."""
    l1: Array | None = None
    """nu, likewise; or None if there is no lasso."""
    huber: Huber | None = None
    """None stands for squared error. Penalties that are solved together share it."""


class Solution(NamedTuple):
    """What a solver returns for one penalty: the fitted model, and what it took to find it."""

    model: Model
    objective: Array
    """The minimised objective of each target. Under the Huber loss, what takes its place in the error bars."""
    penalty: float
    """The lambda that was used, which is above the one asked for if that was lost in rounding."""
    passes: int = 1
    posterior: Posterior | None = None
    solver: str = "direct"
    rows: Array | None = None
    """The numbers of the rows that are the model's centres, if another solve can start from this one."""
    shortfall: float = 0.0
    """If the exact iterative solver missed its goal: its distance from the solution, over the out-of-sample error."""
    threshold: Array | None = None
    """That of the Huber loss for each target, if that was the loss."""
    residual_share: float = 1.0
    """If that threshold was automatic: about how large the fit's own residuals are, beside out-of-sample ones."""


def summarise(rows: Rows) -> tuple[Summary, Summary]:
    """The summaries of X and y. A bad y is an error, but a value of X that is not finite shows in the summary."""
    rounding = rows.rounding
    summaries = rows.sum(lambda b: (Summary.of(b.X, b.w, rounding), Summary.of(check_finite(b.y, "y"), b.w)))
    if summaries is None:
        raise ValueError("Every sample weight is zero, so there is nothing to fit. Give some rows a positive weight.")
    return summaries


def _require_safe_squares(summary: Summary, name: str, names: Names) -> None:
    span = np.where(summary.varies, summary.high - summary.low, 1.0)
    is_safe = (span > 1 / _LARGEST) & (summary.magnitude < _LARGEST)
    if not is_safe.all():
        j = int(is_safe.argmin())
        raise ValueError(
            f"{title(name, names, j)} runs from {summary.low[j]:.3g} to {summary.high[j]:.3g}. Its values must stay "
            f"below {_LARGEST:.0e} and span over {1 / _LARGEST:.0e}, or sums of their squares may overflow or vanish. "
            "Rescale it, or replace any placeholder by a missing value."
        )


class Problem:
    """The rows, as finite features, and their linear part.

    ``used`` marks the columns to which any of the penalties that will be tried gives a slope. ``summaries`` saves a
    pass, if `summarise` has been called already.
    """

    def __init__(
        self, rows: Rows, used: Array, intercept: bool, summaries: tuple[Summary, Summary] | None = None
    ) -> None:
        self.rows, self.used, self.intercept = rows, used, intercept
        self.columns, self.targets = summaries or summarise(rows)
        self.count, self.weight = self.columns.count, self.columns.weight
        _require_safe_squares(self.columns, "X", rows.names)
        _require_safe_squares(self.targets, "y", None)

    @cached_property
    def linear(self) -> LinearPart:
        return LinearPart(self.rows, self.columns, self.targets, self.used, self.intercept)

    def shrinkage(self, penalty: Penalty) -> Shrinkage:
        """The coordinates of the linear part under this penalty."""
        if penalty.l1 is None:
            return self.linear.shrinkage(penalty.linear)
        return self.linear.lasso_shrinkage(penalty.linear, penalty.l1)

    def reweighted(self, factor: Callable[[Block], Array]) -> Problem:
        """The same problem with each weight times ``factor(block)``: a fold, if the factors are 0 and 1."""
        return Problem(self.rows.reweighted(factor), self.used, self.intercept)

    def model(self, shrinkage: Shrinkage, u: Array, basis: Basis, coefficients: Array) -> Model:
        offset, _ = self.linear.affine(shrinkage.span @ u)
        return Model(self.linear.centre, self.linear.level + offset, shrinkage.slopes_at(u), basis, coefficients)
