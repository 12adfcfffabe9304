"""How much a model's predictions depend on each column.

A column's importance is the mean square by which a prediction moves when that column alone is taken from another row:
Sobol's total effect, if the columns are independent. It costs a prediction for each pair of rows and each column. So
the pairs are drawn where the column differs most, a first round spends a few on every column, and a second spends
many on the columns that turned out to matter.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import TINY, Array
from akrr._core.predictor import Predictor
from akrr._core.rows import Block, map_rows
from akrr._machine import threads
from akrr._tables.layout import Layout, Role

_FEWEST_POOL_ROWS, _MOST_POOL_ROWS = 128, 4000  # in the pool from which the pairs are drawn
_POOL_ENTRIES = 2**20  # the feature values that the pool may hold, within those limits
_FIRST_ROUND, _SECOND_ROUND = 16_000, 4000  # pairs, for all the columns together
_FEWEST_PAIRS, _MOST_FIRST_PAIRS = 4, 64  # for one column, in the first round
_MOST_PAIRS = 1000  # for one column. With so many, an importance is good to about a twentieth
_SWAPPED_ENTRIES = 2**20  # about the most features and predictions in one batch of swapped rows
_ROUNDING = 1e-22  # relative to the targets' variance. A model whose predictions move less counts as constant


def systematic(weights: Array, count: int) -> Array:
    """Return ``count`` positions in ``weights``, by systematic sampling.

    Each position is chosen in proportion to its weight, and they are spread as evenly as that allows.
    """
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())


class Pool(NamedTuple):
    """Rows that stand for the weighted training rows, once each is written out as often as ``repeats`` says."""

    X: Array
    repeats: Array

    @classmethod
    def of(cls, sample: Block) -> Pool:
        count = min(_MOST_POOL_ROWS, max(_POOL_ENTRIES // sample.X.shape[1], _FEWEST_POOL_ROWS))
        positions, repeats = np.unique(systematic(sample.w, count), return_counts=True)
        return cls(sample.X[positions], repeats)


def importances(predictor: Predictor, layout: Layout, pool: Pool, units: Array) -> Array:
    """Return the importance of each column. They add up to 1, or are all 0 if the model is constant.

    The changes in each target's predictions are divided by its entry in ``units``.
    """
    columns = int(layout.sources.max()) + 1
    first = int(np.clip(_FIRST_ROUND // columns, _FEWEST_PAIRS, _MOST_FIRST_PAIRS))
    with threads.serial_blas:
        swaps = _Swaps(predictor, layout, pool, units)
        squares = swaps.mean_squares(dict.fromkeys(range(columns), first))
        if not squares.sum() > _ROUNDING:
            return np.zeros(columns)
        second = np.minimum(_SECOND_ROUND * squares / squares.sum(), _MOST_PAIRS).astype(int)
        squares[second > first] = swaps.mean_squares({j: second[j] for j in np.flatnonzero(second > first).tolist()})
    return squares / squares.sum()


class _Swap(NamedTuple):
    """Some rows of the pool, by their ``positions``, with one column taken from other rows."""

    positions: Array
    X: Array
    shares: Array
    """Each row's share in the mean over all the pairs."""


class _Swaps:
    """Random pairs of a pool's rows, in which the first takes one column from the second, its donor."""

    def __init__(self, predictor: Predictor, layout: Layout, pool: Pool, units: Array) -> None:
        self._predictor = predictor
        self._layout = layout
        self._X = pool.X
        self._units = units
        rng = np.random.default_rng(0)
        positions = np.repeat(np.arange(len(pool.X)), pool.repeats)
        self._takers = rng.permutation(positions)
        self._donors = rng.permutation(positions)
        self._unchanged = self._predict(pool.X)

    def _predict(self, X: Array) -> Array:
        return map_rows(self._predictor.predict, X, len(self._units), self._predictor.block_rows)

    def mean_squares(self, pairs: dict[int, int]) -> Array:
        """Return the mean square change in the predictions when each column is swapped.

        ``pairs`` maps each column to measure to the number of pairs to spend on it.
        """
        columns = list(pairs)
        squares = list[float]()
        entries_each = max(pairs.values(), default=1) * (self._layout.size + len(self._units))
        for span in threads.spans(len(columns), max(1, _SWAPPED_ENTRIES // entries_each)):
            swaps = [self._swap(j, pairs[j]) for j in columns[span]]
            positions, X, shares = map(np.concatenate, zip(*swaps, strict=True))
            moves = (self._predict(X) - self._unchanged[positions]) / self._units
            owners = np.repeat(np.arange(len(swaps)), [len(swap.shares) for swap in swaps])
            squares += np.bincount(owners, shares * (moves**2).sum(axis=1), len(swaps)).tolist()
        return np.array(squares)

    def _swap(self, column: int, pairs: int) -> _Swap:
        """Draw so many ``pairs``, favouring those that differ most in the ``column``, and swap that column in them."""
        features = np.flatnonzero(self._layout.sources == column)
        values = self._X[:, features]
        gaps = values[self._takers] - values[self._donors]
        gaps = np.where(self._layout.roles[features] == Role.CODE, gaps != 0, gaps**2)
        # A linear effect wants pairs in proportion to the squared gap, and one that levels off wants any that differ.
        chances = (gaps / (gaps.mean(axis=0) + TINY)).mean(axis=1)
        if not chances.any():
            return _Swap(self._takers[:1], self._X[self._takers[:1]], np.zeros(1))
        chances += (chances > 0) * chances[chances > 0].mean()
        order = np.argsort(chances, kind="stable")
        chosen = order[systematic(chances[order], pairs)]
        swapped = self._X[self._takers[chosen]]
        swapped[:, features] = values[self._donors[chosen]]
        return _Swap(self._takers[chosen], swapped, chances.mean() / chances[chosen] / pairs)
