"""The interface of a bound kernel, with all that can be derived from a formula's few methods."""

from __future__ import annotations

import copy
import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from akrr._base import Array
from akrr._bound.parameters import Backward, Free, Gradient
from akrr._bound.spectrum import SplineFactor, WaveSet, no_spectrum, paired_waves, spline_series
from akrr._machine import threads
from akrr._machine.gram import Gram
from akrr._machine.interpreter import Op, Step
from akrr._machine.tiles import Tiles, program_cost
from akrr._machine.wide import compiled_tiles

RELATIVE_STEP = 1e-6
"""The relative step of a central difference: near the cube root of the rounding error, where it is most accurate."""
_COLUMN_LISTS = "columns", "categorical", "differences"  # the arguments of a description that list columns
_MOST_LISTED = 3  # the most columns that a kernel's short name lists
_SCATTERING_ANGLES = (2.39996, 1.71153)  # no simple fraction of a turn, so that their multiples spread evenly
_DIAGONAL_ROWS = 64  # the rows of a square block that is computed for its diagonal alone: small, but worth a call
_ORIGIN_ROWS = 15  # the rows sampled for an origin: enough that their median is no outlier


@dataclass(frozen=True, eq=False, kw_only=True)
class BoundKernel(ABC):
    """A kernel with a number for every parameter, on float64 rows of ``n_columns`` columns. It never changes.

    A formula that can be compiled has a `program` and `embed`. Any other has `evaluate`.
    """

    description: Any
    """The public kernel that it was bound from, with each "auto" resolved. `describe` brings that up to date."""
    n_columns: int
    parts: tuple[BoundKernel, ...] = ()
    free: tuple[Free, ...] = ()
    """Which entries of its own fields are to be learned."""

    part_names: ClassVar[tuple[str, ...]] = ()
    """The arguments of the description that hold the parts."""
    number_names: ClassVar[tuple[str, ...]] = ()
    """The fields that the description has as arguments too."""

    def describe(self) -> Any:
        """A new public kernel with the same values, which a user may keep and change."""
        kernel = copy.copy(self.description)
        vars(kernel).update({name: copy.copy(value) for name, value in vars(kernel).items() if name in _COLUMN_LISTS})
        vars(kernel).update({name: copy.copy(getattr(self, name)) for name in self.number_names})
        vars(kernel).update({name: part.describe() for name, part in zip(self.part_names, self.parts, strict=True)})
        return kernel

    # Values.

    @property
    def program(self) -> list[Step] | None:
        """The steps that compute it from embedded rows, or None if it cannot be compiled."""
        return None

    def embed(self, X: Array, origin: Array) -> Array:
        """The columns that the program reads. ``origin`` is one row near the data, subtracted to save digits."""
        raise NotImplementedError(f"{type(self).__name__} has no program.")

    def evaluate(self, X: Array, Z: Array) -> Array:
        """A block of K(X, Z), where there is no program."""
        raise NotImplementedError(f"{type(self).__name__} is always compiled.")

    def tiles(self, Z: Array) -> Tiles:
        """The functions K(., z) for the rows z of Z."""
        if self.program is None:
            return Tiles(functools.partial(self.evaluate, Z=Z), len(Z))
        embed = functools.partial(self.embed, origin=_origin(Z))
        return compiled_tiles(self.program, embed, embed(Z))

    def matrix(self, X: Array, Z: Array) -> Array:
        """K(X, Z), as a new array."""
        return self.tiles(Z).matrix(X)

    def gram(self, X: Array) -> Gram:
        """K(X, X), as blocks and products."""
        if (program := self.program) is None:
            return Gram(X, self.tiles)
        return Gram(self.embed(X, _origin(X)), lambda centres: compiled_tiles(program, lambda rows: rows, centres))

    def diagonal(self, X: Array) -> Array:
        """K(x, x) for each row."""
        if self.program is not None and all(step.op != Op.DOT for step in self.program):  # it depends on x - z alone
            return np.full(len(X), self.matrix(X[:1], X[:1])[0, 0])
        spans = threads.spans(len(X), _DIAGONAL_ROWS)
        return np.concatenate([self.matrix(X[span], X[span]).diagonal() for span in spans])

    @property
    def cost(self) -> float:
        """Roughly the operations in one value."""
        return Tiles.cost if self.program is None else program_cost(self.program)

    def coordinates(self, X: Array, spread: Array) -> Array:
        """Map the rows to points that lie close together where the kernel finds the rows alike.

        Nothing is known of a user's kernel, so its points are the columns in units of their ``spread``.
        """
        if self.program is None:
            return (X - _origin(X)) / np.where(spread > 0, spread, np.inf)
        by_step = np.hsplit(self.embed(X, _origin(X)), np.cumsum([step.columns for step in self.program])[:-1])
        return np.hstack([_as_points(step, columns) for step, columns in zip(self.program, by_step, strict=True)])

    # Parameters and gradients.

    @functools.cached_property
    def free_parameters(self) -> list[Free]:
        """The parameters that are to be learned: this kernel's own, and then those of each part."""
        return [*self.free, *(free for part in self.parts for free in part.free_parameters)]

    @property
    def parameters(self) -> Array:
        """The values of the `free_parameters`, as one vector."""
        return self._vector(vars(self), *(part.parameters for part in self.parts))

    @functools.cached_property
    def n_parameters(self) -> int:
        return sum(len(free.positions) for free in self.free_parameters)

    @functools.cached_property
    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def with_parameters(self, vector: Array) -> Self:
        """The same kernel with other values of its `parameters`."""
        if not self.n_parameters:
            return self
        fields: dict[str, Any] = {}
        for free in self.free:
            value = np.array(getattr(self, free.name), float)
            value.reshape(-1)[free.positions] = vector[: len(free.positions)]
            fields[free.name] = value if value.ndim else float(value)
            vector = vector[len(free.positions) :]
        parts = []
        for part in self.parts:
            parts.append(part.with_parameters(vector[: part.n_parameters]))
            vector = vector[part.n_parameters :]
        fields["parts"] = tuple(parts)
        return type(self)(**self._fields | fields)  # `dataclasses.replace` would slow the learning

    def _vector(self, fields: Mapping[str, Any], *of_parts: Array) -> Array:
        """Assemble a vector in the order of `parameters`.

        ``fields`` has an array shaped like each of this kernel's own free fields, and ``of_parts`` the parts' vectors.
        """
        pieces = [np.asarray(fields[free.name]).take(free.positions) for free in self.free]
        pieces += of_parts
        return np.concatenate(pieces) if len(pieces) > 1 else pieces[0] if pieces else np.empty(0)

    def differentiable(self, X: Array) -> tuple[Array, Backward]:
        """K(X, X) as a new array, and the function that passes a gradient back through it.

        By default there is nothing to learn, and the gradient in X is by central differences.
        """
        tiles = self.tiles(X)

        def backward(G: Array, wants_rows: bool) -> Gradient:
            if not wants_rows:
                return Gradient(np.empty(0), None)
            sizes = RELATIVE_STEP * (X.std(axis=0) + 1e-100)
            changes = [(G * (tiles.matrix(X + step) - tiles.matrix(X - step))).sum(axis=1) for step in np.diag(sizes)]
            return Gradient(np.empty(0), np.column_stack(changes) / sizes)  # twice the step, and each row enters twice

        return tiles.matrix(X), backward

    @abstractmethod
    def row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        """Return, for each row x of X, the gradient in x of the sum over j of G[x, j] K(x, Z[j]).

        If G has only one row, that row is used for every x.
        """

    # Structure.

    @property
    def seen_columns(self) -> set[int]:
        """The positions of the columns that its values depend on."""
        if not self.parts:
            return set(range(self.n_columns))
        return {j for part in self.parts for j in part.seen_columns}

    @property
    def periodic_columns(self) -> set[int]:
        """The positions of the columns in which some part of it repeats."""
        return {j for part in self.parts for j in part.periodic_columns}

    @property
    def terms(self) -> list[BoundKernel]:
        """The kernels of which this one is the sum, with any multiple of a sum multiplied out."""
        return [self]

    @property
    def title(self) -> str:
        """The name of the formula, whatever its columns and scales."""
        return type(self.description).__name__

    def in_words(self, names: list[str], total: int) -> str:
        """Return a short name for the kernel, which says what columns it sees.

        ``names`` has the user's name for each of its columns, and ``total`` is the number of columns in their table.
        """
        return self.title + of_columns(names, total)

    def periods(self, names: list[str]) -> list[tuple[str, float]]:
        """The name of each column in which it repeats, with the period. ``names`` is as in `in_words`."""
        return [period for part in self.parts for period in part.periods(names)]

    # The spectrum.

    def waves(self, size: int, rng: np.random.Generator) -> WaveSet:
        """Return ``size`` waves that approximate the kernel: random ones, or the strongest of a spline's series."""
        if (factors := self.spline_factors) is not None:
            return spline_series(factors, self.n_columns, size)
        return paired_waves(self.frequencies((size + 1) // 2, rng), size, self.power, rng)

    def frequencies(self, size: int, rng: np.random.Generator) -> Array:
        """Draw ``size`` rows of frequencies from the spectral density, or raise an error if there is none."""
        raise no_spectrum(f"only the built-in kernels; got {self.description!r}")

    @property
    def spline_factors(self) -> list[SplineFactor] | None:
        """The kernel's factors if it is a product of periodic splines, and otherwise None."""
        return None

    @property
    def power(self) -> float:
        """The total power of the spectrum, which is K(x, x)."""
        return float(self.diagonal(np.zeros((1, self.n_columns)))[0])

    def wave_counts(self, size: int) -> list[int]:
        """Return how many of ``size`` waves belong to each of the `terms`, or ``[size]`` if the waves mix the terms."""
        return [size]


def of_columns(names: list[str], total: int) -> str:
    """Return the words that say which columns a kernel sees, or "" if it sees all ``total`` columns."""
    seen = list(dict.fromkeys(names))
    listed = ", ".join(seen) if len(seen) <= _MOST_LISTED else f"{len(seen)} columns"
    return "" if len(seen) == total else f" of {listed}"


def _origin(Z: Array) -> Array:
    """One row near the data. It is made of their values, so that subtracting it is exact, and safe from outliers."""
    few = np.sort(Z[:: max(1, len(Z) // _ORIGIN_ROWS)], axis=0)
    return few[None, len(few) // 2] if len(few) else np.zeros((1, Z.shape[1]))


def _as_points(step: Step, columns: Array) -> Array:
    """The embedded columns that one step reads, as points in space."""
    if step.op == Op.SPLINE:  # round a circle, once a period
        angles = 2 * np.pi * columns / step.constants[0]
        return np.hstack([np.cos(angles), np.sin(angles)])
    if step.categories:  # each level at a point of its own, and any two about the right distance apart
        numbers, pairs = np.hsplit(columns, [step.columns - 2 * step.categories])
        waves = [wave(pairs[:, ::2] * angle) for angle in _SCATTERING_ANGLES for wave in (np.cos, np.sin)]
        return np.hstack([numbers, *(wave * np.sqrt(pairs[:, 1::2] / len(waves)) for wave in waves)])
    return columns
