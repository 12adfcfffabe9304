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


def effect_of(
    predictor: Predictor, encoder: TableEncoder, values: Array, column: int, bars: tuple[Posterior, Array] | None
) -> Effect:
    """``values`` are rows as they were read. ``bars`` has the posterior, and its unit for each target."""
    name, coding, own = encoder._column_names[column], encoder._codings.get(column), values[:, column]
    own = own[own >= 0] if isinstance(coding, Category) else own[~np.isnan(own)]
    if isinstance(coding, Ignored) or not len(own):
        reason = coding.reason if isinstance(coding, Ignored) else "X has no value in it that the fit knows"
        raise ValueError(f"The column {name!r} has no effect to draw, since {reason}.")
    if isinstance(coding, Category):
        counts = np.bincount(own.astype(np.intp))
        points = np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_LEVELS)]
        points = points[np.argsort(coding.ranks(points), kind="stable")] if coding.order else points
        labels = [coding.levels[k] for k in points]
        grid = np.array(["(missing)" if level is None else level for level in labels])
        data = counts[points] / len(values)
    else:
        points = _grid(own, _DATE_POINTS if isinstance(coding, Date) else _NUMBER_POINTS)
        grid, data = map(_as_dates, (points, own)) if isinstance(coding, Date) else (points, own)

    groups = _with_column_at(points, column, values[:: -(-len(values) // _AVERAGED_ROWS)], encoder)
    parts = map_rows(predictor.parts, np.concatenate(groups), 2 * predictor.n_targets, predictor.block_rows)
    linear, of_kernel = np.hsplit(parts.reshape(len(points), -1, parts.shape[1]).mean(axis=1), 2)
    whole, std = linear + of_kernel, None
    if bars is not None:
        std = np.outer(np.sqrt(bars[0].variances_of_means(groups)), bars[1])
        std *= predictor.units_per_raw(predictor.link.to_raw(whole), std)
    return Effect(name, grid, whole, linear + (whole - linear).mean(axis=0), std, data)


def _grid(values: Array, size: int) -> Array:
    distinct = np.unique(values)
    if len(distinct) <= size // 2:
        return distinct
    low, high = np.quantile(values, [_TRIMMED, 1 - _TRIMMED])
    return np.linspace(low, high, size) if low < high else np.linspace(distinct[0], distinct[-1], size)


def _as_dates(days: Array) -> Array:
    return np.rint(days * 86_400e3).astype(np.int64).astype("datetime64[ms]")


def _with_column_at(points: Array, column: int, rows: Array, encoder: TableEncoder) -> list[Array]:
    """The rows' features for each point. In a cycle too short for the grid, each row keeps its own place."""
    step, own = np.diff(points).mean() if len(points) > 1 else 0.0, encoder._expand(rows)
    short = [cycle for cycle in encoder._cycles if cycle.column == column and cycle.days < _POINTS_PER_CYCLE * step]
    kept, groups = [cycle.sine + k for cycle in short for k in (0, 1)], []
    for point in points:
        groups.append(encoder._expand(np.where(np.arange(rows.shape[1]) == column, point, rows)))
        groups[-1][:, kept] = own[:, kept]
    return groups
