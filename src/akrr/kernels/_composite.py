"""Sums, products and multiples of kernels."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np

from akrr._base import Array, check_numbers, is_option
from akrr._machine.tiles import Op, Step
from akrr._tables.layout import Layout
from akrr.kernels._base import BuiltIn, Kernel, TrainingSample, as_kernel
from akrr.kernels._gradients import Backward, Free, Gradients, Kind
from akrr.kernels._spectrum import SplineFactor, WaveSet, open_uniform

_DEEPEST = 32  # sums within sums, or products within products. Each costs several of Python's thousand frames


class Pair(BuiltIn):
    """Two kernels, combined entry by entry."""

    _op: ClassVar[Op]
    _combine: ClassVar[np.ufunc]

    def __init__(self, k1: Any, k2: Any) -> None:
        self.k1 = k1
        self.k2 = k2

    def _shallow(self) -> Kernel:
        operands, depth, pending = [], 0, [(self, 0)]
        while pending:
            kernel, level = pending.pop()
            if type(kernel) is type(self):
                pending += [(kernel.k2, level + 1), (kernel.k1, level + 1)]
            else:
                operands.append(kernel)
                depth = max(depth, level)
        if depth <= _DEEPEST:
            return self
        while len(operands) > 1:  # pair the neighbours off, which halves their number
            pairs = [type(self)(*pair) for pair in zip(operands[::2], operands[1::2], strict=False)]
            operands = pairs + operands[2 * len(pairs) :]
        return operands[0]

    def _seen_columns(self, columns: int) -> set[int]:
        return as_kernel(self.k1)._seen_columns(columns) | as_kernel(self.k2)._seen_columns(columns)

    def _periods(self, names: list[str]) -> list[tuple[str, float]]:
        return self.k1._periods(names) + self.k2._periods(names)

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        k1, k2 = (as_kernel(part)._on_features(layout, compares_codes) for part in (self.k1, self.k2))
        return self._with(k1=k1, k2=k2)

    def _resolve(self, data: TrainingSample) -> None:
        self.k1, self.k2 = as_kernel(self.k1)._resolved(data), as_kernel(self.k2)._resolved(data)

    def _steps(self, columns: int) -> list[Step] | None:
        first, second = self.k1._program(columns), self.k2._program(columns)
        return first and second and [*first, *second, Step(self._op)]

    def _embed(self, X: Array, origin: Array) -> Array:
        return np.hstack([self.k1._embedded(X, origin), self.k2._embedded(X, origin)])

    def _evaluate(self, X: Array, Z: Array) -> Array:
        return self._combine(self.k1._tiles(Z).matrix(X), self.k2._tiles(Z).matrix(X))

    def _own_parameters(self, template: Any, X: Array) -> list[Free]:
        return self.k1._free_parameters(template.k1, X) + self.k2._free_parameters(template.k2, X)

    def _require_spectrum(self) -> None:
        super()._require_spectrum()
        self.k1._require_spectrum()
        self.k2._require_spectrum()


class Sum(Pair):
    """The kernel k1 + k2, with equal weights. Wrap each in `Scaled` to have their balance learned.

    Parameters
    ----------
    k1, k2 : Kernel or callable
    """

    _op, _combine = Op.ADD, np.add

    def _forward(self, X: Array) -> tuple[Array, Backward]:
        (K1, backward1), (K2, backward2) = self.k1._differentiable(X), self.k2._differentiable(X)

        def backward(G: Array, gradients: Gradients, inputs: bool) -> Any:
            first, second = backward1(G, gradients, inputs), backward2(G, gradients, inputs)
            return first + second if inputs else None

        return np.add(K1, K2, out=K1), backward

    def _own_row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        return self.k1._row_gradient(X, Z, G) + self.k2._row_gradient(X, Z, G)

    def _in_words(self, names: list[str], total: int) -> str:
        return "({})".format(" + ".join(dict.fromkeys(k._in_words(names, total) for k in (self.k1, self.k2))))

    @property
    def _terms(self) -> list[Kernel]:
        return self.k1._terms + self.k2._terms if self._is_built_in else [self]

    def _waves(self, columns: int, size: int, rng: np.random.Generator) -> WaveSet:
        """Each term gets as many waves, so that a weak one is not lost."""
        if size < len(self._terms):
            return super()._waves(columns, size, rng)
        first = self._first_waves(size)
        both = self.k1._waves(columns, first, rng), self.k2._waves(columns, size - first, rng)
        return WaveSet(*map(np.concatenate, zip(*both, strict=True)))

    def _first_waves(self, size: int) -> int:
        return size * len(self.k1._terms) // len(self._terms)

    def _wave_counts(self, size: int) -> list[int]:
        if size < len(self._terms):
            return [size]
        return self.k1._wave_counts(self._first_waves(size)) + self.k2._wave_counts(size - self._first_waves(size))

    def _frequencies(self, columns: int, size: int, rng: np.random.Generator) -> Array:
        first, second = (part._frequencies(columns, size, rng) for part in (self.k1, self.k2))
        return np.where(open_uniform(rng, size, 1) < self.k1._mass(columns) / self._mass(columns), first, second)


class Product(Pair):
    """The kernel k1 * k2.

    Parameters
    ----------
    k1, k2 : Kernel or callable
    """

    _op, _combine = Op.MULTIPLY, np.multiply

    def _forward(self, X: Array) -> tuple[Array, Backward]:
        (K1, backward1), (K2, backward2) = self.k1._differentiable(X), self.k2._differentiable(X)

        def backward(G: Array, gradients: Gradients, inputs: bool) -> Any:
            first, second = backward1(G * K2, gradients, inputs), backward2(G * K1, gradients, inputs)
            return first + second if inputs else None

        return K1 * K2, backward

    def _own_row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        first = self.k1._row_gradient(X, Z, G * self.k2._tiles(Z).matrix(X))
        return first + self.k2._row_gradient(X, Z, G * self.k1._tiles(Z).matrix(X))

    def _in_words(self, names: list[str], total: int) -> str:
        return f"{self.k1._in_words(names, total)} * {self.k2._in_words(names, total)}"

    def _frequencies(self, columns: int, size: int, rng: np.random.Generator) -> Array:
        return self.k1._frequencies(columns, size, rng) + self.k2._frequencies(columns, size, rng)

    def _spline_factors(self, columns: int) -> list[SplineFactor] | None:
        first, second = self.k1._spline_factors(columns), self.k2._spline_factors(columns)
        return first and second and first + second


class Scaled(BuiltIn):
    """The kernel scale * kernel.

    Parameters
    ----------
    kernel : Kernel or callable
    scale : float or "auto"
        Positive. "auto" is 1 / the mean of K(x, x), and `AdaptiveKernelRidgeCV` learns it from there.
    """

    _approximate = ("scale",)

    def __init__(self, kernel: Any, scale: Any = "auto") -> None:
        self.kernel = kernel
        self.scale = scale

    def _seen_columns(self, columns: int) -> set[int]:
        return as_kernel(self.kernel)._seen_columns(columns)

    def _periods(self, names: list[str]) -> list[tuple[str, float]]:
        return self.kernel._periods(names)

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        return self._with(kernel=as_kernel(self.kernel)._on_features(layout, compares_codes))

    def _resolve(self, data: TrainingSample) -> None:
        self.kernel = as_kernel(self.kernel)._resolved(data)
        if is_option(self.scale):
            data.require_rows("scale", "auto")
            self.scale = 1 / (np.average(self.kernel._diagonal(data.X), weights=data.w) or 1.0)
        self.scale = float(check_numbers("scale", self.scale, 'a positive number or "auto"', above=0))

    def _steps(self, columns: int) -> list[Step] | None:
        steps = self.kernel._program(columns)
        return steps and [*steps, Step(Op.SCALE, constants=[self.scale])]

    def _embed(self, X: Array, origin: Array) -> Array:
        return self.kernel._embedded(X, origin)

    def _evaluate(self, X: Array, Z: Array) -> Array:
        return self.scale * self.kernel._tiles(Z).matrix(X)

    def _own_parameters(self, template: Any, X: Array) -> list[Free]:
        own = [Free(self, "scale", Kind.WEIGHT, np.arange(1))] if is_option(template.scale) else []
        return own + self.kernel._free_parameters(template.kernel, X)

    def _forward(self, X: Array) -> tuple[Array, Backward]:
        (K, inner_backward), scale = self.kernel._differentiable(X), self.scale

        def backward(G: Array, gradients: Gradients, inputs: bool) -> Any:
            gradients[id(self), "scale"] = scale * np.vdot(G, K)
            return inner_backward(np.multiply(G, scale, out=K), gradients, inputs)

        return scale * K, backward

    def _own_row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        return self.scale * self.kernel._row_gradient(X, Z, G)

    def _in_words(self, names: list[str], total: int) -> str:
        return self.kernel._in_words(names, total)

    def _wave_counts(self, size: int) -> list[int]:
        return self.kernel._wave_counts(size)

    @property
    def _terms(self) -> list[Kernel]:
        return [self._with(kernel=term) for term in self.kernel._terms] if self._is_built_in else [self]

    def _require_spectrum(self) -> None:
        super()._require_spectrum()
        self.kernel._require_spectrum()

    def _waves(self, columns: int, size: int, rng: np.random.Generator) -> WaveSet:
        waves = self.kernel._waves(columns, size, rng)
        return waves._replace(powers=waves.powers * self.scale)

    def _frequencies(self, columns: int, size: int, rng: np.random.Generator) -> Array:
        return self.kernel._frequencies(columns, size, rng)


Kernel._combined.update(sum=Sum, product=Product, multiple=Scaled)
