"""The small problem that is left of the linear part once the kernel part is eliminated.

Every direct solver ends here. With D = [Z, y] (see `Design.augmenter`), it has the quadratic form D' N D,
where N maps a target to the weighted residual of the kernel part alone, and knows that part's coefficients
for each column of D. Both are linear in the target, so any mu costs only a small solve.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.basis import Basis
from akrr._core.design import Design, Penalty, Response, Solution
from akrr._core.model import Posterior
from akrr._core.shrinkage import Shrinkage
from akrr._machine import blas
from akrr._solvers.slopes import SlopeSolver
from akrr._solvers.solver import Solutions


@dataclass(frozen=True)
class QuadraticForm:
    """The quadratic form D' N D of the module's opening, without the products of different targets."""

    top: Array
    """The rows that belong to Z."""
    corner: Array
    """The diagonal entries that belong to the targets."""

    @classmethod
    def of(cls, root: Array, rank: int, scale: float = 1.0) -> QuadraticForm:
        """Return the form whose matrix is ``scale * root.T @ root``."""
        features, targets = root[:, :rank], root[:, rank:]
        top = np.hstack([features.T @ features, features.T @ targets])  # NumPy halves the work of the first
        return cls(scale * top, scale * np.einsum("ij,ij->j", targets, targets))

    def __add__(self, other: QuadraticForm) -> QuadraticForm:
        return QuadraticForm(self.top + other.top, self.corner + other.corner)

    @property
    def matrix(self) -> Array:
        return self.top[:, : len(self.top)]

    @property
    def vector(self) -> Array:
        return self.top[:, len(self.top) :]


class Finished(NamedTuple):
    """The minimum over both parts, for one lambda and one mu. Each field's last axis runs over the targets."""

    linear: Array
    """The linear part's coordinates u."""
    kernel: Array
    """The kernel part's coefficients."""
    objective: Array


class Reduced(NamedTuple):
    """The problem in the linear part alone that is left, for one lambda, once the kernel part is eliminated."""

    design: Design
    response: Response
    form: QuadraticForm
    coefficients: Array
    """The kernel part's fit to each column of D, once the linear map ``to_coefficients`` has been applied."""
    to_coefficients: Callable[[Array], Array] = np.asarray

    def finish(self, shrinkage: Shrinkage, guess: Array | None = None) -> Finished:
        """Solve for the linear part, and combine the kernel part's fits to suit it. A lasso starts from a ``guess``."""
        form = self.form
        baseline = self.response.baseline
        rank = self.design.linear.rank
        if len(shrinkage.l1):
            u = SlopeSolver(shrinkage, form.matrix).solve(form.vector, baseline, guess)
        else:
            u = shrinkage.solve(form.matrix, form.vector, baseline, shrinkage.curvature(form.matrix))
        step = shrinkage.span @ u - baseline
        objective = form.corner + (step * (form.matrix @ step - 2 * form.vector)).sum(axis=0) + shrinkage.cost(u)
        kernel = self.coefficients[:, rank:] - self.coefficients[:, :rank] @ step
        return Finished(u, kernel, np.maximum(objective, 0))

    def solutions(
        self, penalties: Mapping[int, Penalty], used: float, basis: Basis, posterior: Posterior | None = None
    ) -> Solutions:
        """Yield the position and the solution of each penalty, but for those that are beyond floating point.

        The penalties share one lambda, and ``used`` is the value that was in fact used for it, after any floor.
        ``posterior`` comes with the kernel's fields filled in, and a ``trend`` for the columns of Z.
        """
        u = None
        for position, penalty in penalties.items():
            shrinkage = self.design.shrinkage(penalty)
            try:
                u, kernel, objective = self.finish(shrinkage, guess=u)
            except np.linalg.LinAlgError:
                continue
            model = self.design.model(self.response.level, shrinkage, u, basis, self.to_coefficients(kernel))
            completed = posterior and self._completed(posterior, penalty.linear)
            yield position, Solution(model, objective, used, 1, completed)

    def _completed(self, posterior: Posterior, mu: Array) -> Posterior:
        linear = self.design.linear
        shrinkage = linear.shrinkage(mu)
        factor = blas.cholesky(shrinkage.curvature(self.form.matrix))
        root = blas.solve(factor, np.eye(len(shrinkage.ridge)), transposed=True)
        in_features = shrinkage.span @ root
        trend = None if posterior.trend is None else posterior.trend @ in_features
        offset, _ = linear.affine(in_features)
        return replace(posterior, offset=offset, slopes=shrinkage.slopes @ root, trend=trend, unseen=linear.unseen(mu))


def blank_posterior(design: Design, penalty: float) -> Posterior:
    """Return a posterior whose linear fields `Reduced.solutions` will fill in."""
    return Posterior(design.linear.centre, np.empty(0), np.empty(0), penalty)
