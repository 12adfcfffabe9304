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
from akrr._core.design import Design, Penalty, Response, Solution
from akrr._core.landmarks import by_leverage, draw
from akrr._core.rows import Advance, Block
from akrr._core.whitened import WhitenedBasis
from akrr._machine import threads
from akrr._solvers.cg import Point, dots
from akrr._solvers.neighbours import compact_blocks
from akrr._solvers.precision import float32_errors, near_one
from akrr._solvers.shifted import definite_inverse
from akrr._solvers.vecchia import LowRank, Preconditioner, Shape, Structure

_LANDMARK_CANDIDATES = 6  # rows scored for each landmark. More gave no better a preconditioner
_SHARED_RANGE = 11  # lambdas within this ratio share a preconditioner. It takes a few passes more, but is built once


class OrderedRows:
    """All the rows in memory, weighted, in the preconditioner's order: compact blocks, shuffled.

    Attributes
    ----------
    basis, index
        The centres of the model and their rows' numbers, both in the rows' own order.
    order
        The position in ``basis`` and ``index`` of each row, as the rows are ordered here.
    observed, rows
        The rows as the design has them, and as the response has read them.
    """

    def __init__(
        self,
        design: Design,
        response: Response,
        observed: Block,
        read: Block,
        kernel: BoundKernel,
        shape: Shape,
        rng: np.random.Generator,
    ) -> None:
        self.design = design
        self.response = response
        self.shape = shape
        self.basis = Centres._of(kernel, observed.X)
        self.index = observed.index
        points = kernel.coordinates(observed.X, design.columns.spread)
        *full, last = compact_blocks(points, shape.block)
        self.order = np.concatenate([*(full[k] for k in rng.permutation(len(full))), last])
        self.observed = observed.where(self.order)
        self.rows = rows = read.where(self.order)

        self.gram = kernel.gram(rows.X)
        self.root = np.sqrt(rows.w / design.weight)[:, None]
        self.features, self.targets = np.hsplit(design.augmenter(response)(rows) * self.root, [design.linear.rank])
        self.has_float32 = float32_errors(design, self.basis) is not None

        sample = rows.where(draw(rows.w, _LANDMARK_CANDIDATES * shape.rank, rng))
        landmarks = Centres._of(kernel, by_leverage(kernel, sample.X, np.ones(len(sample.w)), shape.rank, rng))
        low_rank = LowRank(WhitenedBasis(landmarks), rows.X, self.root[:, 0], shape.dtype)
        self.structure = Structure(self.gram, self.root[:, 0], points[self.order], low_rank, shape)

    def matvec(self, c: Array, in_float32: bool, advance: Advance) -> Array:
        """Return R K R @ c, by one pass."""
        coefficients, unit = near_one(c * self.root)
        return self.gram.matvec(coefficients, in_float32=in_float32, advance=advance) * unit * self.root

    def matvec_at(self, chosen: Array, c: Array, in_float32: bool) -> Array:
        """Return the ``chosen`` rows of `matvec`."""
        coefficients, unit = near_one(c * self.root)
        return self.gram.matvec_at(chosen, coefficients, in_float32=in_float32) * unit * self.root[chosen]


class _LinearTerms:
    """One penalty's linear part. Its u is padded with zeros to the number of features."""

    def __init__(self, rows: OrderedRows, penalty: Penalty, solved_features: Array) -> None:
        baseline = rows.response.baseline
        self.penalty = penalty.kernel
        self.shrinkage = shrinkage = rows.design.linear.shrinkage(penalty.linear)
        padding = 0, rows.design.linear.rank - len(shrinkage.ridge)
        self.span = np.pad(shrinkage.span, [(0, 0), padding])
        self.ridge = np.pad(shrinkage.ridge, padding)[:, None]
        self._features = rows.features
        self._solved_features = solved_features
        curvature = shrinkage.curvature(penalty.kernel * rows.features.T @ solved_features)
        self._schur = np.pad(penalty.kernel * definite_inverse(curvature), padding)
        self._linear_inverse = None  # (B'B + ridge)^-1. None is the identity, as it is unless rows have precisions
        if rows.response.has_precisions:
            self._linear_inverse = np.pad(
                definite_inverse(shrinkage.curvature(rows.features.T @ rows.features)), padding
            )

        # The unpenalised terms' fit is taken out of the targets, so that a large trend costs no digits.
        self.fixed = np.zeros_like(baseline)
        self.fixed[: shrinkage.free] = shrinkage.span[:, : shrinkage.free].T @ baseline
        self.targets = rows.targets + rows.features @ (baseline - self.span @ self.fixed)

    def best_change(self, columns: Array, u: Array | float = 0.0) -> Array:
        """Return the change in u that best fits these residuals, with the kernel part held fixed."""
        pull = self.moments(columns) - self.ridge * u
        return pull if self._linear_inverse is None else self._linear_inverse @ pull

    def linear(self, u: Array) -> Array:
        """The linear part's fit at the rows, B @ u, for its coefficients u."""
        return self._features @ (self.span @ u)

    def moments(self, columns: Array) -> Array:
        """The products of the linear part's design with each of the columns, B' @ columns."""
        return self.span.T @ (self._features.T @ columns)

    def share_of_diagonal(self) -> Array:
        """Return the amount that `constrained` takes off the diagonal of M^-1."""
        solved = self._solved_features @ self.span
        return np.einsum("ij,ij->i", solved @ self._schur, solved)

    def constrained(self, c: Array) -> Array:
        """Return c stacked above u, changed so as to satisfy the second equation.

        The change to c is the least that does so, in the norm of M.
        """
        u = self._schur @ self.moments(c)
        return np.vstack([c - self._solved_features @ (self.span @ u), u])


def _shared_shifts(lambdas: Sequence[float]) -> dict[float, list[float]]:
    """Group the lambdas into narrow ranges, each of which shares a preconditioner.

    The result maps the geometric middle of each range, which is its preconditioner's lambda, to the lambdas in it.
    """
    ranges: list[list[float]] = []
    for lam in sorted(set(lambdas)):
        if not ranges or lam > _SHARED_RANGE * ranges[-1][0]:
            ranges.append([])
        ranges[-1].append(lam)
    return {group[0] * (group[-1] / group[0]) ** 0.5: group for group in ranges}


class DualSystem:
    """The equations of several penalties, which share their passes. It is a `cg.LinearSystem`.

    The unknowns have a column for each penalty and target, with c above u. Residuals are padded with zeros to match.
    """

    def __init__(self, rows: OrderedRows, penalties: Sequence[Penalty]) -> None:
        self.rows = rows
        self.count = len(rows.root)
        targets = rows.design.rows.n_targets
        shifts = _shared_shifts([penalty.kernel for penalty in penalties])
        self.lambdas = np.repeat([penalty.kernel for penalty in penalties], targets)
        self.every_column = np.ones(len(self.lambdas), bool)
        self._inverses: list[tuple[Preconditioner, Array]] = []
        solved_features: dict[float, Array] = {}
        for lambdas, inverse in zip(shifts.values(), rows.structure.preconditioners(list(shifts)), strict=True):
            self._inverses.append((inverse, np.isin(self.lambdas, lambdas)))
            # In float64, since the second equation rests on it.
            solved_features |= dict.fromkeys(lambdas, inverse(rows.features))
        self._terms = [
            (_LinearTerms(rows, penalty, solved_features[penalty.kernel]), span)
            for penalty, span in zip(penalties, threads.spans(len(self.lambdas), targets), strict=True)
        ]
        self.caution = np.repeat([terms.shrinkage.caution for terms, _ in self._terms], targets)
        self.targets = self._padded(np.hstack([terms.targets for terms, _ in self._terms]))

    def _padded(self, columns: Array) -> Array:
        return np.pad(columns, [(0, self.rows.features.shape[1]), (0, 0)])

    def _each(self, function: Callable[[_LinearTerms, Array], Array], columns: Array) -> Array:
        return np.hstack([function(terms, columns[:, span]) for terms, span in self._terms])

    def lower_targets(self, change: Array) -> Array:
        """Take ``change`` off the targets, and then take the unpenalised terms' fit out of them anew.

        Returns the amount by which the targets fell in all, padded like a residual.
        """
        fall = change.copy()
        for terms, span in self._terms:
            u = terms.best_change(self.targets[: self.count, span] - change[:, span])
            u[terms.shrinkage.free :] = 0.0
            terms.fixed += u
            fall[:, span] += terms.linear(u)
        fall = self._padded(fall)
        self.targets = self.targets - fall
        return fall

    def constrained(self, c: Array) -> Array:
        return self._each(_LinearTerms.constrained, c)

    def precondition(self, residual: Array, active: Array, *, precisely: bool = False) -> Array:
        """Return the solution for this residual with M in place of A. The columns that are not ``active`` get 0."""
        solved = np.zeros((self.count, len(self.lambdas)))
        in_float32 = self.rows.shape.in_float32 and not precisely
        for inverse, is_served in self._inverses:
            if (chosen := is_served & active).any():
                solved[:, chosen] = inverse(residual[: self.count, chosen], in_float32=in_float32)
        return self.constrained(solved)

    def point_at(self, x: Array, in_float32: bool, advance: Advance) -> Point:
        return Point(x, self.targets - self.matvec(x, self.every_column, in_float32, advance))

    def matvec(self, x: Array, active: Array, in_float32: bool, advance: Advance) -> Array:
        """Return A c + B u, by one pass. Only the ``active`` columns are right."""
        product = self._without_kernel(x)
        product[:, active] += self.rows.matvec(x[: self.count, active], in_float32, advance)
        return self._padded(product)

    def residual_at(self, chosen: Array, x: Array) -> Array:
        """Return the ``chosen`` rows of the residual, in float64."""
        kernel_part = self.rows.matvec_at(chosen, x[: self.count], in_float32=False)
        return self.targets[chosen] - self._without_kernel(x)[chosen] - kernel_part

    def _without_kernel(self, x: Array) -> Array:
        return self.lambdas * x[: self.count] + self._each(_LinearTerms.linear, x[self.count :])

    def unexplained(self, residual: Array) -> Array:
        """Return what is left of a residual once the linear part has been fitted to it."""
        unpadded = residual[: self.count]
        return unpadded - self._each(lambda terms, part: terms.linear(terms.best_change(part)), unpadded)

    @property
    def diagonal(self) -> Array:
        """An approximation to the diagonal of M^-1, for each column."""
        diagonal = np.empty((self.count, len(self.lambdas)))
        for inverse, is_served in self._inverses:
            diagonal[:, is_served] = inverse.diagonal[:, None]
        return diagonal

    def exact_diagonal(self) -> Array:
        """Return the diagonal of the map `precondition`, for each column: M^-1's, less the linear part's share."""
        diagonal = np.empty((self.count, len(self.lambdas)))
        for inverse, is_served in self._inverses:
            diagonal[:, is_served] = inverse.exact_diagonal()[:, None]
        for terms, span in self._terms:
            diagonal[:, span] -= terms.share_of_diagonal()[:, None]
        return diagonal

    def left_out(self, c: Array) -> Array:
        """Return the weighted leave-one-out residuals, under the preconditioner, of the targets that c solves for."""
        return c[: self.count] / self.diagonal

    def solutions(self, point: Point, passes: int, shortfall: Array) -> list[Solution]:
        """Return a solution for each penalty, with the linear part that is best for its kernel part."""
        rows = self.rows
        n = self.count
        found = []
        for terms, span in self._terms:
            c = point.x[:n, span]
            u = point.x[n:, span]
            left = point.residual[:n, span]
            u = terms.fixed + u + terms.best_change(left + terms.penalty * c, u)
            coefficients = np.empty(c.shape)
            coefficients[rows.order] = c * rows.root
            u = u[: len(terms.shrinkage.ridge)]
            model = rows.design.model(rows.response.level, terms.shrinkage, u, rows.basis, coefficients)
            # The dual objective is far nearer the optimum than the primal one, where the fit nearly interpolates.
            objective = np.maximum(terms.penalty * dots(c, self.targets[:n, span] + left), 0)
            worst = float(shortfall[span].max())
            found.append(Solution(model, objective, terms.penalty, passes, rows=rows.index, shortfall=worst))
        return found
