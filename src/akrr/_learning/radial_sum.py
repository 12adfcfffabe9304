"""A kernel that is a sum of warped radial terms, laid out so that a step of learning is a few compiled calls.

It has the values and the gradient of the bound kernel that it was made from. That one works through a tree of small
array operations, between which threads would keep handing each other the GIL.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.columns import OnColumns, OnDifferences
from akrr._bound.composite import Scaled, Sum
from akrr._bound.kernel import BoundKernel
from akrr._bound.parameters import Backward, Free, Gradient
from akrr._bound.radial import Radial
from akrr._bound.warped import Warp, Warped
from akrr._machine.radial import FORMULAS
from akrr._machine.term_loops import Form, add_term

Selection = Callable[[Array], Array] | None
"""The function that makes a term's columns from the rows, or None if the term reads them as they are."""


class RadialSum(NamedTuple):
    """A sum of warped radial terms, with only those methods of a kernel that a `Likelihood` needs."""

    forms: list[Form]
    spans: list[slice]
    selections: list[Selection]
    numbers: Array
    """The weights, centres, widths, length scales and matrices of all the terms. ``spans`` has each term's slice."""
    places: Array
    """The position of each parameter in ``numbers``."""
    free_parameters: list[Free]

    @property
    def n_parameters(self) -> int:
        return len(self.places)

    @property
    def parameters(self) -> Array:
        return self.numbers[self.places]

    def with_parameters(self, vector: Array) -> RadialSum:
        numbers = self.numbers.copy()
        numbers[self.places] = vector
        return self._replace(numbers=numbers)

    def differentiable(self, X: Array) -> tuple[Array, Backward]:
        """Return the lower triangle of K, and the function that turns a gradient in K into one in the parameters.

        Unlike `BoundKernel.differentiable`, it gives no gradient in X.
        """
        K = np.zeros((len(X), len(X)))
        backwards = [
            add_term(form, self.numbers[span], X if select is None else select(X), K)
            for form, span, select in zip(self.forms, self.spans, self.selections, strict=True)
        ]

        def backward(G: Array, wants_rows: bool) -> Gradient:
            return Gradient(np.concatenate([of_term(G) for of_term in backwards])[self.places], None)

        return K, backward


def as_radial_sum(kernel: BoundKernel) -> RadialSum | None:
    """Convert a kernel to a `RadialSum`, or return None if it cannot be.

    It must be a sum of warped radial terms, and each of its parameters must be one number of one term.
    """
    if (terms := _terms(kernel)) is None:
        return None
    # To find where the parameters land, each is set to its own position, counted from 1, and then to twice that.
    marks = np.arange(1.0, kernel.n_parameters + 1)
    once, twice = (_numbers(_terms(kernel.with_parameters(vector)) or []) for vector in (marks, 2 * marks))
    moved = np.flatnonzero(once != twice)
    places = moved[np.argsort(once[moved])]
    if not (np.array_equal(once[places], marks) and np.array_equal(twice[places], 2 * marks)):
        return None
    forms = [term.form for term in terms]
    ends = np.cumsum([form.size for form in forms]).tolist()
    spans = [slice(end - form.size, end) for form, end in zip(forms, ends, strict=True)]
    return RadialSum(forms, spans, [term.selection for term in terms], _numbers(terms), places, kernel.free_parameters)


class _Term(NamedTuple):
    """One term of a sum: ``weight`` times a ``radial`` kernel of some ``columns``, after any ``warp`` of them."""

    radial: Radial
    columns: Array
    weight: float = 1.0
    warp: Warp | None = None
    selection: Selection = None

    @property
    def _matrix(self) -> Array:
        return np.empty((len(self.columns), 0)) if self.warp is None or self.warp.matrix is None else self.warp.matrix

    @property
    def _order(self) -> Array | slice:
        """The order of the columns that puts the categories last."""
        return slice(None) if self._matrix.size else np.argsort(self.radial.is_category, kind="stable")

    @property
    def form(self) -> Form:
        categories = int(self.radial.is_category.sum())
        return Form(self.radial.formula, self.columns[self._order], categories, self._matrix.shape[1])

    @property
    def numbers(self) -> Array:
        warp = self.warp or Warp(0.0, np.inf, None)
        centres, widths = (
            np.broadcast_to(values, len(self.columns))[self._order] for values in (warp.centre, warp.width)
        )
        scales = np.broadcast_to(self.radial.length_scale, self.radial.n_columns)[self._order]
        return np.concatenate([[self.weight], centres, widths, scales, self._matrix.ravel()])


def _numbers(terms: list[_Term]) -> Array:
    return np.concatenate([term.numbers for term in terms])


def _terms(kernel: BoundKernel) -> list[_Term] | None:
    """Return the terms of which the kernel is the sum, or None if it has another form."""
    of_parts = [_terms(part) for part in kernel.parts]
    if None in of_parts:
        return None
    inner = [term for of_part in of_parts for term in of_part or []]
    match kernel, inner:
        case Radial(), _ if FORMULAS[kernel.formula].norm == 2:
            return [_Term(kernel, np.arange(kernel.n_columns))]
        case Sum(), _:
            return inner
        case Scaled(), _:
            return [term._replace(weight=term.weight * kernel.scale) for term in inner]
        case _, _ if any(term.selection for term in inner):
            return None
        case OnDifferences(), _:
            return [term._replace(selection=kernel.select) for term in inner]
        case OnColumns(), _:
            return [term._replace(columns=np.array(kernel.columns)[term.columns]) for term in inner]
        case Warped(), [_Term(warp=None) as term]:
            sees_all = np.array_equal(term.columns, np.arange(kernel.parts[0].n_columns))
            if sees_all and (kernel.mixing is None or not term.radial.is_category.any()):
                return [term._replace(columns=np.arange(kernel.n_columns), warp=kernel.warp)]
    return None
