"""Rows as separate observations: each merged with its copies, and all in an order that depends on their values alone.

Whatever is learned from them is then the same for rows in any order, and for a weight as for so many repeats.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.copies import group_rows
from akrr._core.problem import Problem
from akrr._core.rows import Block
from akrr._losses.base import Loss
from akrr._statistics import bounds_of_the_ordinary


class Observations(NamedTuple):
    """A sample of a problem's rows, with one row in ``rows`` for each group that `group_rows` found."""

    rows: Block
    """Each has the weight of its whole group, and the number of the row that stands for it."""
    counts: Array
    """How many separate observations each is: 1, unless equal rows arose by chance."""
    given: Block
    """The sample before it was merged."""
    places: Array
    """For each given row, the position of its group."""
    sampled_share: float
    """Of all the problem's rows."""

    @classmethod
    def of(cls, sample: Block, problem: Problem, groups: Array | None = None, has_noise: bool = False) -> Observations:
        """``groups`` has an integer for each row of the problem. Rows of different groups merge only as copies."""
        own_groups = None if groups is None else groups[sample.index]
        places, firsts, counts = group_rows(sample.X, sample.y, sample.w, problem.rows.is_code, own_groups, has_noise)
        merged = sample.where(firsts)._replace(w=np.bincount(places, sample.w))
        return cls(merged, counts, sample, places, len(sample.w) / problem.count)

    def unmerged(self) -> Observations:
        """The same sample, with each row an observation."""
        size = len(self.places)
        return self._replace(rows=self.given, counts=np.ones(size), places=np.arange(size))

    @property
    def is_whole(self) -> bool:
        return self.sampled_share == 1

    @property
    def total(self) -> float:
        """How many separate observations all the problem's rows stand for."""
        return float(self.counts.sum()) / self.sampled_share

    @property
    def copies(self) -> int:
        """How many of the given rows only repeat another."""
        return int(np.maximum(np.bincount(self.places) - self.counts, 0).sum())

    def tamed_for(self, loss: Loss, whole: Problem) -> tuple[Observations, Problem]:
        """The sample and its problem. If the ``loss`` discounts wild targets, they are first brought within bounds."""
        if not loss.clips_residuals:
            return self, whole
        y = np.clip(self.rows.y, *bounds_of_the_ordinary(self.rows.y, self.rows.w))
        tamed = self._replace(rows=self.rows._replace(y=y))
        return tamed, tamed.as_problem(whole)

    def shuffled(self) -> Block:
        """The rows in a fixed random order. One that is several observations is there twice, with half its weight."""
        times = np.minimum(self.counts, 2).astype(np.intp)
        chosen = np.random.default_rng(0).permutation(np.repeat(np.arange(len(times)), times))
        return self.rows._replace(w=self.rows.w / times).where(chosen)

    def as_problem(self, whole: Problem) -> Problem:
        """The problem of which these are all the rows. Here they are numbered in their own order."""
        return whole.of_block(self.rows)


def observation_numbers(places: Array, counts: Array) -> Array:
    """For rows at these ``places`` among groups with these ``counts``, a number that each shares with its copies alone.

    They count up from 0 in the order of the rows. Rows that agree by chance are dealt out among their observations.
    """
    order = np.argsort(places, kind="stable")
    turns = np.empty(len(places), np.intp)
    turns[order] = np.arange(len(places)) - np.searchsorted(places[order], places[order])
    keys = places * len(places) + turns % counts[places].astype(np.intp)
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[numbers]
