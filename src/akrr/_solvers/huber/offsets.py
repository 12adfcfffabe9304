"""The Huber loss on the exact problem, as a lasso on an offset for each target.

The loss of a residual r is the least, over an offset o, of (r - o)^2 + 2 threshold |o|. So the Huber fit is the
least-squares fit to the targets less their offsets, which are 0 except at the outliers. A step sets every offset to its
best value given the others, as leave-one-out tells it. Here targets, offsets and residuals all carry the roots of the
rows' weights, and have a column for each penalty and target.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from akrr._base import Array
from akrr._core.problem import Penalty, Problem
from akrr._core.rows import Block
from akrr._machine import threads
from akrr._solvers.cg import dots
from akrr._solvers.huber.descent import Found, Step, goal_for, minimise, warn_if_short
from akrr._solvers.huber.threshold import Tally, for_error_bars
from akrr._solvers.shifted import Inverse
from akrr._solvers.slopes import SlopeSolver

_LEAST_DIAGONAL = 1e-12  # a row that the fit follows more closely than this can be no outlier

LeastSquares = Callable[[Array], tuple[Array, Array]]
"""From the offsets, the objective and the residuals of the least-squares fit to the targets less them."""


def offset_steps(least_squares: LeastSquares, diagonal: Array, root: Array) -> Callable[[Array, Array], Step]:
    """The function that `minimise` takes. ``diagonal`` is the share of a change in a target that its residual takes."""
    diagonal, shares = np.maximum(diagonal, _LEAST_DIAGONAL), root[:, 0] ** 2
    length = np.sqrt(diagonal)

    def evaluate(offsets: Array, threshold: Array) -> Step:
        objective, residuals = least_squares(offsets)
        unclipped = residuals + diagonal * offsets  # each row's residual if its own offset were 0
        clipped = np.clip(unclipped, -threshold * root, threshold * root)
        change, tally = (unclipped - clipped) / diagonal - offsets, Tally.of(unclipped / root, shares, threshold)
        sizes = root[:, 0] @ abs(offsets)
        return Step(
            objective=objective + 2 * np.where(sizes > 0, threshold, 0.0) * sizes,
            change=change,
            measured=change * length,
            scale=np.linalg.norm(clipped / length, axis=0),
            largest=tally.largest,
            suggested=Tally.of(unclipped / diagonal / root, shares, threshold).suggested_threshold,
            for_error_bars=for_error_bars(objective, tally.outlier_weight),
        )

    return evaluate


def copies_per_row(rows: Block) -> Array:
    """The weight of each row and its copies, over its own."""
    keys = np.hstack([rows.X, rows.y])
    groups = np.unique(keys.view(f"V{8 * keys.shape[1]}").ravel(), return_inverse=True)[1]
    return np.bincount(groups, rows.w)[groups] / rows.w


def by_factors(
    problem: Problem, rows: Block, design: Array, inverse: Inverse, half: Array, penalties: Sequence[Penalty]
) -> Iterator[tuple[Found, float]]:
    """The offsets for each of some penalties that share their lambda, with the median of the diagonal.

    ``inverse`` is that of the direct solver's matrix, and ``half`` is its half times the columns of Z in ``design``.
    """
    huber, shift, baseline = penalties[0].huber, penalties[0].kernel, problem.linear.baseline
    assert huber is not None
    count, targets = len(penalties), np.tile(design[:, problem.linear.rank :], len(penalties))
    solvers = [SlopeSolver(problem.shrinkage(penalty), shift * half.T @ half) for penalty in penalties]
    guesses: list[Array | None] = [None] * count

    def least_squares(offsets: Array) -> tuple[Array, Array]:
        left, costs = inverse.half(targets - offsets), []
        for k, (solver, own) in enumerate(zip(solvers, np.hsplit(left, count), strict=True)):
            u = guesses[k] = solver.solve(shift * (half.T @ own), baseline, guesses[k])
            own -= half @ (solver.shrinkage.span @ u - baseline)
            costs.append(solver.shrinkage.cost(u))
        return shift * dots(left, left) + np.concatenate(costs), shift * inverse.other_half(left)

    # Copies of a row move together, so they count as one row of their total weight.
    without_slopes, mapped, copies = shift * inverse.diagonal(), shift * inverse.other_half(half), copies_per_row(rows)
    diagonals = []
    for solver in solvers:
        response = mapped @ solver.shrinkage.span[:, : solver.shrinkage.smooth]
        own = without_slopes - np.einsum("ij,ij->i", response @ solver.inverse, response)
        diagonals.append(own - (copies - 1) * (1 - own))

    root = np.sqrt(rows.w / problem.weight)[:, None]
    evaluate = offset_steps(least_squares, np.repeat(diagonals, problem.rows.n_targets, axis=0).T, root)
    with threads.serial_blas:
        found = minimise(evaluate, np.zeros(targets.shape), problem, huber, goal_for(problem, huber))
    warn_if_short(found, huber)
    for span, diagonal in zip(threads.spans(targets.shape[1], problem.rows.n_targets), diagonals, strict=True):
        yield Found(*(field[..., span] for field in found)), float(np.median(diagonal))
