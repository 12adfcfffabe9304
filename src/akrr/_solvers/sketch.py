"""The preconditioner: the normal equations of a CountSketch of all the rows.

Each row is added, with a random sign, to one of a few thousand buckets. Unlike a sample, this misses no row
of high leverage, so it holds up on heavy tails. The idea is that of KRILL (Díaz, Epperly and others, 2023).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from akrr._core.frame import Frame
from akrr._core.problem import Problem
from akrr._core.rows import Block, hashed
from akrr._machine import threads
from akrr._solvers.direct import Equations, Normal, block_rows
from akrr._solvers.precision import single_limit

_BLOCK_ROWS = 2**18  # long blocks put many rows in each bucket while it is in cache


def bucket_count(unknowns: int, rows: int) -> int:
    """A step of conjugate gradients divides the excess objective by about buckets / unknowns."""
    return min(rows, max(10_000, 3 * unknowns))


def sketched(problem: Problem, frame: Frame, least: float, seed: int) -> Equations:
    limit = single_limit(problem, frame)
    single = least > limit
    linear, weight, count = problem.linear, problem.weight, problem.rows.count
    size, width = bucket_count(frame.size + linear.rank, count), linear.rank + problem.rows.n_targets

    def step(sums: Any, block: Block) -> None:
        tiles, bits = frame.source._tiles, hashed(block.index, seed)
        buckets = block.index if size == count else ((bits >> np.uint64(1)) % np.uint64(size)).astype(np.intp)
        factors = np.sqrt(block.w / weight) * (1.0 - 2.0 * (bits & np.uint64(1)))
        order = np.argsort(buckets.astype(np.min_scalar_type(size)), kind="stable")
        starts = np.r_[0, np.cumsum(np.bincount(buckets, minlength=size))]

        def fill(span: slice) -> None:  # a task owns its buckets, so threads never meet
            chosen = order[starts[span.start] : starts[span.stop]]
            rows, own, raw = (
                block.where(chosen),
                buckets[chosen] - span.start,
                np.zeros((len(sums[0][span]), tiles.size)),
            )
            tiles.scatter(rows.X, factors[chosen], own, raw, single=single)
            sums[0][span] += frame.mix(raw)
            adding = sparse.csc_array((factors[chosen], own, np.arange(len(own) + 1)), (len(raw), len(own)))
            sums[1][span] += adding @ linear.design(rows)

        per_task = min(2**18 // tiles.size, tiles.block_rows() * size // len(order))
        threads.each(fill, threads.spans(size, max(per_task, 8)))

    rows = min(_BLOCK_ROWS, 256 * frame.source._tiles.block_rows())
    mixed, design = problem.rows.fold(
        lambda: (np.zeros((size, frame.size)), np.zeros((size, width))), step, rows, "sketching"
    )
    normal = Normal(problem, frame, least, tolerance=0.1)
    sums = normal.start()
    for span in threads.spans(size, block_rows(frame.size)):
        normal.add(sums, mixed[span], design[span])
    equations = normal.close(sums)
    equations.least = max(equations.least, limit if single else 0.0)
    return equations
