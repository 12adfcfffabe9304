"""The compiled loops of learning a kernel. They work on the square matrices of one patch, a few hundred rows.

Unlike `akrr._machine.loops`, they keep whole matrices, and give a radial kernel's derivative beside its value.
"""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._machine import radial
from akrr._machine.arrays import check_in_place, check_real
from akrr._machine.jit import compiled
from akrr._machine.simd import REGISTER_BYTES, Memory, Value, Variable, emitted

_LANES = REGISTER_BYTES // 4  # two registers of float64
_HELD_ROWS = 4  # of a matrix, whose vectors stay in registers through a product
_PANEL_ROWS = 16  # a multiple of both, on any processor
_MOST_HALVINGS = 60.0  # values stop at 2^-60, so that their products stay clear of the slow subnormal numbers


@emitted
def _apply_vectors(number: Value, totals: Memory, derivatives: Memory) -> None:
    for formula in radial.branches(number):
        for k in totals.shape[0].range(step=_LANES):
            total = totals.load((k,), _LANES)
            value, derivative = formula.value(total, _MOST_HALVINGS), formula.derivative(total, _MOST_HALVINGS)
            totals.store((k,), value)
            derivatives.store((k,), derivative)


@compiled
def _apply(number: int, totals: Array, derivatives: Array) -> None:
    whole = len(totals) - len(totals) % _LANES
    _apply_vectors(number, totals[:whole], derivatives[:whole])
    last, last_derivatives = np.zeros(_LANES), np.empty(_LANES)  # the few that are left, as one whole vector
    for k in range(whole, len(totals)):
        last[k - whole] = totals[k]
    _apply_vectors(number, last, last_derivatives)
    for k in range(whole, len(totals)):
        totals[k], derivatives[k] = last[k - whole], last_derivatives[k - whole]


def values_and_derivatives(formula: str, totals: Array) -> tuple[Array, Array]:
    """A radial formula and its derivative, at each of the sums D in ``totals``, which may be overwritten."""
    values, derivatives = np.ascontiguousarray(totals, np.float64), np.empty(totals.shape)
    _apply(radial.formula_number(formula), values.reshape(-1), derivatives.reshape(-1))
    return values, derivatives


@compiled
def _euclidean(number: int, columns: Array, codes: Array, apart: Array, values: Array, derivatives: Array) -> None:
    rows = columns.shape[1]
    for i in range(rows):
        line = values[i * rows : (i + 1) * rows]
        for k in range(0, len(columns), 4):  # four columns to a pass, to save loads and stores
            a, b, c, d = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
            own_a, own_b, own_c, own_d = a[i], b[i], c[i], d[i]
            for j in range(rows):
                da, db, dc, dd = a[j] - own_a, b[j] - own_b, c[j] - own_c, d[j] - own_d
                line[j] += (da * da + db * db) + (dc * dc + dd * dd)
        for k in range(len(codes)):
            levels, own, gap = codes[k], codes[k, i], apart[k]
            for j in range(rows):
                line[j] += gap if levels[j] != own else 0.0
    _apply(number, values, derivatives)


def euclidean(formula: str, points: Array, codes: Array, apart: Array) -> tuple[Array, Array]:
    """`values_and_derivatives` between all pairs of rows.

    D is the squared distance between the ``points``, plus ``apart[k]`` for each column k of ``codes`` that differs.
    """
    rows, count = points.shape
    check_real("codes", codes, rows, len(apart))
    columns = np.zeros((-(-count // 4) * 4, rows))
    columns[:count] = points.T
    codes, apart = np.array(codes.T, float, order="C"), np.array(apart, float)
    values, derivatives = np.zeros((rows, rows)), np.empty((rows, rows))
    _euclidean(radial.formula_number(formula), columns, codes, apart, values.reshape(-1), derivatives.reshape(-1))
    return values, derivatives


@compiled
def _sums_where_different(matrix: Array, codes: Array, sums: Array) -> None:
    for i in range(len(matrix)):
        line = matrix[i]
        for k in range(len(codes)):
            levels, own, total = codes[k], codes[k, i], sums[k]
            for j in range(len(line)):
                total[j] += line[j] if levels[j] != own else 0.0


def sums_where_different(matrix: Array, codes: Array) -> Array:
    """For each column of ``codes``, the sum of a square matrix over the pairs of rows whose codes differ."""
    check_real("matrix", matrix, len(codes), len(codes))
    sums = np.zeros(codes.shape[::-1])
    _sums_where_different(np.ascontiguousarray(matrix, float), np.array(codes.T, float, order="C"), sums)
    return sums.sum(axis=1)


@emitted
def _subtract_square(matrix: Memory, panel: Memory) -> None:
    """``matrix -= panel.T @ panel`` in the lower triangle, and a little beyond it."""
    for top in matrix.shape[0].range(step=_HELD_ROWS):
        for j in (top + _HELD_ROWS).range(step=_LANES):
            totals = [Variable(matrix.load((top + i, j), _LANES)) for i in range(_HELD_ROWS)]
            for k in panel.shape[0].range():
                line = panel.load((k, j), _LANES)
                for i, total in enumerate(totals):
                    total.set(total.get() - line * panel.spread((k, top + i), _LANES))
            for i, total in enumerate(totals):
                matrix.store((top + i, j), total.get())


@compiled
def _sweep_panel(work: Array, first: int, panel: Array, pivots: Array) -> None:
    """Sweep out the rows from ``first`` on, as many as the ``panel`` has.

    With their own block as L L', and C the rows with -I in that block's place, sweeping them is to zero their rows
    and columns, and subtract the square of L^-1 C.
    """
    count, factor = len(panel), np.empty((len(panel), len(panel)))
    for r in range(count):
        for s in range(r + 1):
            left = work[first + r, first + s]
            for k in range(s):
                left -= factor[r, k] * factor[s, k]
            factor[r, s] = np.sqrt(left) if s == r else left / factor[s, s]
        pivots[first + r] = factor[r, r]
        if not factor[r, r] > 0:  # not positive definite, which the caller sees in the pivots
            return
    for j in range(first + count, len(work)):
        for r in range(count):
            panel[r, j], work[j, first + r] = work[j, first + r], 0.0
    for r in range(count):
        line, own = panel[r], work[first + r]
        for j in range(first + count):
            line[j], own[j] = own[j] if j < first else 0.0, 0.0
        line[first + r] = -1.0
        for s in range(r):
            earlier, multiple = panel[s], factor[r, s]
            for j in range(len(line)):
                line[j] -= multiple * earlier[j]
        reciprocal = 1 / factor[r, r]
        for j in range(len(line)):
            line[j] *= reciprocal
    _subtract_square(work, panel)


@compiled
def _invert(matrix: Array, work: Array, panel: Array, pivots: Array) -> None:
    size = len(matrix)
    for i in range(len(work)):
        work[i, i] = 1.0
        for j in range(i + 1 if i < size else 0):
            work[i, j] = matrix[i, j]
    for first in range(0, len(work), len(panel)):
        _sweep_panel(work, first, panel, pivots)
    for first in range(0, size, 8):  # a cache line of each row at a time
        for i in range(first, size):
            for j in range(first, min(first + 8, i + 1)):
                matrix[i, j] = matrix[j, i] = -work[i, j]


def invert(matrix: Array) -> float:
    """Overwrite a positive definite matrix, given by its lower triangle, with its inverse. Returns its log determinant.

    It is Goodnight's sweep operator, a panel at a time. At these sizes LAPACK takes twice as long.
    """
    check_in_place("matrix", matrix, len(matrix), len(matrix), written=True)
    padded = -(-len(matrix) // _PANEL_ROWS) * _PANEL_ROWS
    work, panel = np.zeros((padded, padded + _LANES)), np.zeros((_PANEL_ROWS, padded + _LANES))  # no stride of 2^k
    pivots = np.zeros(padded)
    _invert(matrix, work, panel, pivots)
    if not (pivots > 0).all():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return 2 * float(np.log(pivots).sum())


@compiled
def _signed_sums(factors: Array, columns: Array, others: Array, sums: Array) -> None:
    for j in range(len(others)):
        line = factors[j]
        for k in range(len(columns)):
            own, other, total = columns[k], others[j, k], sums[k]
            for i in range(len(line)):
                total[i] += (line[i] if own[i] > other else 0.0) - (line[i] if own[i] < other else 0.0)


def signed_sums(matrix: Array, X: Array, Z: Array) -> Array:
    """For each entry X[i, k], the sum over j of ``matrix[i, j]`` times the sign of X[i, k] - Z[j, k]."""
    check_real("matrix", matrix, len(X), len(Z))
    check_real("Z", Z, None, X.shape[1])
    sums = np.zeros(X.shape[::-1])
    _signed_sums(*(np.array(part, float, order="C") for part in (matrix.T, X.T, Z)), sums)
    return sums.T
