"""The direct solver for any basis: add up the normal equations a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from akrr._base import EPSILON, Array
from akrr._core.basis import Centres
from akrr._core.problem import Penalty, Problem
from akrr._core.rows import Block
from akrr._core.whitened import WhitenedBasis
from akrr._machine import blas, threads
from akrr._solvers.reduced import QuadraticForm, Solutions, blank_posterior, solutions
from akrr._solvers.shifted import Factored, Inverse, by_lambda, inverses

_BLOCK_ENTRIES = 2**22  # of one block of the basis's values: 32 MB, which is enough for BLAS to run at full speed
_FEWEST_BLOCK_ROWS = 1024  # fewer would not repay adding to the m x m sum
_MOST_BLOCK_ROWS = 8192  # more gain nothing
_BYTES_PER_PAIR = 64  # of functions: a solve holds up to eight m x m matrices
_BYTES_PER_FUNCTION = 120_000  # the iterative solver's 10,000 buckets in float64, and half as much again
_LONG_JOB = 2e10  # operations in adding up the rows: about a quarter of a second
_TOLERANCE, _LONG_JOB_TOLERANCE = 1e-9, 1e-4  # the rounding error of the sums, as a share of lambda
_SUM_ROUNDING = 16 * EPSILON  # of the trace of the normal equations, with a margin
_EARLY_PARTS = 32, 10, 4  # each row takes one in so many steps of the whitening. Beyond that it takes them all


def block_rows(size: int) -> int:
    return int(np.clip(_BLOCK_ENTRIES // size, _FEWEST_BLOCK_ROWS, _MOST_BLOCK_ROWS))


def components_within(free: float) -> int:
    """A size of basis that either solver can handle in so many bytes."""
    return max(1, int(min(np.sqrt(free / _BYTES_PER_PAIR), free / _BYTES_PER_FUNCTION)))


class NormalSums:
    """The normal equations P'P, P'D and D'D, for weighted rows of coordinates P and of the design D.

    Whitening the sum P'P is half the work of whitening each row, but magnifies the sum's rounding by the
    condition number of the basis. So each row takes only as many steps of the whitening as bring that error below
    ``tolerance`` times the ``least`` lambda, and the sum takes the rest. The pivots put the strong directions first.
    """

    def __init__(self, problem: Problem, whitened: WhitenedBasis, least: float, tolerance: float) -> None:
        self._whitened, self._rank = whitened, problem.linear.rank
        self._width = self._rank + problem.rows.n_targets
        self._early, self._least = whitened.size, 0.0
        for early in [] if whitened.factor is None else [0, *(whitened.size // part for part in _EARLY_PARTS)]:
            if (limit := EPSILON * np.sqrt(whitened.size) * whitened.noise_gain(early) / tolerance) < least:
                self._early, self._least = early, limit
                break

    def start(self) -> tuple[Array, ...]:
        size, rank, width = self._whitened.size, self._rank, self._width
        return np.zeros((size, size)), np.zeros((size, width)), np.zeros((rank, width)), np.zeros(width - rank)

    def add(self, sums: tuple[Array, ...], mixed: Array, design: Array) -> None:
        """Add some rows, overwriting ``mixed``."""
        square, cross, top, corner = sums
        factor, targets = self._whitened.factor, design[:, self._rank :]
        rows = mixed if factor is None else blas.whiten_partly(factor, mixed, self._early)
        blas.add_square(square, rows)
        blas.add_product(cross, rows, design)
        blas.add_product(top, design[:, : self._rank], design)
        corner += np.einsum("ij,ij->j", targets, targets)

    def close(self, sums: tuple[Array, ...]) -> NormalEquations:
        square, cross, top, corner = sums
        if self._whitened.factor is not None and self._early < self._whitened.size:
            early, late = slice(self._early), slice(self._early, None)
            factor = self._whitened.factor[late, late]
            blas.whiten_square(factor, square[late, late])
            square[late, early], cross[late] = blas.solve(factor, square[late, early]), blas.solve(factor, cross[late])
        return NormalEquations(square, cross, QuadraticForm(top, corner), self._least)


class Eliminated(NamedTuple):
    """The normal equations for one lambda, once the kernel part has been eliminated."""

    inverse: Inverse
    """The inverse of P'P + lambda I."""
    half: Array
    """Its half, applied to P'D."""
    form: QuadraticForm
    """What is left for the linear part."""


class NormalEquations:
    """Finished normal equations, accurate enough for any lambda above ``least``."""

    def __init__(self, square: Array, cross: Array, form: QuadraticForm, least: float) -> None:
        self._square, self._cross, self._form, self.least = square, cross, form, least
        self.floor = _SUM_ROUNDING * float(square.trace())
        """A smaller lambda would be lost in the rounding of the sums."""

    def eliminate(self, lambdas: Sequence[float]) -> Iterator[Eliminated | None]:
        """Eliminate the kernel part for each lambda. One that is beyond floating point gives None."""
        for inverse in inverses(self._square.copy, [max(shift, self.floor) for shift in lambdas]):
            if inverse is None:
                yield None
            else:
                half = inverse.half(self._cross)
                yield Eliminated(inverse, half, self._form + QuadraticForm.of(half, len(self._form.top), -1.0))


def added_up(problem: Problem, whitened: WhitenedBasis, least: float) -> NormalEquations:
    """The normal equations of all the rows. Only a long job gives up any digits for speed."""
    large = problem.count > 2 * whitened.size and problem.count * whitened.size**2 > _LONG_JOB
    normal = NormalSums(problem, whitened, least, _LONG_JOB_TOLERANCE if large else _TOLERANCE)
    linear, weight = problem.linear, problem.weight

    def step(sums: Any, block: Block) -> None:
        root = np.sqrt(block.w / weight)
        with threads.serial_blas:
            design = linear.design(block) * root[:, None]
        normal.add(sums, whitened.mixed(block.X, root), design)

    return normal.close(problem.rows.accumulate(normal.start, step, block_rows(whitened.size), "adding up rows"))


def solve(
    problem: Problem,
    whitened: WhitenedBasis,
    equations: NormalEquations,
    penalties: Sequence[Penalty],
    error_bars: bool,
) -> Solutions:
    groups = by_lambda(penalties)
    for (shift, positions), eliminated in zip(groups.items(), equations.eliminate(list(groups)), strict=True):
        if eliminated is None:
            continue
        inverse, half, form = eliminated
        coordinates, used, posterior = inverse.other_half(half), max(shift, equations.floor), None
        if error_bars:
            assert isinstance(inverse, Factored) and isinstance(whitened.source, Centres)
            assert whitened.factor is not None
            posterior = replace(
                blank_posterior(problem, used),
                centres=whitened.source,
                factor=blas.clear_upper(whitened.factor),
                inner=blas.clear_upper(inverse.factor),
                trend=coordinates[:, : problem.linear.rank],
            )
        coefficients = whitened.coefficients(coordinates)
        yield from solutions(problem, penalties, positions, used, form, whitened.basis, coefficients, posterior)
