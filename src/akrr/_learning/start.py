"""Where the learning starts. From scales that are far too long, a fast wave looks like noise and has no gradient."""

from __future__ import annotations

import numpy as np

from akrr._bound.kernel import BoundKernel
from akrr._bound.parameters import Kind
from akrr._learning.noise import few_patches, most_likely_noise
from akrr._learning.patches import TrainingSet
from akrr._machine import threads
from akrr._statistics import distinct

_FACTORS = 4.0 ** -np.arange(5)  # on the length scales. The learning finds its way from within one such step
_DECISIVE = 30  # the least gain in misfit that moves the start. It sees held-out rows, so must decide no close call


def likeliest_start(kernel: BoundKernel, training: TrainingSet, discounts_outliers: bool) -> BoundKernel:
    """Return the kernel to start from: with its free length scales shortened, if that makes the rows far likelier."""
    is_length = np.array([free.kind == Kind.LENGTH for free in kernel.free_parameters for _ in free.positions], bool)
    if not is_length.any():
        return kernel
    # Rows at the same X are alike at any length scale, and would speak for the shortest. So only one of them is kept.
    shuffled = np.random.default_rng(0).permutation(len(training.rows.w))
    rows = training.rows.where(np.sort(shuffled[distinct(training.rows.X[shuffled])]))
    ones = np.ones(len(rows.w))
    rows = rows._replace(Z=np.column_stack([ones, rows.Z]), w=rows.w / rows.counts, counts=ones)
    starts = [kernel.with_parameters(kernel.parameters * np.where(is_length, factor, 1.0)) for factor in _FACTORS]
    patches = few_patches(rows, kernel, training.data.spread, most=1)
    misfits = threads.results(lambda start: most_likely_noise(start, patches, discounts_outliers).misfit, starts)
    return starts[np.argmin(misfits)] if min(misfits) < misfits[0] - _DECISIVE else kernel
