"""Sums, products and multiples of bound kernels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._bound.parameters import Backward, Gradient
from akrr._bound.spectrum import SplineFactor, WaveSet, open_uniform
from akrr._machine.interpreter import Op, Step


class Pair(BoundKernel):
    """Two kernels, combined entry by entry."""

    part_names = ("k1", "k2")
    _op: ClassVar[Op]
    _combine: ClassVar[np.ufunc]

    @cached_property
    def program(self) -> list[Step] | None:
        first, second = (part.program for part in self.parts)
        return first and second and [*first, *second, Step(self._op)]

    def embed(self, X: Array, origin: Array) -> Array:
        return np.hstack([part.embed(X, origin) for part in self.parts])

    def evaluate(self, X: Array, Z: Array) -> Array:
        return self._combine(*(part.matrix(X, Z) for part in self.parts))


def _pair_gradient(first: Gradient, second: Gradient, wants_rows: bool) -> Gradient:
    """Combine the gradients that were passed back through the two parts of a pair."""
    parameters = np.concatenate([first.parameters, second.parameters])
    return Gradient(parameters, first.rows + second.rows if wants_rows else None)


class Sum(Pair):
    """The sum of two kernels."""

    _op = Op.ADD
    _combine = np.add

    def differentiable(self, X: Array) -> tuple[Array, Backward]:
        (K1, backward1), (K2, backward2) = (part.differentiable(X) for part in self.parts)

        def backward(G: Array, wants_rows: bool) -> Gradient:
            return _pair_gradient(backward1(G, wants_rows), backward2(G, wants_rows), wants_rows)

        return np.add(K1, K2, out=K1), backward

    def row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        first, second = self.parts
        return first.row_gradient(X, Z, G) + second.row_gradient(X, Z, G)

    def in_words(self, names: list[str], total: int) -> str:
        return "({})".format(" + ".join(dict.fromkeys(part.in_words(names, total) for part in self.parts)))

    @property
    def terms(self) -> list[BoundKernel]:
        return [term for part in self.parts for term in part.terms]

    def _wave_shares(self, size: int) -> list[tuple[BoundKernel, int]]:
        """Return each part with its share of ``size`` waves, such that every term gets about as many.

        The list is empty if there are fewer waves than terms.
        """
        first, second = self.parts
        count = size * len(first.terms) // len(self.terms)
        return [(first, count), (second, size - count)] if size >= len(self.terms) else []

    def waves(self, size: int, rng: np.random.Generator) -> WaveSet:
        """Draw ``size`` waves term by term, so that a weak term is not lost."""
        if not (shares := self._wave_shares(size)):
            return super().waves(size, rng)
        both = [part.waves(count, rng) for part, count in shares]
        return WaveSet(*map(np.concatenate, zip(*both, strict=True)))

    def wave_counts(self, size: int) -> list[int]:
        return [n_waves for part, count in self._wave_shares(size) for n_waves in part.wave_counts(count)] or [size]

    def frequencies(self, size: int, rng: np.random.Generator) -> Array:
        first, second = (part.frequencies(size, rng) for part in self.parts)
        return np.where(open_uniform(rng, size, 1) < self.parts[0].power / self.power, first, second)


class Product(Pair):
    """The product of two kernels."""

    _op = Op.MULTIPLY
    _combine = np.multiply

    def differentiable(self, X: Array) -> tuple[Array, Backward]:
        (K1, backward1), (K2, backward2) = (part.differentiable(X) for part in self.parts)

        def backward(G: Array, wants_rows: bool) -> Gradient:
            return _pair_gradient(backward1(G * K2, wants_rows), backward2(G * K1, wants_rows), wants_rows)

        return K1 * K2, backward

    def row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        first, second = self.parts
        return first.row_gradient(X, Z, G * second.matrix(X, Z)) + second.row_gradient(X, Z, G * first.matrix(X, Z))

    def in_words(self, names: list[str], total: int) -> str:
        return " * ".join(part.in_words(names, total) for part in self.parts)

    def frequencies(self, size: int, rng: np.random.Generator) -> Array:
        first, second = self.parts
        return first.frequencies(size, rng) + second.frequencies(size, rng)

    @property
    def spline_factors(self) -> list[SplineFactor] | None:
        first, second = (part.spline_factors for part in self.parts)
        return first and second and first + second


@dataclass(frozen=True, eq=False, kw_only=True)
class Scaled(BoundKernel):
    """A positive multiple of its one part."""

    scale: float

    part_names = ("kernel",)
    number_names = ("scale",)

    @cached_property
    def program(self) -> list[Step] | None:
        steps = self.parts[0].program
        return steps and [*steps, Step(Op.SCALE, constants=[self.scale])]

    def embed(self, X: Array, origin: Array) -> Array:
        return self.parts[0].embed(X, origin)

    def evaluate(self, X: Array, Z: Array) -> Array:
        return self.scale * self.parts[0].matrix(X, Z)

    def differentiable(self, X: Array) -> tuple[Array, Backward]:
        K, inner_backward = self.parts[0].differentiable(X)

        def backward(G: Array, wants_rows: bool) -> Gradient:
            in_scale = self.scale * np.vdot(G, K)
            inner = inner_backward(np.multiply(G, self.scale, out=K), wants_rows)
            return Gradient(self._vector({"scale": in_scale}, inner.parameters), inner.rows)

        return self.scale * K, backward

    def row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        return self.scale * self.parts[0].row_gradient(X, Z, G)

    def in_words(self, names: list[str], total: int) -> str:
        return self.parts[0].in_words(names, total)

    @property
    def terms(self) -> list[BoundKernel]:
        return [replace(self, parts=(term,)) for term in self.parts[0].terms]

    def waves(self, size: int, rng: np.random.Generator) -> WaveSet:
        waves = self.parts[0].waves(size, rng)
        return waves._replace(powers=waves.powers * self.scale)

    def wave_counts(self, size: int) -> list[int]:
        return self.parts[0].wave_counts(size)

    def frequencies(self, size: int, rng: np.random.Generator) -> Array:
        return self.parts[0].frequencies(size, rng)
