"""How much further a band must reach for a date after the training rows, or for a level that they did not have.

Each is measured in the way that such a row is new: on a `Replica` that lacks the later rows, or those of that level.
What its errors then need beyond their usual size is added to a band's reach in quadrature.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from akrr._base import Array
from akrr._core.rows import Block
from akrr._intervals.replica import Recipe, Replica

COVERAGE = 0.9
"""The coverage at which an allowance is measured. Student's distribution scales it to any other."""

_NORMAL_REACH = ndtri((1 + COVERAGE) / 2)
_MOST_ROWS = 1000  # in a replica. Twice as many gain nothing
_FEWEST_ROWS = 100  # in a replica, however many targets there are
_MOST_ENTRIES = 2**19  # in a replica's targets
_FEWEST_LEVELS = 50  # in a replica. Of more levels it takes only some, lest each be left with a row or two
_ORIGINS = np.linspace(0.4, 0.975, 24)  # the shares of the rows from which the rest are forecast
_POWERS = 0, 0.25, 0.5, 0.75, 1  # of the horizon: from a shock each day, by a random walk, to a wrong slope
_STRETCHES = 4  # the errors of overlapping forecasts are worth about so many independent ones


@dataclass(frozen=True)
class Allowance:
    """The further error of a row that is new in one ``column``, as Student's distribution with so much ``freedom``.

    For each target its scale is ``scales * novelty**powers``. The novelty of a date is its distance from the training
    dates, in units of their span, and that of an unseen level is 1.
    """

    column: int
    scales: Array
    powers: Array
    freedom: float

    def reaches(self, novelty: Array, coverage: float) -> Array:
        """Return the further reach at this ``coverage``, with shape (rows, targets). It is 0 where ``novelty`` is 0."""
        growth = np.where(novelty[:, None] > 0, novelty[:, None] ** self.powers, 0.0)
        return growth * self.scales * stdtrit(self.freedom, (1 + coverage) / 2)


class Rehearsal:
    """Measures the allowances of a `Recipe` on ``rows``, which are in a random order.

    ``covered`` has, for each target, a size of error that the usual band is known to allow for already.
    """

    def __init__(self, recipe: Recipe, rows: Block, covered: Array) -> None:
        self._recipe = recipe
        self._rows = rows
        self._covered = covered
        self._size = max(min(_MOST_ROWS, _MOST_ENTRIES // rows.y.shape[1]), _FEWEST_ROWS)

    def for_later_dates(self, column: int) -> Allowance | None:
        """Measure the allowance for dates beyond the training dates in this ``column``.

        Return None if the dates are too few to forecast any from the others.
        """
        unsorted = self._rows.X[: self._size, column]
        if not np.ptp(unsorted):
            return None
        replica = self._of_any_rows.in_order(np.argsort(unsorted, kind="stable"))
        rows = replica.rows
        days = replica.rows.X[:, column]
        starts = np.flatnonzero(np.diff(days)) + 1
        origins = np.unique(starts[np.minimum(np.searchsorted(starts, _ORIGINS * len(days)), len(starts) - 1)])
        span = np.ptp(self._rows.X[:, column])
        errors = np.concatenate([replica.errors_from(first) for first in origins])
        horizons = np.concatenate([(days[first:] - days[first - 1]) / span for first in origins])
        lateness = np.linspace(0, 1, len(days)) ** 2  # errors change with time, and the future is most like the latest
        w = np.concatenate([rows.w[first:] / rows.w[first:].sum() * lateness[first:] for first in origins])

        usual = self._usual(self._of_any_rows)
        scales = []
        losses = []
        for power in _POWERS:
            growth = horizons[:, None] ** power
            scales.append(_quantile(_beyond(errors, usual) / growth, w))
            reaches = np.hypot(usual, scales[-1] * growth)
            losses.append(w @ (reaches + np.maximum(abs(errors) - reaches, 0) / (1 - COVERAGE)))  # the pinball loss
        best = np.argmin(losses, axis=0)
        return _allowance(column, np.choose(best, scales), np.take(_POWERS, best), _STRETCHES)

    def for_unseen_levels(self, column: int, labels: Array) -> Allowance | None:
        """Measure the allowance for an unseen level in this ``column``, or return None if there is only one level.

        ``labels`` has the level of each row, or its group if a new level comes with a new group. A new level is more
        like the rare ones than the common, so they get more weight.
        """
        _, firsts, levels, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
        order = np.argsort(firsts)
        taken = order[: max(np.searchsorted(np.cumsum(sizes[order]), self._size) + 1, _FEWEST_LEVELS)]
        chosen = np.flatnonzero(np.isin(levels, taken))[: self._size]
        present, levels = np.unique(levels[chosen], return_inverse=True)
        if len(present) < 2:
            return None
        replica = self._of_any_rows if len(taken) == len(order) else Replica(self._recipe, self._rows.where(chosen))
        w = replica.rows.w / np.sqrt(np.bincount(levels, replica.rows.w))[levels]
        sizes = abs(replica.errors_without(levels))
        # A quantile of a few levels' effects is often far too low by chance, and their mean size seldom is.
        if_normal = np.average(sizes, axis=0, weights=w) * np.sqrt(np.pi / 2) * _NORMAL_REACH
        scales = _beyond(np.maximum(_quantile(sizes, w), if_normal), self._usual(replica))
        return _allowance(column, scales, np.zeros(len(scales)), len(present))

    @cached_property
    def _of_any_rows(self) -> Replica:
        return Replica(self._recipe, self._rows.where(slice(self._size)))

    def _usual(self, replica: Replica) -> Array:
        """Return the size of error that needs no allowance, for each target."""
        return np.maximum(_quantile(abs(replica.errors_without_each_row), replica.rows.w), self._covered)


def _beyond(errors: Array, usual: Array) -> Array:
    """What must be added to the ``usual`` sizes, in quadrature, to reach the errors."""
    return np.sqrt(np.maximum(abs(errors) - usual, 0)) * np.sqrt(abs(errors) + usual)


def _quantile(sizes: Array, w: Array) -> Array:
    return np.quantile(sizes, COVERAGE, axis=0, weights=w, method="inverted_cdf")


def _allowance(column: int, reaches: Array, powers: Array, freedom: float) -> Allowance:
    """Build an allowance from the reaches that would have held past errors.

    Those reaches rest on so few errors that new errors are taken to follow Student's distribution.
    """
    return Allowance(column, reaches / _NORMAL_REACH, powers.astype(float), float(freedom))
