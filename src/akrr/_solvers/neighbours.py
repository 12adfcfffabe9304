"""Cutting rows into small blocks that lie close together, and finding each block's neighbours."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._machine import threads

_CANDIDATES = 10  # a block's neighbours are picked from about this many times as many rows
_BLOCKS_IN_A_TASK = 32  # enough to repay handing it to a thread


def compact_blocks(points: Array, size: int) -> list[Array]:
    """Split the positions of the points into blocks of ``size`` that lie close together. Only the last may be shorter.

    Each cut is near the median of the widest coordinate, as in a k-d tree.
    """
    blocks = []
    pending = [np.arange(len(points))]
    while pending:
        members = pending.pop()
        if len(members) <= size:
            blocks.append(members)
            continue
        widest = points[members[:: len(members) // size]].var(axis=0).argmax()
        cut = size * (-(-len(members) // size) // 2)
        ordered = members[np.argpartition(points[members, widest], cut)]
        pending += [ordered[cut:], ordered[:cut]]
    return blocks


def earlier_neighbours(points: Array, size: int, count: int) -> list[Array]:
    """Return the positions of the neighbours of each block, which is a run of ``size`` points.

    They are at most ``count`` of the points before the block: those nearest to any member, among the nearest blocks.
    """
    starts = np.arange(0, len(points), size)
    middles = np.add.reduceat(points, starts) / np.diff(starts, append=len(points))[:, None]
    searched = -(-_CANDIDATES * count // size)

    def of_block(k: int) -> Array:
        if starts[k] <= count:
            return np.arange(starts[k])
        gaps = middles[:k] - middles[k]
        near = _smallest(np.einsum("ij,ij->i", gaps, gaps), searched)
        candidates = (starts[near, None] + np.arange(size)).ravel()
        members = points[starts[k] : starts[k] + size] - middles[k]
        others = points[candidates] - middles[k]
        squares = np.einsum("ij,ij->i", members, members)[:, None] - 2 * members @ others.T
        return candidates[_smallest(squares.min(axis=0) + np.einsum("ij,ij->i", others, others), count)]

    found: list[Array] = []
    threads.each(
        lambda span: [of_block(k) for k in range(span.start, span.stop)],
        threads.spans(len(starts), _BLOCKS_IN_A_TASK),
        found.extend,
    )
    return found


def _smallest(values: Array, count: int) -> Array:
    return np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))
