"""A kernel that sees only some of the columns. No other bound kernel needs to know of that."""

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
    """Its one part, applied to ``X[:, columns]``."""

    columns: list[int]

    def describe(self) -> Any:
        return self.parts[0].describe()

    @property
    def program(self) -> list[Step] | None:
        return self.parts[0].program

    def embed(self, X: Array, origin: Array) -> Array:
        return self.parts[0].embed(X[:, self.columns], origin[:, self.columns])

    def evaluate(self, X: Array, Z: Array) -> Array:
        return self.parts[0].evaluate(X[:, self.columns], Z[:, self.columns])

    def coordinates(self, X: Array, spread: Array) -> Array:
        return self.parts[0].coordinates(X[:, self.columns], spread[self.columns])

    def differentiable(self, X: Array) -> tuple[Array, Backward]:
        K, inner_backward = self.parts[0].differentiable(X[:, self.columns])

        def backward(G: Array, wants_rows: bool) -> Gradient:
            inner = inner_backward(G, wants_rows)
            return Gradient(inner.parameters, placed(inner.rows, self.columns, self.n_columns) if wants_rows else None)

        return K, backward

    def row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        inner = self.parts[0].row_gradient(X[:, self.columns], Z[:, self.columns], G)
        return placed(inner, self.columns, self.n_columns)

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
