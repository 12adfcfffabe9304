"""The exact direct solver: one n x n array and one Cholesky factorisation, as in standard KRR.

With R = diag(sqrt(w)), it factorises A = R K R + lambda I. The kernel part alone would leave the weighted
residual lambda A^-1 R v of a target v, and that is all that the linear part needs to know.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgWarning

from akrr._base import EPSILON, Array, warn
from akrr._bound.kernel import BoundKernel
from akrr._core.basis import Centres
from akrr._core.design import Design, Penalty, Response
from akrr._core.model import Model
from akrr._core.rows import Rows
from akrr._machine import blas, memory
from akrr._solvers.cg import dots
from akrr._solvers.normal_equations import components_within
from akrr._solvers.reduced import QuadraticForm, Reduced, blank_posterior
from akrr._solvers.refits import ExactState, Refit, Refits
from akrr._solvers.shifted import Factored, Inverse, inverses, matrices_needed
from akrr._solvers.slopes import SlopeSolver
from akrr._solvers.solver import Job, Settings, Solutions, Solver, by_lambda

_VISIBLE_ROUNDING = 1e-5  # of y's standard deviation: less would not show in five digits of a prediction


def require_memory(rows: Rows, count: int, matrices: int = 1) -> None:
    """Refuse a ``count`` of these rows for which so many n x n matrices would not fit."""

    def remedy(free: float) -> str:
        return (
            'Use solver="iterative", which is exact too but stores no n x n matrix; or backend="nystrom", '
            f"n_components={min(2000, count, components_within(free))}, whose memory does not grow with the rows."
        )

    width = rows.n_columns + rows.n_targets
    memory.require(8 * count * (matrices * count + 6 * width), f"An exact fit of {count:,} rows", remedy)


class ExactDirect(Solver):
    """Solves by factorising the n x n matrix, which also gives leave-one-out and the exact posterior."""

    name = "direct"

    def __init__(self, kernel: BoundKernel) -> None:
        self.kernel = kernel

    @staticmethod
    def cost(job: Job) -> float:
        return job.penalties * (job.rows**3 / 3 + 1.5 * job.kernel_cost * job.rows**2 / 2)  # K is built for each

    def prepare(self, design: Design, response: Response, lambdas: Sequence[float]) -> Dual:
        require_memory(design.rows, design.count)
        return Dual(self, design, response)


class Dual(ExactState):
    """The exact problem in its dual form, which has one unknown for each row. It holds the rows in memory.

    Attributes
    ----------
    observed, rows
        The rows as the design has them, and as the response has read them.
    root, augmented
        R's diagonal as a column; and R D, where D has the linear features and the targets (see `Design.augmenter`).
    """

    def __init__(self, solver: ExactDirect, design: Design, response: Response) -> None:
        super().__init__(solver, design, response)
        self.observed = design.rows.take()
        self.rows = response.read(self.observed)
        self.basis = Centres._of(solver.kernel, self.rows.X)
        self.root = np.sqrt(self.rows.w / design.weight)[:, None]
        with design.linear.blas_threads(design.count):
            self.augmented = design.augmenter(response)(self.rows) * self.root

    def inverses(self, lambdas: Sequence[float], cost: int = 1) -> Iterator[Inverse | None]:
        """Return an iterator over the inverse of A at each lambda. Each overwrites the one before.

        It gives None where A is not positive definite in floating point. ``cost`` is as in `shifted.inverses`.
        """
        if not lambdas:
            return iter(())
        require_memory(self.design.rows, self.design.count, matrices_needed(len(lambdas), cost))
        matrix = np.zeros((self.design.count, self.design.count))

        def build() -> Array:
            return self.basis._tiles.matrix(self.rows.X, matrix, lower=True, scales=self.root[:, 0])

        return inverses(build, lambdas, cost)

    def refits(
        self, penalties: Sequence[Penalty], settings: Settings, may_estimate: bool = False
    ) -> Iterator[tuple[list[int], _Factorisation]]:
        groups = by_lambda(penalties)
        for positions, inverse in zip(groups.values(), self.inverses(list(groups)), strict=True):
            if inverse is not None:
                yield positions, _Factorisation(self, inverse, [penalties[k] for k in positions], settings.error_bars)

    def solve(self, penalties: Sequence[Penalty], settings: Settings) -> Solutions:
        for positions, factorisation in self.refits(penalties, settings):
            yield from ((positions[k], solution) for k, solution in factorisation.solutions())


class _Factorisation(Refits):
    """Refits by one inverse of A, for penalties that share their lambda.

    With ``error_bars`` there is only one penalty.
    """

    def __init__(self, dual: Dual, inverse: Inverse, penalties: list[Penalty], error_bars: bool) -> None:
        self.observed = dual.observed
        self.rows = dual.rows
        self._dual = dual
        self._inverse = inverse
        self._penalties = penalties
        self._error_bars = error_bars
        self._shift = penalties[0].kernel
        self._rank = dual.design.linear.rank
        self._half = inverse.half(dual.augmented)
        self._guesses: list[Array | None] = [None] * len(penalties)  # the last slopes, from which a lasso starts

    @cached_property
    def _slope_solvers(self) -> list[SlopeSolver]:
        features = self._half[:, : self._rank]
        matrix = self._shift * features.T @ features
        return [SlopeSolver(self._dual.design.shrinkage(penalty), matrix) for penalty in self._penalties]

    @cached_property
    def _targets(self) -> Array:
        return np.tile(self._dual.augmented[:, self._rank :], len(self._penalties))

    def _half_of_targets(self, offsets: Array) -> Array:
        return self._inverse.half(self._targets - offsets * self._dual.root)

    def fit(self, offsets: Array) -> Refit:
        features = self._half[:, : self._rank]
        baseline = self._dual.response.baseline
        left = self._half_of_targets(offsets)
        costs = []
        width = baseline.shape[1]
        for k, solver in enumerate(self._slope_solvers):
            columns = left[:, k * width : (k + 1) * width]
            u = self._guesses[k] = solver.solve(self._shift * (features.T @ columns), baseline, self._guesses[k])
            columns -= features @ (solver.shrinkage.span @ u - baseline)
            costs.append(solver.shrinkage.cost(u))
        residuals = self._inverse.other_half(left) * (self._shift / self._dual.root)
        return Refit(self._shift * dots(left, left) + np.concatenate(costs), residuals)

    @cached_property
    def diagonal(self) -> Array:
        without_slopes = self._shift * self._inverse.diagonal()
        mapped = self._shift * self._inverse.other_half(self._half[:, : self._rank])
        diagonals = []
        for solver in self._slope_solvers:
            mapped_span = mapped @ solver.shrinkage.span[:, : solver.shrinkage.smooth]
            diagonals.append(without_slopes - np.einsum("ij,ij->i", mapped_span @ solver.inverse, mapped_span))
        return self.with_copies(np.repeat(diagonals, self.rows.y.shape[1], axis=0).T)

    def solutions(self, offsets: Array | None = None) -> Solutions:
        if offsets is None:
            found = self._finish(self._half, dict(enumerate(self._penalties)))
        else:
            features = self._half[:, : self._rank]
            halves = np.hsplit(self._half_of_targets(offsets), len(self._penalties))
            found = (
                solution
                for k, targets in enumerate(halves)
                for solution in self._finish(np.hstack([features, targets]), {k: self._penalties[k]})
            )
        if not self._error_bars:
            return found
        assert isinstance(self._inverse, Factored)
        found = iter(list(found))  # finish the solutions now, since they need the factor as it is
        factor = self._inverse.factor
        np.divide(blas.clear_upper(factor), self._dual.root, out=factor)  # the posterior takes unweighted values
        return found

    def _finish(self, half: Array, penalties: dict[int, Penalty]) -> Solutions:
        """Return the solutions for the targets in ``half``, which is the inverse's half times some R D."""
        dual = self._dual
        posterior = None
        with dual.design.linear.blas_threads(len(half)):
            form = QuadraticForm.of(half, self._rank, self._shift)
        if self._error_bars:
            assert isinstance(self._inverse, Factored)
            blank = blank_posterior(dual.design, self._shift)
            posterior = replace(blank, centres=dual.basis, factor=self._inverse.factor, trend=half[:, : self._rank])

        def to_coefficients(columns: Array) -> Array:
            return self._inverse.other_half(columns) * dual.root

        if len(penalties) == 1:  # then a wide linear part is best combined first
            reduced = Reduced(dual.design, dual.response, form, half, to_coefficients)
        else:
            reduced = Reduced(dual.design, dual.response, form, to_coefficients(half))
        return reduced.solutions(penalties, self._shift, dual.basis, posterior)


def check_rounding(response: Response, model: Model) -> None:
    """Warn if the coefficients are so large that rounding in the kernel values shows in the predictions."""
    assert isinstance(model.basis, Centres)
    size = np.abs(model.basis._tiles.matrix(model.basis.points[:1])).max()
    noise = EPSILON * size * np.linalg.norm(model.coefficients, axis=0)
    if (noise > _VISIBLE_ROUNDING * response.deviation + EPSILON * response.magnitude).any():
        warn(
            f"The fit is ill-conditioned: rounding may move predictions by about {noise.max():.1g}. "
            "Raise the penalty, or shorten the length scale.",
            LinAlgWarning,
        )
