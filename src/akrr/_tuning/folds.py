"""akrr's own splits. Each keeps a row with its copies, and a group together."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold

from akrr._base import Array
from akrr._core.observations import Observations, observation_numbers
from akrr._core.problem import Problem
from akrr._core.rows import Block, hashed
from akrr._tuning.regimes import FOLDS
from akrr._tuning.splits import Split, by_number

_ENOUGH_TO_JUDGE = 20  # observations or groups in a fold. With fewer, it is too rough to stand alone
_MOST_HELD_OUT = 100_000  # so many fix a mean squared error to about 0.5%, and more would only be lost to training
_RESOLUTION = 2.0**-14  # standard deviations, to which values are rounded before they are hashed


def dealt(counts: Array, folds: int, rng: np.random.Generator, strata: Array | None = None) -> Array:
    """Deal rows that are ``counts`` observations each into equal folds. Returns the share of each row in each fold.

    The rows of each of the ``strata`` are dealt in turn, so that each fold gets as many.
    """
    order = rng.permutation(len(counts))
    folds = int(min(folds, counts.sum()))
    if strata is not None:
        order = order[np.argsort(strata[order], kind="stable")]
    ends = np.empty(len(counts))
    ends[order] = np.cumsum(counts[order])
    turns = np.arange(folds)[:, None]
    evenly = (ends + turns) // folds - (ends - counts + turns) // folds
    if (is_several := counts > 1).any() and counts.sum() >= _ENOUGH_TO_JUDGE * folds:
        # Equal parts of a repeated row would make every fold a replica of the rest.
        evenly[:, is_several] = rng.multinomial(counts[is_several].astype(np.int64), np.full(folds, 1 / folds)).T
    return evenly / counts


def shuffled(counts: Array, used: int, rng: np.random.Generator, strata: Array | None = None) -> list[Split]:
    """Return the first ``used`` of the random folds of rows that have been merged with their copies.

    The only row of a class is never held out, since no fit could predict it.
    """
    shares = dealt(counts, FOLDS, rng, strata)
    if strata is not None and (has_others := np.bincount(strata, counts)[strata] > 1).any():
        shares = shares * has_others
    return [Split.holding_out(by_number(share)) for share in shares[shares.any(axis=1)][:used]]


def of_groups(groups: Array, used: int, rng: np.random.Generator, strata: Array | None = None) -> list[Split]:
    """Return folds of whole groups: the first ``used``, or all if the groups are few.

    A fold that would take nearly all the rows away tells nothing of a fit to them all, and is left out.
    """
    _, labels, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if len(sizes) < 2:
        raise ValueError("groups has only one group, so nothing can be held out. Give at least two, or none.")
    order = rng.permutation(len(sizes))
    fold_of_group = np.empty(len(sizes), np.int8)
    typical = np.zeros(len(sizes)) if strata is None else np.rint(FOLDS * np.bincount(labels, strata) / sizes)
    order = order[np.lexsort([-sizes[order], typical[order]])]  # dealt by their classes, and then by size
    fold_of_group[order] = np.arange(len(sizes)) % FOLDS
    tested = np.bincount(fold_of_group, sizes)
    kept = np.flatnonzero(tested <= len(groups) * (1 - 1 / FOLDS))
    if tested[kept].sum() < min(_ENOUGH_TO_JUDGE, len(groups) / FOLDS):
        raise ValueError(
            f"One of the groups has {sizes.max():,} of the {len(groups):,} distinct rows, which leaves too few to "
            "validate on. Give groups of more even size, or none."
        )
    kept = kept[:used] if len(sizes) >= _ENOUGH_TO_JUDGE * FOLDS else kept
    return [Split.holding_out(by_number(fold_of_group[labels] == k)) for k in kept]


def unshuffled(
    count: int,
    sample: Observations,
    problem: Problem,
    groups: Array | None,
    is_merged: bool,
    rng: np.random.Generator,
    strata: Array | None = None,
) -> list[Split]:
    """The folds of ``KFold(count)`` or ``GroupKFold(count)``, as they would be without the copies.

    With ``strata`` for the problem's rows, or else for the sample's, they are the stratified forms of those.
    """
    if is_merged:
        numbers = observation_numbers(sample.places, sample.counts)
        units = numbers.max() + 1 if groups is None else len(np.unique(groups))
    else:
        units = problem.count if groups is None else len(np.unique(groups))
    if not 2 <= count <= units:
        what = "distinct rows" if groups is None else "groups"
        raise ValueError(f"cv={count} must be between 2 and the number of {what}, {units}.")
    if groups is not None:
        rows = np.repeat(
            np.arange(len(groups)),
            np.minimum(sample.counts, np.bincount(sample.places)).astype(int) if is_merged else 1,
        )
        splitter = GroupKFold if strata is None else StratifiedGroupKFold
        classes = None if strata is None else strata[rows]
        tests = (rows[test] for _, test in splitter(count).split(rows, classes, groups[rows]))
        return [Split.holding_out(by_number(np.isin(np.arange(len(groups)), test))) for test in tests]

    ends = np.cumsum(units // count + (np.arange(count) < units % count))
    if is_merged:
        fold = np.searchsorted(ends, numbers, side="right")
        w = sample.given.w
        if strata is not None:
            classes = np.empty(units, np.intp)
            classes[numbers] = strata[sample.places]
            fold = _stratified(classes, count)[numbers]
        totals = np.bincount(sample.places, w)
        return [
            Split.holding_out(by_number(np.bincount(sample.places, w * (fold == k)) / totals)) for k in range(count)
        ]
    keys = _keys(sample, problem, rng) if sample.copies or strata is not None else None

    def fold_number(k: int) -> Split:
        if keys is None:
            return Split.holding_out(lambda block: np.searchsorted(ends, block.index, side="right") == k)
        return Split.holding_out(lambda block: keys(block) % np.uint64(count) == k)

    return [fold_number(k) for k in range(count)]


def _stratified(classes: Array, count: int) -> Array:
    """Return each row's fold as ``StratifiedKFold(count)`` would, but without its complaints about a rare class."""
    _, firsts, classes = np.unique(classes, return_index=True, return_inverse=True)
    order = np.argsort(firsts[classes], kind="stable")
    turns = np.arange(len(order)) % count
    fold = np.empty(len(order), np.intp)
    fold[order] = turns[np.lexsort([turns, firsts[classes][order]])]
    return fold


def hashed_hold_out(sample: Observations, problem: Problem, rng: np.random.Generator) -> Split:
    """Return one split that holds rows out by their hashes, for rows that are too many to compare with each other."""
    keys = _keys(sample, problem, rng)
    share = min(1 / FOLDS, _MOST_HELD_OUT / problem.count)
    return Split.holding_out(lambda block: keys(block) < np.uint64(share * 2**64))


def _keys(sample: Observations, problem: Problem, rng: np.random.Generator) -> Callable[[Block], Array]:
    """The function that gives 64 random bits for each row, on which its copies agree.

    It hashes the columns in which the sample's copies agree; or the row's number, if equal rows mostly arise by chance.
    """
    seed = int(rng.integers(2**63))
    if np.maximum(np.minimum(sample.counts, np.bincount(sample.places)) - 1, 0).sum() > sample.copies:
        return lambda block: hashed(block.index, seed)
    origins = np.r_[problem.columns.mean, problem.targets.mean]
    steps = _RESOLUTION * np.r_[problem.columns.spread, problem.targets.spread]
    steps[steps == 0] = np.inf

    def rounded(block: Block) -> Array:
        return np.rint((np.hstack([block.X, block.y]) - origins) / steps).astype(np.int64).astype(np.uint64)

    given = rounded(sample.given)
    merged = rounded(sample.rows)
    # Rounding can part a few copies even in a column in which they agree.
    is_shared = np.count_nonzero(given != merged[sample.places], axis=0) <= sample.copies / _ENOUGH_TO_JUDGE
    factors = rng.integers(2**63, size=len(steps), dtype=np.uint64) | np.uint64(1)
    if 2 * len(np.unique(merged @ (factors * is_shared))) > min(len(merged), 1 / _RESOLUTION):  # they tell rows apart
        factors *= is_shared
    return lambda block: hashed(rounded(block) @ factors, seed)
