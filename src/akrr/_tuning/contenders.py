"""The kernels that compete. One that is learned comes with stand-ins, which have not seen the rows that judge them."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.draws import RandomDraws
from akrr._learning.automatic import Blueprint
from akrr._learning.learner import Effort, Goal, Learned, average, learn
from akrr._learning.patches import TrainingSet
from akrr._machine import progress, threads
from akrr._tuning.validation import FEW_ROWS
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample

VERY_FEW_ROWS = 500
"""On so few rows, long runs only fit the noise, and many short ones are averaged."""
# A run that is averaged, or only judges, can be brief if it strides. One that is fitted as it is must settle.
_SHORT_RUN = Effort(steps=50, rows=256, pace=1.4)
_STAND_IN_RUN = Effort(steps=70, rows=256, pace=1.4)
_MEDIUM_RUN = Effort(steps=150, rows=320)
_LONG_RUN = Effort(steps=300, rows=256, walkers=2, firmness=3)
_ROWS_PER_STEP, _MOST_STEPS = 60, 600  # more rows repay a longer run, and it stays a small part of their search
_ROWS_FOR_THREADS = 200  # a step on fewer is mostly Python, so threads would only take turns
_SCATTER = 0.5  # of the prior's centre between averaged runs, in its own standard deviations
_MOST_AVERAGED = 8  # each makes a prediction cost more, and the gain levels off
_MOST_OF_THE_ROWS = 0.7  # a kernel that was learned from so many is as good as one from all
_STRETCH = 3  # of the length scales in a coarse basis. The optimum is flat
_HEDGE = 0.4  # the plain kernel's weight in a blend. The optimum is flat


class Contender(NamedTuple):
    """A kernel for the final fit."""

    kernel: BoundKernel
    learned: Learned | None = None
    """The same kernel with the likelihood's penalties, if it was learned."""
    stand_ins: tuple[Learned, ...] = ()
    """What is validated in its place: for each part of the validation, the kernel learned without that part."""
    may_blend: bool = False
    """Whether `blended` is allowed, and the rows are few enough for it to be worth a trial."""

    def blended(self, plain: Learned) -> Contender:
        """This learned kernel averaged with a plain one, which hedges against what the learning took for signal."""
        assert self.learned is not None
        final, *stand_ins = (average([own, plain], [1 - _HEDGE, _HEDGE]) for own in (self.learned, *self.stand_ins))
        return Contender(final.kernel, final, tuple(stand_ins))

    def stretched(self) -> Contender:
        """This learned one-term Matérn kernel with longer scales, and so basis functions that bridge wider gaps.

        Its variance grows to match, which leaves the exact fit nearly as it was.
        """

        def stretch(learned: Learned) -> Learned:
            warped = learned.kernel.describe()
            warped.kernel.length_scale *= _STRETCH
            kernel = bind(warped, TrainingSample.blank(learned.kernel.n_columns))
            growth = _STRETCH ** (2 * warped.kernel.nu)
            return Learned(kernel, learned.penalty / growth, learned.linear_penalty, learned.scale * growth)

        assert self.learned is not None
        final = stretch(self.learned)
        stand_ins = tuple(final if own is self.learned else stretch(own) for own in self.stand_ins)
        return Contender(final.kernel, final, stand_ins)


def learned_contender(
    blueprint: Blueprint, training: TrainingSet, shares: list[Array], usable: Array, goal: Goal, draws: RandomDraws
) -> Contender:
    """Learn a stand-in from each of the ``shares`` of the training rows that validation leaves, and the final kernel.

    Only the rows marked ``usable`` are learned from. The fewer the rows, the more one run owes to chance, and the
    more runs the final kernel averages.
    """
    rows = len(shares[0])
    everything, may_average = np.ones(rows), blueprint.may_average

    def runs(purpose: str, parts: list[Array], effort: Effort, scatter: float = 0.0) -> list[Learned]:
        def run(k: int) -> Learned:
            return learn(blueprint, training, parts[k] * usable, goal, effort, draws.rng(f"{purpose} {k}"), scatter)

        found: list[Learned] = []
        with progress.task("learning kernels", len(parts), quiet=True) as advance:

            def receive(learned: Learned) -> None:
                found.append(learned)
                advance(1)

            with threads.alone() if rows < _ROWS_FOR_THREADS else contextlib.nullcontext():
                threads.each(run, range(len(parts)), receive)
        return found

    if rows <= VERY_FEW_ROWS and may_average and len(shares) > 1:
        members = runs("stand-in", shares * max(_MOST_AVERAGED // len(shares), 1), _SHORT_RUN, _SCATTER)
        stand_ins = [average(members[k :: len(shares)]) for k in range(len(shares))]
        final = average(members[-_MOST_AVERAGED:])
    elif rows <= FEW_ROWS:
        stand_ins = runs("stand-in", shares, _STAND_IN_RUN)
        finals = runs("final", [everything] * (2 if may_average else 1), _MEDIUM_RUN)
        final = average(finals) if may_average else finals[0]
    else:
        long = _LONG_RUN._replace(steps=min(max(rows // _ROWS_PER_STEP, _LONG_RUN.steps), _MOST_STEPS))
        last_serves = bool(shares[-1].mean() >= _MOST_OF_THE_ROWS)
        stand_ins = runs("stand-in", shares[:-1] if last_serves else shares, _MEDIUM_RUN)
        [final] = runs("final", [shares[-1] if last_serves else everything], long)
        stand_ins += [final] * last_serves
    return Contender(final.kernel, final, tuple(stand_ins), may_blend=may_average and rows <= FEW_ROWS)
