"""The normal equations in a basis: adding them up, and eliminating the kernel part from them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from akrr._base import EPSILON, Array
from akrr._core.design import Design
from akrr._core.whitened import WhitenedBasis
from akrr._machine import blas, memory
from akrr._solvers.reduced import QuadraticForm
from akrr._solvers.shifted import Inverse, inverses, unwhitened_inverse

_BLOCK_ENTRIES = 2**22  # of one block of the basis's values: 32 MB, which is enough for BLAS to run at full speed
_FEWEST_BLOCK_ROWS = 1024  # fewer would not repay adding to the m x m sum
_MOST_BLOCK_ROWS = 8192  # more gain nothing
_BYTES_PER_PAIR = 64  # of functions: a solve holds up to eight m x m matrices
_BYTES_PER_FUNCTION = 120_000  # the iterative solver's 10,000 buckets in float64, and half as much again
_DESIGN_COPIES = 5  # the arrays of a solve that have a column for each slope and each target
_SUM_ROUNDING = 16 * EPSILON  # of the trace of the normal equations, with a margin
_EARLY_PARTS = 32, 10, 4  # each row may take 1/32, 1/10 or 1/4 of the whitening's steps. If it needs more, it takes all


def block_rows(size: int) -> int:
    """Return how many rows to add at a time, in a basis of this size."""
    return int(np.clip(_BLOCK_ENTRIES // size, _FEWEST_BLOCK_ROWS, _MOST_BLOCK_ROWS))


def cost_of_a_row(size: int) -> float:
    """The operations in adding one row, part of its whitening included."""
    return 1.3 * size * size


def components_within(free: float) -> int:
    """Return a size of basis that both the direct and the iterative solver can handle in ``free`` bytes."""
    return max(1, int(min(np.sqrt(free / _BYTES_PER_PAIR), free / _BYTES_PER_FUNCTION)))


def require_basis_memory(size: int, squares: int, rows: int = 0) -> None:
    """Refuse a basis for which so many square matrices, and so many rows of its values, would not fit."""

    def remedy(free: float) -> str:
        return f"Use n_components={min(size - 1, components_within(free))} or fewer."

    memory.require(8 * size * (squares * size + rows), f"A fit with {size:,} components", remedy)


def require_design_memory(design: Design, rows: int) -> None:
    """Refuse slopes and targets that are too many for arrays of so many rows."""
    slopes = design.linear.rank
    targets = design.rows.n_targets
    remedy = "Fit fewer targets at a time, choose fewer linear_columns, or lower n_components."
    size = 8 * _DESIGN_COPIES * rows * (slopes + targets)
    memory.require(size, f"A fit of {targets:,} targets and {slopes:,} slopes", remedy)


class NormalSums:
    """The normal equations P'P, P'D and D'D, for weighted rows of coordinates P and of D = [Z, targets].

    Whitening the sum P'P is half the work of whitening each row, but magnifies the sum's rounding by the
    condition number of the basis. So each row takes only as many steps of the whitening as bring that error below
    ``tolerance`` times the ``least`` lambda, and the sum takes the rest. The pivots put the strong directions first.
    """

    def __init__(self, design: Design, whitened: WhitenedBasis, least: float, tolerance: float) -> None:
        self._whitened = whitened
        self._rank = design.linear.rank
        self._width = self._rank + design.rows.n_targets
        self._early = whitened.size
        self._least = 0.0
        for early in [] if whitened.factor is None else [0, *(whitened.size // part for part in _EARLY_PARTS)]:
            if (limit := EPSILON * np.sqrt(whitened.size) * whitened.noise_gain(early) / tolerance) < least:
                self._early = early
                self._least = limit
                break

    def start(self) -> tuple[Array, ...]:
        size = self._whitened.size
        rank = self._rank
        width = self._width
        return np.zeros((size, size)), np.zeros((size, width)), np.zeros((rank, width)), np.zeros(width - rank)

    def add(self, sums: tuple[Array, ...], mixed: Array, augmented: Array) -> None:
        """Add some rows, overwriting ``mixed``."""
        square, cross, top, corner = sums
        factor = self._whitened.factor
        targets = augmented[:, self._rank :]
        rows = mixed if factor is None else blas.whiten_partly(factor, mixed, self._early)
        blas.add_square(square, rows)
        blas.add_product(cross, rows, augmented)
        blas.add_product(top, augmented[:, : self._rank], augmented)
        corner += np.einsum("ij,ij->j", targets, targets)

    def close(self, sums: tuple[Array, ...], only_preconditions: bool = False) -> NormalEquations:
        """Finish whitening the sums, and return them as normal equations.

        Under ``only_preconditions``, in Nyström's basis, P'P is left unwhitened if no row took a step of the whitening.
        """
        square, cross, top, corner = sums
        if only_preconditions and self._early == 0 and self._whitened.is_nystrom:
            cross = self._whitened.whiten(np.ascontiguousarray(cross.T)).T
            return _Unwhitened(square, cross, QuadraticForm(top, corner), self._least, self._whitened)
        if self._whitened.factor is not None and self._early < self._whitened.size:
            early, late = slice(self._early), slice(self._early, None)
            factor = self._whitened.factor[late, late]
            blas.whiten_square(factor, square[late, late])
            square[late, early] = blas.solve(factor, square[late, early])
            cross[late] = blas.solve(factor, cross[late])
        return NormalEquations(square, cross, QuadraticForm(top, corner), self._least)


class Eliminated(NamedTuple):
    """The normal equations for one lambda, once the kernel part has been eliminated."""

    inverse: Inverse
    """The inverse of P'P + lambda I."""
    half: Array
    """The result of ``inverse.half`` on P'D."""
    form: QuadraticForm
    """The quadratic form that is left for the linear part."""


class NormalEquations:
    """Finished normal equations, accurate enough for any lambda above ``least``."""

    def __init__(self, square: Array, cross: Array, form: QuadraticForm, least: float) -> None:
        self._square = square
        self._cross = cross
        self.form = form
        self.least = least
        self.floor = _SUM_ROUNDING * float(square.trace())
        """The least lambda that is used. A smaller one would be lost in the rounding of the sums."""

    def eliminate(self, lambdas: Sequence[float]) -> Iterator[Eliminated | None]:
        """Eliminate the kernel part for each lambda. One that is beyond floating point gives None."""
        for inverse in self._inverses([max(shift, self.floor) for shift in lambdas]):
            if inverse is None:
                yield None
            else:
                half = inverse.half(self._cross)
                yield Eliminated(inverse, half, self.form + QuadraticForm.of(half, len(self.form.top), -1.0))

    def _inverses(self, shifts: Sequence[float]) -> Iterator[Inverse | None]:
        return inverses(self._square.copy, shifts)


class _Unwhitened(NormalEquations):
    """Normal equations whose square is that of the mixed values, before whitening.

    To whiten it would cost as much as three factorisations.
    """

    def __init__(self, square: Array, cross: Array, form: QuadraticForm, least: float, whitened: WhitenedBasis) -> None:
        super().__init__(square, cross, form, least)
        self.floor = 0.0  # ``least`` is far above the rounding of these sums
        self._whitened = whitened

    def _inverses(self, shifts: Sequence[float]) -> Iterator[Inverse | None]:
        assert self._whitened.factor is not None
        norm = self._whitened.norm_matrix()
        return (unwhitened_inverse(self._square, norm, self._whitened.factor, shift) for shift in shifts)
