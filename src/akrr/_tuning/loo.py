"""Leave-one-out in closed form, on the exact backend.

If Q maps the weighted targets to the weighted residuals of the whole fit, then row i's residual in the fit
without it is (Q y)_i / Q_ii. With N = lambda A^-1, which is Q for the kernel part alone, any mu is a small
update: Q = N - N Z (Z'N Z + ridge)^-1 Z'N. N's diagonal comes from the inverse itself, never as 1 - H_ii,
which at a tiny lambda would be all rounding.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._base import Array
from akrr._core.linear import LinearPart, Shrinkage
from akrr._core.problem import Penalty, Problem
from akrr._machine import blas, progress, threads
from akrr._solvers.dual import Dual, require_memory
from akrr._solvers.reduced import Form, without_kernel
from akrr._solvers.shifted import by_lambda
from akrr._tuning.scores import Scores, residual_rows
from akrr.backends._route import Route


class LeaveOneOut:
    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed

    def __call__(self, route: Route, penalties: Sequence[Penalty]) -> Scores:
        problem, linear, groups = self._problem, self._problem.linear, by_lambda(penalties)
        require_memory(problem)
        dual, targets = Dual(problem, route.kernel), problem.rows.n_targets
        kept = np.random.default_rng(self._seed).permutation(problem.count)[: residual_rows(len(penalties), targets)]
        losses, residuals = np.full(len(penalties), np.nan), np.zeros((len(penalties), len(kept), targets))

        def score(positions: list[int], mapped: Array, diagonal: Array, form: Form) -> None:
            with threads.serial_blas:
                for k in positions:
                    try:
                        errors = _errors(dual, linear, linear.shrinkage(penalties[k].linear), mapped, diagonal, form)
                    except np.linalg.LinAlgError:
                        continue
                    losses[k], residuals[k] = np.sum((errors * dual.root) ** 2) / targets, errors[kept]

        score(without_kernel(penalties), dual.design, np.ones(problem.count), Form.of(dual.design, linear.rank))
        with progress.task("leaving one out", len(groups)) as advance:
            for (shift, positions), inverse in zip(groups.items(), dual.inverses(list(groups), cost=2), strict=True):
                if inverse is not None:
                    half = inverse.half(dual.design)
                    form = Form.of(half, linear.rank, shift)
                    score(positions, shift * inverse.other_half(half), shift * inverse.diagonal(), form)
                advance(1)
        return Scores(losses, residuals, dual.rows.w[kept])


def _errors(dual: Dual, linear: LinearPart, shrinkage: Shrinkage, mapped: Array, diagonal: Array, form: Form) -> Array:
    """Each row's residual in the fit without it. ``mapped`` is N times the design, and ``diagonal`` is N's."""
    rank, free = linear.rank, slice(shrinkage.free)
    u = shrinkage.solve(form.matrix, form.vector, linear.baseline)
    residuals = mapped[:, rank:] - mapped[:, :rank] @ (shrinkage.span @ u - linear.baseline)
    update = blas.whiten(blas.cholesky(shrinkage.curvature(form.matrix)), mapped[:, :rank] @ shrinkage.span)
    left = diagonal - np.einsum("ij,ij->i", update, update)

    # A row that the unpenalised terms fit exactly gives 0 / 0. Some direction of their coefficients moves that
    # row alone, so without the row it is undetermined, and the refit goes along it to the smallest slopes.
    suspect = np.flatnonzero(left < 1e-6 * diagonal)
    directions = dual.design[suspect, :rank] @ shrinkage.span[:, free]
    alone = np.einsum("ij,ij->i", directions, directions) > 1 - 1e-11
    slopes = shrinkage.slopes[:, free] * linear.scale[:, None]
    moved = directions[alone] @ slopes.T
    residuals[suspect[alone]] = moved @ (shrinkage.slopes @ u * linear.scale[:, None])
    left[suspect[alone]] = np.einsum("ij,ij->i", moved, moved)
    return residuals / np.where(left > 0, left, np.nan)[:, None] / dual.root
