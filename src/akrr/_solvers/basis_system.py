"""The normal equations in a basis as a linear system, applied by passes over the rows, and its preconditioner."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.design import Design, Penalty, Response
from akrr._core.model import Model
from akrr._core.rows import Advance, Block, Rows, hashed
from akrr._core.whitened import WhitenedBasis
from akrr._machine import threads
from akrr._solvers.cg import Point, dots
from akrr._solvers.normal_equations import Eliminated, NormalEquations
from akrr._solvers.precision import float32_limit
from akrr._solvers.reduced import Reduced
from akrr._solvers.slopes import SlopeSolver
from akrr._solvers.solver import Solver, State, by_lambda

_HELD_ENTRIES = 2**27  # of the factors that serve the penalties of one pass
# Choices for the least number of blocks in a pass. The number of threads has no say, lest it change float32's rounding.
_FEWEST_BLOCKS = 16, 8, 4, 2
LEAST_CHECKED_SHARE = 1 / 32  # of the rows, in the sample on which float32's error is measured
_LEAST_CHECKED_ROWS = 3000  # in that sample


def sharing(size: int) -> int:
    """Return how many lambdas one pass can serve, in a basis of this size."""
    return max(1, _HELD_ENTRIES // max(size, 1) ** 2)


class BasisState(State):
    """The state of a solver in a basis: normal equations, of all the rows or close enough to precondition those."""

    def __init__(
        self, solver: Solver, design: Design, response: Response, whitened: WhitenedBasis, equations: NormalEquations
    ) -> None:
        super().__init__(solver, design, response)
        self.whitened = whitened
        self.equations = equations

    def serves(self, lambdas: Sequence[float]) -> bool:
        return min(lambdas) > self.equations.least

    def systems(self, penalties: Sequence[Penalty]) -> Iterator[tuple[list[int], BasisSystem]]:
        """Yield the positions of each batch of penalties that share their passes, with its system.

        Penalties share as far as their factors fit in memory, and they agree on whether float32 will do.
        """
        groups = by_lambda(penalties)
        limit = float32_limit(self.design, self.whitened)
        lassos = [penalty for penalty in penalties if penalty.l1 is not None]  # only their u can exceed the rank
        width = max([self.design.linear.rank, *(len(self.design.shrinkage(penalty).ridge) for penalty in lassos)])
        at_once = self.design.linear.penalties_at_once(self.whitened.size)
        for allows_float32, alike in itertools.groupby(sorted(groups), lambda shift: shift > limit):
            shifts = list(alike)
            for span in threads.spans(len(shifts), sharing(self.whitened.size)):
                members = (
                    (k, Member(self, penalties[k], eliminated, width))
                    for shift, eliminated in zip(shifts[span], self.equations.eliminate(shifts[span]), strict=True)
                    if eliminated is not None
                    for k in groups[shift]
                )
                while batch := dict(itertools.islice(members, at_once)):
                    yield list(batch), BasisSystem(self, list(batch.values()), allows_float32)
                    del batch  # make room for the next factors


class Member:
    """One penalty's columns of a system: the kernel part's coordinates, and below them u, padded to ``width``.

    Attributes
    ----------
    kernel, linear
        The rows of the unknowns that belong to the kernel part, and to the linear part.
    start
        The solution of the state's own equations.
    ridge
        The penalty on the square of each unknown.
    """

    def __init__(self, state: BasisState, penalty: Penalty, eliminated: Eliminated, width: int) -> None:
        inverse, half, form = eliminated
        design = state.design
        self.penalty = max(penalty.kernel, state.equations.floor)
        self.shrinkage = design.shrinkage(penalty)
        self.slopes = SlopeSolver(self.shrinkage, form.matrix)
        self.kernel = slice(len(half))
        self.linear = slice(len(half), len(half) + len(self.shrinkage.ridge))
        self._inverse = inverse
        self._coupling = half[:, : design.linear.rank] @ self.shrinkage.span

        solution = Reduced(design, state.response, form, half).finish(self.shrinkage)
        self.start = np.zeros((len(half) + width, design.rows.n_targets))
        self.start[self.kernel] = inverse.other_half(solution.kernel)
        self.start[self.linear] = solution.linear
        self.ridge = np.zeros(len(self.start))
        self.ridge[self.kernel] = self.penalty
        self.ridge[self.linear] = self.shrinkage.ridge

    def step(self, x: Array, residual: Array) -> tuple[Array, Array]:
        """Return the step from x that would reach the minimum if the preconditioner were exact.

        x matters only to a lasso. The second result is the step's kernel part, in coordinates in which the objective's
        curvature is the identity.
        """
        step = np.zeros_like(residual)
        half = self._inverse.half(residual[self.kernel])
        step[self.linear] = self.slopes.step(x[self.linear], residual[self.linear] - self._coupling.T @ half)
        step[self.kernel] = self._inverse.other_half(half - self._coupling @ step[self.linear])
        return step, half

    def cost(self, x: Array) -> Array:
        """Return the sum of all the penalties on x, a lasso included."""
        return self.ridge[self.kernel] @ x[self.kernel] ** 2 + self.shrinkage.cost(x[self.linear])

    def degrees_of_freedom(self) -> float:
        """Return the trace of the map from the targets to the fitted values, leaving out slopes under a lasso."""
        smooth = self.shrinkage.smooth
        inverse = self.slopes.inverse
        kernel_shift = self._inverse.other_half(self._coupling[:, :smooth])
        variances = self._inverse.diagonal() + np.einsum("ij,ij->i", kernel_shift @ inverse, kernel_shift)
        held_back = self.ridge[self.kernel] @ variances + self.shrinkage.ridge[:smooth] @ inverse.diagonal()
        return float(len(kernel_shift) + smooth - held_back)


class Derivative(NamedTuple):
    """Half the derivative of each row's term of an objective, in that row's prediction."""

    of_rows: Callable[[Array, Array], Array]
    """The function that gives the derivative from y and the predictions."""
    size: Array
    """The typical size of the derivative, for each target."""


Observer = Callable[[Array, Array, Array], tuple[Any, ...]]
"""A function that takes a block's y, predictions and shares of the weight, and returns sums over its rows."""


class _Pass(NamedTuple):
    """The settings of one pass: which rows it reads, and whether it runs in float32."""

    rows: Rows
    in_float32: bool
    share: float = 1.0
    """The share of each block that ``rows`` keeps, if it is a sample."""
    advance: Advance = lambda _: None


class _Functions(NamedTuple):
    """The fitted functions less the level, each divided by its ``unit`` to keep it far from the ends of float32."""

    multipliers: Array
    offset: Array
    slopes: Array
    unit: Array


class BasisSystem:
    """The normal equations of several penalties, applied by passes over the rows. It is a `cg.LinearSystem`.

    The unknowns have a column for each of the ``members`` and each target.
    """

    def __init__(self, state: BasisState, members: Sequence[Member], allows_float32: bool) -> None:
        self.design = state.design
        self.response = state.response
        self.whitened = state.whitened
        self.members = members
        self.spans = threads.spans(len(members) * self.design.rows.n_targets, self.design.rows.n_targets)
        """The columns of each member."""
        self.allows_float32 = allows_float32
        self.start = np.hstack([member.start for member in members])
        self.caution = min(member.shrinkage.caution for member in members)
        self._ridge = np.repeat(np.column_stack([m.ridge for m in members]), self.design.rows.n_targets, axis=1)
        self._rows = self.design.rows.changed(self.response.read)

    def split(self, x: Array) -> list[tuple[Member, Array]]:
        """Return each member with its columns of x."""
        return [(member, x[:, span]) for member, span in zip(self.members, self.spans, strict=True)]

    def each_member(self, by_target: Array) -> Array:
        """Repeat values that are given for each target, so that there is one for each column."""
        return np.concatenate([by_target] * len(self.members))

    def model(self, member: Member, x: Array) -> Model:
        """Return the model for x, which holds the columns of this member alone."""
        coefficients = self.whitened.coefficients(x[member.kernel])
        basis = self.whitened.basis
        level = self.response.level
        return self.design.model(level, member.shrinkage, x[member.linear], basis, coefficients)

    def penalty(self, x: Array) -> Array:
        """Return the part of each column's objective that is due to the penalties on the squares."""
        return dots(x, self._ridge * x)

    def precondition(self, residual: Array, active: Array | None = None) -> Array:
        return np.hstack([member.step(part, part)[0] for member, part in self.split(residual)])

    def point_at(self, x: Array, in_float32: bool, advance: Advance) -> Point:
        gradient, squared_error = self._least_squares_pass(x, True, _Pass(self._rows, in_float32, advance=advance))
        return Point(x, -gradient, squared_error + self.penalty(x))

    def matvec(self, x: Array, active: Array, in_float32: bool, advance: Advance) -> Array:
        return self._least_squares_pass(x, False, _Pass(self._rows, in_float32, advance=advance))[0]

    def float32_error(self, x: Array, derivative: Derivative | None = None) -> Array:
        """Estimate the error of float32 in the gradient at x, as the length of the step that it would cause.

        The gradient is that of `pull_back` for the ``derivative``, or with none that of least squares. It is compared
        with float64 on a sample, which errs on the safe side, since errors cancel less among fewer rows.
        """
        share = self.checked_share
        spacing = self.design.weight / self.design.count / share

        def drawn_by_weight(block: Block) -> Block:
            chosen = hashed(block.index, 0) / 2.0**64 * spacing < block.w
            return block._replace(w=np.maximum(block.w, spacing)).where(chosen)

        def gradient(in_float32: bool) -> Array:
            sample = self.design.rows.changed(drawn_by_weight)
            if derivative is None:
                how = _Pass(sample.changed(self.response.read), in_float32, share)
                return self._least_squares_pass(x, True, how)[0]
            return self._any_pass(x, derivative, lambda *_: (), _Pass(sample, in_float32, share))[0]

        error = gradient(in_float32=True) - gradient(in_float32=False)
        return np.sqrt(np.maximum(dots(error, self.precondition(error)), 0))

    @property
    def checked_share(self) -> float:
        """The share of the rows that `float32_error` reads."""
        return min(max(LEAST_CHECKED_SHARE, _LEAST_CHECKED_ROWS / self.design.count), 1.0)

    def pull_back(
        self, x: Array, derivative: Derivative, observe: Observer, in_float32: bool, advance: Advance
    ) -> tuple[Array, list[Any]]:
        """Return half the gradient at x of an objective: any mean over the rows, plus the penalties on the squares.

        The second result has the sums, over the blocks, of what ``observe`` returns for each.
        """
        return self._any_pass(x, derivative, observe, _Pass(self.design.rows, in_float32, advance=advance))

    def _any_pass(self, x: Array, derivative: Derivative, observe: Observer, how: _Pass) -> tuple[Array, list[Any]]:
        multipliers, offset, slopes, unit = self._functions(x, self.response.magnitude)
        tiles = self.whitened.tiles
        centre = self.design.linear.centre
        count = self.design.count
        weight = self.design.weight
        copies = len(self.members)
        offset = offset + self.each_member(self.response.level) / unit
        size = self.each_member(np.where(derivative.size > 0, derivative.size, 1.0))
        of_rows = derivative.of_rows
        in_float32 = how.in_float32

        def sums_of_block(block: Block) -> tuple[Any, ...]:
            centred = block.X - centre
            y = np.concatenate([block.y.T] * copies).T  # column by column, in which order NumPy is quick on few
            values = centred @ slopes + offset
            factors = block.w[:, None] * (count / weight / size)

            def factors_of(span: slice) -> Array:
                tile_factors = factors[span]
                tile_factors *= of_rows(y[span], np.multiply(values[span], unit, order="F"))
                return tile_factors

            with np.errstate(over="ignore", invalid="ignore"):  # a step that went too far shows in what is observed
                raw = tiles.sweep_through(block.X, multipliers, values, factors_of, in_float32=in_float32)
                observed = observe(y, np.multiply(values, unit, order="F"), block.w / weight)
                return raw, np.ones(len(y)) @ factors, centred.T @ factors, *observed

        with np.errstate(over="ignore", invalid="ignore"):
            sums = self._sum(sums_of_block, how, x.shape[1])
            return self._gradient(x, *(part * (size / count) for part in sums[:3])), list(sums[3:])

    def _least_squares_pass(self, x: Array, with_targets: bool, how: _Pass) -> tuple[Array, Array]:
        """Return half the least-squares objective's gradient at x, and the mean squared residual, by one pass.

        Without targets, the first result is the matrix of the normal equations times x.
        """
        in_float32 = how.in_float32
        multipliers, offset, slopes, unit = self._functions(x, self.response.magnitude * with_targets)
        tiles = self.whitened.tiles
        centre = self.design.linear.centre
        level = self.response.level
        count = self.design.count
        weight = self.design.weight
        copies = len(self.members)

        def sums_of_block(block: Block) -> tuple[Array, ...]:
            centred = block.X - centre
            w = block.w * (count / weight)
            values = centred @ slopes + offset
            if with_targets:
                values -= np.tile(block.y - level, copies) / unit
            raw = tiles.sweep(block.X, multipliers, values, w, in_float32=in_float32)
            weighted = values * w[:, None]
            return raw, weighted.sum(axis=0), centred.T @ weighted, dots(values, weighted)

        *products, squares = (part * (unit / count) for part in self._sum(sums_of_block, how, x.shape[1]))
        return self._gradient(x, *products), squares * unit

    def _functions(self, x: Array, target_sizes: Array) -> _Functions:
        linear = self.design.linear
        multipliers = self.whitened.multipliers(x[: self.whitened.size])
        offset, slopes = linear.affine(np.hstack([m.shrinkage.span @ part[m.linear] for m, part in self.split(x)]))
        unit = abs(multipliers).max(axis=0, initial=0.0) + abs(offset) + linear.scale @ abs(slopes)
        unit += self.each_member(target_sizes)
        unit[unit == 0] = 1.0
        return _Functions(multipliers / unit, offset / unit, slopes / unit, unit)

    def _sum(self, function: Callable[[Block], Any], how: _Pass, columns: int) -> Any:
        # Long blocks spend less in Python, but few rows must still make enough of them to share out evenly.
        longest = 2 * self.whitened.tiles.block_rows(columns) / how.share
        blocks = next((count for count in _FEWEST_BLOCKS if how.rows.count / count >= longest / 8), 1)
        block_rows = math.ceil(min(longest, how.rows.count / blocks))
        return how.rows.sum(function, block_rows, advance=lambda done: how.advance(done / how.rows.count))

    def _gradient(self, x: Array, raw: Array, totals: Array, moments: Array) -> Array:
        """Assemble half the gradient from the products of the rows' derivatives with the raw functions, 1 and X."""
        whitened = self.whitened
        gradient = self._ridge * x
        gradient[: whitened.size] += whitened.whiten(whitened.mix(np.ascontiguousarray(raw.T))).T
        in_features = self.split(self.design.linear.project(totals, moments))
        for (member, part), (_, feature_gradient) in zip(self.split(gradient), in_features, strict=True):
            part[member.linear] += member.shrinkage.span.T @ feature_gradient
        return gradient
