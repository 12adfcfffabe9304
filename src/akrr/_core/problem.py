"""The training rows as a problem to fit: a design, and y as its response."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from akrr._base import Array
from akrr._core.design import Design, Response
from akrr._core.linear import LinearPart
from akrr._core.rows import ArrayRows, Block, Rows
from akrr._core.standardised import Standardisation, factorise
from akrr._statistics import Summary
from akrr._tables.containers import Names, title
from akrr._tables.numeric import check_finite

_LARGEST = 1e140  # its square, summed over any number of rows, stays well within float64


def summarise(rows: Rows) -> tuple[Summary, Summary]:
    """Summarise X and y in one pass. A bad y is an error, but a non-finite value of X only shows in the summary."""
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
        self.rows = rows
        self.used = used
        self.intercept = intercept
        self.columns, self.targets = summaries or summarise(rows)
        self.count = self.columns.count
        self.weight = self.columns.weight
        _require_safe_squares(self.columns, "X", rows.names)
        _require_safe_squares(self.targets, "y", None)

    @cached_property
    def _design_and_response(self) -> tuple[Design, Response]:
        """The design and the response, which one pass computes together when either is first needed."""
        targets = self.targets
        level = targets.mean if self.intercept else np.zeros(self.rows.n_targets)
        standard = Standardisation.of(self.columns, self.used, self.intercept)
        factors, fit = factorise(self.rows, self.columns, standard, level)
        baseline = np.vstack([np.zeros((int(self.intercept), self.rows.n_targets)), fit])
        design = Design(self.rows, self.columns, LinearPart(standard, factors, self.intercept))
        return design, Response(level, baseline, targets.deviation, targets.magnitude)

    @property
    def design(self) -> Design:
        return self._design_and_response[0]

    @property
    def response(self) -> Response:
        """The response that is y itself, with its linear least-squares fit as the baseline."""
        return self._design_and_response[1]

    @property
    def linear(self) -> LinearPart:
        return self.design.linear

    def with_targets(self, change: Callable[[Array], Array], count: int | None = None) -> Problem:
        """The same problem, with the targets that ``change`` makes of y: as many as y has, or this ``count``."""
        return Problem(self.rows.with_targets(change, count or self.rows.n_targets), self.used, self.intercept)

    def of_block(self, block: Block) -> Problem:
        """The same problem, with these rows alone. They are numbered anew, in their own order."""
        rows = ArrayRows(block.X, block.y, block.w, self.rows.names)
        rows.rounding = self.rows.rounding
        rows.is_code = self.rows.is_code
        return Problem(rows, self.used, self.intercept)

    def reweighted(self, factor: Callable[[Block], Array]) -> Problem:
        """The same problem with each weight times ``factor(block)``: a fold, if the factors are 0 and 1."""
        return Problem(self.rows.reweighted(factor), self.used, self.intercept)
