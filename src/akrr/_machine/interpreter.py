"""The interpreter that fills a tile of kernel values, for any kernel that translates into a program.

A program is a list of `Step` in postfix order, over a stack of tiles. `fill` runs it for `TILE_ROWS` rows against every
centre. The centres come in panels, ``panels[p, k, lane]`` being column k of centre ``p * lanes + lane``, so that the
inner loop reads memory in order. Distances are sums of squared differences. Expanding the square would save an
operation, but cancels digits far from the origin and near r = 0.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum, auto
from typing import NamedTuple

from akrr._base import Array
from akrr._machine import radial
from akrr._machine.elementary import cosine, decay_minus_one, log2, most_halvings
from akrr._machine.jit import compiled
from akrr._machine.simd import REGISTER_BYTES, Memory, Value, Variable, emitted

TILE_ROWS = 8  # with two vectors each, a tile's sums fill 16 registers
PANEL_BYTES = 2 * REGISTER_BYTES  # the centres are taken two vectors at a time
SPLINE_TERMS = 16  # the coefficients of a periodic spline's polynomial
STEP_CONSTANTS = 4 + SPLINE_TERMS  # the most constants that a step has
_BLOCK_ROWS = REGISTER_BYTES // 8  # rows whose sums stay in registers together


class Op(IntEnum):
    """What a step does. The first five push a tile, and the others work on the top of the stack."""

    EUCLIDEAN = auto()  # a radial formula of the sum of the squared differences
    MANHATTAN = auto()  # a radial formula of the sum of the absolute differences
    SPLINE = auto()  # the periodic spline of one column
    WAVE = auto()  # cos(2 pi row . centre)
    DOT = auto()  # row . centre
    ADD = auto()
    MULTIPLY = auto()
    SCALE = auto()  # multiply by the step's constant
    POWER = auto()  # raise to the step's power, a whole number


class Step(NamedTuple):
    """One step of a program. If it pushes a tile, it reads the next ``columns`` columns of the embedded rows.

    The last of them are a pair for each of its ``categories``: a code, and what two different levels add to the sum.
    """

    op: Op
    columns: int = 0
    constants: Sequence[float] = ()
    power: int = 0
    categories: int = 0
    formula: str | None = None
    """The key of a radial step in `radial.FORMULAS`. With None, the step gives the sum itself."""

    def packed(self, level: int, start: int) -> list[int]:
        """The step's row in the table that `fill` reads. It writes the tile at ``level``, and reads from ``start``."""
        if self.op not in _EMITTERS:
            raise ValueError(f"The program has the step {self.op!r}, which the interpreter does not know.")
        number = radial.formula_number(self.formula)
        return [self.op, level, start, start + self.columns, self.power, self.categories, number]


class _Work(NamedTuple):
    """The arrays of `fill`, and the fields of the step that is being emitted, as `Step.packed` lists them."""

    rows: Memory
    first: Value
    panels: Memory
    tiles: Memory
    constant: Callable[[int], Value]
    """The function that returns the step's constant j, copied to every lane."""
    level: Value
    start: Value
    stop: Value
    power: Value
    categories: Value
    formula: Value

    @property
    def lanes(self) -> int:
        return 2 * self.tiles.register

    @property
    def height(self) -> Value:
        """How many of the tile's rows exist."""
        return (self.rows.shape[0] - self.first).at_most(TILE_ROWS)


def _sums_of(work: _Work, term: Callable[[Value, Value], Value]) -> Iterator[Value]:
    """Write the sums of ``term(row[k], centre[k])``, a block of rows at a time, and yield the top row of each block.

    Where the rows run out, the last one is repeated.
    """
    rows = work.rows
    panels = work.panels
    tiles = work.tiles
    lanes = work.lanes
    last_row = rows.shape[0] - 1
    first_pair = work.stop - work.categories * 2
    for top in work.height.range(step=_BLOCK_ROWS):
        block = [(work.first + top + i).at_most(last_row) for i in range(_BLOCK_ROWS)]
        for p in panels.shape[0].range():
            sums = [Variable(tiles.zeros(lanes)) for _ in block]
            for k in first_pair.range(work.start):
                centres = panels.load((p, k, 0), lanes)
                for row, total in zip(block, sums, strict=True):
                    total.add(term(rows.spread((row, k), lanes), centres))
            for k in work.stop.range(first_pair, step=2):
                codes = panels.load((p, k, 0), lanes)
                apart = rows.spread((work.first, k + 1), lanes)
                for row, total in zip(block, sums, strict=True):
                    total.add(codes.choose("==", rows.spread((row, k), lanes), 0.0, apart))
            for i, total in enumerate(sums):
                tiles.store((work.level, top + i, p * lanes), total.get())
        yield top


def _apply_to_block(work: _Work, top: Value, function: Callable[[Value], Value]) -> None:
    """Replace a block's sums by a function of them.

    It is a loop of its own, since the sums and the function's constants do not fit in the registers together. It runs
    through the block's rows as one, four registers at a time, to hide a polynomial's latency.
    """
    for j in (work.tiles.shape[2] * _BLOCK_ROWS).range(step=2 * work.lanes):
        place = work.level, top, j
        work.tiles.store(place, function(work.tiles.load(place, 2 * work.lanes)))


def _radial(work: _Work, term: Callable[[Value, Value], Value]) -> None:
    halvings = most_halvings(work.tiles.zeros(1))
    for top in _sums_of(work, term):
        for formula in radial.branches(work.formula):
            _apply_to_block(work, top, lambda total: formula.value(total, halvings))  # noqa: B023


def _squared_difference(x: Value, z: Value) -> Value:
    difference = x - z
    return difference * difference


def _wave(work: _Work) -> None:
    for top in _sums_of(work, Value.__mul__):
        _apply_to_block(work, top, cosine)


def _dot(work: _Work) -> None:
    for _ in _sums_of(work, Value.__mul__):
        pass


def _spline(work: _Work) -> None:
    """Emit the periodic spline: smooth(u^2) + weight u^(2 power) (u^delta - 1).

    Here u is the distance, in periods, to the nearest repeat of the centre.
    """
    period, rate, delta, weight, *smooth = map(work.constant, range(STEP_CONSTANTS))
    for i in work.height.range():
        x = work.rows.spread((work.first + i, work.start), work.lanes)
        for p in work.panels.shape[0].range():
            difference = x - work.panels.load((p, work.start, 0), work.lanes)
            u = abs(difference - (difference * rate).rounded() * period) * rate
            logarithm = u.choose(">", 1e-300, log2(u), -1e30)
            rough = Variable(decay_minus_one(logarithm * (0.0 - delta)) * weight)
            for _ in work.power.range():
                rough.set(rough.get() * (u * u))
            work.tiles.store((work.level, i, p * work.lanes), (u * u).polynomial(smooth) + rough.get())


def _elementwise(work: _Work, combine: Callable[[Value, Callable[[], Value]], Value]) -> None:
    """Replace the tile by ``combine(its values, a function that loads those of the tile above)``."""
    tiles = work.tiles
    level = work.level
    for i in tiles.shape[1].range():
        for j in tiles.shape[2].range(step=work.lanes):
            above = functools.partial(tiles.load, (level + 1, i, j), work.lanes)
            tiles.store((level, i, j), combine(tiles.load((level, i, j), work.lanes), above))


def _scale(work: _Work) -> None:
    factor = work.constant(0)
    _elementwise(work, lambda tile, _: tile * factor)


def _power(work: _Work) -> None:
    def raised(base: Value, _: object) -> Value:
        product = Variable(base)
        for _ in work.power.range(1):
            product.set(product.get() * base)
        return product.get()

    _elementwise(work, raised)


_EMITTERS: dict[Op, Callable[[_Work], None]] = {
    Op.EUCLIDEAN: lambda work: _radial(work, _squared_difference),
    Op.MANHATTAN: lambda work: _radial(work, lambda x, z: abs(x - z)),
    Op.SPLINE: _spline,
    Op.WAVE: _wave,
    Op.DOT: _dot,
    Op.ADD: lambda work: _elementwise(work, lambda tile, above: tile + above()),
    Op.MULTIPLY: lambda work: _elementwise(work, lambda tile, above: tile * above() + 2.0 ** -most_halvings(tile)),
    Op.SCALE: _scale,
    Op.POWER: _power,
}


@emitted
def _run(steps: Memory, constants: Memory, rows: Memory, first: Value, panels: Memory, tiles: Memory) -> None:
    for k in steps.shape[0].range():
        op, *fields = (steps.integer((k, j)) for j in range(7))

        def constant(j: int, k: Value = k) -> Value:
            return constants.spread((k, j), 2 * tiles.register)

        for emit in op.branches(_EMITTERS):
            emit(_Work(rows, first, panels, tiles, constant, *fields))


@compiled
def fill(steps: Array, constants: Array, rows: Array, first: int, panels: Array, tiles: Array) -> None:
    """Run a program for the rows from ``first`` on. It leaves the kernel's values in ``tiles[0]``."""
    _run(steps, constants, rows, first, panels, tiles)
