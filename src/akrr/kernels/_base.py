"""What every public kernel can do: be called, be combined, and be bound to data."""

from __future__ import annotations

import copy
import inspect
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator

from akrr._base import Array, is_option
from akrr._bound.columns import OnColumns, OnDifferences
from akrr._bound.custom import Custom
from akrr._bound.kernel import BoundKernel
from akrr._machine import memory
from akrr._tables.containers import Names, as_table
from akrr._tables.labels import Labels, in_column_order, require_column_order
from akrr._tables.layout import Layout, Role, positions
from akrr._tables.numeric import as_matrix
from akrr.kernels._sample import TrainingSample

_PER_COLUMN = {"length_scale", "period", "centre", "width"}  # the parameters that may have a value for each column


class Kernel(BaseEstimator, ABC):
    """The base class of kernels.

    To write your own, subclass it and implement `evaluate`. As in any scikit-learn estimator, ``__init__`` must store
    each argument unchanged, under its own name.

    If your kernel has a ``columns`` parameter, `evaluate` sees those columns alone. A kernel of your own works on the
    exact, Nyström and sketch backends, and in sums and products.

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
        """Return the kernel between each row of X and each row of Z, as an array of shape ``(len(X), len(Z))``.

        X and Z are C-ordered float64 arrays, already cut to ``columns``. Several threads may call it at once.
        """

    def __call__(self, X: Any, Z: Any = None) -> Array:
        """Return the Gram matrix K(X, Z), or K(X, X) if Z is not given.

        Pass all the columns in X and Z, even if the kernel has ``columns``: it selects those itself.
        """
        table = as_table(X)
        other_table = table if Z is None else as_table(Z, "Z")
        rows = as_matrix(table)
        others = rows if Z is None else as_matrix(other_table, "Z")
        if rows.shape[1] != others.shape[1]:
            raise ValueError(f"X has {rows.shape[1]} columns and Z has {others.shape[1]}; they must be the same.")
        names = table.names
        other_names = other_table.names
        if names and other_names and names != other_names:
            raise ValueError(f"X has the columns {names} and Z has {other_names}; put them in the same order.")
        require_column_order(other_table.labels, table.labels, "Z", "X")
        kernel = bind(self._matched(table.labels, names), TrainingSample.blank(rows.shape[1], names))
        memory.require(8 * len(rows) * len(others), "This Gram matrix", "Ask for fewer rows at a time.")
        return kernel.matrix(rows, others)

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

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        """A copy whose ``columns`` and per-column values refer to features, and which reads no code as a number.

        With ``compares_codes``, a radial kernel compares a category's codes. Every other kernel sees its indicators.
        """
        features = layout.chosen("columns", getattr(self, "columns", None))
        return self._with(columns=[k for k in features if layout.roles[k] != Role.CODE])

    def _with(self, **parameters: Any) -> Self:
        """A shallow copy with these arguments changed."""
        kernel = copy.copy(self)
        kernel.__dict__.update(parameters)
        return kernel

    def _with_positions(self, data: TrainingSample) -> Self:
        """A copy in which each list of columns holds checked positions, and no names."""
        if (given := getattr(self, "columns", None)) is None:
            return self._with()
        if not (columns := positions("columns", given, data.columns, data.names)):
            raise ValueError("A kernel needs at least one column. For a linear model, use penalty=inf.")
        return self._with(columns=columns)

    @property
    def _subtracted_pairs(self) -> list[list[int]]:
        """The pairs of columns whose differences it sees after its ``columns``."""
        return []

    def _bind(self, data: TrainingSample) -> BoundKernel:
        """Check the parameters, and give each "auto" a number. ``data`` is cut to ``columns``. Callers use `bind`."""
        return Custom(description=self, n_columns=data.columns, name=type(self).__name__)


def bind(kernel: Any, data: TrainingSample) -> BoundKernel:
    """The bound kernel that a public kernel or a callable describes, for rows like those of ``data``.

    A part that is bound already stays as it is, so that bound kernels can be combined without a copy.
    """
    if isinstance(kernel, BoundKernel):
        return kernel
    kernel = as_kernel(kernel)._with_positions(data)
    columns = getattr(kernel, "columns", None)
    seen = data if columns is None else data.cut(columns)
    subtracted = []
    if pairs := kernel._subtracted_pairs:
        columns = [*(range(data.columns) if columns is None else columns), *(first for first, _ in pairs)]
        subtracted = [second for _, second in pairs]
        seen = data.cut(columns).less(data.X[:, subtracted])
    if isinstance(kernel, BuiltIn) and not kernel._keeps_its_formula:
        checked = kernel._bind(replace(seen, is_for_learning=False))
        bound: BoundKernel = Custom(description=checked.describe(), n_columns=seen.columns, name=checked.title)
    else:
        bound = kernel._bind(seen)
    if columns is None:
        return bound
    if subtracted:
        return OnDifferences(
            description=kernel, n_columns=data.columns, parts=(bound,), columns=columns, subtracted=subtracted
        )
    return OnColumns(description=kernel, n_columns=data.columns, parts=(bound,), columns=list(columns))


class BuiltIn(Kernel):
    """A kernel of this package."""

    _approximate: ClassVar[tuple[str, ...]] = ()
    """The parameters that are printed to eight digits, not in full."""

    def _matched(self, labels: Labels, names: Names) -> Self:
        if labels is None:
            return self
        if getattr(self, "columns", None) is not None:
            chosen = positions("columns", self.columns, len(labels), names)  # type: ignore[attr-defined]
            labels = [labels[j] for j in chosen]
            names = names and [names[j] for j in chosen]
        matched = {name: in_column_order(name, vars(self)[name], labels) for name in _PER_COLUMN & vars(self).keys()}
        if getattr(self, "matrix", None) is None or is_option(vars(self)["matrix"]):  # else its part sees mixtures
            parts = {name: part for name, part in vars(self).items() if isinstance(part, Kernel)}
            matched |= {name: part._matched(labels, names) for name, part in parts.items()}
        return self._with(**matched)

    def evaluate(self, X: Array, Z: Array) -> Array:
        X, Z = as_matrix(X), as_matrix(Z, "Z")
        return self._bind(TrainingSample.blank(X.shape[1])).matrix(X, Z)

    @property
    def _keeps_its_formula(self) -> bool:
        """Whether the built-in formula applies. It does not for a subclass that overrides `evaluate`."""
        return type(self).evaluate is BuiltIn.evaluate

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

    def _bind(self, data: TrainingSample) -> BoundKernel:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return Custom(description=self, n_columns=data.columns, name=name)

    def __repr__(self, N_CHAR_MAX: int = 0) -> str:
        return getattr(self.function, "__name__", None) or repr(self.function)


def as_kernel(kernel: Any) -> Kernel:
    """Return ``kernel`` as a `Kernel`, wrapping it if it is a plain callable."""
    if isinstance(kernel, Kernel):
        return kernel._shallow()
    if isinstance(kernel, type):
        raise ValueError(f"The kernel is the class {kernel.__name__}; pass an instance, {kernel.__name__}().")
    if not callable(kernel):
        raise ValueError(f"Expected a Kernel, such as Gaussian(), or a callable f(X, Z); got {kernel!r}.")
    return Function(kernel)


def per_column(name: str, values: Array, columns: int) -> Any:
    """Return a single value as a float, or an array as it is, after checking that it has one value for each column."""
    if values.ndim == 0:
        return float(values)
    if len(values) != columns:
        raise ValueError(f"{name} has {len(values)} values for {columns} columns. Give one, or one per column.")
    return values
