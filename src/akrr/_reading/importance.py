"""How much a model's predictions depend on each column.

A column's importance is the mean square by which a prediction moves when that column alone is taken from another row:
Sobol's total effect, if the columns are independent. It costs two predictions for each pair of rows and each column,
so the pairs are few, and drawn where the column differs most. Where even a few are too many, the model is replaced by
its tangents, which give every numeric column at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import TINY, Array
from akrr._core.model import Model
from akrr._core.rows import Block, map_rows
from akrr._machine import threads
from akrr._tables.layout import Layout, Role

_POOL_ROWS, _POOL_ENTRIES = 4000, 2**17  # of the rows from which pairs are drawn
_FEWEST_PAIRS, _MOST_PAIRS = 16, 1000  # for a column. With the most, an importance is good to about a twentieth
_CANDIDATES = 32  # for each pair that is drawn. More would take longer to rank than to predict
_GRADIENT_COST = 8  # predictions
_SWAPPED_ENTRIES = 2**17  # of the rows that are predicted together, and of their predictions
_GRADIENT_ENTRIES = 2**21  # of the gradients that are held at once: 16 MB
_ROUNDING = 1e-22  # of the targets' variance. A model whose predictions move less is constant


def _systematic(weights: Array, count: int) -> Array:
    """So many positions, each with a chance in proportion to its weight, and spread as evenly as that allows."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())


class Pool(NamedTuple):
    """Rows that stand for the weighted training rows, once each is written out as often as ``repeats`` says."""

    X: Array
    repeats: Array

    @classmethod
    def of(cls, sample: Block) -> Pool:
        count = min(_POOL_ROWS, max(_POOL_ENTRIES // sample.X.shape[1], 2 * _FEWEST_PAIRS))
        positions, repeats = np.unique(_systematic(sample.w, count), return_counts=True)
        return cls(sample.X[positions], repeats)


def importances(model: Model, layout: Layout, pool: Pool, units: Array, budget: float) -> Array:
    """One for each column. They add up to 1, or are all 0 if the model is constant.

    ``units`` has the size of each target, and ``budget`` is how many rows may be predicted.
    """
    columns, rng = int(layout.sources.max()) + 1, np.random.default_rng(0)
    pooled = np.repeat(pool.X, pool.repeats, axis=0)
    rows, donors = pooled[rng.permutation(len(pooled))], pooled[rng.permutation(len(pooled))]
    is_code = layout.roles == Role.CODE
    pairs = min(int(budget / (2 * columns)), _MOST_PAIRS, max(_SWAPPED_ENTRIES // (4 * len(units)), _FEWEST_PAIRS))
    by_swaps = np.arange(columns) if pairs >= _FEWEST_PAIRS else layout.sources[is_code]
    squares: Array = np.zeros(columns)
    with threads.serial_blas:
        if len(by_swaps) < columns:
            affordable = min(budget / (_GRADIENT_COST * len(units)), _GRADIENT_ENTRIES / model.slopes.size)
            few = rows[: max(int(affordable), 2)]
            slopes = np.mean((model.gradients(few) / units[:, None]) ** 2, axis=0).sum(axis=0)
            squares = np.bincount(layout.sources, slopes * 2 * pooled.var(axis=0))
        pairs = max(pairs, _FEWEST_PAIRS)
        rows, donors = rows[: _CANDIDATES * pairs], donors[: _CANDIDATES * pairs]
        for span in threads.spans(len(by_swaps), max(1, _SWAPPED_ENTRIES // (2 * pairs * (layout.size + len(units))))):
            swaps = [_swap(rows, donors, np.flatnonzero(layout.sources == j), is_code, pairs) for j in by_swaps[span]]
            X, shares = np.concatenate([X for X, _ in swaps]), np.array([shares for _, shares in swaps])
            predicted = map_rows(model.predict, X, len(units), model.block_rows).reshape(len(swaps), 2, pairs, -1)
            moves = (predicted[:, 0] - predicted[:, 1]) / units
            squares[by_swaps[span]] = np.einsum("jpt,jpt,jp->j", moves, moves, shares)
    return squares / squares.sum() if squares.sum() > _ROUNDING else np.zeros(columns)


def _swap(rows: Array, donors: Array, features: Array, is_code: Array, pairs: int) -> tuple[Array, Array]:
    """Some rows, followed by the same with these ``features`` from their donors; and each pair's share of the mean."""
    gaps = rows[:, features] - donors[:, features]
    gaps = np.where(is_code[features], gaps != 0, gaps**2)
    # A linear effect wants pairs in proportion to the squared gap, and one that levels off wants any that differ.
    chances = (gaps / (gaps.mean(axis=0) + TINY)).mean(axis=1)
    if not chances.any():
        return np.tile(rows[:1], (2 * pairs, 1)), np.zeros(pairs)
    chances += (chances > 0) * chances[chances > 0].mean()
    order = np.argsort(chances, kind="stable")
    chosen = order[_systematic(chances[order], pairs)]
    both = np.tile(rows[chosen], (2, 1))
    both[pairs:, features] = donors[chosen][:, features]
    return both, chances.mean() / chances[chosen] / pairs
