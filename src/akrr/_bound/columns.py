"""A kernel that sees only some of the columns, or their differences. No other bound kernel needs to know."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._bound.parameters import Backward, Gradient
from akrr._bound.spectrum import SplineFactor
from akrr._machine.interpreter import Step


def placed(values: Array, columns: Any, n_columns: int) -> Array:
    """Rows of ``n_columns`` columns, with the values in the chosen ``columns`` and zeros in the others."""
    rows = np.zeros((len(values), n_columns))
    rows[:, columns] = values
    return rows


@dataclass(frozen=True, eq=False, kw_only=True)
class OnColumns(BoundKernel):
    """A kernel that applies its one part to ``X[:, columns]``."""

    columns: list[int]

    def describe(self) -> Any:
        return self.parts[0].describe()

    @property
    def program(self) -> list[Step] | None:
        return self.parts[0].program

    def select(self, X: Array) -> Array:
        """Return the columns of X that the part sees."""
        return X[:, self.columns]

    def _spread_back(self, in_selected: Array) -> Array:
        """Turn a gradient in the selected columns into one in all the columns."""
        return placed(in_selected, self.columns, self.n_columns)

    def embed(self, X: Array, origin: Array) -> Array:
        return self.parts[0].embed(self.select(X), self.select(origin))

    def evaluate(self, X: Array, Z: Array) -> Array:
        return self.parts[0].evaluate(self.select(X), self.select(Z))

    def coordinates(self, X: Array, spread: Array) -> Array:
        return self.parts[0].coordinates(self.select(X), spread[self.columns])

    def differentiable(self, X: Array) -> tuple[Array, Backward]:
        K, inner_backward = self.parts[0].differentiable(self.select(X))

        def backward(G: Array, wants_rows: bool) -> Gradient:
            inner = inner_backward(G, wants_rows)
            return Gradient(inner.parameters, self._spread_back(inner.rows) if wants_rows else None)

        return K, backward

    def row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        return self._spread_back(self.parts[0].row_gradient(self.select(X), self.select(Z), G))

    @property
    def seen_columns(self) -> set[int]:
        return {self.columns[j] for j in self.parts[0].seen_columns}

    @property
    def periodic_columns(self) -> set[int]:
        return {self.columns[j] for j in self.parts[0].periodic_columns}

    def in_words(self, names: list[str], total: int) -> str:
        return self.parts[0].in_words([names[j] for j in self.columns], total)

    def periods(self, names: list[str]) -> list[tuple[str, float]]:
        return self.parts[0].periods([names[j] for j in self.columns])

    def frequencies(self, size: int, rng: np.random.Generator) -> Array:
        return placed(self.parts[0].frequencies(size, rng), self.columns, self.n_columns)

    @property
    def spline_factors(self) -> list[SplineFactor] | None:
        factors = self.parts[0].spline_factors
        return factors and [factor._replace(column=self.columns[factor.column]) for factor in factors]


@dataclass(frozen=True, eq=False, kw_only=True)
class OnDifferences(OnColumns):
    """A kernel that applies its one part to ``X[:, columns]``, with the last of those made into differences.

    From each of the last ``len(subtracted)`` selected columns, the matching column of ``X[:, subtracted]`` is taken.
    """

    subtracted: list[int]

    def select(self, X: Array) -> Array:
        selected = X[:, self.columns]
        selected[:, -len(self.subtracted) :] -= X[:, self.subtracted]
        return selected

    def _spread_back(self, in_selected: Array) -> Array:
        in_rows = np.zeros((len(in_selected), self.n_columns))
        np.add.at(in_rows.T, self.columns, in_selected.T)
        np.subtract.at(in_rows.T, self.subtracted, in_selected.T[-len(self.subtracted) :])
        return in_rows

    @property
    def seen_columns(self) -> set[int]:
        return super().seen_columns.union(self.subtracted)
