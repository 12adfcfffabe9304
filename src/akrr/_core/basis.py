"""The two kinds of basis in which the kernel part is written."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from akrr._base import Array, check_numbers
from akrr._bound.columns import placed
from akrr._bound.kernel import BoundKernel
from akrr._bound.warped import Warp
from akrr._core.rows import map_rows
from akrr._machine import memory, threads
from akrr._machine.interpreter import Op, Step
from akrr._machine.tiles import CompiledTiles, Tiles
from akrr._tables.containers import as_table
from akrr._tables.numeric import as_matrix, check_finite, numeric_table
from akrr.kernels import Kernel, Warped
from akrr.kernels._base import as_kernel, bind
from akrr.kernels._sample import TrainingSample

_STRIP = 1024  # centres whose gradients are taken together, so that their matrices stay in cache


class Basis(ABC):
    """A set of m functions of a row. Calling a basis on X gives their values, of shape ``(len(X), m)``."""

    @property
    @abstractmethod
    def _size(self) -> int:
        """The number of functions in the basis, m."""

    @abstractmethod
    def _make_tiles(self) -> Tiles:
        """Build the tiles that evaluate the raw functions, which `_mixed` turns into the basis."""

    @abstractmethod
    def _mixed(self, raw: Array) -> Array: ...

    @abstractmethod
    def _check_columns(self, columns: int) -> None: ...

    @abstractmethod
    def _seen_columns(self, columns: int) -> list[int]:
        """Return the positions of the columns that the basis depends on, when X has so many ``columns``."""

    @abstractmethod
    def _argument_sizes(self, low: Array, high: Array) -> Array:
        """Return how large the numbers get from which each compiled raw function takes a distance or an angle.

        Their rounding errors are in proportion to that size. ``low`` and ``high`` bound the columns of the rows.
        """

    @abstractmethod
    def _gradients(self, X: Array, coefficients: Array) -> Array:
        """The gradients of ``self(X) @ coefficients`` in the rows, with shape (rows, targets, columns of X)."""

    @cached_property
    def _tiles(self) -> Tiles:
        return self._make_tiles()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tiles"}  # laid out for one CPU

    def __call__(self, X: Any) -> Array:
        table = as_table(X)
        self._check_columns(table.shape[1])
        memory.require(8 * table.shape[0] * self._size, "The basis at these rows", "Ask for fewer rows at a time.")
        tiles = self._tiles

        def values(block: Array) -> Array:
            return self._mixed(tiles.matrix(check_finite(block, "X", table.names)))

        return map_rows(values, numeric_table(table), self._size, tiles.block_rows())


def _expect_columns(found: int, expected: int) -> None:
    if found != expected:
        raise ValueError(f"X has {found} columns, but the basis takes {expected}.")


class Centres(Basis):
    """The functions ``kernel(x, points) @ mixing``, with the kernel's own norm.

    Parameters
    ----------
    kernel : Kernel
        With numbers for all its parameters.
    points : array of shape (n_points, n_features)
        With all the columns of X, in the data's units.
    mixing : array or sparse matrix of shape (n_points, m), optional
        Each column mixes the kernels at the points into one function. By default each point gives its own.
    """

    def __init__(self, kernel: Kernel, points: Any, mixing: Any = None) -> None:
        table = as_table(points, "points")
        self.points = as_matrix(table, "points").copy()
        matched = as_kernel(kernel)._matched(table.labels, table.names)
        self._bound = bind(matched, TrainingSample.blank(table.shape[1], table.names))
        self.mixing: Any = None
        if mixing is not None:
            self.mixing = (
                sparse.csr_array(mixing, dtype=float) if sparse.issparse(mixing) else as_matrix(mixing, "mixing")
            )
            if self.mixing.shape[0] != len(self.points):
                raise ValueError(f"mixing has {self.mixing.shape[0]} rows; it needs one per point, {len(self.points)}.")

    @classmethod
    def _of(cls, kernel: BoundKernel, points: Array) -> Centres:
        """Build the basis of an already bound kernel, centred at a copy of some training rows."""
        basis = cls.__new__(cls)
        basis._bound = kernel
        basis.points = np.array(points, order="C")
        basis.mixing = None
        return basis

    @cached_property
    def kernel(self) -> Kernel:
        """The kernel, with numbers for all its parameters."""
        return self._bound.describe()

    def __repr__(self) -> str:
        return f"<Centres: {self._size} functions at {len(self.points)} points>"

    @property
    def _size(self) -> int:
        return len(self.points) if self.mixing is None else self.mixing.shape[1]

    def _make_tiles(self) -> Tiles:
        return self._bound.tiles(self.points)

    def _mixed(self, raw: Array) -> Array:
        return raw if self.mixing is None else raw @ self.mixing

    def _check_columns(self, columns: int) -> None:
        _expect_columns(columns, self.points.shape[1])

    def _seen_columns(self, columns: int) -> list[int]:
        return sorted(self._bound.seen_columns)

    def _gradients(self, X: Array, coefficients: Array) -> Array:
        coefficients = coefficients if self.mixing is None else self.mixing @ coefficients
        gradients = np.zeros((len(X), coefficients.shape[1], X.shape[1]))
        for strip in threads.spans(len(self.points), _STRIP):
            for k, of_target in enumerate(coefficients[strip].T):
                gradients[:, k] += self._bound.row_gradient(X, self.points[strip], of_target[None])
        return gradients

    def _argument_sizes(self, low: Array, high: Array) -> Array:
        assert isinstance(self._tiles, CompiledTiles)
        # Only the rows near a centre matter to its function.
        return abs(self._tiles.centres[:, self._tiles.is_coordinate]).max(axis=1, initial=0.0)


class Waves(Basis):
    """The functions ``amplitudes * cos((x - origin) @ frequencies + phases)``.

    The squared norm of a combination is the sum of its squared coefficients.

    Parameters
    ----------
    frequencies : array of shape (n_features, m)
        In radians per unit.
    phases, amplitudes : float or array of shape (m,)
        The shift of each wave in radians, and its height.
    origin : array of shape (n_features,), optional
        A point near the data keeps the angles small, and so accurate.
    warp : Warped, optional
        With numbers for all its parameters. Its u(x) then stands for x.
    """

    def __init__(
        self, frequencies: Any, phases: Any, amplitudes: Any, *, origin: Any = None, warp: Warped | None = None
    ) -> None:
        self.frequencies = as_matrix(frequencies, "frequencies").copy()
        columns, size = self.frequencies.shape
        self.phases = _vector("phases", phases, size)
        self.amplitudes = _vector("amplitudes", amplitudes, size)
        self.origin = None if origin is None else _vector("origin", origin, columns)
        if warp is not None and not isinstance(warp, Warped):
            raise ValueError(f"warp must be a Warped kernel or None; got {warp!r}.")
        self.warp = copy.deepcopy(warp)

    def __repr__(self) -> str:
        return f"<Waves: {self._size} functions>"

    @property
    def _size(self) -> int:
        return self.frequencies.shape[1]

    def _embed(self, X: Array) -> Array:
        if self.warp is not None:
            X = warped_rows(self.warp, X)
        rows = np.ones((len(X), X.shape[1] + 1))  # the last column stays 1, and multiplies the phases
        rows[:, :-1] = X if self.origin is None else X - self.origin
        return rows

    def _make_tiles(self) -> Tiles:
        turns = np.column_stack([self.frequencies.T, self.phases]) / (2 * np.pi)
        return CompiledTiles([Step(Op.WAVE, turns.shape[1])], self._embed, turns)

    def _mixed(self, raw: Array) -> Array:
        return raw * self.amplitudes

    def _some(self, chosen: slice, phase_shift: float = 0.0) -> Waves:
        parts = self.frequencies[:, chosen], self.phases[chosen] + phase_shift, self.amplitudes[chosen]
        return Waves(*parts, origin=self.origin, warp=self.warp)

    def _gradients(self, X: Array, coefficients: Array) -> Array:
        slopes = self._some(slice(None), np.pi / 2)._tiles.matrix(X)
        gradients = [slopes @ (self.frequencies * self.amplitudes * of_target).T for of_target in coefficients.T]
        if self.warp is not None:
            warp, seen = _warp_and_columns(self.warp, X.shape[1])
            gradients = [placed(warp.pull_back(X[:, seen], gradient), seen, X.shape[1]) for gradient in gradients]
        return np.stack(gradients, axis=1)

    def _check_columns(self, columns: int) -> None:
        if self.warp is not None:
            checked = bind(self.warp, TrainingSample.blank(columns)).describe()
            columns = warped_rows(checked, np.empty((0, columns))).shape[1]
        _expect_columns(columns, len(self.frequencies))

    def _seen_columns(self, columns: int) -> list[int]:
        with_waves = np.flatnonzero(self.frequencies.any(axis=1)).tolist()
        if self.warp is None:
            return with_waves
        warp, seen = _warp_and_columns(self.warp, columns)
        return seen if warp.matrix is not None else [seen[j] for j in with_waves]

    def _argument_sizes(self, low: Array, high: Array) -> Array:
        ends = np.array([low, high])
        if self.warp is not None:
            warp, seen = _warp_and_columns(self.warp, len(low))
            ends = warp.bounds(ends[:, seen])
        farthest = abs(ends if self.origin is None else ends - self.origin).max(axis=0)
        return np.hypot(np.linalg.norm(farthest[:, None] * self.frequencies, axis=0), self.phases)


def _warp_and_columns(kernel: Warped, n_columns: int) -> tuple[Warp, list[int]]:
    """Return the map of a `Warped` kernel, and the columns that it reads.

    The kernel must have numbers for all its parameters.
    """
    if kernel.differences is not None:
        raise ValueError("Waves cannot take the differences of a Warped kernel. Use another backend than Fourier.")
    columns = range(n_columns) if kernel.columns is None else kernel.columns
    return Warp(kernel.centre, kernel.width, kernel.matrix), list(columns)


def warped_rows(kernel: Warped, X: Array) -> Array:
    """Return the rows as the inner kernel of a `Warped` kernel sees them.

    The kernel must have numbers for all its parameters.
    """
    warp, columns = _warp_and_columns(kernel, X.shape[1])
    return warp(X if kernel.columns is None else X[:, columns])


def _vector(name: str, values: Any, size: int) -> Array:
    expected = f"one finite number or {size} of them"
    vector = check_numbers(name, values, expected, dimensions=(0, 1))
    if vector.ndim and len(vector) != size:
        raise ValueError(f"{name} must be {expected}; got {len(vector)}.")
    return np.broadcast_to(vector, size).copy()
