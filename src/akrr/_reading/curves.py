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
_NUMBER_POINTS = 60
_DATE_POINTS = 200  # enough to show a date's cycles
_MOST_LEVELS = 12  # more cannot be labelled in a panel
_PAIR_POINTS = 24  # on each side of the map of a pair
_POINTS_PER_CYCLE = 4  # the fewest with which a cycle is drawn. With fewer, the grid would show one that is not there
_TRIMMED = 0.005  # the share of the values left off each end of a grid, so that an outlier does not squeeze the rest


class Effect(NamedTuple):
    """One column's effect. ``whole``, ``linear`` and ``std`` have a row for each point and a column for each target."""

    name: str
    grid: Array
    """The points at which the effect is given: numbers, dates, or the names of levels."""
    whole: Array
    linear: Array
    """The linear part's share of the effect, shifted to have the same mean over the grid as ``whole``."""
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
    """The ``points`` to which one ``column`` is set. The ``grid`` has the same points as a user reads them."""

    column: int
    points: Array
    grid: Array
    data: Array
    is_unordered: bool

    @classmethod
    def of(cls, encoder: TableEncoder, values: Array, column: int, most_points: int = _DATE_POINTS) -> _Axis:
        name = encoder._column_names[column]
        coding = encoder._codings.get(column)
        cells = values[:, column]
        cells = cells[cells >= 0] if isinstance(coding, Category) else cells[~np.isnan(cells)]
        if isinstance(coding, Ignored) or not len(cells):
            reason = coding.reason if isinstance(coding, Ignored) else "X has no value in it that the fit knows"
            raise ValueError(f"The column {name!r} has no effect to draw, since {reason}.")
        if isinstance(coding, Date):
            points = _grid(cells, most_points)
            return cls(column, points, as_dates(points), as_dates(cells), False)
        if not isinstance(coding, Category):
            points = _grid(cells, min(_NUMBER_POINTS, most_points))
            return cls(column, points, points, cells, False)
        counts = np.bincount(cells.astype(np.intp))
        points = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_LEVELS)]
        points = points[np.argsort(coding.ranks(points), kind="stable")] if coding.order else points
        grid = np.array(["(missing)" if (level := coding.levels[k]) is None else level for k in points])
        return cls(column, points, grid, counts[points] / len(values), not coding.order)

    def order_by(self, effects: Array) -> Array | slice:
        """Return the order in which to show the points. Levels with no order of their own are sorted by ``effects``."""
        return np.argsort(effects, kind="stable") if self.is_unordered else slice(None)


def effect_of_a_pair(
    predictor: Predictor, encoder: TableEncoder, values: Array, columns: list[int], target: int
) -> PairEffect:
    """Compute the joint effect of two ``columns``, averaged over some of the rows in ``values``.

    Unordered levels are sorted by their effect on the given ``target``.
    """
    first, second = (_Axis.of(encoder, values, column, _PAIR_POINTS) for column in columns)
    rows = _averaged_rows(values)
    lines = []
    for point in first.points:
        groups = [_features_at(rows, encoder, [(first, point), (second, other)]) for other in second.points]
        predicted = map_rows(predictor.predict, np.concatenate(groups), predictor.n_targets, predictor.block_rows)
        lines.append(predicted.reshape(len(groups), len(rows), -1).mean(axis=1))
    whole = np.array(lines)
    across = first.order_by(whole[..., target].mean(axis=1))
    up = second.order_by(whole[..., target].mean(axis=0))
    names = encoder._column_names[first.column], encoder._column_names[second.column]
    return PairEffect(names, (first.grid[across], second.grid[up]), whole[across][:, up])


def effect_of(
    predictor: Predictor, encoder: TableEncoder, values: Array, column: int, bars: tuple[Posterior, Array] | None
) -> Effect:
    """Compute the effect of one ``column``, averaged over some of the rows in ``values``.

    ``values`` are rows as they were read. If the model has error bars, ``bars`` has its posterior, and the posterior's
    unit for each target.
    """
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
    """Return ``size`` evenly spaced points over the bulk of the values, or the distinct values if they are few."""
    distinct = np.unique(values)
    if len(distinct) <= size // 2:
        return distinct
    low, high = np.quantile(values, [_TRIMMED, 1 - _TRIMMED])
    return np.linspace(low, high, size) if low < high else np.linspace(distinct[0], distinct[-1], size)


def as_dates(days: Array) -> Array:
    """Convert numbers of days since 1970 to NumPy dates."""
    return np.rint(days * 86_400e3).astype(np.int64).astype("datetime64[ms]")


def _features_at(rows: Array, encoder: TableEncoder, settings: list[tuple[_Axis, float]]) -> Array:
    """Return the features of the rows, with each column in ``settings`` set to its given point.

    If a date has a cycle that is too short for the grid to show, each row keeps its own place in that cycle.
    """
    changed = rows.copy()
    kept = list[int]()
    for axis, point in settings:
        changed[:, axis.column] = point
        step = np.diff(axis.points).mean() if len(axis.points) > 1 else 0.0
        short = [
            cycle for cycle in encoder._cycles if cycle.column == axis.column and cycle.days < _POINTS_PER_CYCLE * step
        ]
        kept += [cycle.sine + k for cycle in short for k in (0, 1)]
    features = encoder._expand(changed)
    if kept:
        features[:, kept] = encoder._expand(rows)[:, kept]
    return features
