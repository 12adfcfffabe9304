"""The lasso on a small quadratic: minimise a'G a - 2 a'b + sum_j penalty_j |a_j|.

scikit-learn's coordinate descent finds which coefficients are not 0. It converges slowly among correlated columns, so
a few Newton steps on those coefficients finish the job, as in the feature-sign search of Lee, Battle, Raina and Ng.
"""

from __future__ import annotations

import warnings
from functools import cached_property

import numpy as np
import scipy.linalg
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from akrr._base import Array, warn
from akrr._machine import blas

_QUICK_STEPS = 3  # from a guess, before coordinate descent is called on
_PATH_RATIO = 3  # between the penalties on the way down from the one that drops every coefficient
_SLACK = 1e-11  # of the terms of a gradient: what rounding may leave of the optimality conditions
_DAMPING = 1e-13  # of G's diagonal. It keeps a Newton step finite where columns depend on each other
_STEPS_PER_COLUMN = 10  # of Newton's method. A column seldom enters or leaves more than twice
_LEAST_SCALE = 1e-8  # of the largest penalty. Coordinate descent takes a free slope as one with so small a penalty
_LEAST_BOUND = 1e-150  # for a free slope: as good as 0, yet safe to divide by and to square
_MOST_PATH_STEPS = 20  # from the penalty that zeroes every slope down to the one that is wanted
_ROUGHLY = {"tol": 1e-6, "max_iter": 300}  # coordinate descent need only find which slopes are not 0


class Lasso:
    """Solves the lasso for one positive semi-definite G and one set of penalties, and any b in the range of G."""

    def __init__(self, gram: Array, penalty: Array) -> None:
        self._units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        self._gram = gram / self._units / self._units[:, None]
        self._bounds = np.maximum(penalty / self._units / 2, _LEAST_BOUND)
        """How large each entry of b - G a can be before its coefficient leaves 0."""

    def solve(self, b: Array, guess: Array) -> Array:
        b, guess = b / self._units, guess * np.where(self._units < np.inf, self._units, 0.0)
        a, is_optimal = self._newton(b, guess, _QUICK_STEPS)
        if not is_optimal:
            a, is_optimal = self._newton(b, self._coordinate_descent(b, guess), _STEPS_PER_COLUMN * (len(b) + 10))
        if not is_optimal:
            message = "The lasso did not converge. Raise l1_penalty, or set linear_penalty above 0."
            warn(message, ConvergenceWarning)
        return a / self._units

    @cached_property
    def _root(self) -> tuple[Array, Array]:
        """L and an order of the coefficients, such that L L' is G in that order."""
        factor = self._gram.copy()
        order, rank = blas.pivoted_cholesky(factor)
        return np.tril(factor[:, :rank]), order

    def _coordinate_descent(self, b: Array, guess: Array) -> Array:
        """On a regression with this G and b, whose columns are scaled to make their penalties equal."""
        root, order = self._root
        rank, bounds = root.shape[1], self._bounds[order]
        y = scipy.linalg.solve_triangular(root[:rank], b[order[:rank]], lower=True)
        excess = float(np.max(abs(b) / self._bounds))
        if excess <= 1 or not y.any():
            return np.zeros(len(b))
        size, scales = np.linalg.norm(y), np.maximum(bounds / bounds.max(), _LEAST_SCALE)
        steps = 1 if guess.any() else min(int(np.log(excess) / np.log(_PATH_RATIO)) + 1, _MOST_PATH_STEPS)
        alphas = bounds.max() / size / rank * _PATH_RATIO ** np.arange(steps - 1.0, -1, -1)
        X, start = np.asfortranarray(root.T / scales), guess[order] * scales / size
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # Newton's steps go on from there
            path = lasso_path(X, y / size, alphas=alphas, coef_init=start, precompute=False, **_ROUGHLY)[1]
        a = np.empty(len(b))
        a[order] = path[:, -1] * size / scales
        return a

    def _newton(self, b: Array, a: Array, steps: int) -> tuple[Array, bool]:
        """The coefficients after at most so many steps, and whether they are optimal.

        A step solves for the coefficients that are not 0, and stops short where one of them reaches 0. Once those are
        right, the coefficient that most wants to leave 0 joins them.
        """
        a = a.copy()
        for step in range(steps + 1):
            pull, signs = b - self._gram @ a, np.sign(a)
            slack = _SLACK * (abs(b).max() + abs(a).sum())
            if (abs(pull - self._bounds * signs)[signs != 0] <= slack).all():
                excess = np.where(signs == 0, abs(pull) - self._bounds, 0.0)
                if excess.max() <= slack:
                    return a, True
                signs[excess.argmax()] = np.sign(pull[excess.argmax()])
            if step < steps:
                active = np.flatnonzero(signs)
                gram = self._gram[np.ix_(active, active)] + _DAMPING * np.eye(len(active))
                change = np.linalg.solve(gram, (pull - self._bounds * signs)[active])
                is_falling = change * signs[active] < 0
                reaches = np.divide(-a[active], change, out=np.full(len(active), np.inf), where=is_falling)
                length = min(reaches.min(), 1.0)
                a[active] = np.where(reaches <= length, 0.0, a[active] + length * change)
        return a, False
