"""Which rows are held out, from the learning and from the fits. Our own splits keep copies and groups on one side."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.design import Solution
from akrr._core.draws import RandomDraws
from akrr._core.observations import Observations, observations_of
from akrr._core.problem import Problem
from akrr._core.rows import Block, hashed
from akrr._losses.base import Loss
from akrr._tuning.candidates import Leverage
from akrr._tuning.given_splits import by_number
from akrr._tuning.loo import LeaveOneOut
from akrr._tuning.scores import HeldOut, Validator
from akrr._tuning.splits import Factor, Split, SplitValidator

FOLDS = 5  # scikit-learn's default
_STAND_INS = 4  # beside leave-one-out, where each is costly and sees all the rows in its fits
FEW_ROWS = 2000
"""Up to here a kernel is learned for each fold. Beyond, a fifth of the rows can be spared, and is enough to judge."""
_MANY_ROWS = 10_000  # beyond which one hold-out serves a given kernel too
_MOST_HELD_OUT = 100_000  # so many fix a mean squared error to about 0.5%, and more would only be lost to training
_GROUPS_IN_A_HOLD_OUT = 20  # fewer would judge too roughly, so every fold is used
# The sample in which copies are sought and the kernel is learned. Its entries take at most 64 MB.
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 60_000, 2**23
_OUTLYING = 0.1  # the leverage of a row that can decide by itself whether slopes are safe
_RESOLUTION = 2.0**-14  # standard deviations, to which values are rounded before they are hashed
_COMMON = 1e-3  # the share of the rows above which a value of y no longer tells of copies
_ENOUGH_TO_DRAW = 20  # observations to a fold. With fewer, random shares could leave one empty
_CHANCE_REPEATS = 1.01  # observations to each distinct row, beyond which equal rows are a feature of the data
_SIZE_ROWS = 20_000  # enough to tell the mean of K(x, x), even where it has heavy tails


def sample_observations(
    problem: Problem, draws: RandomDraws, groups: Array | None, whole: bool
) -> tuple[Observations, bool]:
    """A bounded sample of the rows, merged, and whether it has them all. It does if the ``whole`` is asked for."""
    width = problem.rows.n_columns + problem.rows.n_targets
    sample = draws.sample(problem.count if whole else min(_SAMPLE_ROWS, _SAMPLE_ENTRIES // width))
    own_groups = None if groups is None else groups[sample.index]
    merged = observations_of(sample, problem.rows.is_code, own_groups)
    if len(np.unique(merged.rows.index if groups is None else groups[merged.rows.index])) < 2:  # nothing to hold out
        merged = Observations(sample, np.ones(len(sample.w)))
    return merged, len(sample.w) == problem.count


class Validation(NamedTuple):
    """A validator, and how the sample of observations relates to its rows."""

    validator: Validator
    sample: Observations
    numbers: Array
    """The number of each of the sample's rows in the validator's problem."""
    is_merged: bool
    """Whether that problem is the sample itself. Otherwise it is the rows as given."""
    groups: Array | None
    """The group of each row of that problem, if there are groups."""
    observations: float
    """How many separate observations all the rows stand for."""

    def kernel_size(self, kernel: BoundKernel) -> float:
        """The mean of K(x, x) over the rows, which is the unit for the automatic values of lambda."""
        rows = self.sample.rows.where(slice(None, None, 1 + len(self.sample.counts) // _SIZE_ROWS))
        return float(np.average(kernel.diagonal(rows.X), weights=rows.w))

    def pilot(self, rows: int, draws: RandomDraws) -> tuple[Problem, Array]:
        """The problem of at most so many of the sample's rows, and how many observations each of them is."""
        chosen = np.sort(draws.rng("pilot").permutation(len(self.sample.counts))[:rows])
        few = Observations(self.sample.rows.where(chosen), self.sample.counts[chosen])
        return few.as_problem(self.validator.problem), few.counts

    def learning_shares(self) -> list[Array]:
        """For each part, the share of each observation that its kernel may learn from."""
        rows = self.sample.rows._replace(index=self.numbers)
        return [1.0 - withheld(rows) for withheld in self.validator.withheld]

    @property
    def withheld_at_random(self) -> float:
        """The share of the sample's rows that each validated fit lacked, if they were dealt one by one; or else 0."""
        is_dealt = self.is_merged and self.groups is None and isinstance(self.validator, SplitValidator)
        return 1 / FOLDS if is_dealt else 0.0

    def rows_and_residuals(self, held_out: HeldOut, loss: Loss) -> tuple[Block, Array]:
        """The rows that were ``held_out``, each once and with all its weight, and one residual for each.

        Rows that are very wide are thinned.
        """
        rows = self.validator.problem.rows
        index, first, inverse = np.unique(held_out.index, return_index=True, return_inverse=True)
        kept = slice(None, None, 1 + len(index) * rows.n_columns // _SAMPLE_ENTRIES)
        block = rows.take(index[kept])._replace(w=np.bincount(inverse, held_out.weights)[kept])
        return block, held_out.residuals(loss)[first[kept]]

    def for_all_rows(self, start: Solution | None) -> Solution | None:
        """A solution on a split, with its rows numbered as in the whole problem."""
        if start is None or start.rows is None or not self.is_merged:
            return start
        return start._replace(rows=self.sample.rows.index[start.rows])


def validation_for(
    problem: Problem,
    draws: RandomDraws,
    splits: list[Split] | None,
    groups: Array | None,
    closed_form: bool,
    learns: bool,
) -> Validation:
    """On the user's ``splits``, or on our own. ``closed_form`` says that the fitter offers leave-one-out."""
    seed, rng = draws.integer("residuals"), draws.rng("folds")
    sample, is_whole = sample_observations(problem, draws, groups, whole=closed_form)
    numbers, sampled = sample.rows.index, min(len(draws.sample(len(sample.counts)).w), problem.count)
    observations = sample.counts.sum() * (1 if is_whole else problem.count / sampled)
    if splits is not None:
        return Validation(SplitValidator(problem, splits, seed), sample, numbers, False, groups, observations)
    if is_whole:
        problem, groups = sample.as_problem(problem), None if groups is None else groups[numbers]
        numbers = np.arange(problem.count)

    validator: Validator
    if groups is not None:
        validator = SplitValidator(problem, _group_splits(groups, rng), seed)
    elif closed_form and (problem.count <= FEW_ROWS or not learns):
        folds = _dealt(sample.counts, _STAND_INS if learns else 1, rng)
        validator = LeaveOneOut(problem, sample.counts, folds, seed)
    elif is_whole and problem.count <= (FEW_ROWS if learns else _MANY_ROWS):
        folds = _dealt(sample.counts, FOLDS, rng)
        validator = SplitValidator(problem, [Split.holding_out(by_number(fold)) for fold in folds], seed)
    else:
        share = min(1 / FOLDS, _MOST_HELD_OUT / problem.count)
        test = by_number(_dealt(sample.counts, FOLDS, rng)[0]) if is_whole else _by_values(problem, sample, share, rng)
        validator = SplitValidator(problem, [_with_outliers(test, share, Leverage.of(problem))], seed)
    return Validation(validator, sample, numbers, is_whole, groups, observations)


def _dealt(counts: Array, folds: int, rng: np.random.Generator) -> Array:
    """Deal the observations into folds of equal size. Returns the share of each row in each fold."""
    order, folds = rng.permutation(len(counts)), int(min(folds, counts.sum()))
    ends = np.empty(len(counts))
    ends[order] = np.cumsum(counts[order])
    turns = np.arange(folds)[:, None]
    evenly = (ends + turns) // folds - (ends - counts + turns) // folds
    if (is_several := counts > 1).any() and counts.sum() >= _ENOUGH_TO_DRAW * folds:
        # Equal parts of a repeated row would make every fold a replica of the rest.
        evenly[:, is_several] = rng.multinomial(counts[is_several].astype(np.int64), np.full(folds, 1 / folds)).T
    return evenly / counts


def _group_splits(groups: Array, rng: np.random.Generator) -> list[Split]:
    _, labels, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise ValueError("groups has only one group, so nothing can be held out. Give at least two, or none.")
    folds, order = min(FOLDS, len(sizes)), rng.permutation(len(sizes))
    fold = np.empty(len(sizes), np.int8)
    fold[order[np.argsort(-sizes[order], kind="stable")]] = np.arange(len(sizes)) % folds  # dealt by size
    one_is_enough = len(groups) > _MANY_ROWS and len(sizes) >= _GROUPS_IN_A_HOLD_OUT * FOLDS
    return [Split.holding_out(by_number(fold[labels] == k)) for k in range(1 if one_is_enough else folds)]


def _by_values(problem: Problem, sample: Observations, share: float, rng: np.random.Generator) -> Factor:
    """Hold out a ``share`` of rows too many to compare, by a hash of their values, on which copies agree.

    A rare y is hashed alone, which also keeps near copies together. A common one is hashed with X, or with the row's
    number if the sample shows that equal rows arise by chance.
    """
    seed, origin, level = int(rng.integers(2**63)), problem.columns.mean, problem.targets.mean[0]
    spread, step = problem.columns.spread, _RESOLUTION * problem.targets.deviation[0] or 1.0
    direction = rng.standard_normal(len(spread)) / np.where(spread > 0, spread, np.inf) / _RESOLUTION**2
    by_chance = sample.counts.sum() > _CHANCE_REPEATS * len(sample.counts)

    def rounded(block: Block) -> Array:
        return np.rint((block.y[:, 0] - level) / step).astype(np.int64)

    values, counts = np.unique(rounded(sample.rows), return_counts=True)
    common = values[counts > _COMMON * counts.sum()]

    def test(block: Block) -> Array:
        y = rounded(block)
        place = block.index if by_chance else np.rint(np.einsum("ij,j->i", block.X - origin, direction))
        keys = hashed(y, seed) + np.where(np.isin(y, common), place, 0).astype(np.int64).astype(np.uint64)
        return hashed(keys, seed) < np.uint64(share * 2**64)

    return test


def _with_outliers(held_out: Factor, share: float, leverage: Leverage) -> Split:
    """Chance would mostly leave the few outlying rows in training. So all are tested, at a ``share`` of the weight."""
    outlying = leverage.index[leverage.values > _OUTLYING]

    def choose(block: Block, if_outlying: float, otherwise: Array) -> Array:
        return np.where(np.isin(block.index, outlying), if_outlying, otherwise) if len(outlying) else otherwise

    return Split(
        lambda block: choose(block, 0.0, 1.0 - held_out(block)), lambda block: choose(block, share, held_out(block))
    )
