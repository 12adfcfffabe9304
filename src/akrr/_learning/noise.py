"""The noise that suits a kernel which is taken as it is: the most likely one, on a few patches of rows.

One eigendecomposition of each patch gives its likelihood at every noise, with the kernel's variance at its best.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import SOLVE_ROUNDING, TINY, Array
from akrr._bound.kernel import BoundKernel
from akrr._core.design import Penalty
from akrr._core.observations import Observations
from akrr._core.problem import Problem
from akrr._learning.likelihood import Patch, pulled_in
from akrr._learning.patches import PatchSampler, some_targets
from akrr._machine import threads

_PATCHES = 6  # together they take about 15 ms
_ROWS = 160  # in each patch
_NOISES = 10 ** np.arange(-12, 3.1, 0.25)  # variances, as shares of K(x, x)
_USUAL_NOISE = 0.1  # the centre of the prior on that share
_PRIOR_VARIANCE = 2.0  # of the logarithm of that share
_RIDGE_FOR_LASSO = 0.1  # of a column's variance


class Noise(NamedTuple):
    """The most likely noise for one kernel."""

    share: float
    """The variance of the noise, divided by the ``kernel_size``."""
    kernel_size: float
    """The mean of K(x, x)."""
    misfit: float
    """Minus twice the log likelihood. It can be compared between kernels on the same patches."""


def few_patches(rows: Patch, kernel: BoundKernel, spread: Array, most: int = _PATCHES) -> list[Patch]:
    """Draw at most ``most`` patches of the rows, from a fixed seed so that an exact fit depends on its rows alone."""
    sampler = PatchSampler(rows, _ROWS, np.random.default_rng(0))
    return sampler.draw(1 if sampler.is_whole else min(most, 2 * len(rows.w) // _ROWS), kernel, spread)


def without_lasso(penalty: Penalty, problem: Problem) -> Array:
    """Return the penalty's mu, with a mild ridge in place of any lasso, for a first fit that has to be linear in y."""
    if penalty.l1 is None:
        return penalty.linear
    ridge = np.where(penalty.l1 < np.inf, _RIDGE_FOR_LASSO * problem.linear.scale**2, np.inf)
    return np.where(penalty.l1 > 0, np.maximum(penalty.linear, ridge), penalty.linear)


def likely_penalty(
    kernel: BoundKernel,
    sample: Observations,
    problem: Problem,
    slopes: Penalty,
    discounts_outliers: bool,
    least_noise: float,
) -> float:
    """Return the most likely lambda for fitting the ``problem`` with this kernel and these penalties on the ``slopes``.

    ``least_noise`` is a share of K(x, x).
    """
    X, y, w, _ = sample.rows
    linear, response = problem.linear, problem.response
    shrinkage = linear.shrinkage(without_lasso(slopes, problem))
    Z = linear.features(X)
    y = y - response.level - Z @ (shrinkage.span @ (shrinkage.span.T @ response.baseline))
    y = some_targets(y, w, SOLVE_ROUNDING * problem.targets.magnitude)
    unpenalised = Z @ shrinkage.span[:, : shrinkage.free]
    rows = Patch(X, y, unpenalised, w * (sample.counts.sum() / w.sum()), sample.counts)
    noise = most_likely_noise(kernel, few_patches(rows, kernel, problem.columns.spread), discounts_outliers)
    return max(noise.share, least_noise) * noise.kernel_size / sample.total


def most_likely_noise(kernel: BoundKernel, patches: list[Patch], discounts_outliers: bool) -> Noise:
    """Return the noise under which the ``patches`` are most likely, given the kernel and a prior on the noise.

    What each patch's Z can fit is left out, as in restricted maximum likelihood.
    """
    size = abs(float(np.mean([np.average(kernel.diagonal(patch.X), weights=patch.w) for patch in patches]))) or 1.0
    if not patches[0].y.size:
        return Noise(_USUAL_NOISE, size, 0.0)
    spectra = threads.results(lambda patch: _spectrum(kernel, size, patch, discounts_outliers), patches)
    of_kernel, squares = (np.concatenate(parts) for parts in zip(*spectra, strict=True))
    variances = of_kernel + _NOISES[:, None]
    agreeing = sum(patch.counts.sum() - len(patch.w) for patch in patches)  # observations that only repeat a row
    count = len(of_kernel) + agreeing
    misfits = count * np.log(1 / variances @ squares + TINY).mean(axis=1)
    misfits += np.log(variances).sum(axis=1) + agreeing * np.log(_NOISES)
    misfits += np.log(_NOISES / _USUAL_NOISE) ** 2 / _PRIOR_VARIANCE
    return Noise(float(_NOISES[misfits.argmin()]), size, float(misfits.min()))


def _spectrum(kernel: BoundKernel, size: float, patch: Patch, discounts_outliers: bool) -> tuple[Array, Array]:
    """Diagonalise a patch's kernel matrix, in the directions that Z cannot fit.

    Returns, for each eigenvector, the kernel's variance over its ``size``, and the square of each target's component.
    """
    root = np.sqrt(patch.w)[:, None]
    K = kernel.matrix(patch.X, patch.X) * (root * root.T / size)
    y = patch.y * root
    # So many features would leave nothing of a patch, though they take little of all the rows.
    Z = patch.Z if 2 * patch.Z.shape[1] < _ROWS else np.ones(root.shape)
    directions, lengths, _ = np.linalg.svd(Z * root)
    rest = directions[:, np.count_nonzero(lengths**2 > SOLVE_ROUNDING * lengths.max(initial=0) ** 2) :]
    variances, vectors = np.linalg.eigh(rest.T @ K @ rest)
    variances = np.maximum(variances, 0)
    vectors = rest @ vectors
    if discounts_outliers:
        precision = vectors / (variances + _USUAL_NOISE) @ vectors.T + SOLVE_ROUNDING * np.eye(len(y))
        y = np.column_stack([pulled_in(target, precision) for target in y.T])
    return variances, (vectors.T @ y) ** 2
