"""The rows from which a kernel is learned, cut into patches of neighbours.

One random subsample of 1,000 rows is sparser than the data, and so favours scales that are too long. A patch of
neighbours keeps the data's own density, and sixteen patches of 400 rows cost about as much as one block of 1,000.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.draws import Draws
from akrr._core.problem import Problem
from akrr._machine.tiles import Op
from akrr._statistics import Summary, distinct
from akrr._tuning.units import Units, coarse
from akrr.kernels import Kernel
from akrr.kernels._base import Data

_PATCH_ROWS = 420
_SAMPLE_ROWS = 32_000  # about as dense as the largest basis can follow
_SAMPLE_ENTRIES = 2**23
_LEARNING, _SCATTERED, _JUDGING = 14, 2, 40  # the most patches of each kind
_ENOUGH_TO_SPARE = 6


class Patch(NamedTuple):
    """Rows with centred targets, weights of mean 1, and the columns of the linear part scaled to norm 1."""

    X: Array
    y: Array
    w: Array
    Z: Array


class Partition(NamedTuple):
    learning: list[Patch]
    judging: list[Patch]
    """Patches that the learning does not see, or the same list if there are none to spare."""

    @property
    def rows(self) -> int:
        return sum(len(patch.w) for patch in self.learning)

    @property
    def in_sample(self) -> bool:
        return self.judging is self.learning


class Study:
    """A sample of the rows, ready to learn from.

    With a ``default`` radial kernel, they are in standard units, and cut to the features that it sees.

    ``free`` marks the columns whose slopes no candidate shrinks. Their fit is taken out of y, so that adding a
    linear function of them to y changes nothing.
    """

    def __init__(self, problem: Problem, draws: Draws, free: Array, default: Any) -> None:
        rows, linear = draws.sample(min(_SAMPLE_ROWS, _SAMPLE_ENTRIES // problem.rows.n_columns)), problem.linear
        drawn, self._draws = len(rows.w), draws
        rows = rows.where(distinct(np.hstack([rows.X, rows.y])))  # copies would pass for data without noise
        rows = rows.where(np.lexsort([rows.y[:, 0], *rows.X.T]))  # so that the order of the rows is immaterial
        self.count = problem.count * len(rows.w) / drawn
        """About how many distinct rows there are in all."""

        span = linear.shrinkage(np.where(free, 0.0, np.inf)).span
        y = rows.y - linear.level - linear.features(rows.X) @ (span @ (span.T @ linear.baseline))
        y -= np.average(y, axis=0, weights=rows.w)
        deviation = float(np.sqrt(np.mean(y**2)))
        self.has_signal = deviation > 1e-12 * problem.targets.magnitude.max() and len(y) >= 8

        units = Units.of(rows.X, problem.columns.spread, problem.rows.is_code)
        self._standard, w = units.standardise(rows.X), coarse(rows.w / rows.w.mean())
        summary = Summary.of(self._standard, w)
        used = problem.used & summary.varies
        Z = (self._standard - summary.mean)[:, used] / summary.deviation[used] / math.sqrt(max(used.sum(), 1))
        self.units, self.data, X = units, draws.data(), rows.X
        if default is not None:
            self.units, self.data = (
                units.seen_by(default),
                Data(self._standard, w, summary.spread, is_code=units.is_code),
            )
            self.data = self.data if default.columns is None else self.data.cut(default.columns)
            X = self.data.X
        self._all = Patch(X, coarse(y / (deviation or 1.0)), w, Z)

    def partition(self, kernel: Kernel) -> Partition:
        """Patches of rows that are close in the eyes of ``kernel``, where that means close in some space."""
        X, rng = self._all.X, self._draws.rng("patches")
        program = kernel._program(X.shape[1])
        has_metric = program is not None and all(step.op != Op.SPLINE for step in program)
        groups = _neighbourhoods(kernel._coordinates(X, self.data.spread) if has_metric else self._standard, rng)

        def patches(groups: list[Array]) -> list[Patch]:
            return [Patch(*(part[np.sort(members)] for part in self._all)) for members in groups]

        if len(groups) < _ENOUGH_TO_SPARE:
            return Partition(*[patches(groups)] * 2)
        seen = groups[: min(_LEARNING, 2 * len(groups) // 3)]
        # A few patches that span the data tell of the scales beyond a neighbourhood.
        scattered = [rng.choice(np.concatenate(seen), len(seen[0]), replace=False) for _ in range(_SCATTERED)]
        return Partition(patches(seen + scattered), patches(groups[len(seen) :][:_JUDGING]))


def _neighbourhoods(U: Array, rng: np.random.Generator) -> list[Array]:
    """Positions of rows, in groups of about equal size that lie close together in U, in random order."""

    def split(members: Array, parts: int) -> list[Array]:
        if parts == 1:
            return [members]
        # A long direction, and not the widest column: ties between columns would be broken by rounding.
        centred, direction = U[members] - U[members].mean(axis=0), rng.standard_normal(U.shape[1])
        for _ in range(3):
            direction = centred.T @ (centred @ direction)
            direction /= np.linalg.norm(direction) or 1.0
        ordered = members[np.argsort(np.einsum("ij,j->i", centred, direction), kind="stable")]
        cut = len(members) * (parts // 2) // parts
        return split(ordered[:cut], parts // 2) + split(ordered[cut:], parts - parts // 2)

    groups = split(np.arange(len(U)), -(-len(U) // _PATCH_ROWS))
    return [groups[k] for k in rng.permutation(len(groups))]
