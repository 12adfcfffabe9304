"""The lasso on a quadratic: minimise a'G a - 2 a'b + sum_j penalty_j |a_j|, where G = design'design + diag(ridge).

G itself is never formed, since a wide table makes it far larger than the design. Coordinate descent finds which
coefficients are not 0. It converges slowly among correlated columns, so a few Newton steps on those coefficients finish
the job, as in the feature-sign search of Lee, Battle, Raina and Ng.
"""

from __future__ import annotations

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from akrr._base import Array, warn
from akrr._machine.lasso_loop import coordinate_descent

_QUICK_STEPS = 3  # Newton steps from a guess, before coordinate descent is called on
_PATH_RATIO = 3  # between the penalties on the way down from the one that drops every coefficient
_SLACK = 1e-11  # of the terms of a gradient: what rounding may leave of the optimality conditions
_DAMPING = 1e-13  # of G's diagonal. It keeps a Newton step finite where columns depend on each other
_STEPS_PER_COLUMN = 10  # of Newton's method. A column seldom enters or leaves more than twice
_LEAST_BOUND = 1e-150  # the bound of an unpenalised slope: as good as 0, yet safe to divide by
_MOST_PATH_STEPS = 20  # from the penalty that zeroes every slope down to the one that is wanted
_ROUGH_TOLERANCE = 1e-5  # of coordinate descent, which need only find which slopes are not 0
_MOST_SWEEPS = 500  # of coordinate descent, at each penalty


class Lasso:
    """Solves the lasso for one G and one set of penalties, and any b in the range of G.

    Internally, the coefficients are scaled to make G's diagonal 1. One that G does not see at all stays at 0.
    """

    def __init__(self, design: Array, ridge: Array, penalty: Array) -> None:
        diagonal = np.einsum("ij,ij->j", design, design) + ridge
        self._seen = np.flatnonzero(diagonal > 0)
        self._units = np.sqrt(diagonal[self._seen])
        self._design = np.asfortranarray(design[:, self._seen] / self._units)
        self._ridge = ridge[self._seen] / self._units**2
        self._bounds = np.maximum(penalty[self._seen] / self._units / 2, _LEAST_BOUND)
        """The size that each entry of b - G a can reach before its coefficient leaves 0."""

    def solve(self, pull: Array, start: Array) -> Array:
        """Return the coefficients that minimise the lasso for ``b = pull + G start``, searching from ``start``."""
        best = np.zeros(len(start))
        if not len(self._seen):
            return best
        guess = start[self._seen] * self._units
        b = pull[self._seen] / self._units + self._matvec(guess)
        a, is_optimal = self._newton(b, guess, _QUICK_STEPS)
        if not is_optimal:
            a, is_optimal = self._newton(b, self._descend(b, guess), _STEPS_PER_COLUMN * (len(b) + 10))
        if not is_optimal:
            message = "The lasso did not converge. Raise l1_penalty, or set linear_penalty above 0."
            warn(message, ConvergenceWarning)
        best[self._seen] = a / self._units
        return best

    def _matvec(self, a: Array) -> Array:
        """Return G @ a."""
        return self._design @ a @ self._design + self._ridge * a

    def _descend(self, b: Array, a: Array) -> Array:
        """Return rough coefficients by coordinate descent from ``a``. From 0, follow a path of falling penalties."""
        excess = float(np.max(abs(b) / self._bounds))
        if excess <= 1:
            return np.zeros(len(b))
        steps = 1 if a.any() else min(int(np.log(excess) / np.log(_PATH_RATIO)) + 1, _MOST_PATH_STEPS)
        tolerance = _ROUGH_TOLERANCE * abs(b).max()
        for factor in _PATH_RATIO ** np.arange(steps - 1.0, -1, -1):
            a = coordinate_descent(self._design, b, self._ridge, factor * self._bounds, a, tolerance, _MOST_SWEEPS)
        return a

    def _newton(self, b: Array, a: Array, steps: int) -> tuple[Array, bool]:
        """Take at most so many Newton steps from ``a``, and return the coefficients and whether they are optimal.

        A step solves for the coefficients that are not 0, and stops short where one of them reaches 0. Once those are
        right, the coefficient that most wants to leave 0 joins them.
        """
        a = a.copy()
        for step in range(steps + 1):
            pull = b - self._matvec(a)
            signs = np.sign(a)
            slack = _SLACK * (abs(b).max() + abs(a).sum())
            if (abs(pull - self._bounds * signs)[signs != 0] <= slack).all():
                excess = np.where(signs == 0, abs(pull) - self._bounds, 0.0)
                if excess.max() <= slack:
                    return a, True
                signs[excess.argmax()] = np.sign(pull[excess.argmax()])
            if step < steps:
                active = np.flatnonzero(signs)
                change = self._solve_among(active, (pull - self._bounds * signs)[active])
                is_falling = change * signs[active] < 0
                reaches = np.divide(-a[active], change, out=np.full(len(active), np.inf), where=is_falling)
                length = min(reaches.min(), 1.0)
                a[active] = np.where(reaches <= length, 0.0, a[active] + length * change)
        return a, False

    def _solve_among(self, active: Array, pull: Array) -> Array:
        """Apply the inverse of G's block for the ``active`` coefficients, in the memory of their part of the design."""
        design = self._design[:, active]
        ridge = self._ridge[active] + _DAMPING
        if len(active) <= 2 * len(design):
            return np.linalg.solve(design.T @ design + np.diag(ridge), pull)
        root = np.sqrt(ridge)
        _, values, directions = np.linalg.svd(design / root, full_matrices=False)
        along = directions @ (pull / root)
        across = pull / root - along @ directions
        across -= directions @ across @ directions  # once more, since the rounding of the first would be magnified
        return (across + along / (1 + values**2) @ directions) / root
