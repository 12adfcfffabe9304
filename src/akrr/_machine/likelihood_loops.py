"""The compiled loops of a patch's likelihood: one inverts its covariance, and one takes the gradient in that.

Each does all the work on arrays in one call, so that threads which learn side by side seldom wait for the GIL.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._machine.arrays import check_in_place, check_real
from akrr._machine.jit import compiled
from akrr._machine.patch_loops import HELD_ROWS, LANES, PANEL_ROWS, mirror
from akrr._machine.simd import Memory, Variable, emitted

_JITTER = 1e-10  # the share by which the covariance's diagonal is raised, to stay positive definite in floating point
_SPARSE = 6  # a column that is nonzero in fewer than 1 / _SPARSE of the rows is quicker to take entry by entry


class _Columns(NamedTuple):
    """The columns of a matrix, each stored either densely or sparsely.

    Most are rows of ``dense``. The others, such as rare indicators, are stored as lists of their nonzero entries.
    """

    dense: Array
    positions: Array
    """The position in the matrix of each column that ``dense`` holds."""
    starts: Array
    """Where each sparse column starts: column k is ``starts[k] : starts[k + 1]`` of ``rows`` and ``values``."""
    rows: Array
    values: Array


@compiled
def _by_column(Z: Array) -> _Columns:
    size, width = Z.shape
    counts = np.zeros(width, np.intp)
    starts = np.zeros(width + 1, np.intp)
    for i in range(size):
        for k in range(width):
            counts[k] += Z[i, k] != 0
    places = np.zeros(width, np.intp)
    positions = np.zeros(width, np.intp)
    taken = 0
    for k in range(width):
        if counts[k] * _SPARSE < size:
            places[k] = starts[k]
            starts[k + 1] = starts[k] + counts[k]
        else:
            places[k] = taken
            starts[k + 1] = starts[k]
            positions[taken] = k
            taken += 1
    dense = np.zeros((taken, size))
    rows = np.zeros(starts[width], np.intp)
    values = np.zeros(starts[width])
    for i in range(size):
        for k in range(width):
            if Z[i, k] == 0:
                continue
            if counts[k] * _SPARSE < size:
                rows[places[k]] = i
                values[places[k]] = Z[i, k]
                places[k] += 1
            else:
                dense[places[k], i] = Z[i, k]
    return _Columns(dense, positions, starts, rows, values)


@emitted
def _subtract_square(matrix: Memory, panel: Memory) -> None:
    """``matrix -= panel.T @ panel`` in the lower triangle, and a little beyond it."""
    for top in matrix.shape[0].range(step=HELD_ROWS):
        for j in (top + HELD_ROWS).range(step=LANES):
            totals = [Variable(matrix.load((top + i, j), LANES)) for i in range(HELD_ROWS)]
            for k in panel.shape[0].range():
                line = panel.load((k, j), LANES)
                for i, total in enumerate(totals):
                    total.set(total.get() - line * panel.spread((k, top + i), LANES))
            for i, total in enumerate(totals):
                matrix.store((top + i, j), total.get())


@compiled
def _sweep_panel(work: Array, first: int, panel: Array, pivots: Array) -> None:
    """Sweep out the rows from ``first`` on, as many as the ``panel`` has.

    With their own block as L L', and C the rows with -I in that block's place, sweeping them is to zero their rows
    and columns, and subtract the square of L^-1 C.
    """
    count = len(panel)
    factor = np.empty((len(panel), len(panel)))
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
            panel[r, j] = work[j, first + r]
            work[j, first + r] = 0.0
    for r in range(count):
        line = panel[r]
        work_row = work[first + r]
        for j in range(first + count):
            line[j] = work_row[j] if j < first else 0.0
            work_row[j] = 0.0
        line[first + r] = -1.0
        for s in range(r):
            earlier = panel[s]
            multiple = factor[r, s]
            for j in range(len(line)):
                line[j] -= multiple * earlier[j]
        reciprocal = 1 / factor[r, r]
        for j in range(len(line)):
            line[j] *= reciprocal
    _subtract_square(work, panel)


@compiled
def _subtract_linear_part(work: Array, panel: Array, columns: _Columns, variances: Array) -> None:
    """``work -= Z diag(variances) Z'`` in the lower triangle. ``panel`` is scratch, and 0 beyond Z's rows."""
    dense, positions, starts, rows, values = columns
    for first in range(0, len(dense), len(panel)):
        count = min(len(panel), len(dense) - first)
        for r in range(count):
            deviation = np.sqrt(variances[positions[first + r]])
            for i in range(dense.shape[1]):
                panel[r, i] = deviation * dense[first + r, i]
        _subtract_square(work, panel[:count])
    for k in range(len(variances)):
        for a in range(starts[k], starts[k + 1]):
            for b in range(starts[k], a + 1):
                work[rows[a], rows[b]] -= variances[k] * values[a] * values[b]


@compiled
def _invert(
    K: Array, stretch: float, Z: Array, variances: Array, level: float, noise: Array, y: Array, solved: Array
) -> tuple[float, _Columns]:
    size = len(K)
    columns = _by_column(Z)
    padded = -(-size // PANEL_ROWS) * PANEL_ROWS
    work = np.zeros((padded, padded + LANES))  # the extra columns keep the stride from being a power of 2
    panel = np.zeros((PANEL_ROWS, padded + LANES))
    _subtract_linear_part(work, panel, columns, variances)
    for i in range(size):
        line = work[i]
        kernel_row = K[i]
        for j in range(i):
            line[j] = kernel_row[j] + level - line[j]
        line[i] = (kernel_row[i] * stretch + level - line[i]) * (1 + _JITTER) + noise[i]
    for i in range(size, padded):
        work[i, i] = 1.0

    pivots = np.zeros(padded)
    log_determinant = 0.0
    for first in range(0, padded, PANEL_ROWS):
        _sweep_panel(work, first, panel, pivots)
    for pivot in pivots:
        log_determinant += 2 * np.log(pivot)
    mirror(work, -1.0, K)
    for i in range(size):
        for c in range(len(solved)):
            line = solved[c]
            inverse_row = K[i]
            factor = y[i, c]
            for j in range(size):
                line[j] += factor * inverse_row[j]
    return log_determinant, columns


@compiled
def _differentiate(G: Array, solved: Array, columns: _Columns, in_variances: Array) -> None:
    for i in range(len(G)):
        for c in range(len(solved)):
            line = G[i]
            solved_row = solved[c]
            factor = solved[c, i]
            for j in range(len(G)):
                line[j] -= factor * solved_row[j]
    dense, positions, starts, rows, values = columns
    products = np.dot(dense, G)
    for r in range(len(dense)):
        for i in range(len(G)):
            in_variances[positions[r]] += products[r, i] * dense[r, i]
    for k in range(len(in_variances)):
        for a in range(starts[k], starts[k + 1]):
            for b in range(starts[k], starts[k + 1]):
                in_variances[k] += values[a] * values[b] * G[rows[a], rows[b]]


class InverseCovariance:
    """The inverse of K + Z diag(variances) Z' + level + diag(noise), with K's diagonal first multiplied by ``stretch``.

    Only the lower triangle of K is read, and K is overwritten. The method is Goodnight's sweep operator, a panel at a
    time: at these sizes LAPACK takes twice as long.

    Attributes
    ----------
    matrix, log_determinant
        The inverse, and the log determinant of the covariance.
    solved
        ``y.T @ matrix``.
    """

    def __init__(self, K: Array, stretch: float, Z: Array, variances: Array, level: float, noise: Array, y: Array):
        size = len(K)
        check_in_place("K", K, size, size, written=True)
        check_real("Z", Z, size, len(variances))
        check_real("noise", noise, size)
        check_real("y", y, size, None)
        self.matrix = np.ascontiguousarray(K)
        self.solved = np.zeros((y.shape[1], size))
        Z, variances, noise, y = (np.ascontiguousarray(part, float) for part in (Z, variances, noise, y))
        self.log_determinant, self._columns = _invert(
            self.matrix, float(stretch), Z, variances, float(level), noise, y, self.solved
        )
        self._width = len(variances)
        if not np.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")

    def subtract_square(self, rows: Array) -> Array:
        """``matrix -= rows.T @ rows``. Returns the diagonal of Z' matrix Z."""
        check_real("rows", rows, None, len(self.matrix))
        diagonal = np.zeros(self._width)
        _differentiate(self.matrix, np.ascontiguousarray(rows, float), self._columns, diagonal)
        return diagonal
