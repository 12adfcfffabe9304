"""The sample of the training data that a kernel is given when it is bound."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from akrr._base import Array, is_option
from akrr._statistics import Summary
from akrr._tables.containers import Names


@dataclass(frozen=True)
class Start:
    """A starting ``value`` for a parameter of `Warped` or `Scaled`.

    The parameter is learned as if it were "auto", but starts from this value in place of the rule of thumb.
    """

    value: Any


@dataclass(frozen=True)
class TrainingSample:
    """The data from which each "auto" is resolved: rows ``X`` with weights ``w``, and the spread of each column."""

    X: Array
    w: Array
    spread: Array
    names: Names = None
    seed: int = 0
    is_code: Array | None = None
    """Which columns are the codes of categories, if any are."""
    is_for_learning: bool = False
    """Whether what is "auto" will be learned, and so becomes a free parameter of the bound kernel."""

    @classmethod
    def blank(cls, columns: int, names: Names = None) -> TrainingSample:
        """Return a sample with no rows, which is enough to bind a kernel that has no "auto"."""
        return cls(np.empty((0, columns)), np.empty(0), np.zeros(columns), names)

    @property
    def columns(self) -> int:
        return self.X.shape[1]

    def cut(self, columns: list[int]) -> TrainingSample:
        """The same rows in these columns alone."""
        names = None if self.names is None else [self.names[j] for j in columns]
        is_code = None if self.is_code is None else self.is_code[columns]
        return replace(self, X=self.X[:, columns], spread=self.spread[columns], names=names, is_code=is_code)

    def less(self, subtracted: Array) -> TrainingSample:
        """Return a copy with the columns of ``subtracted`` taken from its last columns, and their spread updated."""
        X = self.X.copy()
        spread = self.spread.copy()
        last = slice(-subtracted.shape[1], None)
        X[:, last] -= subtracted
        spread[last] = Summary.of(X[:, last], self.w).spread if len(X) else 0.0
        return replace(self, X=X, spread=spread)

    def frees(self, argument: Any) -> bool:
        """Whether a parameter that was given as ``argument`` is to be learned."""
        return self.is_for_learning and (is_option(argument) or isinstance(argument, Start))

    def require_rows(self, name: str, option: str) -> None:
        if not len(self.X):
            raise ValueError(
                f"{name}={option!r} depends on the data, so this kernel cannot be evaluated yet. Give a number, "
                "or fit an estimator and call its kernel_."
            )
