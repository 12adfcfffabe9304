"""A random part of the rows that can stand for them all, since it loses no rare class and no small split."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from akrr._base import Array
from akrr._core.problem import Problem
from akrr._core.rows import Block
from akrr._tuning.splits import Split

_FEWEST_MEMBERS = 20


def thinned(problem: Problem, size: int, splits: Sequence[Split], rng: np.random.Generator) -> Block:
    """Draw about ``size`` rows, which keep their order and their numbers.

    Some sets of rows must keep a few members: those where a target is above its least value, those where it is below
    its greatest, and each side of each split. Where that takes more than the set's share, their weights are lowered.
    """
    low, high = problem.targets.low, problem.targets.high

    def memberships(block: Block) -> Array:
        sides = [side(block) > 0 for split in splits for side in split]
        return np.column_stack([(block.y > low)[:, low < high], (block.y < high)[:, low < high], *sides])

    sample = problem.rows.sample(size, rng)
    is_scarce = memberships(sample).sum(axis=0) < _FEWEST_MEMBERS
    if not is_scarce.any():
        return sample

    def scarce_members(block: Block) -> tuple[list[Array], list[Array]]:
        belongs = memberships(block)[:, is_scarce]
        return [block.index[belongs.any(axis=1)]], [belongs[belongs.any(axis=1)]]

    index, belongs = map(np.concatenate, problem.rows.sum(scarce_members))
    usual_chance = size / problem.count
    chances = np.clip((belongs * (_FEWEST_MEMBERS / belongs.sum(axis=0).clip(1))).max(axis=1), usual_chance, 1.0)
    is_drawn = rng.random(len(index)) < chances
    drawn = problem.rows.take(index[is_drawn])
    drawn = drawn._replace(w=drawn.w * usual_chance / chances[is_drawn])
    together = Block.joined(sample.where(~np.isin(sample.index, index)), drawn)
    return together.where(np.argsort(together.index))
