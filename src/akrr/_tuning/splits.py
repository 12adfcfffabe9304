"""Scoring on splits of the rows. Each side of a split is the same rows with other weights, many of them zero."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.design import Penalty, Solution
from akrr._core.model import Model
from akrr._core.problem import Problem
from akrr._core.rows import Block, Rows, hashed
from akrr._fitting.fitter import Fitter, Workspace
from akrr._losses.base import Loss
from akrr._machine import progress
from akrr._solvers.solver import Settings, Solutions
from akrr._tuning.regimes import FOLDS
from akrr._tuning.scores import HeldOut, Scorer, Scores, Validator

_COLUMNS_AT_ONCE = 256  # of the predictions of several penalties, which share one pass over the test rows
_PROBLEMS_KEPT = 20  # each has the factors of its own linear part
_MOST_WITHHELD = 0.26  # of the rows, in a part of several splits: just over a quarter, so that four parts can do

Factor = Callable[[Block], Array]
"""Gives the factor on the weight of each row of a block."""


def by_number(factors: Array) -> Factor:
    """Return the function that looks up each row's factor in ``factors``, by the row's number."""
    return lambda block: factors[block.index]


class Split(NamedTuple):
    """A division of the rows, as two functions that give the factor on each row's weight in training and in testing."""

    train: Factor
    test: Factor

    @classmethod
    def holding_out(cls, test: Factor) -> Split:
        """The split that trains on whatever it does not test."""
        return cls(lambda block: 1.0 - test(block), test)


class SplitValidator(Validator):
    """A validator that averages the errors on several splits.

    Splits that test few rows share a part, and so one learned kernel.

    If ``is_pooled``, each split counts by the weight that it tests. Otherwise all count alike, as in scikit-learn.
    """

    def __init__(self, problem: Problem, splits: list[Split], seed: int, is_pooled: bool = True) -> None:
        self.problem = problem
        self._splits = splits
        self._seed = seed
        self._training: dict[int, Problem] = {}
        tested = [
            problem.rows.reweighted(split.test).sum(lambda block: (len(block.w), block.w.sum())) or (0, 0)
            for split in splits
        ]
        self._sizes = sizes = [size for size, _ in tested]
        self._shares = np.array([weight if is_pooled else 1.0 for _, weight in tested])
        self._shares /= self._shares.sum()
        self._sampled_share = self.residual_rows / max(sum(sizes), 1)
        self._parts: list[list[int]] = []
        for k, size in enumerate(sizes):
            if self._parts and size + sum(sizes[j] for j in self._parts[-1]) <= _MOST_WITHHELD * problem.count:
                self._parts[-1].append(k)
            else:
                self._parts.append([k])
        self.withheld = [_any_of([splits[k].test for k in part]) for part in self._parts]

    def _trained_on(self, k: int) -> Problem:
        problem = self._training.get(k) or self.problem.reweighted(self._splits[k].train)
        if len(self._splits) <= _PROBLEMS_KEPT:
            self._training[k] = problem
        return problem

    def scorer(self, fitter: Fitter, loss: Loss, part: int | None = None) -> Scorer:
        if len(self._splits) == 1:  # only then is there room to keep a solver's state
            workspace = Workspace(fitter, self._trained_on(0), loss)
            return lambda penalties, settings: self._test(0, loss, penalties, workspace.solve(penalties, settings))
        chosen = range(len(self._splits)) if part is None else self._parts[part]

        def score(penalties: Sequence[Penalty], settings: Settings) -> Scores:
            settings = settings._replace(start=None)  # another split's solution has seen this one's test rows
            scores = []
            with progress.task("validating", len(chosen), quiet=len(chosen) == 1) as advance:
                for k in chosen:
                    solutions = Workspace(fitter, self._trained_on(k), loss).solve(penalties, settings)
                    scores.append(self._test(k, loss, penalties, solutions)._replace(starts={}))
                    advance(1)
            return Scores.total(scores)

        return score

    def _test(self, k: int, loss: Loss, penalties: Sequence[Penalty], solutions: Solutions) -> Scores:
        """The scores of the ``solutions`` for some penalties, on the test rows of split k."""
        rows = self.problem.rows.reweighted(self._splits[k].test)
        targets = self.problem.rows.n_targets
        share = self._sampled_share * (len(penalties) <= self.room)
        spacing = self.problem.rows.count / max(self._sizes[k], 1)
        losses = np.full((len(penalties), targets), np.nan)
        starts: dict[int, Solution] = {}
        no_rows = np.empty((0, targets))
        held_out = HeldOut(no_rows, np.zeros((len(penalties), *no_rows.shape)), np.empty(0), np.empty(0, np.intp))
        for _, alike in itertools.groupby(solutions, lambda item: penalties[item[0]].kernel == np.inf):
            while batch := dict(itertools.islice(alike, max(1, _COLUMNS_AT_ONCE // targets))):
                scores = _scores(
                    rows, [solution.model for solution in batch.values()], loss, share, self._seed + k, spacing
                )
                if len(held_out.y) != len(scores.held_out.y):
                    held_out = scores.held_out._replace(raw=np.zeros((len(penalties), *scores.held_out.y.shape)))
                losses[list(batch)] = scores.losses
                held_out.raw[list(batch)] = scores.held_out.raw
                starts |= {
                    j: solved for j, solved in batch.items() if solved.rows is not None or loss.curvature_bound is None
                }
        return Scores(losses * self._shares[k], held_out, starts)


def _any_of(tests: list[Factor]) -> Factor:
    return lambda block: np.minimum(sum(test(block).astype(float) for test in tests), 1.0)


def _scores(rows: Rows, models: list[Model], loss: Loss, share: float, seed: int, spacing: float) -> Scores:
    """The models' mean losses on the rows, with their predictions at a random ``share`` of them.

    One row in ``spacing`` is tested, so the blocks that are read are that much longer.
    """
    model = Model.side_by_side(models)
    count = len(models)

    def score_block(block: Block) -> tuple[Any, ...]:
        raw = model.predict(block.X).reshape(len(block.w), count, -1)
        with np.errstate(over="ignore", invalid="ignore"):  # under a link, a wild candidate has an infinite loss
            total = np.einsum("ijk,i->jk", loss.score(block.y[:, None], raw), block.w)
        kept = hashed(block.index, seed) / 2.0**64 < share
        return total, block.w.sum(), [block.y[kept]], [raw[kept]], [block.w[kept]], [block.index[kept]]

    total, weight, *sampled = rows.sum(
        score_block, int(model.block_rows * min(spacing, FOLDS))
    )  # tested rows may lie together
    y, raw, weights, index = map(np.concatenate, sampled)
    return Scores(total / weight, HeldOut(y, raw.swapaxes(0, 1), weights, index))
