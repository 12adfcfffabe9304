"""A column's effect: the mean prediction over some rows, as that column alone is set to each value of a grid.

This is Friedman's partial dependence.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.model import Posterior
from akrr._core.predictor import Predictor
from akrr._core.rows import map_rows
from akrr._tables.codings import Category, Date, Ignored
from akrr._tables.encoder import TableEncoder

_AVERAGED_ROWS = 64  # each point of a curve costs so many predictions
# A date needs enough points to show its cycles, and more levels than this cannot be labelled in a panel.
_NUMBER_POINTS, _DATE_POINTS, _MOST_LEVELS = 60, 200, 12
_PAIR_POINTS = 24  # on each side of the map of a pair
_POINTS_PER_CYCLE = 4  # at least, or the grid would show a cycle that is not there
_TRIMMED = 0.005  # of the values at each end, so that an outlier does not squeeze the rest into a corner


class Effect(NamedTuple):
    """One column's effect. ``whole``, ``linear`` and ``std`` have a row for each point and a column for each target."""

    name: str
    grid: Array
    """Numbers, dates, or the names of levels."""
    whole: Array
    linear: Array
    """The linear part's share, shifted to have the same mean over the grid."""
    std: Array | None
    """The posterior standard deviation of ``whole``, if the model has error bars."""
    data: Array
    """The column's values; or for a category, each level's share of the rows."""


class PairEffect(NamedTuple):
    """Two columns' joint effect. ``whole`` has an axis for each ``grid``, and one for the targets."""

    name: tuple[str, str]
    grid: tuple[Array, Array]
    whole: Array


class _Axis(NamedTuple):
    """The ``points`` to which a ``column`` is set. The ``grid`` has them as a user reads them."""

    column: int
    points: Array
    grid: Array
    data: Array
    is_unordered: bool

    @classmethod
    def of(cls, encoder: TableEncoder, values: Array, column: int, most_points: int = _DATE_POINTS) -> _Axis:
        name = encoder._column_names[column]
        coding = encoder._codings.get(column)
        own = values[:, column]
        own = own[own >= 0] if isinstance(coding, Category) else own[~np.isnan(own)]
        if isinstance(coding, Ignored) or not len(own):
            reason = coding.reason if isinstance(coding, Ignored) else "X has no value in it that the fit knows"
            raise ValueError(f"The column {name!r} has no effect to draw, since {reason}.")
        if isinstance(coding, Date):
            points = _grid(own, most_points)
            return cls(column, points, as_dates(points), as_dates(own), False)
        if not isinstance(coding, Category):
            points = _grid(own, min(_NUMBER_POINTS, most_points))
            return cls(column, points, points, own, False)
        counts = np.bincount(own.astype(np.intp))
        points = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_LEVELS)]
        points = points[np.argsort(coding.ranks(points), kind="stable")] if coding.order else points
        grid = np.array(["(missing)" if (level := coding.levels[k]) is None else level for k in points])
        return cls(column, points, grid, counts[points] / len(values), not coding.order)

    def order_by(self, effects: Array) -> Array | slice:
        """The order in which to show the points: for levels that have none of their own, that of their effects."""
        return np.argsort(effects, kind="stable") if self.is_unordered else slice(None)


def effect_of_a_pair(
    predictor: Predictor, encoder: TableEncoder, values: Array, columns: list[int], target: int
) -> PairEffect:
    """Unordered levels are sorted by their effect on this ``target``."""
    first, second = (_Axis.of(encoder, values, column, _PAIR_POINTS) for column in columns)
    rows = _averaged_rows(values)
    lines = []
    for point in first.points:
        groups = [_features_at(rows, encoder, [(first, point), (second, other)]) for other in second.points]
        predicted = map_rows(predictor.predict, np.concatenate(groups), predictor.n_targets, predictor.block_rows)
        lines.append(predicted.reshape(len(groups), len(rows), -1).mean(axis=1))
    whole = np.array(lines)
    across, up = first.order_by(whole[..., target].mean(axis=1)), second.order_by(whole[..., target].mean(axis=0))
    names = encoder._column_names[first.column], encoder._column_names[second.column]
    return PairEffect(names, (first.grid[across], second.grid[up]), whole[across][:, up])


def effect_of(
    predictor: Predictor, encoder: TableEncoder, values: Array, column: int, bars: tuple[Posterior, Array] | None
) -> Effect:
    """``values`` are rows as they were read. ``bars`` has the posterior, and its unit for each target."""
    axis = _Axis.of(encoder, values, column)
    rows = _averaged_rows(values)
    groups = [_features_at(rows, encoder, [(axis, point)]) for point in axis.points]
    parts = map_rows(predictor.parts, np.concatenate(groups), 2 * predictor.n_targets, predictor.block_rows)
    linear, of_kernel = np.hsplit(parts.reshape(len(groups), -1, parts.shape[1]).mean(axis=1), 2)
    whole = linear + of_kernel
    std = None
    if bars is not None:
        std = np.outer(np.sqrt(bars[0].variances_of_means(groups)), bars[1])
        std *= predictor.units_per_raw(predictor.link.to_raw(whole), std)
    linear = linear + (whole - linear).mean(axis=0)
    order = axis.order_by(whole[:, 0])
    std = None if std is None else std[order]
    return Effect(encoder._column_names[column], axis.grid[order], whole[order], linear[order], std, axis.data[order])


def _averaged_rows(values: Array) -> Array:
    return values[:: -(-len(values) // _AVERAGED_ROWS)]


def _grid(values: Array, size: int) -> Array:
    distinct = np.unique(values)
    if len(distinct) <= size // 2:
        return distinct
    low, high = np.quantile(values, [_TRIMMED, 1 - _TRIMMED])
    return np.linspace(low, high, size) if low < high else np.linspace(distinct[0], distinct[-1], size)


def as_dates(days: Array) -> Array:
    return np.rint(days * 86_400e3).astype(np.int64).astype("datetime64[ms]")


def _features_at(rows: Array, encoder: TableEncoder, settings: list[tuple[_Axis, float]]) -> Array:
    """The rows' features, with some columns at a point each. A row keeps its place in a cycle too short to draw."""
    changed = rows.copy()
    kept = list[int]()
    for axis, point in settings:
        changed[:, axis.column] = point
        step = np.diff(axis.points).mean() if len(axis.points) > 1 else 0.0
        short = [own for own in encoder._cycles if own.column == axis.column and own.days < _POINTS_PER_CYCLE * step]
        kept += [cycle.sine + k for cycle in short for k in (0, 1)]
    features = encoder._expand(changed)
    if kept:
        features[:, kept] = encoder._expand(rows)[:, kept]
    return features
