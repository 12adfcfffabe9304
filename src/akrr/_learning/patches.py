"""The rows from which a kernel is learned, and the patches that are drawn from them.

A random subsample is sparser than the data, and so favours scales that are too long. A row's nearest neighbours keep
the data's own density. A few scattered patches tell of the scales beyond a neighbourhood.
"""

from __future__ import annotations

import numpy as np

from akrr._base import SOLVE_ROUNDING, Array
from akrr._bound.kernel import BoundKernel
from akrr._core.observations import Observations
from akrr._core.problem import Problem
from akrr._learning.likelihood import Patch
from akrr._statistics import Summary, standardised_targets
from akrr._tables.layout import Layout, Role
from akrr.kernels._sample import TrainingSample

_SCATTERED_EVERY = 6  # patches
_MOST_TARGETS = 32  # more would add cost, and little evidence
_TIE_BREAK = 1e-5  # of a squared distance: far above rounding, which would otherwise choose among rows on a grid


def some_targets(y: Array, w: Array, rounding: Array) -> Array:
    """Standardised targets to learn from: a bounded number of those that vary by more than their ``rounding``."""
    y = standardised_targets(y[:, Summary.of(y, w).deviation > rounding], w)
    return y[:, :: -(-y.shape[1] // _MOST_TARGETS) or 1]


class TrainingSet:
    """Observations, standardised for the likelihood.

    ``unshrunk`` marks the features whose slopes no candidate penalises. Their fit is taken out of y, so that adding a
    linear function of them to y changes nothing. ``sloped`` marks those that may have a slope at all. If the
    targets share a variance of the ``noise`` that is roughly known, they are all put in its units.

    Attributes
    ----------
    rows : Patch
        All the observations.
    data : TrainingSample
        The same rows, in the form that a kernel's rules of thumb read.
    has_signal : bool
        Whether anything is left of y to learn from.
    dispersion : float or None
        The variance ``noise``, in the units of ``rows.y``.
    groups : array
        For each column of ``rows.Z``, the number of its group. A category's indicators form one, with one variance.
    is_unshrunk : array
        For each group, whether its slopes are free of any penalty.
    """

    def __init__(
        self,
        observations: Observations,
        problem: Problem,
        layout: Layout,
        unshrunk: Array,
        sloped: Array,
        noise: float | None = None,
    ) -> None:
        X, y, w, _ = observations.rows
        counts = observations.counts
        linear = problem.linear
        summary = Summary.of(X, w, problem.rows.rounding)
        w = w * (counts.sum() / w.sum())
        self.data = TrainingSample(
            X, w, summary.spread, problem.rows.names, is_code=problem.rows.is_code, is_for_learning=True
        )

        span = linear.shrinkage(np.where(unshrunk, 0.0, np.inf)).span
        y = y - problem.response.level - linear.features(X) @ (span @ (span.T @ problem.response.baseline))
        self.dispersion = None if noise is None else 1.0
        if noise is None:
            y = some_targets(y, w, SOLVE_ROUNDING * problem.targets.magnitude)
        else:
            targets = Summary.of(y, w)
            y = (y - targets.mean)[:, np.argsort(-targets.variance, kind="stable")[:_MOST_TARGETS]] / np.sqrt(noise)
        self.has_signal = y.size > 0

        self._features = np.flatnonzero(sloped & summary.varies)
        is_indicator = (layout.roles == Role.INDICATOR)[self._features]
        self._spread = summary.spread[self._features]
        Z = (X[:, self._features] - np.where(is_indicator, 0.0, summary.mean[self._features])) / self._spread
        self.groups = np.unique(
            np.where(is_indicator, layout.sources[self._features], self._features), return_inverse=True
        )[1]
        self.is_unshrunk = np.bincount(self.groups, unshrunk[self._features]) > 0
        self.rows = Patch(X, y, Z, w, counts)

    def part(self, shares: Array) -> Patch:
        """Return the rows with these ``shares`` of their weights, or all the rows if every share is 0."""
        rows = self.rows._replace(w=self.rows.w * shares, counts=np.maximum(self.rows.counts * shares, 1.0))
        return rows.where(shares > 0) if (shares > 0).any() else self.rows

    def linear_penalty(self, penalty: float, slopes: Array) -> Array:
        """The mu of each feature that goes with lambda and the variances of the groups' ``slopes``."""
        mu = np.full(self.data.columns, np.inf)
        mu[self._features] = penalty * self._spread**2 / slopes[self.groups]
        return mu


class PatchSampler:
    """Draws patches of ``size`` rows, or gives all the ``rows`` while they fit in one."""

    def __init__(self, rows: Patch, size: int, rng: np.random.Generator) -> None:
        self._rows = rows
        self._size = size
        self._rng = rng
        self._drawn = 0
        self.is_whole = len(rows.w) <= size

    def draw(self, count: int, kernel: BoundKernel, spread: Array) -> list[Patch]:
        """Draw ``count`` patches, most of which are the neighbours of a random row.

        Neighbours are rows that the ``kernel`` finds alike. ``spread`` has the spread of each feature.
        """
        if self.is_whole:
            return [self._rows] * count
        total = len(self._rows.w)
        size = self._size
        rng = self._rng
        patches = []
        points = kernel.coordinates(self._rows.X, spread)
        points = points - points.mean(axis=0)
        lengths = np.einsum("ij,ij->i", points, points)
        blur = 1 + _TIE_BREAK * rng.random(total)
        centres = rng.integers(total, size=count)
        for centre, products in zip(centres, -2 * points[centres] @ points.T, strict=True):
            self._drawn += 1
            if self._drawn % _SCATTERED_EVERY:
                chosen = np.argpartition((products + lengths + lengths[centre]) * blur, size)[:size]
            else:
                chosen = rng.choice(total, size, replace=False)
            patches.append(self._rows.where(np.sort(chosen)))
        return patches
