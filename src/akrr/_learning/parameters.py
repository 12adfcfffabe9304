"""The coordinates in which the parameters of a likelihood are learned, with a prior and a step size for each entry.

The point is 0 at the start, which is also the prior's centre. A parameter with a value for each column has one
more entry, which moves them all together. That common entry has a weak prior and each column's own has a firm one,
so a column departs from the others only on evidence, and wide tables share strength.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.parameters import Free, Kind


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
    """Where the entries of one `Free` lie."""

    in_parameters: slice
    in_point: slice
    common: int | None
    units: Array | None


class Coordinates:
    """Maps a point to a vector of parameters, which are those listed as ``free`` and have the values ``start`` at 0.

    Attributes
    ----------
    rates, precisions
        For each entry of a point, its largest step and the precision of its prior.
    """

    def __init__(self, free: Sequence[Free], start: Array) -> None:
        self._start = start
        self._slots: list[_Slot] = []
        rates: list[float] = []
        precisions: list[float] = []
        taken = 0
        for group in free:
            if not (count := len(group.positions)):
                continue
            treatment = _TREATMENTS[group.kind]
            own = slice(len(rates), len(rates) + count)
            common = None if treatment.common_precision is None else own.stop
            precisions += [treatment.precision] * count
            precisions += [] if treatment.common_precision is None else [treatment.common_precision]
            rates += [treatment.rate] * (len(precisions) - len(rates))
            self._slots.append(_Slot(slice(taken, taken + count), own, common, group.units))
            taken += count
        self.rates, self.precisions = np.array(rates), np.array(precisions)

    def parameters(self, point: Array) -> Array:
        """The vector of parameters at this point."""
        values = self._start.copy()
        for place, own, common, units in self._slots:
            amounts = point[own] if common is None else point[own] + point[common]
            if units is None:
                values[place] *= np.exp(amounts)
            else:
                values[place] += amounts * units
        return values

    def gradient(self, in_parameters: Array) -> Array:
        """The gradient in the point, from that in the parameters."""
        total = np.empty(len(self.rates))
        for place, own, common, units in self._slots:
            total[own] = in_parameters[place] if units is None else in_parameters[place] * units
            if common is not None:
                total[common] = in_parameters[place].sum()
        return total
