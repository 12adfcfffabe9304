"""The free parameters of a kernel and its likelihood as one vector, with a prior and a step size for each entry.

The vector is 0 at the start, which is also the prior's centre. An attribute with a value for each column has one
more entry, which moves them all together. That common entry has a weak prior and each column's own has a firm one,
so a column departs from the others only on evidence, and wide tables share strength.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr.kernels._gradients import Free, Gradients, Kind


class _Treatment(NamedTuple):
    """How one kind of parameter is learned: how fast it may move, and how firmly its prior holds it."""

    rate: float
    """The largest step."""
    precision: float
    """Of the normal prior on each entry."""
    common_precision: float | None = None
    """Of the prior on the entry that moves them all, if there is one."""


_TREATMENTS = {
    Kind.LENGTH: _Treatment(0.12, 0.7, 0.1),
    Kind.WEIGHT: _Treatment(0.15, 0.1),
    Kind.CENTRE: _Treatment(0.1, 0.5),
    Kind.WIDTH: _Treatment(0.1, 0.5),
    Kind.MATRIX: _Treatment(0.03, 10.0),
    Kind.NOISE: _Treatment(0.15, 0.05),
    Kind.SLOPE: _Treatment(0.15, 0.3, 0.1),
}


class _Slot(NamedTuple):
    """Where one attribute's entries lie in the vector."""

    free: Free
    start: Array
    own: slice
    common: int | None


class Parameters:
    """The vector behind some attributes. `assign` changes their owners, which must therefore be private copies."""

    def __init__(self, attributes: Sequence[Free]) -> None:
        self._slots, rates, precisions = list[_Slot](), list[float](), list[float]()
        for free in attributes:
            treatment, count = _TREATMENTS[free.kind], len(free.positions)
            if not count:
                continue
            own, common = slice(len(rates), len(rates) + count), None
            precisions += [treatment.precision] * count
            if treatment.common_precision is not None:
                common = own.stop
                precisions.append(treatment.common_precision)
            rates += [treatment.rate] * (len(precisions) - len(rates))
            self._slots.append(_Slot(free, np.array(getattr(free.owner, free.name), float), own, common))
        self.rates, self.precisions = np.array(rates), np.array(precisions)

    def assign(self, point: Array) -> None:
        for free, start, own, common in self._slots:
            value, amounts = start.copy(), point[own] if common is None else point[own] + point[common]
            if free.units is None:
                value.reshape(-1)[free.positions] *= np.exp(amounts)
            else:
                value.reshape(-1)[free.positions] += amounts * free.units
            setattr(free.owner, free.name, value if value.ndim else float(value))

    def gradient(self, gradients: Gradients) -> Array:
        """The gradient in the vector, from those in the attributes."""
        total = np.empty(len(self.rates))
        for free, _, own, common in self._slots:
            entries = np.ravel(gradients[id(free.owner), free.name])[free.positions]
            total[own] = entries if free.units is None else entries * free.units
            if common is not None:
                total[common] = entries.sum()
        return total
