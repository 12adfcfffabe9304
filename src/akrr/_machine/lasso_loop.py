"""The compiled loop of the lasso: coordinate descent."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._machine.jit import compiled


@compiled
def _descend(
    columns: Array, b: Array, ridge: Array, bounds: Array, a: Array, fitted: Array, tolerance: float, sweeps: int
) -> None:
    is_full = True  # a full sweep visits every coefficient, and the others only those that are not 0
    for _ in range(sweeps):
        largest = 0.0
        for j in range(len(a)):
            if is_full or a[j] != 0:
                pull = b[j] + (1 - ridge[j]) * a[j] - np.dot(columns[j], fitted)
                change = max(pull - bounds[j], 0.0) + min(pull + bounds[j], 0.0) - a[j]
                if change != 0:
                    a[j] += change
                    largest = max(largest, abs(change))
                    for i in range(len(fitted)):
                        fitted[i] += change * columns[j, i]
        if is_full and largest <= tolerance:
            return
        is_full = largest <= tolerance


def coordinate_descent(
    design: Array, b: Array, ridge: Array, bounds: Array, start: Array, tolerance: float, sweeps: int
) -> Array:
    """Approach the minimum of a'G a - 2 a'b + 2 sum_j bounds_j |a_j|, where G = design'design + diag(ridge).

    G's diagonal must be 1. It stops once no coefficient moves by more than the ``tolerance``, or after the ``sweeps``.
    """
    if {b.shape, ridge.shape, bounds.shape, start.shape} != {design.shape[1:]}:
        raise ValueError("Coordinate descent needs an entry of each vector for each column of the design.")
    columns, b, ridge, bounds = (np.require(array, np.float64, ["C", "W"]) for array in (design.T, b, ridge, bounds))
    a = np.array(start, np.float64)
    _descend(columns, b, ridge, bounds, a, a @ columns, float(tolerance), int(sweeps))
    return a
