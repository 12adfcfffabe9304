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
    """The merged rows. Each has the weight of its whole group, and the number of the row that stands for it."""
    counts: Array
    """The number of separate observations in each merged row: 1, unless equal rows arose by chance."""
    given: Block
    """The sample before it was merged."""
    places: Array
    """The position in ``rows`` of each given row's group."""
    sampled_share: float
    """The share of all the problem's rows that is in the sample."""

    @classmethod
    def of(cls, sample: Block, problem: Problem, groups: Array | None = None, has_noise: bool = False) -> Observations:
        """Merge each row of a sample with its copies.

        ``groups`` has an integer for each row of the problem. Rows of different groups merge only as copies.
        """
        sample_groups = None if groups is None else groups[sample.index]
        places, firsts, counts = group_rows(
            sample.X, sample.y, sample.w, problem.rows.is_code, sample_groups, has_noise
        )
        merged = sample.where(firsts)._replace(w=np.bincount(places, sample.w))
        return cls(merged, counts, sample, places, len(sample.w) / problem.count)

    def unmerged(self) -> Observations:
        """Return the same sample with no rows merged, so that each is an observation."""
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
        """Return the sample and its problem, with wild targets clipped if the ``loss`` discounts them.

        Under any other loss, the sample and ``whole`` are returned as they are.
        """
        if not loss.clips_residuals:
            return self, whole
        y = np.clip(self.rows.y, *bounds_of_the_ordinary(self.rows.y, self.rows.w))
        tamed = self._replace(rows=self.rows._replace(y=y))
        return tamed, tamed.as_problem(whole)

    def shuffled(self) -> Block:
        """Return the rows in a fixed random order.

        A row that stands for several observations is there twice, each time with half its weight.
        """
        repeats = np.minimum(self.counts, 2).astype(np.intp)
        chosen = np.random.default_rng(0).permutation(np.repeat(np.arange(len(repeats)), repeats))
        return self.rows._replace(w=self.rows.w / repeats).where(chosen)

    def as_problem(self, whole: Problem) -> Problem:
        """Return a problem like ``whole`` that has only these rows, numbered anew in their own order."""
        return whole.of_block(self.rows)


def observation_numbers(places: Array, counts: Array) -> Array:
    """Number the rows, so that each shares its number with its copies alone.

    ``places`` has each row's group, and ``counts`` the number of observations in each group. The numbers count up from
    0 in the order of the rows. Rows that agree by chance are dealt out among their group's observations.
    """
    order = np.argsort(places, kind="stable")
    turns = np.empty(len(places), np.intp)
    turns[order] = np.arange(len(places)) - np.searchsorted(places[order], places[order])
    keys = places * len(places) + turns % counts[places].astype(np.intp)
    _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[numbers]
