"""What every kernel can do: be called, be combined, have each "auto" replaced by a number, and be compiled."""

from __future__ import annotations

import copy
import functools
import inspect
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator

from akrr._base import Array, is_option
from akrr._machine import memory, threads
from akrr._machine.gram import Gram
from akrr._machine.tiles import Op, Step, Tiles, program_cost
from akrr._machine.wide import compiled_tiles
from akrr._tables.containers import Names, as_table
from akrr._tables.labels import Labels, in_column_order, require_column_order
from akrr._tables.layout import Layout, Role, positions
from akrr._tables.numeric import as_matrix
from akrr.kernels._gradients import Backward, Free, Gradients
from akrr.kernels._spectrum import SplineFactor, WaveSet, no_spectrum, paired_waves, spline_series

_RELATIVE_STEP = 1e-6  # of a central difference: near the cube root of the rounding error, where it is most accurate
_MOST_LISTED = 3  # columns, in a kernel's short name
_SCATTERING_ANGLES = (2.39996, 1.71153)  # no simple fraction of a turn, so that their multiples spread evenly
_DIAGONAL_ROWS = 64  # in a square that is computed for its diagonal alone: small, but worth a call
_PER_COLUMN = {"length_scale", "period", "centre", "width"}  # the parameters that may have a value for each column
_ORIGIN_ROWS = 15  # enough that their median is no outlier


@dataclass(frozen=True)
class TrainingSample:
    """What the rules of thumb know: a sample ``X`` with weights ``w``, and the spread of each column."""

    X: Array
    w: Array
    spread: Array
    names: Names = None
    seed: int = 0
    is_code: Array | None = None
    """Which columns are the codes of categories, if any are."""

    @classmethod
    def blank(cls, columns: int, names: Names = None) -> TrainingSample:
        """No rows: enough to check a kernel, but not to resolve an "auto"."""
        return cls(np.empty((0, columns)), np.empty(0), np.zeros(columns), names)

    @property
    def columns(self) -> int:
        return self.X.shape[1]

    def cut(self, columns: list[int]) -> TrainingSample:
        names = None if self.names is None else [self.names[j] for j in columns]
        is_code = None if self.is_code is None else self.is_code[columns]
        return replace(self, X=self.X[:, columns], spread=self.spread[columns], names=names, is_code=is_code)

    def require_rows(self, name: str, option: str) -> None:
        if not len(self.X):
            raise ValueError(
                f"{name}={option!r} depends on the data, so this kernel cannot be evaluated yet. Give a number, "
                "or fit an estimator and call its kernel_."
            )


class Kernel(BaseEstimator, ABC):
    """The base class of kernels. A subclass writes `evaluate`, and keeps its arguments as attributes.

    If it has a ``columns`` parameter, `evaluate` sees those columns alone. Such a kernel works on the exact,
    Nyström and sketch backends, and in sums and products.

    Examples
    --------
    >>> class Quadratic(Kernel):
    ...     def evaluate(self, X, Z):
    ...         return (1 + X @ Z.T) ** 2
    >>> Quadratic()([[1.0], [2.0]])
    array([[ 4.,  9.],
           [ 9., 25.]])
    """

    __array_ufunc__ = None  # so that np.float64(2) * kernel reaches __rmul__
    _combined: ClassVar[dict[str, Callable[..., Kernel]]] = {}  # filled in beside Sum, Product and Scaled

    @abstractmethod
    def evaluate(self, X: Array, Z: Array) -> Array:
        """The block K(X, Z), of shape ``(len(X), len(Z))``.

        X and Z are C-ordered float64 arrays, already cut to ``columns``. Several threads may call it at once.
        """

    def __call__(self, X: Any, Z: Any = None) -> Array:
        """The Gram matrix K(X, Z), or K(X, X). X and Z hold all the columns."""
        table = as_table(X)
        other_table = table if Z is None else as_table(Z, "Z")
        rows = as_matrix(table)
        others = rows if Z is None else as_matrix(other_table, "Z")
        if rows.shape[1] != others.shape[1]:
            raise ValueError(f"X has {rows.shape[1]} columns and Z has {others.shape[1]}; they must be the same.")
        names, other_names = table.names, other_table.names
        if names and other_names and names != other_names:
            raise ValueError(f"X has the columns {names} and Z has {other_names}; put them in the same order.")
        require_column_order(other_table.labels, table.labels, "Z", "X")
        kernel = self._matched(table.labels, names)._resolved(TrainingSample.blank(rows.shape[1], names))
        memory.require(8 * len(rows) * len(others), "This Gram matrix", "Ask for fewer rows at a time.")
        return kernel._tiles(others).matrix(rows)

    def __add__(self, other: Any) -> Kernel:
        return self._combined["sum"](self, other)._shallow() if callable(other) else NotImplemented

    def __radd__(self, other: Any) -> Kernel:
        if isinstance(other, numbers.Real) and other == 0:  # the start of the built-in sum()
            return self
        return self._combined["sum"](other, self)._shallow() if callable(other) else NotImplemented

    def __mul__(self, other: Any) -> Kernel:
        if isinstance(other, numbers.Real):
            return self._combined["multiple"](self, other)
        return self._combined["product"](self, other)._shallow() if callable(other) else NotImplemented

    __rmul__ = __mul__

    def _shallow(self) -> Kernel:
        """The same kernel, regrouped if it is a sum or a product that is nested too deeply for Python to walk."""
        return self

    def _matched(self, labels: Labels, names: Names) -> Self:
        """The same kernel, with any series of a value for each column put in the order of the columns' ``labels``."""
        return self

    def _seen_columns(self, columns: int) -> set[int]:
        """The positions of those that its values depend on, among so many columns."""
        return set(self._own_columns(columns))

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        """A copy whose ``columns`` and per-column values refer to features, and which reads no code as a number.

        With ``compares_codes``, a radial kernel compares a category's codes. Every other kernel sees its indicators.
        """
        own = layout.chosen("columns", getattr(self, "columns", None))
        return self._with(columns=[k for k in own if layout.roles[k] != Role.CODE])

    def _resolved(self, data: TrainingSample) -> Self:
        """A checked copy, with a number for each option such as "auto", and positions for names."""
        kernel: Any = copy.copy(self)
        if getattr(self, "columns", None) is not None:
            kernel.columns = positions("columns", kernel.columns, data.columns, data.names)
            if not kernel.columns:
                raise ValueError("A kernel needs at least one column. For a linear model, use penalty=inf.")
            data = data.cut(kernel.columns)
        kernel._resolve(data)
        return kernel

    def _resolve(self, data: TrainingSample) -> None:
        """Check the parameters and replace each rule by a number, in place. ``data`` is cut to ``columns``."""

    def _with(self, **parameters: Any) -> Self:
        kernel = copy.copy(self)
        kernel.__dict__.update(parameters)
        return kernel

    # The rest is for resolved kernels.

    def _cut(self, X: Array) -> Array:
        columns = getattr(self, "columns", None)
        return X if columns is None else X[:, columns]

    def _own_columns(self, columns: int) -> list[int]:
        """The positions of those that it sees, among so many columns."""
        own = getattr(self, "columns", None)
        return list(range(columns)) if own is None else own

    @property
    def _is_built_in(self) -> bool:
        """Whether this is one of the package's formulas, which a subclass may have replaced."""
        return False

    def _program(self, columns: int) -> list[Step] | None:
        """The steps that compute this kernel from `_embedded` rows, or None if it cannot be compiled."""
        return None

    def _embedded(self, X: Array, origin: Array) -> Array:
        """The columns that the program reads. ``origin`` is one row near the data, subtracted to save digits."""
        raise NotImplementedError

    def _tiles(self, Z: Array) -> Tiles:
        """The functions K(., z) for the rows z of Z."""
        program = self._program(Z.shape[1])
        if program is None:
            return Tiles(functools.partial(self._checked_block, Z=Z), len(Z))
        return _compile(program, self._embedded, Z)

    def _gram(self, X: Array) -> Gram:
        """K(X, X), as blocks and products."""
        program = self._program(X.shape[1])
        if program is None:
            return Gram(X, self._tiles)
        return Gram(self._embedded(X, _origin(X)), lambda centres: compiled_tiles(program, lambda rows: rows, centres))

    def _cost(self, columns: int) -> float:
        """Roughly the operations in one value of the kernel."""
        program = self._program(columns)
        return Tiles.cost if program is None else program_cost(program)

    def _coordinates(self, X: Array, spread: Array) -> Array:
        """Points for the rows, which lie close together where the kernel finds the rows alike.

        Of a user's kernel nothing is known, so they are the columns in units of their ``spread``.
        """
        program = self._program(X.shape[1])
        if program is None:
            return self._cut((X - _origin(X)) / np.where(spread > 0, spread, np.inf))
        parts = np.hsplit(self._embedded(X, _origin(X)), np.cumsum([step.columns for step in program]))
        for k, step in enumerate(program):
            if step.op == Op.SPLINE:  # round a circle, once a period
                angles = 2 * np.pi * parts[k] / step.constants[0]
                parts[k] = np.hstack([np.cos(angles), np.sin(angles)])
            elif step.categories:  # each level at a point of its own, and any two about the right distance apart
                numbers, pairs = np.hsplit(parts[k], [step.columns - 2 * step.categories])
                waves = [wave(pairs[:, ::2] * angle) for angle in _SCATTERING_ANGLES for wave in (np.cos, np.sin)]
                parts[k] = np.hstack([numbers, *(wave * np.sqrt(pairs[:, 1::2] / len(waves)) for wave in waves)])
        return np.hstack(parts)

    def _free_parameters(self, template: Any, X: Array) -> list[Free]:
        """What is to be learned, on rows like X: whatever was "auto" in the ``template`` of this resolved kernel."""
        return []

    def _differentiable(self, X: Array) -> tuple[Array, Backward]:
        """K(X, X) as a new array, and the function that passes a gradient back through it."""
        return _by_differences(self._tiles(X), X)

    def _row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        """For each row x of X, the gradient in x of the sum over j of G[x, j] K(x, Z[j]).

        G may have one row, which then serves all. Of a user's kernel nothing is known, so it is by central differences.
        """
        tiles, gradient = self._tiles(Z), np.zeros(X.shape)
        for j in self._own_columns(X.shape[1]):
            above, below, step = X.copy(), X.copy(), _RELATIVE_STEP * (np.ptp(Z[:, j]) or abs(Z[0, j]) or 1.0)
            step = np.maximum(step, np.spacing(abs(X[:, j])))
            above[:, j] += step
            below[:, j] -= step
            gradient[:, j] = (G * (tiles.matrix(above) - tiles.matrix(below))).sum(axis=1) / (above - below)[:, j]
        return gradient

    def _in_words(self, names: list[str], total: int) -> str:
        """A short name. ``names`` has that of each feature's column, in a table of ``total`` columns."""
        seen = list(dict.fromkeys(names[j] for j in self._own_columns(len(names))))
        listed = ", ".join(seen) if len(seen) <= _MOST_LISTED else f"{len(seen)} columns"
        return self._formula + ("" if len(seen) == total else f" of {listed}")

    @property
    def _formula(self) -> str:
        """The name of the formula, whatever its columns and scales."""
        return type(self).__name__

    def _periods(self, names: list[str]) -> list[tuple[str, float]]:
        """The name of each column in which it repeats, with the period. ``names`` is as in `_in_words`."""
        return []

    def _require_spectrum(self) -> None:
        """Raise unless `_waves` can be asked for."""
        raise no_spectrum(f"only the built-in kernels; got {self!r}")

    def _waves(self, columns: int, size: int, rng: np.random.Generator) -> WaveSet:
        """``size`` waves for data with so many columns: random ones, or the strongest of a spline's own series."""
        if (factors := self._spline_factors(columns)) is not None:
            return spline_series(factors, columns, size)
        return paired_waves(self._frequencies(columns, (size + 1) // 2, rng), size, self._mass(columns), rng)

    def _frequencies(self, columns: int, size: int, rng: np.random.Generator) -> Array:
        """``size`` rows of frequencies, drawn from the spectral density."""
        raise NotImplementedError

    def _spline_factors(self, columns: int) -> list[SplineFactor] | None:
        """The factors, if this kernel is a product of splines."""
        return None

    def _mass(self, columns: int) -> float:
        """The total power of the spectrum, which is K(x, x)."""
        return float(self._diagonal(np.zeros((1, columns)))[0])

    @property
    def _terms(self) -> list[Kernel]:
        """The kernels of which this one is the sum, with any multiple of a sum multiplied out."""
        return [self]

    def _wave_counts(self, size: int) -> list[int]:
        """How many of ``size`` waves belong to each of the `_terms`, in order; or ``[size]`` if they are mixed."""
        return [size]

    def _checked_block(self, X: Array, Z: Array) -> Array:
        block = np.asarray(self.evaluate(*(np.array(self._cut(A), order="C") for A in (X, Z))), np.float64)
        if block.shape != (len(X), len(Z)):
            raise ValueError(
                f"The kernel {self!r} returned shape {block.shape} for {len(X)} and {len(Z)} rows. It must take "
                f"two arrays of rows and return all their pairs, here with shape {len(X), len(Z)}."
            )
        if not np.isfinite(block).all():
            raise ValueError(f"The kernel {self!r} returned NaN or inf. It must be finite for every pair of rows.")
        return block

    def _diagonal(self, X: Array) -> Array:
        """K(x, x) for each row."""
        program = self._program(X.shape[1])
        if program is not None and all(step.op != Op.DOT for step in program):  # it depends on x - z alone
            return np.full(len(X), self._tiles(X[:1]).matrix(X[:1])[0, 0])
        return np.concatenate(
            [self._tiles(X[s]).matrix(X[s]).diagonal() for s in threads.spans(len(X), _DIAGONAL_ROWS)]
        )


def _origin(Z: Array) -> Array:
    """One row near the data. It is made of their values, so that subtracting it is exact, and safe from outliers."""
    few = np.sort(Z[:: max(1, len(Z) // _ORIGIN_ROWS)], axis=0)
    return few[None, len(few) // 2] if len(few) else np.zeros((1, Z.shape[1]))


def _by_differences(tiles: Tiles, X: Array) -> tuple[Array, Backward]:
    """`Kernel._differentiable` for a kernel with nothing to learn and no known derivative."""

    def backward(G: Array, gradients: Gradients, inputs: bool) -> Any:
        if not inputs:
            return None
        sizes = _RELATIVE_STEP * (X.std(axis=0) + 1e-100)
        changes = [(G * (tiles.matrix(X + step) - tiles.matrix(X - step))).sum(axis=1) for step in np.diag(sizes)]
        return np.column_stack(changes) / sizes  # the step is twice the size, and each row enters K twice

    return tiles.matrix(X), backward


def _compile(program: list[Step], embed: Callable[[Array, Array], Array], Z: Array) -> Tiles:
    origin = _origin(Z)
    return compiled_tiles(program, lambda X: embed(X, origin), embed(Z, origin))


class BuiltIn(Kernel):
    """A kernel of this package. `_steps` and `_embed` see only its own ``columns``."""

    _approximate: ClassVar[tuple[str, ...]] = ()
    """The parameters that are printed to eight digits, not in full."""

    @abstractmethod
    def _steps(self, columns: int) -> list[Step] | None: ...

    @abstractmethod
    def _embed(self, X: Array, origin: Array) -> Array: ...

    def _matched(self, labels: Labels, names: Names) -> Self:
        if labels is None:
            return self
        if getattr(self, "columns", None) is not None:
            own = positions("columns", self.columns, len(labels), names)  # type: ignore[attr-defined]
            labels, names = [labels[j] for j in own], names and [names[j] for j in own]
        matched = {name: in_column_order(name, vars(self)[name], labels) for name in _PER_COLUMN & vars(self).keys()}
        if getattr(self, "matrix", None) is None or is_option(vars(self)["matrix"]):  # else its part sees mixtures
            parts = {name: part for name, part in vars(self).items() if isinstance(part, Kernel)}
            matched |= {name: part._matched(labels, names) for name, part in parts.items()}
        return self._with(**matched)

    def _evaluate(self, X: Array, Z: Array) -> Array:
        """`evaluate` once resolved. A kernel with parts that may be a user's overrides it."""
        return _compile(self._steps(X.shape[1]) or [], self._embed, Z).matrix(X)

    def evaluate(self, X: Array, Z: Array) -> Array:
        X, Z, kernel = as_matrix(X), as_matrix(Z, "Z"), copy.copy(self)
        kernel._resolve(TrainingSample.blank(X.shape[1]))
        return kernel._evaluate(X, Z)

    @property
    def _is_built_in(self) -> bool:
        return type(self).evaluate is BuiltIn.evaluate

    def _program(self, columns: int) -> list[Step] | None:
        own = getattr(self, "columns", None)
        return self._steps(columns if own is None else len(own)) if self._is_built_in else None

    def _embedded(self, X: Array, origin: Array) -> Array:
        return self._embed(self._cut(X), self._cut(origin))

    def _require_spectrum(self) -> None:
        if not self._is_built_in:
            super()._require_spectrum()

    def _own_parameters(self, template: Any, X: Array) -> list[Free]:
        """`_free_parameters`, for X cut to ``columns``."""
        return []

    def _forward(self, X: Array) -> tuple[Array, Backward]:
        """`_differentiable`, for X cut to ``columns``."""
        return _by_differences(_compile(self._steps(X.shape[1]) or [], self._embed, X), X)

    @abstractmethod
    def _own_row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        """`_row_gradient`, for X and Z cut to ``columns``."""

    def _row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        if not self._is_built_in:
            return super()._row_gradient(X, Z, G)
        return self._placed(self._own_row_gradient(self._cut(X), self._cut(Z), G), X.shape[1])

    def _placed(self, own: Array, columns: int) -> Array:
        """The inverse of `_cut`, with zeros in the other columns."""
        if getattr(self, "columns", None) is None:
            return own
        placed = np.zeros((len(own), columns))
        placed[:, self._own_columns(columns)] = own
        return placed

    def _free_parameters(self, template: Any, X: Array) -> list[Free]:
        return self._own_parameters(template, self._cut(X)) if self._is_built_in else []

    def _differentiable(self, X: Array) -> tuple[Array, Backward]:
        if not self._is_built_in:
            return super()._differentiable(X)
        (K, own_backward), columns = self._forward(self._cut(X)), getattr(self, "columns", None)

        def backward(G: Array, gradients: Gradients, inputs: bool) -> Any:
            own = own_backward(G, gradients, inputs)
            return self._placed(own, X.shape[1]) if inputs else None

        return K, own_backward if columns is None else backward

    def __repr__(self, N_CHAR_MAX: int = 0) -> str:
        """Code that rebuilds the kernel, never abridged."""
        arguments = []
        for name, parameter in inspect.signature(type(self)).parameters.items():
            text = _as_code(getattr(self, name, parameter.default), name in self._approximate)
            if parameter.default is parameter.empty:
                arguments.append(text)
            elif text != repr(parameter.default) or name == "nu":
                arguments.append(f"{name}={text}")
        return _bracketed(f"{type(self).__name__}(", arguments, ")")


def _as_code(value: Any, approximate: bool) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list):
        items = [_as_code(item, approximate) for item in value]
        nested = any(isinstance(item, list) for item in value)
        return _bracketed("[", items, "]") if nested else f"[{', '.join(items)}]"
    if isinstance(value, float) and not np.isfinite(value):
        return f'float("{value}")'
    return repr(float(f"{value:.8g}") if approximate and isinstance(value, float) else value)


def _bracketed(opening: str, items: list[str], closing: str) -> str:
    line = ", ".join(items)
    if len(line) <= 80 and "\n" not in line:
        return opening + line + closing
    return opening + "".join(f"\n{item}," for item in items).replace("\n", "\n    ") + "\n" + closing


class Function(Kernel):
    """A callable ``f(X, Z)``, as a kernel."""

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self.function = function

    def evaluate(self, X: Array, Z: Array) -> Array:
        try:
            block = self.function(X, Z)
        except Exception:
            self._refuse_single_pairs(X, Z)
            raise
        if np.shape(block) != (len(X), len(Z)):
            self._refuse_single_pairs(X, Z)
        return block

    def _refuse_single_pairs(self, X: Array, Z: Array) -> None:
        """Raise if the function, which has failed on two blocks of rows, gives a number for two single rows."""
        try:
            takes_pairs = isinstance(self.function(X[0], Z[0]), numbers.Real)
        except Exception:
            takes_pairs = False
        if takes_pairs:
            raise ValueError(
                f"The kernel {self!r} is written for single pairs of rows. Here it must take two arrays of rows and "
                f"return all their pairs, with shape {len(X), len(Z)}. Wrap it as lambda X, Z: "
                "sklearn.metrics.pairwise_kernels(X, Z, metric=f), or use akrr.KernelRidge, which takes it as it is."
            )

    @property
    def _formula(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def __repr__(self, N_CHAR_MAX: int = 0) -> str:
        return getattr(self.function, "__name__", None) or repr(self.function)


def as_kernel(kernel: Any) -> Kernel:
    """``kernel`` itself, or the callable wrapped."""
    if isinstance(kernel, Kernel):
        return kernel._shallow()
    if isinstance(kernel, type):
        raise ValueError(f"The kernel is the class {kernel.__name__}; pass an instance, {kernel.__name__}().")
    if not callable(kernel):
        raise ValueError(f"Expected a Kernel, such as Gaussian(), or a callable f(X, Z); got {kernel!r}.")
    return Function(kernel)


def per_column(name: str, values: Array, columns: int) -> Any:
    """One number as a float, or one for each column as they are."""
    if values.ndim == 0:
        return float(values)
    if len(values) != columns:
        raise ValueError(f"{name} has {len(values)} values for {columns} columns. Give one, or one per column.")
    return values
