"""The kernels that compete. One that is learned comes with stand-ins, which have not seen the rows that judge them."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.draws import RandomDraws
from akrr._learning.automatic import Blueprint
from akrr._learning.learner import Effort, Goal, Learned, average, learn
from akrr._learning.patches import TrainingSet
from akrr._machine import progress, threads
from akrr._tuning.regimes import FOLDS, Regime, regime_for

_ROWS_FOR_THREADS = 200  # a step on fewer is mostly Python, so threads would only take turns


class Contender(NamedTuple):
    """A kernel that competes to be used in the final fit."""

    kernel: BoundKernel
    learned: Learned | None = None
    """The same kernel with the likelihood's penalties, if it was learned."""
    stand_ins: tuple[Learned, ...] = ()
    """The kernels validated in its place: for each part of the validation, one learned without that part."""


def learned_contender(
    blueprint: Blueprint,
    training: TrainingSet,
    shares: list[Array],
    usable: Array,
    goal: Goal,
    regime: Regime,
    draws: RandomDraws,
) -> Contender:
    """Learn a stand-in from each of the ``shares`` of the training rows that validation leaves, and the final kernel.

    Only the rows marked ``usable`` are learned from.
    """
    rows = len(shares[0])
    parts = len(shares)
    if regime.final is None and not (blueprint.may_average and parts > 1):  # there are no stand-ins to average
        regime = regime_for(regime.most_rows + 1)

    def runs(purpose: str, shares_by_run: list[Array], effort: Effort) -> list[Callable[[], Learned]]:
        return [
            functools.partial(learn, blueprint, training, share * usable, goal, effort, draws.rng(f"{purpose} {k}"))
            for k, share in enumerate(shares_by_run)
        ]

    if regime.final is None:
        members = _side_by_side(runs("stand-in", shares * max(regime.averaged // parts, 1), regime.stand_in), rows)
        stand_ins = [average(members[k::parts]) for k in range(parts)]
        final = average(members[-regime.averaged :])
    elif not regime.has_few_rows and 1 - shares[-1].mean() <= 1.5 / FOLDS:  # one share is nearly all the rows
        [final] = _side_by_side(runs("final", shares[-1:], regime.final), rows)
        stand_ins = [*_side_by_side(runs("stand-in", shares[:-1], regime.stand_in), rows), final]
    else:
        on_all_rows = runs("final", [np.ones(rows)] * (regime.averaged if blueprint.may_average else 1), regime.final)
        learned = _side_by_side(on_all_rows + runs("stand-in", shares, regime.stand_in), rows)  # the longest first
        finals, stand_ins = learned[:-parts], learned[-parts:]
        final = average(finals) if len(finals) > 1 else finals[0]
    return Contender(final.kernel, final, tuple(stand_ins))


def _side_by_side(runs: list[Callable[[], Learned]], rows: int) -> list[Learned]:
    """Return the results of the learner's ``runs``, which are made in threads unless the ``rows`` are too few."""
    found: list[Learned] = []
    with progress.task("learning kernels", len(runs), quiet=True) as advance:

        def receive(learned: Learned) -> None:
            found.append(learned)
            advance(1)

        with threads.alone() if rows < _ROWS_FOR_THREADS else contextlib.nullcontext():
            threads.each(lambda run: run(), runs, receive)
    return found
