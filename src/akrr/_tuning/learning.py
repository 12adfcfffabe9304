"""Learning a kernel: a ladder of ever richer variants, each started from the best so far.

The likelihood fits each variant, and prediction judges it: the leave-one-out error within patches that the
likelihood never saw. With too few rows for that, the error on the same patches stands in, raised by Akaike's
allowance for the number of parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.draws import Draws
from akrr._core.problem import Problem
from akrr._machine import threads
from akrr._machine.tiles import Op
from akrr._statistics import distinct
from akrr._tuning.learnable import Node, Stretched, node_for
from akrr._tuning.likelihood import Learned, Patch, kernel_size, left_out_errors, maximise, neighbourhoods
from akrr.kernels import Gaussian, Kernel, Matern, Scaled, Warped

_SAMPLE_ROWS = 32_000  # about as dense as the largest basis can follow
_SAMPLE_ENTRIES = 2**23
_LEARNING_PATCHES, _SCATTERED_PATCHES, _JUDGING_PATCHES = 14, 2, 40
_PATCHES_TO_SPARE = 6  # with this many, some are kept back to judge
_MOST_MIXED = 40  # columns, for a matrix

# Each family, with the length scale at which it looks like the others.
_FAMILIES: list[tuple[Kernel, float]] = [
    (Matern(nu=1.5), 1.0),
    (Matern(nu=0.5), 3.0),
    (Matern(nu=2.5), 0.6),
    (Gaussian(), 0.4),
]


class Proposal(NamedTuple):
    """A kernel for the real validation to try."""

    kernel: Kernel
    penalty: float | None = None
    """The lambda that the likelihood suggests."""
    stretched: Callable[[float], Kernel] | None = None
    """The kernel with its learned length scales multiplied by a factor."""


class Learner:
    """The rows to learn from. ``free`` marks the columns whose slopes no candidate shrinks."""

    def __init__(self, problem: Problem, draws: Draws, free: Array) -> None:
        drawn, linear = draws.sample(min(_SAMPLE_ROWS, _SAMPLE_ENTRIES // problem.rows.n_columns)), problem.linear
        # Exact copies of a row would pass for data without noise.
        sample = drawn.where(distinct(np.hstack([drawn.X, drawn.y])))
        # An order by value, so that the patches do not depend on the order of the rows.
        self._sample = sample = sample.where(np.lexsort([sample.y[:, 0], *sample.X.T]))
        self._draws, self._data = draws, draws.data()
        self._count = problem.count * len(sample.w) / len(drawn.w)
        used = problem.used & (linear.scale > 0)
        self._Z = (sample.X - problem.columns.mean)[:, used] / linear.scale[used] / math.sqrt(max(used.sum(), 1))
        span = linear.shrinkage(np.where(free, 0.0, np.inf)).span
        y = sample.y - linear.level - linear.features(sample.X) @ (span @ (span.T @ linear.baseline))
        y -= np.average(y, axis=0, weights=sample.w)
        deviation = float(np.sqrt(np.mean(y**2)))
        self._has_signal = deviation > 1e-12 * problem.targets.magnitude.max() and len(y) >= 8
        self._y = y / (deviation or 1.0)
        self._learning: list[Patch] = []
        self._judging: list[Patch] = []

    def propose(self, template: Kernel | None) -> list[Proposal]:
        """The best variants of ``template``, or of any kernel for None, best first."""
        first = _FAMILIES[0][0] if template is None else template
        start = Learned(first, first._resolved(self._data), np.log([0.05, 0.1]))
        if not self._has_signal:
            return [Proposal(start.kernel)]
        with threads.serial_blas:
            self._partition(start.kernel)
            plain = self._fit(start, 12, Stretched(self._node(start)))
            rough = self._fit(plain, 12)
            if rough is not plain:
                self._partition(rough.kernel)  # neighbours, now that it is known which columns matter
            self._judged: list[tuple[float, Learned]] = []
            self._enter(self._fit(plain, 6, Stretched(self._node(plain))))
            if rough is not plain:
                self._enter(self._fit(rough, 25))
            if template is None:
                self._explore()
            else:
                self._try_matrix(self._best)
            if self._is_linear(start):
                return [Proposal(start.kernel)]
        ranked = sorted(self._judged, key=lambda item: item[0])
        close = 1 if self._in_sample else sum(error < 1.15 * ranked[0][0] for error, _ in ranked)
        return [self._proposal(learned) for _, learned in ranked[: max(close, 1)]]

    def _explore(self) -> None:
        """Try a warp, each family, a matrix and a second term, in turn."""
        base, data = self._best, self._data
        warp: Any = Warped(base.template)._resolved(data)
        if np.isfinite(warp.width).any():
            warp.width = 2 * warp.width
            shrunk = np.divide(warp._seen(data).spread, data.spread, out=np.ones(data.columns), where=data.spread > 0)
            warp.kernel = base.kernel._with(length_scale=base.kernel.length_scale * shrunk)  # type: ignore[attr-defined]
            self._try(replace(base, template=Warped(base.template), kernel=warp), 30)

        base = self._best
        for family, factor in _FAMILIES[1:]:
            inner: Any = base.kernel.kernel if isinstance(base.kernel, Warped) else base.kernel
            kernel = family._with(length_scale=inner.length_scale * factor)
            if isinstance(base.kernel, Warped):
                family, kernel = Warped(family), base.kernel._with(kernel=kernel)
            start = replace(base, template=family, kernel=kernel)
            self._try(start, 20, Stretched(self._node(start)) if base.parameters <= 1 else None)

        base = self._best
        if not isinstance(base.kernel, Warped):
            straight = Warped(base.template, width=np.inf)
            base = replace(base, template=straight, kernel=straight._resolved(data)._with(kernel=base.kernel))
        self._try_matrix(base)

        # A second term with scales of its own lets one follow the broad shape and the other the detail.
        base, term = self._best, Scaled(Matern())
        template: Any = term
        kernel = term._with(scale=0.3)
        if isinstance(base.kernel, Warped) and np.isfinite(base.kernel.width).any():
            template = Warped(term, matrix=None)
            kernel = Warped(kernel, centre=base.kernel.centre, width=base.kernel.width, matrix=None)
        held = base.parameters - self._node(base).size
        both = Learned(base.template + template, base.kernel + kernel._resolved(data), base.variances)
        self._try(replace(both, parameters=self._node(both).size + max(held, 0)), 40)

    def _try_matrix(self, start: Learned) -> None:
        node = self._node(start, mixing=True)
        if node.size > self._node(start).size and self._data.columns <= _MOST_MIXED:
            self._try(start, 40, node)

    def _partition(self, kernel: Kernel) -> None:
        X, w, rng = self._sample.X, self._sample.w, self._draws.rng("patches")
        spread = np.where(self._data.spread > 0, self._data.spread, np.inf)
        has_metric = kernel._program(X.shape[1]) is not None and not _is_periodic(kernel, X.shape[1])
        groups = neighbourhoods(kernel._embedded(X, X[:1]) if has_metric else X / spread, rng)
        self._in_sample = len(groups) < _PATCHES_TO_SPARE
        seen = groups if self._in_sample else groups[: min(_LEARNING_PATCHES, 2 * len(groups) // 3)]
        unseen = groups if self._in_sample else groups[len(seen) :][:_JUDGING_PATCHES]
        if not self._in_sample:  # a few patches that span the data tell of the scales beyond a neighbourhood
            seen += [rng.choice(np.concatenate(seen), len(seen[0]), replace=False) for _ in range(_SCATTERED_PATCHES)]
        self._learning, self._judging = (
            [Patch(X[g], self._y[g], w[g] / w.mean(), self._Z[g]) for g in part] for part in (seen, unseen)
        )
        self._rows = sum(map(len, seen))

    def _node(self, learned: Learned, mixing: bool = False) -> Node:
        return node_for(learned.template, learned.kernel, self._data.X[:2000], mixing)

    def _fit(self, start: Learned, steps: int, node: Node | None = None) -> Learned:
        """``start`` improved, or itself if there are too few rows for so many parameters."""
        node = node or self._node(start)
        if node.size > self._rows / 2:
            return start
        kernel, variances = maximise(node, start, self._learning, steps)
        held = max(0, start.parameters - self._node(start).size)  # a matrix that was learned before
        return Learned(start.template, kernel, variances, node.size + held)

    def _try(self, start: Learned, steps: int, node: Node | None = None) -> None:
        node = node or self._node(start)
        if node.size <= max(1, self._rows / 4):
            self._enter(self._fit(start, steps, node))

    def _error(self, learned: Learned) -> float:
        error = float(left_out_errors(learned, self._judging).mean())
        if self._in_sample:
            return error * math.exp(2 * learned.parameters / self._rows)
        return error * (1 + 1e-3 * math.sqrt(learned.parameters))  # near ties go to the simpler

    def _enter(self, learned: Learned) -> None:
        self._judged.append((self._error(learned), learned))

    @property
    def _best(self) -> Learned:
        return min(self._judged, key=lambda item: item[0])[1]

    def _is_linear(self, start: Learned) -> bool:
        """Whether the linear part alone does about as well, so that what was learned is noise."""
        if not self._in_sample:
            return False
        flat = Gaussian(np.inf)
        linear = self._fit(Learned(flat, flat, np.zeros(2)), 20)
        return self._error(linear) < self._error(self._best) * math.exp(4 / self._rows)

    def _proposal(self, learned: Learned) -> Proposal:
        node = self._node(learned, mixing=False)
        penalty = learned.noise * kernel_size(learned.kernel, self._learning) / self._count

        def stretched(factor: float) -> Kernel:
            return node.kernel(math.log(factor) * node.stretch)

        return Proposal(learned.kernel, penalty, stretched if node.stretch.any() else None)


def _is_periodic(kernel: Kernel, columns: int) -> bool:
    return any(step.op == Op.SPLINE for step in kernel._program(columns) or [])


def has_free_parameters(template: Kernel, resolved: Kernel, X: Array) -> bool:
    return node_for(template, resolved, X[:2000], mixing=True).size > 0
