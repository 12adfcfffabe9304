"""Finding the rows that are copies of one observation. `group_rows` is the only judge of that.

A held-out row whose copy stays in training rewards fitting the noise, and a likelihood reads two equal rows as proof
that there is none. So a row and its copies are one observation, and a whole weight is so many copies. Three questions
find them:

1. *Which columns tell?* Copies may differ in some, such as a row's number.
2. *Which rows agree in those,* exactly or but for rounding?
3. *Would they agree anyway?* Labels at the same X do, and so do the rows of a small table that is looked up. Such rows
   are separate evidence, and count by their number.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from akrr._base import Array
from akrr._statistics import Summary, robust_spread, standardised_targets

_ROUNDING = 0.03  # standard deviations: the most by which rounding is taken to move a row
_NEIGHBOURS = 8  # examined for each row. A row with more nearby lies in dense data, and not among its copies
_LUCK = 0.1  # the share of the agreements that chance must explain, for them to be taken for luck
_FEW_VALUES = 36  # the most values that a numeric column of a lookup table may have
_FEW_CELLS = 256  # the most distinct rows in a lookup table, unless a single column has more levels


class Grouping(NamedTuple):
    """Rows in groups, which are numbered in an order that depends on their values alone."""

    numbers: Array
    """The number of each row's group."""
    firsts: Array
    """The position of the row that stands for each group."""
    counts: Array
    """How many separate observations each group is: 1, unless its rows agree by chance."""


def group_rows(
    X: Array, y: Array, w: Array, is_code: Array | None = None, kinds: Array | None = None, has_noise: bool = False
) -> Grouping:
    """Group each row with those that agree with it. ``is_code`` marks the columns that are categories.

    Rows of different ``kinds``, which has an integer for each, share a group only as copies. Set ``has_noise`` if
    y is certainly noisy: the rows are then never taken for a lookup table.
    """
    is_code = np.zeros(X.shape[1], bool) if is_code is None else is_code
    targets = standardised_targets(y, w)
    distinct_of_row, firsts = _numbered(np.column_stack([X, targets, *([] if kinds is None else [kinds])]))
    are_weights_whole = (w == np.rint(w)).all() and w.sum() < 2**53
    repeats = np.bincount(distinct_of_row, w if are_weights_whole else None).astype(np.int64)

    # From here on, each distinct row is there once.
    columns = Summary.of(X[firsts], np.ones(len(firsts)))
    is_code = is_code[columns.varies]
    X = (X[firsts] - columns.low)[:, columns.varies] / np.where(is_code, 1.0, columns.spread[columns.varies])
    targets = targets[firsts] / np.minimum(robust_spread(targets, w), 1.0)  # a wild value must not dwarf the others
    tells = _telling_columns(X, targets)
    X = X[:, tells]
    is_code = is_code[tells]
    cluster = _without_replicates(_clusters(np.hstack([X, targets])), _numbered(targets)[0])
    leaders = np.unique(cluster, return_index=True)[1]
    cluster_repeats = np.bincount(cluster, repeats)
    rows_per_observation = _rows_per_observation(X[leaders], targets[leaders], cluster_repeats, is_code, has_noise)[
        cluster
    ]

    stands_for = np.where(rows_per_observation < np.inf, np.arange(len(cluster)), leaders[cluster])
    kept, group_of_distinct = np.unique(stands_for, return_inverse=True)
    return Grouping(
        group_of_distinct[distinct_of_row], firsts[kept], np.maximum(np.rint(repeats / rows_per_observation), 1)[kept]
    )


def _numbered(table: Array) -> tuple[Array, Array]:
    """The rank of each row among the distinct rows, and the position of the first row of each rank."""
    order = np.arange(len(table))
    if table.size:
        order = np.argsort(table[:, 0])
        if not np.diff(table[order, 0]).all():  # otherwise the first column has decided
            order = np.lexsort(table.T[::-1])
    is_new = np.r_[True, (table[order[1:]] != table[order[:-1]]).any(axis=1)]
    ranks = np.empty(len(table), np.intp)
    ranks[order] = np.cumsum(is_new) - 1
    return ranks, order[is_new]


def _telling_columns(X: Array, y: Array) -> Array:
    """Return a mask of the columns of X in which copies agree.

    Rows that share a value of a fine column are suspects. If most suspects agree in y and in some columns, and those
    columns all but decide y, then the others tell nothing.
    """
    everything = np.ones(X.shape[1], bool)
    if not X.size or not y.size:
        return everything
    sizes = 1 + np.count_nonzero(np.diff(np.sort(X, axis=0), axis=0), axis=0)
    finest_with_ties = np.argmax(sizes * (sizes < len(X)))
    shuffled = np.random.default_rng(0).permutation(len(X))
    for anchor in y[:, 0], X[:, finest_with_ties]:
        order = shuffled[np.argsort(anchor[shuffled], kind="stable")]
        tied = np.flatnonzero(np.diff(anchor[order]) == 0)
        first, second = order[tied], order[tied + 1]
        in_X = 2 * np.count_nonzero(abs(X[first] - X[second]) < _ROUNDING, axis=0) > len(tied)
        in_y = 2 * np.count_nonzero(y[first] == y[second], axis=0) > len(tied)
        if _are_labels(y):  # rows of one class often agree in the columns that decide it, so only a counter may differ
            in_X |= [size < len(X) or _grid_size(column) > 10 * len(X) for size, column in zip(sizes, X.T, strict=True)]
        if in_y.all() and in_X.any() and not in_X.all():
            values = _numbered(y)[0]
            if _share_at_odds(_numbered(X[:, in_X])[0], values) <= _LUCK * _share_at_odds(0 * values, values):
                return in_X
    return everything


def _are_labels(y: Array) -> bool:
    return bool(((y == y.min(axis=0)) | (y == y.max(axis=0))).all())


def _share_at_odds(sites: Array, values: Array) -> float:
    """Return the share of pairs that differ in ``values``, among the pairs of rows with equal ``sites``."""
    cells = np.unique(sites * len(values) + values, return_counts=True)[1]
    pairs, equal_pairs = (float(sizes @ (sizes - 1)) for sizes in (np.bincount(sites), cells))
    return 1 - equal_pairs / pairs if pairs else 0.0


def _clusters(points: Array) -> Array:
    """Label the points, so that those that are the same but for rounding share a number.

    By chance, more points have a neighbour just beyond a small radius than within it. Copies reverse that. At
    any radius where they do, a cluster is what lies within it with nothing just beyond.
    """
    ranks, firsts = _numbered(points)
    if len(firsts) == 1:
        return ranks
    neighbours, distances = _nearest(points[firsts], within=3 * _ROUNDING)
    is_linked = np.zeros(distances.shape, bool)
    for radius in _ROUNDING * 10.0 ** np.arange(-5, 1):
        is_within = distances <= radius
        is_crowded = ((distances <= 3 * radius) & ~is_within).any(axis=1) | is_within.all(axis=1)
        is_within[is_crowded] = False
        if (is_within & ~is_linked).any(axis=1).sum() > is_crowded.sum():
            is_linked |= is_within
    pairs = is_linked.nonzero()[0], neighbours[is_linked]
    links = coo_array((np.ones(is_linked.sum()), pairs), (len(firsts), len(firsts)))
    return connected_components(links, directed=False)[1].astype(np.intp)[ranks]  # products would overflow int32


def _without_replicates(cluster: Array, values: Array) -> Array:
    """Split each cluster that has more than two distinct ``values`` of y by those values, and renumber the clusters.

    Rounding can turn one y into two values. A cluster with more holds precise, separate measurements.
    """
    pairs = np.unique(cluster * len(values) + values)
    has_many = np.bincount(pairs // len(values))[cluster] > 2
    return np.unique(cluster * len(values) + values * has_many, return_inverse=True)[1]


def _nearest(points: Array, within: float) -> tuple[Array, Array]:
    """Return each point's nearest neighbours, and their distances.

    Points of many dimensions are searched in a few random projections. The distance is inf where that search finds no
    neighbour ``within`` the bound.
    """
    projected = points
    if points.shape[1] > (projections := 4):  # a tree is quick in so many dimensions
        projected = points @ np.random.default_rng(0).standard_normal((points.shape[1], projections)) / projections**0.5
    neighbours = KDTree(projected, balanced_tree=False).query(projected, 1 + _NEIGHBOURS, distance_upper_bound=within)[
        1
    ][:, 1:]
    distances = np.full(neighbours.shape, np.inf)
    for neighbour, out in zip(neighbours.T, distances.T, strict=True):
        found = np.flatnonzero(neighbour < len(points))
        out[found] = np.linalg.norm(points[found] - points[neighbour[found]], axis=1)
    return neighbours, distances


def _rows_per_observation(X: Array, y: Array, repeats: Array, is_code: Array, has_noise: bool) -> Array:
    """Return how many repeats of each distinct row make one observation, or inf if all of them together do.

    ``repeats`` has the number of times that each row was given.
    """
    if (repeats == 1).all():
        return np.full(len(X), np.inf)
    sites, site_rows = _numbered(X)
    values = _numbered(y)[0]
    rivals = np.bincount(sites)[sites] - 1  # the other values of y at the same X
    if not has_noise and _is_lookup_table(X[site_rows], is_code, repeats.sum(), float(np.mean(rivals[site_rows] > 0))):
        return np.ones(len(X))

    # Where an X recurs with another y, it recurs with the same one too, at the odds of that y.
    chances = np.maximum(
        (np.bincount(values)[values] - 1) / len(X), np.prod([1 / _grid_size(target) for target in y.T])
    )
    expected_repeats = (rivals + rivals.mean()) * chances / np.maximum(1 - chances, 1 / len(X))
    whole_copies = np.gcd.reduce(repeats.astype(np.int64))
    is_luck = expected_repeats > _LUCK * np.mean(repeats > whole_copies if (repeats > whole_copies).any() else 1)
    return np.where(is_luck, whole_copies if is_luck.mean() > 0.5 else np.median(repeats), np.inf)


def _is_lookup_table(X: Array, is_code: Array, rows: float, share_with_rivals: float) -> bool:
    """Whether the data are a lookup table: they keep returning to a few cells, with one y each.

    X has the distinct rows, and ``rows`` counts all of them with their repeats.

    New rows will then be those same cells. A large grid is not taken for a lookup table, since means with their counts
    as weights look just the same.
    """
    if rows <= 3 * len(X) or len(X) < 2:  # a table may well be given twice or thrice
        return False
    for column in X.T[~is_code]:
        if min(_grid_size(column), len(np.unique(column)) ** 2) > _FEW_VALUES:
            return False
    levels = sorted((np.unique(column, return_inverse=True)[1] for column in X.T), key=np.max, reverse=True)
    if len(X) > max(_FEW_CELLS, levels[0].max() + 1):
        return False
    cells = np.zeros(len(X), np.intp)
    chances = np.ones(len(X))
    for codes in levels:
        finer = np.unique(cells * len(X) + codes, return_inverse=True)[1]
        if finer.max() > cells.max():  # otherwise the columns before it decide this one
            cells = finer
            chances *= np.bincount(codes)[codes] / len(X)
    covered = chances.sum()  # the chance that columns which are drawn one by one make up one of these cells
    return bool(covered > _LUCK and share_with_rivals < _LUCK * covered)


def _grid_size(column: Array) -> float:
    """Return how many values fit in a column's range, when spaced by the least gap between two of its values."""
    gaps = np.diff(np.unique(column))
    return float(np.rint(gaps.sum() / gaps.min())) + 1 if len(gaps) else 1.0
