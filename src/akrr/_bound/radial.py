"""A radial kernel, bound. Whatever depends on its formula comes from that formula's record."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._bound.columns import placed
from akrr._bound.kernel import BoundKernel
from akrr._bound.parameters import Backward, Gradient
from akrr._bound.spectrum import open_uniform
from akrr._machine import patch_loops
from akrr._machine.interpreter import Op, Step
from akrr._machine.radial import FORMULAS
from akrr._machine.term_loops import FARTHEST
from akrr._machine.wide import compiled_tiles


@dataclass(frozen=True, eq=False, kw_only=True)
class Radial(BoundKernel):
    """A kernel that is a function of D, the sum over the columns of (rate |x - z| / length_scale)^norm."""

    formula: str
    """The formula's key in `FORMULAS`."""
    name: str
    length_scale: Any
    """One length scale for all the columns, or one for each."""
    is_category: Array
    """Which columns are compared for equality alone. There, x - z is 0 or 1."""

    number_names = ("length_scale",)

    @property
    def title(self) -> str:
        return self.name

    @property
    def _norm(self) -> int:
        return FORMULAS[self.formula].norm

    @property
    def _rates(self) -> Array:
        """The factor on each column's difference."""
        return np.full(self.n_columns, FORMULAS[self.formula].rate) / self.length_scale

    @property
    def _numbers(self) -> Array | slice:
        """The index of the columns that are not categories."""
        return ~self.is_category if np.count_nonzero(self.is_category) else slice(None)

    def _apart(self, rates: Array) -> Array:
        """Return, for each category, what two different levels add to D."""
        return np.minimum(rates[self.is_category], FARTHEST) ** self._norm

    @cached_property
    def program(self) -> list[Step]:
        op = Op.EUCLIDEAN if self._norm == 2 else Op.MANHATTAN
        categories = int(self.is_category.sum())
        return [Step(op, self.n_columns + categories, categories=categories, formula=self.formula)]

    def embed(self, X: Array, origin: Array) -> Array:
        scaled = X - origin
        scaled *= FORMULAS[self.formula].rate / self.length_scale
        if not (categories := self.program[0].categories):
            return scaled
        pairs = np.empty((len(X), 2 * categories))
        pairs[:, ::2] = X[:, self.is_category]
        pairs[:, 1::2] = self._apart(self._rates)
        return np.hstack([scaled[:, ~self.is_category], pairs])

    def _totals(self, X: Array, Z: Array) -> Array:
        """D between each row of X and each row of Z."""
        embed = partial(self.embed, origin=Z[:1])
        return compiled_tiles([self.program[0]._replace(formula=None)], embed, embed(Z)).matrix(X)

    def _through_totals(self, in_totals: Array, points: Array, others: Array, copies: int) -> Array:
        """Turn a gradient in D, between the scaled ``points`` and ``others``, into the gradient in the ``points``.

        ``copies`` is the number of times that each D counts: 2 where the points are both the rows and columns of K.
        """
        if self._norm == 1:
            return copies * patch_loops.signed_sums(in_totals, points, others)
        return 2 * copies * (in_totals.sum(axis=1)[:, None] * points - in_totals @ others)

    def _in_rows(self, in_numbers: Array) -> Array:
        """Widen a gradient in the numeric columns to all the columns, with 0 for each category."""
        return (
            in_numbers if in_numbers.shape[1] == self.n_columns else placed(in_numbers, self._numbers, self.n_columns)
        )

    def row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        _, in_totals = patch_loops.values_and_derivatives(self.formula, self._totals(X, Z))
        in_totals *= G
        numbers = self._numbers
        rates = self._rates[numbers]
        points, others = ((rows[:, numbers] - Z[0, numbers]) * rates for rows in (X, Z))
        return self._in_rows(self._through_totals(in_totals, points, others, copies=1) * rates)

    def differentiable(self, X: Array) -> tuple[Array, Backward]:
        numbers = self._numbers
        rates = self._rates
        points = (X[:, numbers] - X[0, numbers]) * rates[numbers]
        codes = X[:, self.is_category]
        apart = self._apart(rates)
        if self._norm == 2:
            K, derivatives = patch_loops.euclidean(self.formula, points, codes, apart)
        else:
            K, derivatives = patch_loops.values_and_derivatives(self.formula, self._totals(X, X))

        def backward(G: Array, wants_rows: bool) -> Gradient:
            in_totals = np.multiply(derivatives, G, out=derivatives)
            in_points = self._through_totals(in_totals, points, points, copies=2)  # each row enters K twice
            in_scales = np.empty(self.n_columns)
            in_scales[numbers] = -np.einsum("ij,ij->j", in_points, points)
            if len(apart):
                in_scales[self.is_category] = -self._norm * apart * patch_loops.sums_where_different(in_totals, codes)
            in_rows = self._in_rows(in_points * rates[numbers]) if wants_rows else None
            return Gradient(self._vector({"length_scale": in_scales}), in_rows)

        return K, backward

    def frequencies(self, size: int, rng: np.random.Generator) -> Array:
        if self.is_category.any():
            raise ValueError(
                "The Fourier backend cannot compare categories for equality. List them in the estimator's "
                "categorical_columns instead of the kernel's categorical, or use another backend."
            )
        return FORMULAS[self.formula].spectrum(partial(open_uniform, rng, size), self.n_columns) / self.length_scale
