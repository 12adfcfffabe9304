"""The exact problem as a linear system that is applied by passes over the kernel, and its preconditioner.

With R = diag(sqrt(w)), A = R K R + lambda I, and B the weighted linear part in a `Shrinkage`'s coordinates, the
kernel part's coefficients R c and the linear part's u solve

    A c + B u = y,        lambda B'c = ridge u.

The preconditioner solves the same two equations with M in place of A. Every step so satisfies the second one, and
conjugate gradients work on the first alone. The linear part, however wide, costs no pass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.basis import Centres
from akrr._core.landmarks import by_leverage, draw
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.rows import Block
from akrr._core.whitened import WhitenedBasis
from akrr._machine import threads
from akrr._solvers.cg import dots
from akrr._solvers.neighbours import compact_blocks
from akrr._solvers.precision import near_one, single_errors
from akrr._solvers.shifted import definite_inverse
from akrr._solvers.vecchia import LowRank, Preconditioner, Shape, Structure

_LANDMARK_CANDIDATES = 6  # rows scored for each landmark. More gave no better a preconditioner
_SHARED_RANGE = 11  # of lambdas with one preconditioner, which then takes a few passes more, but is built once


class OrderedRows:
    """All the rows in memory, weighted, in the preconditioner's order: compact blocks, shuffled.

    Attributes
    ----------
    basis, index
        The centres of the model and their rows' numbers, both in the rows' own order.
    order
        For each row here, its position there.
    """

    def __init__(
        self, problem: Problem, rows: Block, kernel: BoundKernel, shape: Shape, rng: np.random.Generator
    ) -> None:
        rank = problem.linear.rank
        self.problem, self.shape, self.basis, self.index = problem, shape, Centres._of(kernel, rows.X), rows.index
        points = kernel.coordinates(rows.X, problem.columns.spread)
        *full, last = compact_blocks(points, shape.block)
        self.order = np.concatenate([*(full[k] for k in rng.permutation(len(full))), last])
        rows = rows.where(self.order)

        self.gram, self.root = kernel.gram(rows.X), np.sqrt(rows.w / problem.weight)[:, None]
        self.features, self.targets = np.hsplit(problem.linear.design(rows) * self.root, [rank])
        self.has_single = single_errors(problem, self.basis) is not None

        sample = rows.where(draw(rows.w, _LANDMARK_CANDIDATES * shape.rank, rng))
        landmarks = Centres._of(kernel, by_leverage(kernel, sample.X, np.ones(len(sample.w)), shape.rank, rng))
        low_rank = LowRank(WhitenedBasis(landmarks), rows.X, self.root[:, 0], shape.dtype)
        self.structure = Structure(self.gram, self.root[:, 0], points[self.order], low_rank, shape)

    def times(self, c: Array, single: bool, advance: Callable[[float], None]) -> Array:
        """R K R @ c, by one pass."""
        coefficients, unit = near_one(c * self.root)
        return self.gram.times(coefficients, single=single, advance=advance) * unit * self.root

    def times_at(self, chosen: Array, c: Array, single: bool) -> Array:
        """The ``chosen`` rows of `times`."""
        coefficients, unit = near_one(c * self.root)
        return self.gram.times_at(chosen, coefficients, single=single) * unit * self.root[chosen]


class _Candidate:
    """One penalty's linear part. Its u is padded with zeros to the number of features."""

    def __init__(self, rows: OrderedRows, penalty: Penalty, solved_features: Array) -> None:
        linear = rows.problem.linear
        self.penalty, self.shrinkage = penalty.kernel, linear.shrinkage(penalty.linear)
        size, span, free = len(self.shrinkage.ridge), self.shrinkage.span, self.shrinkage.free
        self.span, self.ridge = np.pad(span, [(0, 0), (0, linear.rank - size)]), np.zeros((linear.rank, 1))
        self.ridge[:size, 0] = self.shrinkage.ridge
        curvature = self.shrinkage.curvature(penalty.kernel * rows.features.T @ solved_features)
        self._schur = np.pad(penalty.kernel * definite_inverse(curvature), (0, linear.rank - size))
        self._features, self._solved_features = rows.features, solved_features

        # The unpenalised terms' fit is taken out of the targets, so that a large trend costs no digits.
        self.fixed = np.zeros_like(linear.baseline)
        self.fixed[:free] = span[:, :free].T @ linear.baseline
        self.targets = rows.targets + rows.features @ (linear.baseline - self.span @ self.fixed)

    def linear(self, u: Array) -> Array:
        """The linear part's fit at the rows, B @ u, for its coefficients u."""
        return self._features @ (self.span @ u)

    def moments(self, columns: Array) -> Array:
        """The products of the linear part's design with each of the columns, B' @ columns."""
        return self.span.T @ (self._features.T @ columns)

    def constrained(self, c: Array) -> Array:
        """c and, below it, u: the pair that satisfies the second equation with the least change to c, as M sees it."""
        u = self._schur @ self.moments(c)
        return np.vstack([c - self._solved_features @ (self.span @ u), u])


def _shared_shifts(lambdas: Sequence[float]) -> dict[float, list[float]]:
    """The lambda of each preconditioner, with those that it serves: it is in the middle of a narrow range of them."""
    ranges: list[list[float]] = []
    for lam in sorted(set(lambdas)):
        if not ranges or lam > _SHARED_RANGE * ranges[-1][0]:
            ranges.append([])
        ranges[-1].append(lam)
    return {own[0] * (own[-1] / own[0]) ** 0.5: own for own in ranges}


class DualSystem:
    """The equations of several penalties, which share their passes.

    The unknowns have a column for each penalty and target, with c above u. Residuals are padded with zeros to match.
    """

    def __init__(self, rows: OrderedRows, penalties: Sequence[Penalty]) -> None:
        self.rows, self.count, targets = rows, len(rows.root), rows.problem.rows.n_targets
        shifts = _shared_shifts([penalty.kernel for penalty in penalties])
        self.lambdas = np.repeat([penalty.kernel for penalty in penalties], targets)
        self._inverses: list[tuple[Preconditioner, Array]] = []
        solved_features: dict[float, Array] = {}
        for lambdas, inverse in zip(shifts.values(), rows.structure.preconditioners(list(shifts)), strict=True):
            self._inverses.append((inverse, np.isin(self.lambdas, lambdas)))
            # In float64, since the second equation rests on it.
            solved_features |= dict.fromkeys(lambdas, inverse(rows.features))
        self._candidates = [
            (_Candidate(rows, penalty, solved_features[penalty.kernel]), span)
            for penalty, span in zip(penalties, threads.spans(len(self.lambdas), targets), strict=True)
        ]
        self.caution = np.repeat([candidate.shrinkage.caution for candidate, _ in self._candidates], targets)
        self.targets = self._padded(np.hstack([candidate.targets for candidate, _ in self._candidates]))

    def _padded(self, columns: Array) -> Array:
        return np.pad(columns, [(0, self.rows.features.shape[1]), (0, 0)])

    def _each(self, function: Callable[[_Candidate, Array], Array], columns: Array) -> Array:
        return np.hstack([function(candidate, columns[:, span]) for candidate, span in self._candidates])

    def lower_targets(self, change: Array) -> Array:
        """Take ``change`` off the targets, and then the unpenalised terms' fit anew. Returns how far they fell."""
        fall = change.copy()
        for candidate, span in self._candidates:
            u = candidate.moments(self.targets[: self.count, span] - change[:, span])
            u[candidate.shrinkage.free :] = 0.0
            candidate.fixed += u
            fall[:, span] += candidate.linear(u)
        self.targets = self.targets - self._padded(fall)
        return fall

    def constrained(self, c: Array) -> Array:
        return self._each(_Candidate.constrained, c)

    def precondition(self, residual: Array, active: Array, *, precisely: bool = False) -> Array:
        """The solution for this residual if M were A. The columns that are not ``active`` get 0."""
        solved, single = np.zeros((self.count, len(self.lambdas))), self.rows.shape.single and not precisely
        for inverse, own in self._inverses:
            if (chosen := own & active).any():
                solved[:, chosen] = inverse(residual[: self.count, chosen], single=single)
        return self.constrained(solved)

    def times(self, x: Array, active: Array, single: bool, advance: Callable[[float], None]) -> Array:
        """A c + B u in the ``active`` columns, by one pass."""
        product = self._without_kernel(x)
        product[:, active] += self.rows.times(x[: self.count, active], single, advance)
        return self._padded(product)

    def residual_at(self, chosen: Array, x: Array) -> Array:
        """The ``chosen`` rows of the residual, in float64."""
        kernel_part = self.rows.times_at(chosen, x[: self.count], single=False)
        return self.targets[chosen] - self._without_kernel(x)[chosen] - kernel_part

    def _without_kernel(self, x: Array) -> Array:
        return self.lambdas * x[: self.count] + self._each(_Candidate.linear, x[self.count :])

    def unexplained(self, residual: Array) -> Array:
        """What is left of a residual once the linear part has made its best response."""
        own = residual[: self.count]
        return own - self._each(lambda candidate, part: candidate.linear(candidate.moments(part)), own)

    @property
    def diagonal(self) -> Array:
        """For each column, about the diagonal of M^-1."""
        diagonal = np.empty((self.count, len(self.lambdas)))
        for inverse, own in self._inverses:
            diagonal[:, own] = inverse.diagonal[:, None]
        return diagonal

    def left_out(self, c: Array) -> Array:
        """If c solves for some targets, their weighted leave-one-out residuals under the preconditioner."""
        return c[: self.count] / self.diagonal

    def solutions(self, x: Array, residual: Array, passes: int, shortfall: Array) -> list[Solution]:
        """A solution for each penalty, with the linear part that is best for its kernel part."""
        rows, n, found = self.rows, self.count, []
        for candidate, span in self._candidates:
            c, u, left = x[:n, span], x[n:, span], residual[:n, span]
            u = candidate.fixed + u + candidate.moments(left + candidate.penalty * c) - candidate.ridge * u
            coefficients = np.empty(c.shape)
            coefficients[rows.order] = c * rows.root
            model = rows.problem.model(
                candidate.shrinkage, u[: len(candidate.shrinkage.ridge)], rows.basis, coefficients
            )
            # The dual objective is far nearer the optimum than the primal one, where the fit nearly interpolates.
            objective = np.maximum(candidate.penalty * dots(c, self.targets[:n, span] + left), 0)
            own = float(shortfall[span].max())
            found.append(Solution(model, objective, candidate.penalty, passes, rows=rows.index, shortfall=own))
        return found
