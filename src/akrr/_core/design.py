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
    """lambda."""
    linear: Array
    """mu, with a value for each column."""
    l1: Array | None = None
    """nu, likewise; or None if there is no lasso."""

    def scaled(self, factor: float) -> Penalty:
        return Penalty(self.kernel * factor, self.linear * factor, None if self.l1 is None else self.l1 * factor)


@dataclass(frozen=True, eq=False)
class Response:
    """What is fitted by least squares. Solvers take ``level + Z @ baseline`` off it, so a trend costs no digits."""

    level: Array
    baseline: Array
    """Of shape (features of Z, targets)."""
    deviation: Array
    magnitude: Array
    """With the deviation, about how large each target is. They set the size of rounding errors."""
    of_rows: Callable[[Block], tuple[Array, Array]] | None = None
    """Gives the targets of some rows, and a precision for each. None stands for y itself, at a precision of 1."""

    @property
    def has_precisions(self) -> bool:
        return self.of_rows is not None

    @property
    def noise(self) -> Array:
        """What rounding leaves of each target, even in an exact fit."""
        return SOLVE_ROUNDING * self.deviation + EPSILON * self.magnitude

    def read(self, block: Block) -> Block:
        """The same rows with the targets in place of y, and each count times its precision."""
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
        """The function that gives D = [Z, what the baseline leaves of the targets], at rows that the response has read.

        It holds no rows, so a pass can send it to a cluster.
        """
        linear = self.linear
        level = response.level
        baseline = response.baseline

        def augmented(block: Block) -> Array:
            Z = linear.features(block.X)
            return np.hstack([Z, block.y - level - Z @ baseline])

        return augmented

    def model(self, level: Array, shrinkage: Shrinkage, u: Array, basis: Basis, coefficients: Array) -> Model:
        """The model whose linear part is ``level`` plus that with the coordinates u."""
        offset, _ = self.linear.affine(shrinkage.span @ u)
        return Model(self.linear.centre, level + offset, shrinkage.slopes_at(u), basis, coefficients)


class Solution(NamedTuple):
    """The fitted model for one penalty, and what it took to find it."""

    model: Model
    objective: Array
    """The least value for each target. Under another loss than squared error, what takes its place in error bars."""
    penalty: float
    """The lambda that was used, which is above the one asked for if that was lost in rounding."""
    passes: int = 1
    posterior: Posterior | None = None
    solver: str = "direct"
    rows: Array | None = None
    """The numbers of the rows that are the model's centres, if another solve can start from this one."""
    shortfall: float = 0.0
    """If the exact iterative solver missed its goal: its distance from the solution, over the out-of-sample error."""
    loss: Loss | None = None
    """The loss, with any automatic scale as it was found. A least-squares solver knows of none."""
    residual_share: float = 1.0
    """If that scale was automatic: about how large the fit's own residuals are, beside out-of-sample ones."""
