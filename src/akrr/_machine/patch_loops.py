"""The compiled loops for the gradients of a radial kernel. They work on square matrices of a few hundred rows.

Unlike `akrr._machine.loops`, they keep whole matrices, and give a radial kernel's derivative beside its value.
"""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._machine import radial
from akrr._machine.arrays import check_real
from akrr._machine.jit import compiled
from akrr._machine.simd import REGISTER_BYTES, Memory, Value, emitted

LANES = REGISTER_BYTES // 4  # two registers of float64
HELD_ROWS = 4  # the rows of a matrix whose vectors stay in registers through a product
PANEL_ROWS = 16  # a multiple of LANES and of HELD_ROWS, on any processor
_MOST_HALVINGS = 60.0  # values stop at 2^-60, so that their products stay clear of the slow subnormal numbers


@emitted
def apply_formula(number: Value, totals: Memory, derivatives: Memory) -> None:
    """Replace whole vectors of sums D by the values of the formula with this ``number``, and write its derivatives."""
    for formula in radial.branches(number):
        for k in totals.shape[0].range(step=LANES):
            total = totals.load((k,), LANES)
            value = formula.value(total, _MOST_HALVINGS)
            derivative = formula.derivative(total, _MOST_HALVINGS)
            totals.store((k,), value)
            derivatives.store((k,), derivative)


@compiled
def mirror(lower: Array, factor: float, whole: Array) -> None:
    """Fill ``whole`` with the symmetric matrix whose lower triangle is ``factor`` times that of ``lower``.

    ``lower`` may be larger, and then only its leading rows and columns are read.
    """
    for i in range(len(whole)):
        line = whole[i]
        lower_row = lower[i]
        for j in range(i + 1):
            line[j] = factor * lower_row[j]
        rest = line[i + 1 :]
        below = lower[i + 1 :]
        for j in range(len(rest)):
            rest[j] = factor * below[j, i]


@compiled
def _apply(number: int, totals: Array, derivatives: Array) -> None:
    whole = len(totals) - len(totals) % LANES
    apply_formula(number, totals[:whole], derivatives[:whole])
    last, last_derivatives = np.zeros(LANES), np.empty(LANES)  # the few that are left, as one whole vector
    for k in range(whole, len(totals)):
        last[k - whole] = totals[k]
    apply_formula(number, last, last_derivatives)
    for k in range(whole, len(totals)):
        totals[k] = last[k - whole]
        derivatives[k] = last_derivatives[k - whole]


def values_and_derivatives(formula: str, totals: Array) -> tuple[Array, Array]:
    """A radial formula and its derivative, at each of the sums D in ``totals``, which may be overwritten."""
    values = np.ascontiguousarray(totals, np.float64)
    derivatives = np.empty(totals.shape)
    _apply(radial.formula_number(formula), values.reshape(-1), derivatives.reshape(-1))
    return values, derivatives


@compiled
def _euclidean(number: int, columns: Array, codes: Array, apart: Array, values: Array, derivatives: Array) -> None:
    rows = columns.shape[1]
    for i in range(rows):
        line = values[i * rows : (i + 1) * rows]
        for k in range(0, len(columns), 4):  # four columns to a pass, to save loads and stores
            a = columns[k]
            b = columns[k + 1]
            c = columns[k + 2]
            d = columns[k + 3]
            a_i = a[i]
            b_i = b[i]
            c_i = c[i]
            d_i = d[i]
            for j in range(rows):
                da = a[j] - a_i
                db = b[j] - b_i
                dc = c[j] - c_i
                dd = d[j] - d_i
                line[j] += (da * da + db * db) + (dc * dc + dd * dd)
        for k in range(len(codes)):
            levels = codes[k]
            row_code = codes[k, i]
            gap = apart[k]
            for j in range(rows):
                line[j] += gap if levels[j] != row_code else 0.0
    _apply(number, values, derivatives)


def euclidean(formula: str, points: Array, codes: Array, apart: Array) -> tuple[Array, Array]:
    """Return a radial formula's values, and its derivatives in D, between all pairs of rows.

    D is the squared distance between the ``points``, plus ``apart[k]`` for each column k of ``codes`` that differs.
    """
    rows, count = points.shape
    check_real("codes", codes, rows, len(apart))
    columns = np.zeros((-(-count // 4) * 4, rows))
    columns[:count] = points.T
    codes = np.array(codes.T, float, order="C")
    apart = np.array(apart, float)
    values = np.zeros((rows, rows))
    derivatives = np.empty((rows, rows))
    _euclidean(radial.formula_number(formula), columns, codes, apart, values.reshape(-1), derivatives.reshape(-1))
    return values, derivatives


@compiled
def _sums_where_different(matrix: Array, codes: Array, sums: Array) -> None:
    for i in range(len(matrix)):
        line = matrix[i]
        for k in range(len(codes)):
            levels = codes[k]
            row_code = codes[k, i]
            total = sums[k]
            for j in range(len(line)):
                total[j] += line[j] if levels[j] != row_code else 0.0


def sums_where_different(matrix: Array, codes: Array) -> Array:
    """Sum a square matrix over the pairs of rows whose codes differ, once for each column of ``codes``."""
    check_real("matrix", matrix, len(codes), len(codes))
    sums = np.zeros(codes.shape[::-1])
    _sums_where_different(np.ascontiguousarray(matrix, float), np.array(codes.T, float, order="C"), sums)
    return sums.sum(axis=1)


@compiled
def _signed_sums(factors: Array, columns: Array, others: Array, sums: Array) -> None:
    for j in range(len(others)):
        line = factors[j]
        for k in range(len(columns)):
            column = columns[k]
            other = others[j, k]
            total = sums[k]
            for i in range(len(line)):
                total[i] += (line[i] if column[i] > other else 0.0) - (line[i] if column[i] < other else 0.0)


def signed_sums(matrix: Array, X: Array, Z: Array) -> Array:
    """Return the array whose entry [i, k] is the sum over j of ``matrix[i, j] * sign(X[i, k] - Z[j, k])``."""
    check_real("matrix", matrix, len(X), len(Z))
    check_real("Z", Z, None, X.shape[1])
    sums = np.zeros(X.shape[::-1])
    _signed_sums(*(np.array(part, float, order="C") for part in (matrix.T, X.T, Z)), sums)
    return sums.T
