"""The small problem that is left of the linear part once the kernel part is eliminated.

Every direct solver ends here. With D = [Z, y] (see `LinearPart.design`), it has the quadratic form D' N D,
where N maps a target to the weighted residual of the kernel part alone, and knows that part's coefficients
for each column of D. Both are linear in the target, so any mu costs only a small solve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.basis import Basis
from akrr._core.linear import Shrinkage
from akrr._core.model import Posterior
from akrr._core.problem import Penalty, Problem, Solution
from akrr._machine import blas
from akrr._solvers.slopes import SlopeSolver

Solutions = Iterator[tuple[int, Solution]]
"""Each solution with the position of its penalty. One that is beyond floating point is left out."""


@dataclass(frozen=True)
class QuadraticForm:
    """The quadratic form D' N D of the module's opening, without the products of different targets."""

    top: Array
    """The rows that belong to Z."""
    corner: Array
    """The diagonal entries that belong to the targets."""

    @classmethod
    def of(cls, root: Array, rank: int, scale: float = 1.0) -> QuadraticForm:
        """The form whose matrix is ``scale * root.T @ root``."""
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


def finish(
    problem: Problem, shrinkage: Shrinkage, form: QuadraticForm, coefficients: Array, guess: Array | None = None
) -> Finished:
    """Solve for the linear part, and combine the kernel part's fits to suit it. A lasso starts from any ``guess``."""
    linear = problem.linear
    if len(shrinkage.l1):
        u = SlopeSolver(shrinkage, form.matrix).solve(form.vector, linear.baseline, guess)
    else:
        u = shrinkage.solve(form.matrix, form.vector, linear.baseline)
    step = shrinkage.span @ u - linear.baseline
    objective = form.corner + (step * (form.matrix @ step - 2 * form.vector)).sum(axis=0) + shrinkage.cost(u)
    kernel = coefficients[:, linear.rank :] - coefficients[:, : linear.rank] @ step
    return Finished(u, kernel, np.maximum(objective, 0))


def solutions(
    problem: Problem,
    penalties: Sequence[Penalty],
    positions: Sequence[int],
    used: float,
    form: QuadraticForm,
    basis: Basis,
    coefficients: Array,
    posterior: Posterior | None = None,
    to_coefficients: Callable[[Array], Array] = lambda coefficients: coefficients,
) -> Solutions:
    """The solutions for some penalties that share their lambda, for which ``used`` was put.

    ``coefficients`` fit each column of D with ``basis``, once the linear map ``to_coefficients`` has been applied.
    ``posterior`` comes with the kernel's fields filled in, and a ``trend`` for the columns of Z.
    """
    u = None
    for position in positions:
        mu, shrinkage = penalties[position].linear, problem.shrinkage(penalties[position])
        try:
            u, own, objective = finish(problem, shrinkage, form, coefficients, guess=u)
        except np.linalg.LinAlgError:
            continue
        model = problem.model(shrinkage, u, basis, to_coefficients(own))
        yield position, Solution(model, objective, used, 1, posterior and _complete(problem, mu, form, posterior))


def blank_posterior(problem: Problem, penalty: float) -> Posterior:
    """A posterior whose linear fields `solutions` will fill in."""
    return Posterior(problem.linear.centre, np.empty(0), np.empty(0), penalty)


def _complete(problem: Problem, mu: Array, form: QuadraticForm, posterior: Posterior) -> Posterior:
    linear = problem.linear
    shrinkage = linear.shrinkage(mu)
    root = blas.solve(blas.cholesky(shrinkage.curvature(form.matrix)), np.eye(len(shrinkage.ridge)), transposed=True)
    in_features = shrinkage.span @ root
    trend = None if posterior.trend is None else posterior.trend @ in_features
    offset, slopes = linear.affine(in_features)[0], shrinkage.slopes @ root
    return replace(posterior, offset=offset, slopes=slopes, trend=trend, unseen=linear.unseen(mu))


def without_kernel(penalties: Sequence[Penalty]) -> list[int]:
    return [position for position, penalty in enumerate(penalties) if penalty.kernel == np.inf]
