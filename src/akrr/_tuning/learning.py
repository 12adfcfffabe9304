"""Learning a kernel: a ladder of ever richer variants, each started from the best so far.

The likelihood fits each variant, and prediction judges it: the leave-one-out error within patches that the
likelihood never saw. With too few rows for that, the error on the same patches stands in, raised by Akaike's
allowance for the number of parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.draws import Draws
from akrr._core.problem import Problem
from akrr._machine import progress, threads
from akrr._tuning.learnable import MOST_MIXED, Node, Stretched, node_for
from akrr._tuning.likelihood import kernel_size, left_out_errors, maximise
from akrr._tuning.patches import Study
from akrr.kernels import Gaussian, Kernel, Matern, Scaled, Warped

_CLOSE = 1.15  # a variant with at most this times the least error is still worth validating

# The other families, each with the length scale at which it looks like Matérn 3/2 at 1.
_OTHER_FAMILIES = [(Matern(nu=0.5), 3.0), (Matern(nu=2.5), 0.6), (Gaussian(), 0.4)]


class Proposal(NamedTuple):
    """A kernel for the real validation to try."""

    kernel: Kernel
    penalty: float | None = None
    """The lambda that the likelihood suggests."""
    stretched: Callable[[float], Kernel] | None = None
    """The kernel with its learned length scales multiplied by a factor."""


@dataclass(frozen=True)
class _Variant:
    template: Any
    kernel: Any
    variances: Array
    """As the likelihood defines them."""
    held: int = 0
    """How many of its parameters were learned earlier and now stay fixed."""
    parameters: int = 0
    error: float = math.inf


def propose(
    template: Kernel | None, default: Any, problem: Problem, draws: Draws, free: Array, adds_warps: bool
) -> list[Proposal]:
    """The best variants of ``template``, best first. ``free`` is as in `Study`.

    For None they are those of any kernel that sees the features as the radial kernel ``default`` does. Unless the
    backend ``adds_warps``, none is a sum with a warped term.
    """
    first, data = template or default, draws.data()
    untaught = [Proposal(first._resolved(data))]
    if node_for(first, untaught[0].kernel, data.X, mixing=True).size == 0:
        return untaught
    study = Study(problem, draws, free, None if template else default)
    if not study.has_signal:
        return untaught
    with threads.serial_blas, progress.task("learning the kernel", 100 if template else 230) as advance:
        ladder = _Ladder(study, template or study.units.standard_kernel(first), advance)
        if template is None:
            ladder.explore(adds_warps)
        else:
            ladder.try_matrix(ladder.best)
        if ladder.is_linear():
            return untaught
    restore = study.units.restore if template is None else lambda kernel: kernel
    return [ladder.proposal(variant, restore) for variant in ladder.finalists()]


class _Ladder:
    """It starts with two variants: one common factor on the rule of thumb's scales, and everything but matrices."""

    def __init__(self, study: Study, template: Kernel, advance: Callable[[float], None]) -> None:
        self._study, self._advance, self._variants = study, advance, list[_Variant]()
        start = _Variant(template, template._resolved(study.data), np.log([0.05, 0.1]))
        self._patches = study.partition(start.kernel)
        common = self._fit(start, 12, Stretched(self._node(start)))
        if self._node(start).size > self._patches.rows / 2:
            self._variants = [common]
            return
        each = self._fit(common, 12)
        self._patches = study.partition(each.kernel)  # neighbours, now that it is known which columns matter
        self._variants = [self._fit(common, 6, Stretched(self._node(common))), self._fit(each, 25)]

    @property
    def best(self) -> _Variant:
        return min(self._variants, key=attrgetter("error"))

    def explore(self, adds_warps: bool) -> None:
        self._try_warp(self.best)
        base = self.best
        for family, factor in _OTHER_FAMILIES:
            self._try_family(base, self._study.units.standard_kernel(family), factor)
        base = self.best
        if not isinstance(base.kernel, Warped):
            straight = Warped(base.template, width=np.inf)
            base = replace(base, template=straight, kernel=self._resolved(straight)._with(kernel=base.kernel))
        if not self._study.units.is_code.any():  # a matrix would read the codes as numbers
            self.try_matrix(base)
        if adds_warps or not isinstance(self.best.kernel, Warped):
            self._try_second_term(self.best)

    def _try_warp(self, base: _Variant) -> None:
        data, warp = self._study.data, self._resolved(Warped(base.template))
        if np.isfinite(warp.width).any():
            warp.width = 2 * warp.width
            shrunk = np.divide(warp._seen(data).spread, data.spread, out=np.ones(data.columns), where=data.spread > 0)
            warp.kernel = base.kernel._with(length_scale=base.kernel.length_scale * shrunk)
            self._try(replace(base, template=Warped(base.template), kernel=warp), 30)

    def _try_family(self, base: _Variant, family: Kernel, factor: float) -> None:
        if isinstance(base.kernel, Warped):
            inner = family._with(length_scale=base.kernel.kernel.length_scale * factor)
            start = replace(base, template=Warped(family), kernel=base.kernel._with(kernel=inner))
        else:
            start = replace(base, template=family, kernel=family._with(length_scale=base.kernel.length_scale * factor))
        self._try(start, 20, Stretched(self._node(start)) if base.parameters == 1 else None)

    def try_matrix(self, base: _Variant) -> None:
        node = self._node(base, mixing=True)
        entries = node.size - self._node(base).size
        if 0 < entries <= MOST_MIXED**2 and self._try(base, 40, node):
            self._variants[-1] = replace(self._variants[-1], held=entries)

    def _try_second_term(self, base: _Variant) -> None:
        """With scales of its own, it lets one term follow the broad shape and the other the detail."""
        second = self._study.units.standard_kernel(Matern())
        template: Kernel = Scaled(second)
        start: Kernel = Scaled(second, 0.3)
        if isinstance(base.kernel, Warped) and np.isfinite(base.kernel.width).any():
            template = Warped(template, matrix=None)
            start = Warped(start, centre=base.kernel.centre, width=base.kernel.width, matrix=None)
        self._try(replace(base, template=base.template + template, kernel=base.kernel + self._resolved(start)), 40)

    def _resolved(self, kernel: Kernel) -> Any:
        return kernel._resolved(self._study.data)

    def _node(self, variant: _Variant, mixing: bool = False) -> Node:
        return node_for(variant.template, variant.kernel, self._study.data.X, mixing)

    def _try(self, start: _Variant, steps: int, node: Node | None = None) -> bool:
        """Learn and enter a variant, unless there are too few rows for so many parameters."""
        node = node or self._node(start)
        if affordable := node.size <= self._patches.rows / 4:
            self._variants.append(self._fit(start, steps, node))
        return affordable

    def _fit(self, start: _Variant, steps: int, node: Node | None = None) -> _Variant:
        node, patches = node or self._node(start), self._patches
        kernel, variances = maximise(node, start.variances, patches.learning, steps)
        error, parameters = float(left_out_errors(kernel, variances, patches.judging).mean()), node.size + start.held
        # Even on unseen rows, a near tie goes to the simpler variant.
        allowance = 2 * parameters / max(patches.rows - parameters, 1)  # Akaike's, corrected for small samples
        error *= math.exp(min(allowance, 10) if patches.in_sample else 1e-3 * math.sqrt(parameters))
        self._advance(steps)
        return replace(start, kernel=kernel, variances=variances, parameters=parameters, error=error)

    def is_linear(self) -> bool:
        """Whether the linear part alone does about as well, so that what was learned is noise."""
        if not self._patches.in_sample:
            return False
        linear = self._fit(_Variant(Gaussian(np.inf), Gaussian(np.inf), np.zeros(2)), 20)
        return linear.error < self.best.error * math.exp(4 / self._patches.rows)

    def finalists(self) -> list[_Variant]:
        best, *others = sorted(self._variants, key=attrgetter("error"))
        return [best, *(v for v in others if v.error < _CLOSE * best.error and not self._patches.in_sample)]

    def proposal(self, variant: _Variant, restore: Callable[[Kernel], Kernel]) -> Proposal:
        node, size = self._node(variant), kernel_size(variant.kernel, self._patches.learning)

        def stretched(factor: float) -> Kernel:
            return restore(node.kernel(math.log(factor) * node.stretch))

        penalty = math.exp(variant.variances[0]) * size / self._study.count
        return Proposal(restore(variant.kernel), penalty, stretched if node.stretch.any() else None)
