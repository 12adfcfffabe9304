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
    """The precision of the normal prior on each entry."""
    common_precision: float | None = None
    """The precision of the prior on the common entry that moves them all, if there is one."""


_TREATMENTS = {
    Kind.LENGTH: _Treatment(0.12, 0.7, 0.1),
    Kind.WEIGHT: _Treatment(0.15, 0.1),
    Kind.CENTRE: _Treatment(0.1, 0.5),
    Kind.WIDTH: _Treatment(0.1, 0.5),
    Kind.MATRIX: _Treatment(0.03, 10.0),
    Kind.NOISE: _Treatment(0.15, 0.05),
    Kind.DISPERSION: _Treatment(0.05, 30.0),
    Kind.SLOPE: _Treatment(0.15, 0.3, 0.1),
}


class Coordinates:
    """Maps a point to a vector of parameters, which are those listed as ``free`` and have the values ``start`` at 0.

    Attributes
    ----------
    rates, precisions
        For each entry of a point, its largest step and the precision of its prior.
    """

    def __init__(self, free: Sequence[Free], start: Array) -> None:
        self._start = start
        rates: list[float] = []
        precisions: list[float] = []
        separate: list[int] = []
        common: list[int] = []
        units: list[float] = []
        for group in free:
            if not (count := len(group.positions)):
                continue
            treatment = _TREATMENTS[group.kind]
            separate += range(len(rates), len(rates) + count)
            units += [np.nan] * count if group.units is None else group.units.tolist()
            precisions += [treatment.precision] * count
            common += [-1 if treatment.common_precision is None else len(precisions)] * count
            precisions += [] if treatment.common_precision is None else [treatment.common_precision]
            rates += [treatment.rate] * (len(precisions) - len(rates))
        self.rates = np.array(rates)
        self.precisions = np.array(precisions)
        # For each parameter: its own entry of a point, any common one, and whether it moves by factors or by units.
        self._separate = np.array(separate, np.intp)
        self._common = np.array(common, np.intp)
        self._has_common = self._common >= 0
        self._by_factors = np.isnan(units)
        self._units = np.where(self._by_factors, 1.0, units)

    def parameters(self, point: Array) -> Array:
        """The vector of parameters at this point."""
        amounts = point[self._separate] + point[self._common] * self._has_common
        return np.where(self._by_factors, self._start * np.exp(amounts), self._start + amounts * self._units)

    def gradient(self, in_parameters: Array) -> Array:
        """Convert a gradient with respect to the parameters into one with respect to the point."""
        total = np.zeros(len(self.rates))
        total[self._separate] = in_parameters * self._units
        return total + np.bincount(self._common[self._has_common], in_parameters[self._has_common], len(total))
