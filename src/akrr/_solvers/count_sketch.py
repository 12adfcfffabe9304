"""The preconditioner: the normal equations of a CountSketch of all the rows.

Each row is added, with a random sign, to one of a few thousand buckets. Unlike a sample, this misses no row
of high leverage, so it holds up on heavy tails. The idea is that of KRILL (Díaz, Epperly and others, 2023).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from akrr._base import Array
from akrr._core.design import Design, Response
from akrr._core.rows import Block, hashed
from akrr._core.whitened import WhitenedBasis
from akrr._machine import threads
from akrr._solvers.normal_equations import NormalEquations, NormalSums, block_rows
from akrr._solvers.precision import float32_limit
from akrr._solvers.solver import Job

_BLOCK_ROWS = 2**18  # long blocks put many rows in each bucket while it is in cache
_MOST_BUCKETS = 10_000  # bounds the memory, unless _BUCKETS_PER_UNKNOWN asks for more
_BUCKETS_PER_UNKNOWN = 3  # at least, if there are so many rows
_PASS_OPERATIONS = 50  # a pass's cost over the square of the best bucket count, measured at 500 to 2,000 functions
_TASK_ENTRIES = 2**18  # of the buckets that one thread fills at a time: 2 MB
_TOLERANCE = 0.1  # the rounding error of the sums, as a share of lambda. A preconditioner need not be precise
_TASKS_IN_A_BLOCK = 256  # at most, so that progress shows and Ctrl-C acts within a second or so


def bucket_count(job: Job, unknowns: int) -> int:
    """Return the number of buckets to use for this job.

    A step of conjugate gradients divides the excess objective by about buckets / unknowns. So buckets save passes, and
    are worth the more the dearer a pass is. The optimum is flat. The number of targets has no say, so that each gets
    the fit that it would get alone.
    """
    worth = math.sqrt(job.rows * job.functions * job.kernel_cost / _PASS_OPERATIONS)
    return min(job.rows, max(min(int(worth), _MOST_BUCKETS), _BUCKETS_PER_UNKNOWN * unknowns))


def _buckets(index: Array, size: int, seed: int) -> Array:
    """Return the bucket of each row, given the rows' numbers.

    Each run of ``size`` rows goes once round the buckets, from a random one. So all get about as many rows.
    """
    return (index + (hashed(index // size, seed + 1) % np.uint64(size)).astype(np.intp)) % size


def count_sketched(
    design: Design, response: Response, whitened: WhitenedBasis, size: int, least: float, seed: int
) -> NormalEquations:
    """Return the normal equations of ``size`` buckets, good enough to precondition at any lambda from ``least`` up."""
    limit = float32_limit(design, whitened)
    in_float32 = least > limit
    augmented = design.augmenter(response)
    weight = design.weight
    width = design.linear.rank + design.rows.n_targets

    def step(sums: Any, block: Block) -> None:
        block = response.read(block)
        tiles = whitened.tiles
        bits = hashed(block.index, seed)
        buckets = _buckets(block.index, size, seed)
        factors = np.sqrt(block.w / weight) * (1.0 - 2.0 * (bits & np.uint64(1)))
        order = np.argsort(buckets.astype(np.min_scalar_type(size)), kind="stable")
        starts = np.r_[0, np.cumsum(np.bincount(buckets, minlength=size))]

        def fill(span: slice) -> None:  # a task owns its buckets, so threads never meet
            chosen = order[starts[span.start] : starts[span.stop]]
            rows = block.where(chosen)
            task_buckets = buckets[chosen] - span.start
            raw = np.zeros((len(sums[0][span]), tiles.size))
            tiles.scatter(rows.X, factors[chosen], task_buckets, raw, in_float32=in_float32)
            sums[0][span] += whitened.mix(raw)
            adding = sparse.csc_array(
                (factors[chosen], task_buckets, np.arange(len(task_buckets) + 1)), (len(raw), len(task_buckets))
            )
            sums[1][span] += adding @ augmented(rows)

        per_task = min(_TASK_ENTRIES // tiles.size, tiles.block_rows() * size // len(order))
        threads.each(fill, threads.spans(size, max(per_task, 8)))

    rows = min(_BLOCK_ROWS, _TASKS_IN_A_BLOCK * whitened.tiles.block_rows())
    mixed, columns = design.rows.accumulate(
        lambda: (np.zeros((size, whitened.size)), np.zeros((size, width))), step, rows, "sketching"
    )
    normal = NormalSums(design, whitened, least, _TOLERANCE)
    sums = normal.start()
    for span in threads.spans(size, block_rows(whitened.size)):
        normal.add(sums, mixed[span], columns[span])
    equations = normal.close(sums, only_preconditions=True)
    equations.least = max(equations.least, limit if in_float32 else 0.0)
    return equations
