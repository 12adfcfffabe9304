"""Scoring on splits of the rows. Each side of a split is the same rows with some weights at zero."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import GroupKFold, check_cv

from akrr._base import Array, is_integer
from akrr._core.model import Model
from akrr._core.problem import Penalty, Problem, Solution
from akrr._core.rows import ArrayRows, Block, Rows, hashed
from akrr._fitting.fitter import Fitter
from akrr._machine import progress, threads
from akrr._tuning.candidates import Leverage
from akrr._tuning.scores import Scores, residual_rows

FOLDS = 5
HOLD_OUT_ABOVE = 10_000
_MOST_HELD_OUT = 100_000
_COLUMNS_AT_ONCE = 256
_PROBLEMS_KEPT = 20


class Split(NamedTuple):
    """The factors on the weights of the rows with given numbers, for training and for testing."""

    train: Callable[[Array], Array]
    test: Callable[[Array], Array]


def _leaving_out(held: Callable[[Array], Array]) -> Split:
    return Split(lambda index: ~held(index), held)


def _by_fold(fold_of: Callable[[Array], Array], folds: int) -> list[Split]:
    return [_leaving_out(lambda index, k=k: fold_of(index) == k) for k in range(folds)]  # type: ignore[misc]


def default_splits(rows: Rows, groups: Array | None, leverage: Leverage, rng: np.random.Generator) -> list[Split]:
    """Five shuffled folds, or one hold-out when the rows are many."""
    if groups is not None:
        return _group_splits(_present(rows, groups), rng)
    if rows.count <= HOLD_OUT_ABOVE:
        return _by_fold((rng.permutation(rows.count) % FOLDS).take, min(FOLDS, rows.count))
    share, seed = min(1 / FOLDS, _MOST_HELD_OUT / rows.count), int(rng.integers(2**63))
    # A few outlying rows can decide whether slopes are safe, and chance would mostly leave them in training. So
    # they are always held out, and count for only the hold-out's share of their weight.
    outlying = leverage.index[leverage.values > 0.1]

    def test(index: Array) -> Array:
        return np.where(np.isin(index, outlying), share, hashed(index, seed) < np.uint64(share * 2**64))

    return [Split(lambda index: test(index) == 0, test)]


def _group_splits(groups: Array, rng: np.random.Generator) -> list[Split]:
    _, labels, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise ValueError("groups has only one group, so nothing can be held out. Give at least two, or none.")
    folds, order = min(FOLDS, len(sizes)), rng.permutation(len(sizes))
    fold = np.empty(len(sizes), np.int8)
    fold[order[np.argsort(-sizes[order], kind="stable")]] = np.arange(len(sizes)) % folds  # dealt by size
    splits = _by_fold(fold[labels].take, folds)
    return splits[:1] if len(groups) > HOLD_OUT_ABOVE and len(sizes) >= 20 * FOLDS else splits


def _present(rows: Rows, values: Array) -> Array:
    """``values``, which has one for every row of X, at the rows of positive weight."""
    assert isinstance(rows, ArrayRows)
    return values if rows.present is None else values[rows.present]


def check_splittable(rows: Rows, cv: Any, groups: Any) -> None:
    if not rows.is_local and not (groups is None and (cv is None or is_integer(cv))):
        raise ValueError(
            "A splitter or groups would need all the rows in one place, and these are in Dask. Use cv=None or a "
            "number, without groups; or call compute() on the data first."
        )
    if rows.count == 1:
        raise ValueError("Cross-validation needs more than one sample of positive weight; got n_samples=1.")


def given_splits(rows: Rows, cv: Any, X: Any, y: Any, groups: Array | None) -> list[Split]:
    """The splits for whatever scikit-learn takes as ``cv``."""
    if is_integer(cv):
        count = rows.count if groups is None else len(np.unique(_present(rows, groups)))
        if not 2 <= cv <= count:
            raise ValueError(
                f"cv={cv} must be between 2 and the number of {'rows' if groups is None else 'groups'}, {count}."
            )
        if groups is not None:
            pairs = GroupKFold(cv).split(np.empty((rows.count, 0)), groups=_present(rows, groups))
            return [_leaving_out(_counts(test, rows.count).astype(bool).take) for _, test in pairs]
        ends = np.cumsum(rows.count // cv + (np.arange(cv) < rows.count % cv))  # as KFold, without listing the rows
        return _by_fold(lambda index: np.searchsorted(ends, index, side="right"), cv)
    assert isinstance(rows, ArrayRows)
    splits = []
    for pair in check_cv(cv).split(X, y, groups):
        train, test = (_present(rows, _counts(side, rows.length)) for side in pair)
        if not train.any():
            raise ValueError("A split of cv has no training row of positive weight. Use other splits.")
        if test.any():
            splits.append(Split(train.take, test.take))
    if not splits:
        raise ValueError(
            "cv gave no split with a test row. If it is a generator, pass a list: it can be read only once."
        )
    return splits


def _counts(chosen: Any, length: int) -> Array:
    """How often each row is chosen."""
    chosen = np.asarray(chosen)
    try:
        counts = np.bincount(np.arange(length)[chosen if chosen.size else []], minlength=length)
    except IndexError as error:
        raise ValueError(f"cv must yield positions among the {length} rows: {error}") from None
    return counts.astype(np.min_scalar_type(counts.max()))


class SplitScorer:
    def __init__(self, problem: Problem, splits: list[Split], seed: int) -> None:
        self._problem, self._splits, self._seed = problem, splits, seed
        self._training: dict[int, Problem] = {}
        counts = (problem.rows.reweighted(split.test).sum(lambda block: (len(block.w),))[0] for split in splits)
        self._tested = sum(counts)

    def _trained_on(self, k: int) -> Problem:
        problem = self._training.get(k) or self._problem.reweighted(self._splits[k].train)
        if len(self._splits) <= _PROBLEMS_KEPT:
            self._training[k] = problem
        return problem

    def __call__(self, fitter: Fitter, penalties: Sequence[Penalty], start: Solution | None = None) -> Scores:
        targets, parts = self._problem.rows.n_targets, []
        start = start if len(self._splits) == 1 else None  # another split's solution has seen this one's test rows
        starts: dict[int, Solution] = {}
        share = residual_rows(len(penalties), targets) / self._tested
        with progress.task("validating", len(self._splits), quiet=len(self._splits) == 1) as advance:
            for k, split in enumerate(self._splits):
                test = self._problem.rows.reweighted(split.test)
                losses, residuals, weights = np.full(len(penalties), np.nan), None, np.empty(0)
                solved = fitter.solve(self._trained_on(k), penalties, start)
                for _, alike in itertools.groupby(solved, lambda item: penalties[item[0]].kernel == np.inf):
                    while batch := dict(itertools.islice(alike, max(1, _COLUMNS_AT_ONCE // targets))):
                        scores = _validate(test, [s.model for s in batch.values()], share, self._seed + k)
                        starts |= {position: s for position, s in batch.items() if s.rows is not None}
                        if residuals is None:
                            residuals, weights = np.zeros((len(penalties), *scores.residuals.shape[1:])), scores.weights
                        losses[list(batch)], residuals[list(batch)] = scores.losses, scores.residuals
                parts.append(
                    Scores(losses, np.zeros((len(penalties), 0, targets)) if residuals is None else residuals, weights)
                )
                advance(1)
        all_losses, all_residuals, all_weights, _ = zip(*parts, strict=True)
        return Scores(
            np.mean(all_losses, axis=0), np.concatenate(all_residuals, axis=1), np.concatenate(all_weights), starts
        )


def _validate(test: Rows, models: list[Model], share: float, seed: int) -> Scores:
    """The models' errors on the test rows, with the residuals of a random ``share`` of them."""
    model, count = Model.side_by_side(models), len(models)

    def one(block: Block) -> tuple[Any, ...]:
        errors = block.y[:, None] - model.predict(block.X).reshape(len(block.w), count, -1)
        kept = hashed(block.index, seed) / 2.0**64 < share
        squares = np.einsum("ijk,ijk,i->j", errors, errors, block.w) / errors.shape[2]
        return squares, block.w.sum(), [errors[kept]], [block.w[kept]]

    with threads.serial_blas:
        squares, weight, residuals, weights = test.sum(one, model.block_rows)
    return Scores(squares / weight, np.concatenate(residuals).swapaxes(0, 1), np.concatenate(weights))
