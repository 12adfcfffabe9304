"""Scoring on splits of the rows. Each side of a split is the same rows with other weights, many of them zero."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.huber import Huber
from akrr._core.huber import losses as huber_losses
from akrr._core.model import Model
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.rows import Block, Rows, hashed
from akrr._fitting.fitter import Fitter
from akrr._machine import progress, threads
from akrr._tuning.scores import Residuals, Scores, Validator

_COLUMNS_AT_ONCE = 256  # of the predictions of several penalties, which share one pass over the test rows
_WIDEST_SPACING = 5  # that of our own folds. A user's test rows may all lie together
_PROBLEMS_KEPT = 20  # each has the factors of its own linear part
_MOST_WITHHELD = 0.26  # of the rows, in a part of several splits: just over a quarter, so that four parts can do

Factor = Callable[[Block], Array]
"""Gives the factor on the weight of each row of a block."""


class Split(NamedTuple):
    """A division of the rows, as two functions that give the factor on each row's weight in training and in testing."""

    train: Factor
    test: Factor

    @classmethod
    def holding_out(cls, test: Factor) -> Split:
        """The split that trains on whatever it does not test."""
        return cls(lambda block: 1.0 - test(block), test)


class SplitValidator(Validator):
    """The mean of the splits' errors. Splits that test few rows share a part, and so one learned kernel."""

    def __init__(self, problem: Problem, splits: list[Split], seed: int) -> None:
        self.problem, self._splits, self._seed = problem, splits, seed
        self._training: dict[int, Problem] = {}
        self._sizes = sizes = [
            (problem.rows.reweighted(split.test).sum(lambda b: (len(b.w),)) or (0,))[0] for split in splits
        ]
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

    def score(
        self, fitter: Fitter, penalties: Sequence[Penalty], part: int | None = None, start: Solution | None = None
    ) -> Scores:
        chosen, scores = range(len(self._splits)) if part is None else self._parts[part], []
        start = start if len(self._splits) == 1 else None  # another split's solution has seen this one's test rows
        with progress.task("validating", len(chosen), quiet=len(chosen) == 1) as advance:
            for k in chosen:
                scores.append(self._score_split(k, fitter, penalties, start))
                advance(1)
        return Scores.total(scores)

    def _score_split(self, k: int, fitter: Fitter, penalties: Sequence[Penalty], start: Solution | None) -> Scores:
        test, targets = self.problem.rows.reweighted(self._splits[k].test), self.problem.rows.n_targets
        share = self._sampled_share * self.has_room(len(penalties))
        spacing = self.problem.rows.count / max(self._sizes[k], 1)
        losses, starts = np.full(len(penalties), np.nan), dict[int, Solution]()
        values, weights, index = np.zeros((len(penalties), 0, targets)), np.empty(0), np.empty(0, np.intp)
        solved = fitter.solve(self._trained_on(k), penalties, start)
        for _, alike in itertools.groupby(solved, lambda item: penalties[item[0]].kernel == np.inf):
            while batch := dict(itertools.islice(alike, max(1, _COLUMNS_AT_ONCE // targets))):
                models = [solution.model for solution in batch.values()]
                scores = _test(test, models, penalties[0].huber, share, self._seed + k, spacing)
                _, weights, index = scores.residuals
                if values.shape[1] != len(weights):
                    values = np.zeros((len(penalties), len(weights), targets))
                losses[list(batch)], values[list(batch)] = scores.losses, scores.residuals.values
                starts |= {position: solution for position, solution in batch.items() if solution.rows is not None}
        only = len(self._splits) == 1
        return Scores(losses / len(self._splits), Residuals(values, weights, index), starts if only else {})


def _any_of(tests: list[Factor]) -> Factor:
    return lambda block: np.minimum(sum(test(block).astype(float) for test in tests), 1.0)


def _test(rows: Rows, models: list[Model], huber: Huber | None, share: float, seed: int, spacing: float) -> Scores:
    """The models' errors on the rows, with the residuals of a random ``share`` of them.

    One row in ``spacing`` is tested, so the blocks that are read are that much longer.
    """
    model, count = Model.side_by_side(models), len(models)

    def one(block: Block) -> tuple[Any, ...]:
        errors = block.y[:, None] - model.predict(block.X).reshape(len(block.w), count, -1)
        kept = hashed(block.index, seed) / 2.0**64 < share
        total = np.einsum("ijk,i->j", huber_losses(errors, huber and huber.threshold), block.w) / errors.shape[2]
        return total, block.w.sum(), [errors[kept]], [block.w[kept]], [block.index[kept]]

    with threads.serial_blas:
        total, weight, *sampled = rows.sum(one, int(model.block_rows * min(spacing, _WIDEST_SPACING)))
    errors, weights, index = map(np.concatenate, sampled)
    return Scores(total / weight, Residuals(errors.swapaxes(0, 1), weights, index))
