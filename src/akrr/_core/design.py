"""The two halves of a least-squares problem, and its solution.

With the counts w scaled to sum to 1, a solver minimises

    sum_i w_i precision_i (target_i - f(x_i))^2 + the penalties.

The `Design` has the rows, their counts and the linear part. The `Response` has the targets and the precisions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from akrr._base import EPSILON, SOLVE_ROUNDING, Array
from akrr._core.basis import Basis
from akrr._core.linear import LinearPart
from akrr._core.model import Model, Posterior
from akrr._core.rows import Block, Rows
from akrr._core.shrinkage import Shrinkage
from akrr._losses.base import Loss
from akrr._statistics import Summary


class Penalty(NamedTuple):
    """The penalties on the kernel part and on the slopes."""

    kernel: float
    """The penalty lambda on the kernel part."""
    linear: Array
    """The penalty mu on the squares of the slopes, with a value for each column."""
    l1: Array | None = None
    """The lasso penalty nu on the sizes of the slopes, with a value for each column; or None if there is no lasso."""

    def scaled(self, factor: float) -> Penalty:
        return Penalty(self.kernel * factor, self.linear * factor, None if self.l1 is None else self.l1 * factor)


@dataclass(frozen=True, eq=False)
class Response:
    """The targets and precisions of a least-squares problem.

    Solvers subtract ``level + Z @ baseline`` from the targets, so that a trend costs no digits.
    """

    level: Array
    baseline: Array
    """The coefficients in Z of a first linear fit, of shape (features of Z, targets)."""
    deviation: Array
    magnitude: Array
    """The rough size of each target. With ``deviation``, it sets the size of rounding errors."""
    of_rows: Callable[[Block], tuple[Array, Array]] | None = None
    """The function that gives a block's targets and precisions. None stands for y itself, at a precision of 1."""

    @property
    def has_precisions(self) -> bool:
        return self.of_rows is not None

    @property
    def noise(self) -> Array:
        """The residual that rounding leaves in each target, even in an exact fit."""
        return SOLVE_ROUNDING * self.deviation + EPSILON * self.magnitude

    def read(self, block: Block) -> Block:
        """Return the block with the targets in place of y, and each count multiplied by its precision."""
        if self.of_rows is None:
            return block
        targets, precisions = self.of_rows(block)
        return block._replace(y=targets, w=block.w * precisions)


@dataclass(frozen=True, eq=False)
class Design:
    """The rows, as finite features whose weights are counts, and their linear part."""

    rows: Rows
    columns: Summary
    linear: LinearPart

    @property
    def count(self) -> int:
        return self.columns.count

    @property
    def weight(self) -> float:
        """The sum of the counts."""
        return self.columns.weight

    def shrinkage(self, penalty: Penalty) -> Shrinkage:
        """The coordinates of the linear part under this penalty."""
        if penalty.l1 is None:
            return self.linear.shrinkage(penalty.linear)
        return self.linear.lasso_shrinkage(penalty.linear, penalty.l1)

    def augmenter(self, response: Response) -> Callable[[Block], Array]:
        """Return the function that maps a block to D = [Z, what the baseline leaves of the targets].

        The block must have been through `Response.read`. The function holds no rows, so it can be sent to a cluster.
        """
        linear = self.linear
        level = response.level
        baseline = response.baseline

        def augmented(block: Block) -> Array:
            Z = linear.features(block.X)
            return np.hstack([Z, block.y - level - Z @ baseline])

        return augmented

    def model(self, level: Array, shrinkage: Shrinkage, u: Array, basis: Basis, coefficients: Array) -> Model:
        """Build the model whose linear part is ``level`` plus the linear function with the coordinates u."""
        offset, _ = self.linear.affine(shrinkage.span @ u)
        return Model(self.linear.centre, level + offset, shrinkage.slopes_at(u), basis, coefficients)


class Solution(NamedTuple):
    """The fitted model for one penalty, and what it took to find it."""

    model: Model
    objective: Array
    """The minimum of the objective, for each target.

    Under another loss than squared error, it is the value that takes the minimum's place in error bars.
    """
    penalty: float
    """The lambda that was used, which is above the one asked for if that was lost in rounding."""
    passes: int = 1
    posterior: Posterior | None = None
    solver: str = "direct"
    rows: Array | None = None
    """The numbers of the rows that are the model's centres, if another solve can start from this one."""
    shortfall: float = 0.0
    """The fit's distance from the solution, over the out-of-sample error.

    It is 0 unless the exact iterative solver missed its tolerance.
    """
    loss: Loss | None = None
    """The loss, with any automatic scale as it was found. A least-squares solver leaves it None."""
    residual_share: float = 1.0
    """The rough ratio of the fit's own residuals to out-of-sample ones, if the loss's scale was automatic."""
