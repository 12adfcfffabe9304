"""The compiled loops for one term of a kernel that is being learned: its values on a patch, and its gradient.

A term is ``weight * formula(D)``, where D is a squared distance between warped columns. Each loop does all the work on
arrays in one call, so that threads which learn side by side seldom wait for the GIL.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._machine import radial
from akrr._machine.arrays import check_in_place, check_real
from akrr._machine.jit import compiled
from akrr._machine.patch_loops import HELD_ROWS, LANES, PANEL_ROWS, apply_formula, mirror
from akrr._machine.simd import Memory, Value, Variable, emitted

FARTHEST = 1e6
"""The greatest distance between two levels of a category, in length scales.

Every kernel is 0 there, and the square is still finite.
"""
_CACHED_COLUMNS = 64  # the columns that are added to the distances at a time


class Form(NamedTuple):
    """The structure of a term: everything about it that stays fixed while it is learned.

    What changes is one vector, its *numbers*: the weight; a centre, and then a width, for each column; a length scale
    for each coordinate; and any matrix that mixes the columns into the coordinates.
    """

    formula: str
    """The formula's key in `radial.FORMULAS`. It must be a function of the Euclidean distance."""
    columns: Array
    """The positions of the columns that the term reads. The categories come last."""
    categories: int
    mixtures: int
    """The number of coordinates that a matrix makes of the columns, or 0 if there is no matrix."""

    @property
    def size(self) -> int:
        """The length of the term's vector of numbers."""
        return 1 + 2 * len(self.columns) + (self.mixtures or len(self.columns)) + len(self.columns) * self.mixtures


class _Kept(NamedTuple):
    """The arrays that `_add_values` keeps for `_gradient`.

    ``bent`` has a row for each column, and ``points`` has a row for each coordinate.
    """

    bent: Array
    points: Array
    values: Array
    derivatives: Array


@compiled
def _parts(numbers: Array, columns: int, mixtures: int) -> tuple[Array, Array, Array, Array]:
    """Views of the centres, the widths, the length scales and the matrix."""
    end = 1 + 2 * columns + (mixtures if mixtures else columns)
    centres, widths = numbers[1 : 1 + columns], numbers[1 + columns : 1 + 2 * columns]
    return centres, widths, numbers[1 + 2 * columns : end], numbers[end:].reshape(columns, mixtures)


@emitted
def _add_distances(points: Memory, continuous: Value, gaps: Memory, totals: Memory) -> None:
    """Add to the lower triangle, and a little beyond it, each coordinate's share of D.

    Each of the first ``continuous`` coordinates adds its squared difference. The others are categories, and each adds
    its entry of ``gaps`` where the codes differ.
    """
    for top in totals.shape[0].range(step=HELD_ROWS):
        for j in (top + HELD_ROWS).range(step=LANES):
            sums = [Variable(totals.load((top + i, j), LANES)) for i in range(HELD_ROWS)]
            for k in continuous.range():
                line = points.load((k, j), LANES)
                for i, total in enumerate(sums):
                    difference = line - points.spread((k, top + i), LANES)
                    total.add(difference * difference)
            for k in points.shape[0].range(start=continuous):
                line = points.load((k, j), LANES)
                gap = gaps.spread((k,), LANES)
                for i, total in enumerate(sums):
                    total.add(abs(line - points.spread((k, top + i), LANES)).choose(">", 0.0, gap, 0.0))
            for i, total in enumerate(sums):
                totals.store((top + i, j), total.get())


@compiled
def _add_values(
    formula: int, rate: float, columns: Array, categories: int, mixtures: int, numbers: Array, X: Array, K: Array
) -> _Kept:
    centres, widths, scales, matrix = _parts(numbers, len(columns), mixtures)
    size = len(X)
    continuous = len(scales) - categories
    bent = np.empty((len(columns), size))
    for k in range(len(columns)):
        for i in range(size):
            bent[k, i] = X[i, columns[k]] - centres[k]
        for i in range(size if widths[k] < np.inf else 0):
            ratio = abs(bent[k, i]) / widths[k]  # what follows is its asinh, three times as fast as the library's
            arc = np.log(ratio + np.sqrt(ratio * ratio + 1)) if 1e-5 < ratio < 1e150 else np.arcsinh(ratio)
            bent[k, i] = np.copysign(arc * widths[k], bent[k, i])
    mixed = np.dot(matrix.T, bent) if mixtures else bent

    padded = -(-size // PANEL_ROWS) * PANEL_ROWS
    points = np.zeros((len(scales), padded + LANES))  # the extra columns keep the stride from being a power of 2
    gaps = np.zeros(len(scales))
    for k in range(len(scales)):
        factor = rate / scales[k] if k < continuous else 1.0
        gaps[k] = min(rate / scales[k], FARTHEST) ** 2
        for i in range(size):
            points[k, i] = (mixed[k, i] - mixed[k, 0]) * factor
    values = np.zeros((padded, padded + LANES))
    derivatives = np.empty((padded, padded + LANES))
    for first in range(0, len(points), _CACHED_COLUMNS):
        some = points[first : first + _CACHED_COLUMNS]
        _add_distances(some, min(max(continuous - first, 0), len(some)), gaps[first:], values)
    for i in range(size):
        line = K[i]
        value_row = values[i]
        weight = numbers[0]
        apply_formula(formula, value_row[: (i // LANES + 1) * LANES], derivatives[i])
        for j in range(i + 1):
            line[j] += weight * value_row[j]
    return _Kept(bent, points, values, derivatives)


@compiled
def _sum_where_different(matrix: Array, codes: Array) -> float:
    """Return the sum of the entries below the diagonal whose row and column have different ``codes``."""
    sums = np.zeros(len(matrix))
    for i in range(len(matrix)):
        line = matrix[i]
        row_code = codes[i]
        for j in range(i):
            sums[j] += line[j] if codes[j] != row_code else 0.0
    total = 0.0
    for value in sums:
        total += value
    return total


@compiled
def _gradient(
    rate: float, columns: Array, categories: int, mixtures: int, numbers: Array, X: Array, G: Array, kept: _Kept
) -> Array:
    bent, points, values, derivatives = kept
    gradient = np.zeros(len(numbers))
    size = len(X)
    centres, widths, scales, matrix = _parts(numbers, len(columns), mixtures)
    in_centres, in_widths, in_scales, in_matrix = _parts(gradient, len(columns), mixtures)

    sums = np.zeros(size)
    in_totals = np.empty((size, size))
    for i in range(size):
        line = G[i]
        value_row = values[i]
        slopes = derivatives[i]
        for j in range(i):
            sums[j] += line[j] * value_row[j]
            slopes[j] *= line[j]
        slopes[i] = 0.0
    for i in range(size):
        gradient[0] += numbers[0] * (2 * sums[i] + G[i, i] * values[i, i])
    mirror(derivatives, numbers[0], in_totals)

    continuous = len(scales) - categories
    for k in range(continuous, len(scales)):
        in_scales[k] = -4 * min(rate / scales[k], FARTHEST) ** 2 * _sum_where_different(in_totals, points[k])
    with_ones = np.empty((continuous + 1, size))
    for k in range(continuous + 1):
        for i in range(size):
            with_ones[k, i] = points[k, i] if k < continuous else 1.0
    products = np.dot(with_ones, in_totals)
    in_mixed = np.zeros((len(scales), size))
    for k in range(continuous):
        factor = rate / scales[k]
        total = 0.0
        for i in range(size):
            in_point = 4 * (products[continuous, i] * points[k, i] - products[k, i])  # each row enters K twice
            total += in_point * points[k, i]
            in_mixed[k, i] = in_point * factor
        in_scales[k] = -total

    in_bent = in_mixed
    if mixtures:
        np.dot(bent, in_mixed.T, in_matrix)
        in_bent = np.dot(matrix, in_mixed)
    for k in range(len(columns)):
        in_centre = 0.0
        in_width = 0.0
        for i in range(size if widths[k] < np.inf else 0):
            shifted = X[i, columns[k]] - centres[k]
            in_row = in_bent[k, i] / np.sqrt(1 + (shifted / widths[k]) ** 2)
            in_centre -= in_row
            in_width += in_bent[k, i] * bent[k, i] - in_row * shifted
        in_centres[k] = in_centre
        in_widths[k] = in_width
    return gradient


def add_term(form: Form, numbers: Array, X: Array, K: Array) -> Callable[[Array], Array]:
    """Add a term's values between the rows of X to the lower triangle of K.

    Returns a function, to be called once, that turns a symmetric gradient in K into the gradient in the ``numbers``.
    For the weight, the widths and the length scales, that gradient is in their logarithms.
    """
    size = len(X)
    formula = radial.FORMULAS[form.formula]
    check_real("numbers", numbers, form.size)
    check_in_place("K", K, size, size, written=True)
    is_sound = size and 0 <= form.categories <= len(form.columns) * (not form.mixtures) and formula.norm == 2
    if not (is_sound and K.flags.c_contiguous and 0 <= form.columns.min() <= form.columns.max() < X.shape[1]):
        raise ValueError(f"The term {form} cannot be added for rows of shape {X.shape}.")
    arguments = formula.rate, *form[1:], np.ascontiguousarray(numbers, float), np.ascontiguousarray(X, float)
    kept = _add_values(radial.formula_number(form.formula), *arguments, K)

    def backward(G: Array) -> Array:
        check_real("G", G, size, size)
        return _gradient(*arguments, np.ascontiguousarray(G, float), kept)

    return backward
