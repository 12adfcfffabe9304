"""Leave-one-out in closed form, on the exact backend.

If Q maps the weighted targets to the weighted residuals of the whole fit, then row i's residual in the fit
without it is (Q y)_i / Q_ii. With N = lambda A^-1, which is Q for the kernel part alone, any mu is a small
update: Q = N - N Z (Z'N Z + ridge)^-1 Z'N. N's diagonal comes from the inverse itself, never as 1 - H_ii,
which at a tiny lambda would be all rounding.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from akrr._base import Array
from akrr._core.design import Penalty
from akrr._core.shrinkage import Shrinkage
from akrr._machine import blas, progress
from akrr._solvers.dual import Dual
from akrr._solvers.reduced import QuadraticForm
from akrr._solvers.solver import by_lambda

_SUSPECT = 1e-6  # of a diagonal entry. If the unpenalised terms leave less of it, they may fit the row exactly
_FULL_LEVERAGE_GAP = 1e-11  # what rounding leaves between such a row's leverage and 1


def residuals(dual: Dual, penalties: Sequence[Penalty], shares: Array) -> Iterator[tuple[int, Array]]:
    """Yield the position of each penalty that can be solved, with each row's residual in the fit without that row.

    Only the given ``shares`` of the rows' weights are left out, for a row that stands for several observations.
    """
    linear = dual.design.linear
    groups = by_lambda(penalties)

    def each_mu(
        positions: list[int], mapped: Array, diagonal: Array, form: QuadraticForm
    ) -> Iterator[tuple[int, Array]]:
        for k in positions:
            try:
                errors = _errors(dual, linear.shrinkage(penalties[k].linear), mapped, diagonal, form, shares)
            except np.linalg.LinAlgError:
                continue
            yield k, errors

    if without_kernel := groups.pop(np.inf, None):
        form = QuadraticForm.of(dual.augmented, linear.rank)
        yield from each_mu(without_kernel, dual.augmented, np.ones(dual.design.count), form)
    with progress.task("leaving one out", len(groups)) as advance:
        for (shift, positions), inverse in zip(groups.items(), dual.inverses(list(groups), cost=2), strict=True):
            if inverse is not None:
                half = inverse.half(dual.augmented)
                form = QuadraticForm.of(half, linear.rank, shift)
                yield from each_mu(positions, shift * inverse.other_half(half), shift * inverse.diagonal(), form)
            advance(1)


def _errors(
    dual: Dual, shrinkage: Shrinkage, mapped: Array, diagonal: Array, form: QuadraticForm, shares: Array
) -> Array:
    """Return each row's residual in the fit without it. ``mapped`` is N R D, and ``diagonal`` is N's diagonal."""
    linear = dual.design.linear
    baseline = dual.response.baseline
    rank = linear.rank
    free = slice(shrinkage.free)
    has_kernel = mapped is not dual.augmented  # without one N is the identity, and so is the curvature
    curvature = shrinkage.curvature(form.matrix) if has_kernel else np.eye(len(shrinkage.ridge))
    u = shrinkage.solve(form.matrix, form.vector, baseline, curvature)
    residuals = mapped[:, rank:] - mapped[:, :rank] @ (shrinkage.span @ u - baseline)
    update = mapped[:, :rank] @ shrinkage.span
    if has_kernel:
        blas.whiten(blas.cholesky(curvature), update)
    left = (1 - shares) + shares * (diagonal - np.einsum("ij,ij->i", update, update))

    # A row that the unpenalised terms fit exactly gives 0 / 0. Some direction of their coefficients moves that
    # row alone, so without the row it is undetermined, and the refit goes along it to the smallest slopes.
    suspect = np.flatnonzero(left < _SUSPECT * diagonal)
    directions = dual.augmented[suspect, :rank] @ shrinkage.span[:, free]
    alone = np.einsum("ij,ij->i", directions, directions) > 1 - _FULL_LEVERAGE_GAP
    slopes = shrinkage.slopes[:, free] * linear.scale[:, None]
    moved = directions[alone] @ slopes.T
    residuals[suspect[alone]] = moved @ (shrinkage.slopes @ u * linear.scale[:, None])
    left[suspect[alone]] = np.einsum("ij,ij->i", moved, moved)
    return residuals / np.where(left > 0, left, np.nan)[:, None] / dual.root
