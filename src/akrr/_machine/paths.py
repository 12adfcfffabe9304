"""A radial kernel along a path of rows, each of which differs from the last in a few columns.

The sum D to each centre is kept from row to row, and only the terms of the columns that changed are replaced.
"""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._machine import radial, threads
from akrr._machine.arrays import check_real
from akrr._machine.interpreter import Op, Step
from akrr._machine.jit import compiled
from akrr._machine.wide import LANES, apply_formula

_STRIP = 512  # centres at a time, so that their columns stay in cache
_TILE_ROWS = 96  # enough to repay the calls from Python
_LARGEST_TERM = 1e4  # a cap on each term of D. Every formula is 0 long before; removing more would cost digits


@compiled
def _replace_terms(total: Array, centres: Array, old: float, kept: float, new: float, kind: int, apart: float) -> None:
    """Add one column's terms at its ``new`` value, less ``kept`` times those at the ``old`` one.

    ``kind`` is 0 for a category, or else the norm.
    """
    apart = min(apart, _LARGEST_TERM)
    if kind == 0:
        for j in range(len(total)):
            total[j] += (apart if centres[j] != new else 0.0) - (kept * apart if centres[j] != old else 0.0)
    elif kind == 1:
        for j in range(len(total)):
            total[j] += min(abs(centres[j] - new), _LARGEST_TERM) - kept * min(abs(centres[j] - old), _LARGEST_TERM)
    else:
        for j in range(len(total)):
            total[j] += min((centres[j] - new) ** 2, _LARGEST_TERM) - kept * min((centres[j] - old) ** 2, _LARGEST_TERM)


@compiled
def _follow(rows: Array, first: int, centres: Array, kinds: Array, apart: Array, total: Array, tile: Array) -> None:
    """Fill the tile with D for the rows from ``first`` on. ``total`` holds that of the row before, if there is one."""
    for i in range(first, first + len(tile)):
        changes = 0
        for k in range(len(kinds)):
            changes += rows[i, k] != rows[i - 1, k]
        starts_afresh = i == 0 or 2 * changes >= len(kinds)
        if starts_afresh:
            total[:] = 0.0
        for k in range(len(kinds)):
            if starts_afresh or rows[i, k] != rows[i - 1, k]:
                kept = 0.0 if starts_afresh else 1.0
                _replace_terms(total, centres[k], rows[i - 1, k], kept, rows[i, k], kinds[k], apart[k])
        line = tile[i - first]
        for j in range(len(line)):
            line[j] = max(total[j], 0.0)


class Follower:
    """A weighted sum of radial kernels, evaluated along a path of rows.

    It takes one radial ``step``, its embedded ``centres``, and a column of ``coefficients`` for each target.
    """

    def __init__(self, step: Step, centres: Array, coefficients: Array) -> None:
        check_real("centres", centres, len(coefficients), step.columns)
        numbers = step.columns - 2 * step.categories
        self._width = step.columns
        self._formula = radial.formula_number(step.formula)
        self._read = np.r_[:numbers, numbers : step.columns : 2]
        self._kinds = np.repeat([2 if step.op == Op.EUCLIDEAN else 1, 0], [numbers, step.categories])
        self._apart = np.r_[np.zeros(numbers), centres[0, numbers + 1 :: 2]]
        padding = [(0, -len(centres) % LANES), (0, 0)]  # the formula takes whole vectors
        centres = np.pad(centres[:, self._read], padding)
        coefficients = np.pad(coefficients, padding)
        strips = [slice(start, start + _STRIP) for start in range(0, len(centres), _STRIP)]
        self._strips = [(np.ascontiguousarray(centres[strip].T), coefficients[strip]) for strip in strips]

    def add_to(self, values: Array, embedded: Array) -> None:
        """Add the kernel's values at these rows, times the coefficients."""
        check_real("The embedded rows", embedded, len(values), self._width)
        rows = np.ascontiguousarray(embedded[:, self._read])
        for centres, coefficients in self._strips:
            total = np.empty(len(coefficients))
            room = np.empty((_TILE_ROWS, len(coefficients)))
            for span in threads.spans(len(rows), _TILE_ROWS):
                tile = room[: span.stop - span.start]
                _follow(rows, span.start, centres, self._kinds, self._apart, total, tile)
                apply_formula(self._formula, tile.reshape(-1))
                values[span] += tile @ coefficients
