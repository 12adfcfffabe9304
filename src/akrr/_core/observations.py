"""Rows as separate observations: each merged with its copies, and all in an order that depends on their values alone.

A held-out row whose copy stays in training rewards fitting the noise, and a likelihood reads two equal rows as proof
that there is none. So learning and validation see one row, with the weight of them all. Rows that agree by chance,
as 0s and 1s on a grid do, are merged too, but keep count of how many observations they are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from akrr._base import Array
from akrr._core.problem import Problem
from akrr._core.rows import ArrayRows, Block
from akrr._statistics import Summary

_SAME = 1e-5  # standard deviations: what storing a value in float32, or with six digits, can change
_NEAR = 1e-2  # standard deviations, within which two values of a column agree
_RARE = 16  # rows, at most, that share a rare value of y
_UNLIKELY = 0.01  # the chance below which an agreement is taken for a copy
_PLAUSIBLE = 0.1  # the chance above which it is taken for luck
_LUCK = 3  # times as many equal rows as if X told nothing of y. It does tell something, so that many are still luck
_ENOUGH_COPIES = 0.02  # of the rows. Chance can give fewer inexact copies than this, and they do little harm
_SORTING_COLUMNS = 3  # copies are sought side by side in the order of each of the most varied columns
_TARGETS = 8  # rows that agree in so many agree in all


class Observations(NamedTuple):
    """The merged ``rows``, each with the number of the first of those that it stands for."""

    rows: Block
    counts: Array
    """How many separate observations each is: 1, unless equal rows arose by chance."""

    def as_problem(self, whole: Problem) -> Problem:
        """The problem of which these are all the rows. Here they are numbered in their own order."""
        rows = ArrayRows(self.rows.X, self.rows.y, self.rows.w, whole.rows.names)
        rows.rounding, rows.is_code = whole.rows.rounding, whole.rows.is_code
        return Problem(rows, whole.used, whole.intercept)


def observations_of(rows: Block, is_code: Array | None, groups: Array | None = None) -> Observations:
    """Merge the rows. ``groups`` has an integer for each, and rows of different groups are merged only as copies."""
    return _merge(rows, is_code, groups)[0]


def observation_numbers(X: Array, y: Array, is_code: Array) -> Array:
    """A number for each row, which it shares with its copies alone. They count up from 0 in the order of the rows."""
    positions = np.arange(len(X))
    observations, merged = _merge(Block(X, y, np.ones(len(X)), positions), is_code, None)
    counts, repeats = observations.counts, np.bincount(merged)
    repeats //= np.gcd.reduce(repeats)
    if _repeat_by_chance(observations.rows, repeats):
        counts = repeats
    order = np.argsort(merged, kind="stable")
    turns = np.empty(len(X), np.intp)  # rows that agree by chance are dealt out among their observations
    turns[order] = positions - np.searchsorted(merged[order], merged[order])
    keys = merged * len(X) + turns % counts[merged].astype(np.intp)
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[numbers]


def _repeat_by_chance(rows: Block, repeats: Array) -> bool:
    """Whether equal rows are, in all, about as few as the pairs that share X and differ in y lead one to expect."""
    sites, values = (np.unique(part, axis=0, return_inverse=True)[1].ravel() for part in (rows.X, rows.y))
    equal = repeats @ (repeats - 1)
    rivals = np.sum(np.bincount(sites, repeats) ** 2) - repeats @ repeats
    chance = np.sum(np.bincount(values, repeats / repeats.sum()) ** 2)  # that any two rows share their y
    return bool(equal * (1 - chance) <= _LUCK * rivals * chance)


def _merge(rows: Block, is_code: Array | None, groups: Array | None) -> tuple[Observations, Array]:
    """The observations, and the position among them of each row."""
    y = rows.y[:, :_TARGETS]
    keys = np.column_stack([rows.X, y] if groups is None else [rows.X, y, groups])
    order = np.lexsort(keys.T[::-1])
    rows, keys = rows.where(order), keys[order]
    starts = np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)])
    w, repeats = np.add.reduceat(rows.w, starts), np.diff(starts, append=len(keys))
    rows = rows.where(starts)._replace(w=w)
    if (w == np.rint(w)).all() and w.max() < 2**53:  # whole weights are repeats too
        repeats = w / np.gcd.reduce(w.astype(np.int64))

    values = _value_numbers(rows.y[:, :_TARGETS], w)
    is_chance = _agree_by_chance(rows.X, values, repeats)
    counts = np.where(is_chance, repeats, 1.0)
    first, second = _near_copies(rows, values, is_code)
    may_merge = ~is_chance[first] & ~is_chance[second]
    links = coo_array((np.ones(may_merge.sum()), (first[may_merge], second[may_merge])), (len(w), len(w)))
    labels = connected_components(links, directed=False)[1]
    kept = np.sort(np.unique(labels, return_index=True)[1])
    observations = Observations(rows.where(kept)._replace(w=np.bincount(labels, w)[labels[kept]]), counts[kept])
    places = np.empty(len(order), np.intp)
    places[order] = np.repeat(np.argsort(labels[kept])[labels], np.diff(starts, append=len(order)))
    return observations, places


def _value_numbers(y: Array, w: Array) -> Array:
    """A number for each row, which is the same for rows whose targets are the same but for rounding."""
    numbers = np.zeros(len(y), np.intp)
    for target, deviation in zip(y.T, Summary.of(y, w).deviation, strict=True):
        order = np.lexsort([target, numbers])
        is_new = (np.diff(target[order]) > deviation * _same_within(len(y))) | (np.diff(numbers[order]) > 0)
        numbers[order] = np.r_[0, np.cumsum(is_new)]
    return numbers


def _agree_by_chance(X: Array, values: Array, repeats: Array) -> Array:
    """Which rows have an X that was measured again with another y, and a y so common that it would recur there."""
    site = np.r_[0, np.cumsum((X[1:] != X[:-1]).any(axis=1))]
    cells, cell = np.unique(site * len(values) + values, return_inverse=True)
    rivals = np.bincount(site, repeats)[site] - np.bincount(cell, repeats)[cell]
    share_elsewhere = (np.bincount(cells % len(values))[values] - 1) / len(cells)
    return rivals * share_elsewhere > _PLAUSIBLE


def _near_copies(rows: Block, values: Array, is_code: Array | None) -> tuple[Array, Array]:
    """Pairs of rows with the same y, whose columns agree too well for chance, though one or a few may not at all."""
    spread = Summary.of(rows.X, rows.w).spread
    if values.max() + 1 == len(values) or not spread.any():
        return np.empty(0, np.intp), np.empty(0, np.intp)
    X = rows.X[:, spread > 0] / (spread if is_code is None else np.where(is_code, 1.0, spread))[spread > 0]
    ties = _chance_of_ties(X)
    orders = [np.argsort(values, kind="stable")]
    orders += [np.lexsort([X[:, j], values]) for j in np.argsort(ties, kind="stable")[:_SORTING_COLUMNS]]
    first, second = np.hstack([[order[:-1], order[1:]] for order in orders])
    pairs = np.unique((np.minimum(first, second) * len(X) + np.maximum(first, second))[values[first] == values[second]])
    first, second = np.divmod(pairs, len(X))

    gaps, partners = abs(X[first] - X[second]), np.bincount(values)[values[first]] - 1
    agrees, is_rare = gaps < _NEAR, partners < _RARE
    # Coarse columns are often tied together, so their agreement counts only beside a rare y.
    counted = agrees & (is_rare[:, None] | (ties < _UNLIKELY))
    is_unlikely = partners * np.prod(ties + gaps, axis=1, where=counted) < _UNLIKELY
    # Columns in which most such pairs differ, such as a row's number, tell nothing.
    is_telling = 2 * agrees[is_rare].sum(axis=0) > is_rare.sum()
    is_alike = (~agrees).sum(axis=1) <= 1
    if is_telling.any() and is_unlikely[is_rare].mean() > 0.5:
        is_alike |= agrees[:, is_telling].all(axis=1)
    is_copy = is_unlikely & is_alike
    is_copy &= is_copy.sum() >= _ENOUGH_COPIES * len(X)
    is_copy |= gaps.max(axis=1) < _same_within(len(X))
    return first[is_copy], second[is_copy]


def _chance_of_ties(X: Array) -> Array:
    """For each column, how often a row has the value of another, apart from the one that may be its copy."""
    chances = []
    for column in X.T:
        sizes = np.unique(column, return_counts=True)[1]
        chances.append(sizes @ np.maximum(sizes - 2, 0) / len(X) ** 2)
    return np.array(chances)


def _same_within(rows: int) -> float:
    """The standardised gap below which two values are one: never over a tenth of the usual gap between so many."""
    return min(_SAME, 0.1 / rows)
