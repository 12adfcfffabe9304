"""The exact solver: one n x n array and one Cholesky factorisation, as in standard KRR.

With R = diag(sqrt(w)), it factorises A = R K R + lambda I. The kernel part alone would leave the weighted
residual lambda A^-1 R v of a target v, and that is all that the linear part needs to know.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgWarning

from akrr._base import EPSILON, Array, warn
from akrr._bound.kernel import BoundKernel
from akrr._core.basis import Centres
from akrr._core.model import Model, Posterior
from akrr._core.problem import Penalty, Problem
from akrr._machine import blas, memory
from akrr._solvers.direct import components_within
from akrr._solvers.huber import offsets
from akrr._solvers.no_kernel import solve_linear
from akrr._solvers.reduced import QuadraticForm, Solutions, blank_posterior, solutions
from akrr._solvers.shifted import Factored, Inverse, by_lambda, inverses, matrices_needed

_VISIBLE_ROUNDING = 1e-5  # of y's standard deviation: less would not show in five digits of a prediction


def require_memory(problem: Problem, matrices: int = 1) -> None:
    n, width = problem.count, problem.rows.n_columns + problem.rows.n_targets

    def remedy(free: float) -> str:
        m = min(2000, n, components_within(free))
        return (
            'Use solver="iterative", which is exact too but stores no n x n matrix; or '
            f'backend="nystrom", n_components={m}, whose memory does not grow with the rows.'
        )

    memory.require(8 * n * (matrices * n + 6 * width), f"An exact fit of {n:,} rows", remedy)


class Dual:
    """The exact problem in its dual form, which has one unknown for each row. It holds the rows in memory, weighted."""

    def __init__(self, problem: Problem, kernel: BoundKernel) -> None:
        self.problem, self.rows = problem, problem.rows.take()
        self.basis = Centres._of(kernel, self.rows.X)
        self.root = np.sqrt(self.rows.w / problem.weight)[:, None]
        with problem.linear.blas_threads():
            self.design = problem.linear.design(self.rows) * self.root

    def inverses(self, lambdas: Sequence[float], cost: int = 1) -> Iterator[Inverse | None]:
        """The inverse of A at each lambda. Each overwrites the one before."""
        if not lambdas:
            return iter(())
        require_memory(self.problem, matrices_needed(len(lambdas), cost))
        X, root = self.rows.X, self.root[:, 0]
        matrix = np.zeros((len(X), len(X)))

        def build() -> Array:
            return self.basis._tiles.matrix(X, matrix, lower=True, scales=root)

        return inverses(build, lambdas, cost)


def solve(problem: Problem, kernel: BoundKernel, penalties: Sequence[Penalty], error_bars: bool = False) -> Solutions:
    groups, rank = by_lambda(penalties), problem.linear.rank
    if groups:
        require_memory(problem)
    dual = Dual(problem, kernel)
    yield from solve_linear(problem, dual.basis, penalties, error_bars)
    for (shift, positions), inverse in zip(groups.items(), dual.inverses(list(groups)), strict=True):
        if inverse is None:
            continue
        half, posterior = inverse.half(dual.design), None
        if error_bars:
            assert isinstance(inverse, Factored)
            posterior = replace(
                blank_posterior(problem, shift), centres=dual.basis, factor=inverse.factor, trend=half[:, :rank]
            )
        found = (_least_squares if penalties[0].huber is None else _huber)(
            dual, inverse, half, penalties, positions, posterior
        )
        if posterior is not None and posterior.factor is not None:
            found = iter(list(found))  # they need the factor as it is
            np.divide(blas.clear_upper(posterior.factor), dual.root, out=posterior.factor)  # for unweighted values
        yield from found


def _least_squares(
    dual: Dual,
    inverse: Inverse,
    half: Array,
    penalties: Sequence[Penalty],
    positions: Sequence[int],
    posterior: Posterior | None,
) -> Solutions:
    """For the penalties at some ``positions``, which share their lambda. ``half`` is the inverse's times the design."""
    problem, shift = dual.problem, penalties[positions[0]].kernel
    with problem.linear.blas_threads():
        form = QuadraticForm.of(half, problem.linear.rank, shift)

    def to_coefficients(columns: Array) -> Array:
        return inverse.other_half(columns) * dual.root

    if len(positions) == 1:  # then a wide linear part is best combined first
        return solutions(problem, penalties, positions, shift, form, dual.basis, half, posterior, to_coefficients)
    return solutions(problem, penalties, positions, shift, form, dual.basis, to_coefficients(half), posterior)


def _huber(
    dual: Dual,
    inverse: Inverse,
    half: Array,
    penalties: Sequence[Penalty],
    positions: Sequence[int],
    posterior: Posterior | None,
) -> Solutions:
    """Likewise under the Huber loss: least squares, on targets from which the outliers' offsets are taken."""
    rank, own = dual.problem.linear.rank, [penalties[position] for position in positions]
    robust = offsets.by_factors(dual.problem, dual.rows, dual.design, inverse, half[:, :rank], own)
    for position, (found, share) in zip(positions, robust, strict=True):
        corrected = np.hstack([half[:, :rank], inverse.half(dual.design[:, rank:] - found.x)])
        for _, fit in _least_squares(dual, inverse, corrected, penalties, [position], posterior):
            yield (
                position,
                fit._replace(objective=found.for_error_bars, threshold=found.threshold, residual_share=share),
            )


def check_rounding(problem: Problem, model: Model) -> None:
    """Warn if the coefficients are so large that rounding in the kernel values shows in the predictions."""
    assert isinstance(model.basis, Centres)
    points = model.basis.points
    size = np.abs(model.basis._tiles.matrix(points[:1])).max()
    noise = EPSILON * size * np.linalg.norm(model.coefficients, axis=0)
    if (noise > _VISIBLE_ROUNDING * problem.targets.deviation + EPSILON * problem.targets.magnitude).any():
        warn(
            f"The fit is ill-conditioned: rounding may move predictions by about {noise.max():.1g}. "
            "Raise the penalty, or shorten the length scale.",
            LinAlgWarning,
        )
