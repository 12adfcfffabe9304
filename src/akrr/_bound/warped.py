"""A warp of the columns, and the bound kernel that sees its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel, of_columns
from akrr._bound.parameters import Backward, Gradient
from akrr._bound.spectrum import no_spectrum
from akrr._machine.interpreter import Step


class Warp(NamedTuple):
    """The map u(x) = (width * asinh((x - centre) / width)) @ matrix. An infinite width leaves x - centre."""

    centre: Any
    width: Any
    matrix: Array | None

    def bend(self, X: Array) -> Array:
        """Return the warped columns, as they are before the matrix mixes them."""
        is_finite = np.isfinite(self.width)
        width = np.where(is_finite, self.width, 1.0)
        bent = (X - self.centre) / width
        return np.multiply(np.arcsinh(bent, out=bent, where=is_finite), width, out=bent)

    def __call__(self, X: Array) -> Array:
        # Not BLAS, whose rounding depends on a row's place in the block: equal rows must stay equal.
        return self.bend(X) if self.matrix is None else np.einsum("ij,jk->ik", self.bend(X), self.matrix)

    def pull_back(self, X: Array, in_u: Array) -> Array:
        """Turn a gradient in u(x) into the gradient in x, at the rows X."""
        in_bent = in_u if self.matrix is None else in_u @ self.matrix.T
        return in_bent / np.hypot(1, (X - self.centre) / self.width)

    def bounds(self, ends: Array) -> Array:
        """Return two rows that bound u(x) from below and above, given two rows that bound x."""
        bent = self.bend(ends)
        return bent if self.matrix is None else np.sort(bent[:, :, None] * self.matrix, axis=0).sum(axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class Warped(BoundKernel):
    """A kernel that applies its one part to the warped columns."""

    centre: Any
    width: Any
    mixing: Array | None
    """The warp's matrix."""

    part_names = ("kernel",)
    number_names = ("centre", "width")

    def describe(self) -> Any:
        kernel = super().describe()
        kernel.matrix = None if self.mixing is None else self.mixing.copy()
        return kernel

    @property
    def warp(self) -> Warp:
        return Warp(self.centre, self.width, self.mixing)

    @property
    def program(self) -> list[Step] | None:
        return self.parts[0].program

    def embed(self, X: Array, origin: Array) -> Array:
        return self.parts[0].embed(self.warp(X), self.warp(origin))

    def evaluate(self, X: Array, Z: Array) -> Array:
        return self.parts[0].matrix(self.warp(X), self.warp(Z))

    def differentiable(self, X: Array) -> tuple[Array, Backward]:
        bent = self.warp.bend(X)
        K, inner_backward = self.parts[0].differentiable(bent if self.mixing is None else bent @ self.mixing)

        def backward(G: Array, wants_rows: bool) -> Gradient:
            inner = inner_backward(G, True)
            in_bent = inner.rows if self.mixing is None else inner.rows @ self.mixing.T
            shifted = X - self.centre
            in_rows = in_bent / np.sqrt(1 + (shifted / self.width) ** 2)
            in_fields = {
                "centre": -in_rows.sum(axis=0),
                "width": (in_bent * bent - in_rows * shifted).sum(axis=0),
                "mixing": None if self.mixing is None else bent.T @ inner.rows,
            }
            return Gradient(self._vector(in_fields, inner.parameters), in_rows)

        return K, backward

    def row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        return self.warp.pull_back(X, self.parts[0].row_gradient(self.warp(X), self.warp(Z), G))

    @property
    def seen_columns(self) -> set[int]:
        return self.parts[0].seen_columns if self.mixing is None else set(range(self.n_columns))

    @property
    def periodic_columns(self) -> set[int]:
        inner = self.parts[0].periodic_columns
        return inner if self.mixing is None else set(np.flatnonzero(self.mixing[:, list(inner)].any(axis=1)).tolist())

    @property
    def _mixtures(self) -> list[str]:
        return [f"mixture {k + 1}" for k in range(self.parts[0].n_columns)]

    def in_words(self, names: list[str], total: int) -> str:
        if self.mixing is None:
            return f"warped {self.parts[0].in_words(names, total)}"
        return f"warped {self.parts[0].in_words(self._mixtures, len(self._mixtures))}{of_columns(names, total)}"

    def periods(self, names: list[str]) -> list[tuple[str, float]]:
        return self.parts[0].periods([f"warped {name}" for name in names] if self.mixing is None else self._mixtures)

    def frequencies(self, size: int, rng: np.random.Generator) -> Array:
        raise no_spectrum(f"a Warped kernel only as the outermost one; got {self.describe()!r}")
