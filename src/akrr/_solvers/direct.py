"""The direct solver for any basis: add up the normal equations a block of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from akrr._base import EPSILON, Array
from akrr._core.basis import Centres
from akrr._core.frame import Frame
from akrr._core.problem import Penalty, Problem
from akrr._core.rows import Block
from akrr._machine import blas, threads
from akrr._solvers.reduced import Form, Solutions, blank_posterior, solutions
from akrr._solvers.shifted import Factored, Inverse, by_lambda, inverses

_BLOCK_ENTRIES = 2**22  # of one block of the basis's values: 32 MB, which is enough for BLAS to run at full speed


def block_rows(size: int) -> int:
    return int(np.clip(_BLOCK_ENTRIES // size, 1024, 8192))


def components_within(free: float) -> int:
    """A size of basis that either solver can handle in so many bytes."""
    return max(1, int(min(np.sqrt(free / 64), free / 120_000)))


class Normal:
    """The normal equations P'P, P'D and D'D, for weighted rows of coordinates P and of the design D.

    Whitening the sum P'P is half the work of whitening each row, but magnifies the sum's rounding by the
    condition number of the basis. So each row takes only as many steps of the whitening as bring that error below
    ``tolerance`` times the ``least`` lambda, and the sum takes the rest. The pivots put the strong directions first.
    """

    def __init__(self, problem: Problem, frame: Frame, least: float, tolerance: float) -> None:
        self._frame, self._rank = frame, problem.linear.rank
        self._width = self._rank + problem.rows.n_targets
        self._early, self._least = frame.size, 0.0
        for early in [0, frame.size // 32, frame.size // 10, frame.size // 4] if frame.factor is not None else []:
            if (limit := EPSILON * np.sqrt(frame.size) * frame.noise_gain(early) / tolerance) < least:
                self._early, self._least = early, limit
                break

    def start(self) -> tuple[Array, ...]:
        size, rank, width = self._frame.size, self._rank, self._width
        return np.zeros((size, size)), np.zeros((size, width)), np.zeros((rank, width)), np.zeros(width - rank)

    def add(self, sums: tuple[Array, ...], mixed: Array, design: Array) -> None:
        """Add some rows, overwriting ``mixed``."""
        square, cross, top, corner = sums
        factor, targets = self._frame.factor, design[:, self._rank :]
        rows = mixed if factor is None else blas.whiten_partly(factor, mixed, self._early)
        blas.add_square(square, rows)
        blas.add_product(cross, rows, design)
        blas.add_product(top, design[:, : self._rank], design)
        corner += np.einsum("ij,ij->j", targets, targets)

    def close(self, sums: tuple[Array, ...]) -> Equations:
        square, cross, top, corner = sums
        if self._frame.factor is not None and self._early < self._frame.size:
            early, late = slice(self._early), slice(self._early, None)
            factor = self._frame.factor[late, late]
            blas.whiten_square(factor, square[late, late])
            square[late, early], cross[late] = blas.solve(factor, square[late, early]), blas.solve(factor, cross[late])
        return Equations(square, cross, Form(top, corner), self._least)


class Equations:
    """Finished normal equations, accurate enough for any lambda above ``least``."""

    def __init__(self, square: Array, cross: Array, form: Form, least: float) -> None:
        self._square, self._cross, self._form, self.least = square, cross, form, least
        self.floor = 16 * EPSILON * float(square.trace())
        """A smaller lambda would be lost in the rounding of the sums."""

    def eliminate(self, lambdas: Sequence[float]) -> Iterator[tuple[Inverse, Array, Form] | None]:
        """For each lambda: the inverse of P'P + lambda I, its half applied to P'D, and the form that is left."""
        for inverse in inverses(self._square.copy, [max(shift, self.floor) for shift in lambdas]):
            if inverse is None:
                yield None
            else:
                half = inverse.half(self._cross)
                yield inverse, half, self._form + Form.of(half, len(self._form.top), -1.0)


def added_up(problem: Problem, frame: Frame, least: float) -> Equations:
    """The normal equations of all the rows. Only a long job gives up any digits for speed."""
    large = problem.count > 2 * frame.size and problem.count * frame.size**2 > 2e10
    normal, linear, weight = Normal(problem, frame, least, 1e-4 if large else 1e-9), problem.linear, problem.weight

    def step(sums: Any, block: Block) -> None:
        root = np.sqrt(block.w / weight)
        with threads.serial_blas:
            design = linear.design(block) * root[:, None]
        normal.add(sums, frame.mixed(block.X, root), design)

    return normal.close(problem.rows.fold(normal.start, step, block_rows(frame.size), "adding up rows"))


def solve(
    problem: Problem, frame: Frame, equations: Equations, penalties: Sequence[Penalty], error_bars: bool
) -> Solutions:
    groups = by_lambda(penalties)
    for (shift, positions), eliminated in zip(groups.items(), equations.eliminate(list(groups)), strict=True):
        if eliminated is None:
            continue
        inverse, half, form = eliminated
        coordinates, used, posterior = inverse.other_half(half), max(shift, equations.floor), None
        if error_bars:
            assert isinstance(inverse, Factored) and isinstance(frame.source, Centres) and frame.factor is not None
            posterior = replace(
                blank_posterior(problem, used),
                centres=frame.source,
                factor=blas.clear_upper(frame.factor),
                inner=blas.clear_upper(inverse.factor),
                trend=coordinates[:, : problem.linear.rank],
            )
        weights = frame.weights(coordinates)
        yield from solutions(problem, penalties, positions, used, form, frame.basis, weights, posterior)
