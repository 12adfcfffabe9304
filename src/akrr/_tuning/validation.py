"""Preparing the rows for a search: merging them with their copies, limiting heavy weights, and holding some out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.design import Solution
from akrr._core.draws import RandomDraws
from akrr._core.observations import Observations
from akrr._core.problem import Problem
from akrr._statistics import weight_limit
from akrr._tuning import folds
from akrr._tuning.loo import LeaveOneOut
from akrr._tuning.regimes import FOLDS, regime_for
from akrr._tuning.request import Request
from akrr._tuning.scores import Validator
from akrr._tuning.splits import SplitValidator

# The sample in which copies are sought and the kernel is learned. Its entries take at most 64 MB.
_SAMPLE_ROWS = 60_000
SAMPLE_ENTRIES = 2**23
# Further folds are used until this many rows outside the commonest class are held out.
_RARE_ROWS_TO_JUDGE = 50


class Validation(NamedTuple):
    """A validator, and how the sample of observations relates to its rows."""

    validator: Validator
    sample: Observations
    is_merged: bool
    """Whether the validator's problem is the sample itself. Otherwise it is the rows as given."""
    groups: Array | None
    """The group of each row of that problem, if there are groups."""
    weight_share: float
    """The share of the total weight that is left once the heaviest rows are limited, rounded to a power of 2.

    Multiplying by it turns a penalty that suits these rows into one that suits the rows as given. Since it is a power
    of 2, that causes no rounding error.
    """
    withheld_at_random: float = 0.0
    """The share of the rows that each validated fit lacked, if they were dealt one by one."""
    is_stratified: bool = False
    """Whether y has classes."""

    @property
    def observations_per_row(self) -> float:
        """How many separate observations a row of the validator's problem is, on average."""
        return self.sample.total / self.validator.problem.count

    def kernel_size(self, kernel: BoundKernel) -> float:
        """The mean of K(x, x) over the rows, which is the unit for the automatic values of lambda."""
        return abs(float(np.average(kernel.diagonal(self.sample.rows.X), weights=self.sample.rows.w))) or 1.0

    def learning_shares(self) -> list[Array]:
        """Return, for each part, the share of each observation that the part's kernel may learn from."""
        rows = self.sample.rows
        if self.is_merged:
            rows = rows._replace(index=np.arange(len(rows.w)))
        return [1.0 - withheld(rows) for withheld in self.validator.withheld]

    def for_all_rows(self, start: Solution | None) -> Solution | None:
        """Renumber the rows of a solution on a split, so that they are numbered as in the whole problem."""
        if start is None or start.rows is None or not self.is_merged:
            return start
        return start._replace(rows=self.sample.rows.index[start.rows])


def validation_for(
    problem: Problem, draws: RandomDraws, request: Request, may_leave_one_out: bool, learns: bool
) -> Validation:
    """Set up the validation of a problem: on the splits of the ``request``, or else on akrr's own.

    ``learns`` says whether any kernel is to be learned.
    """
    groups = request.groups
    given = request.splits
    seed = draws.integer("residuals")
    sample = _sample_of(problem, draws, request, must_be_whole=may_leave_one_out)
    is_merged = sample.is_whole and not isinstance(given, list)
    sample, limited = _with_limited_weights(sample, problem, is_merged)
    if is_merged and groups is not None:
        groups = groups[sample.rows.index]
    regime = request.regime or regime_for(limited.count)
    rng = draws.rng("folds")
    withheld = 0.0
    used = regime.folds_if_learned if learns else regime.folds_if_given

    strata = request.loss.strata(sample.rows.y)
    if strata is not None:
        sizes = np.bincount(strata, sample.counts)
        used = int(np.clip(np.ceil(FOLDS * _RARE_ROWS_TO_JUDGE / max(sizes.sum() - sizes.max(), 1)), used, FOLDS))
    if strata is not None and groups is not None and not is_merged:  # then all the rows are in this process
        strata = request.loss.strata(np.vstack(limited.rows.sum(lambda block: ([block.y],))[0]))

    validator: Validator
    if given is not None:
        if not isinstance(given, list):
            given = folds.unshuffled(given, sample, limited, groups, is_merged, rng, strata)
        validator = SplitValidator(limited, given, seed, is_pooled=False)
    elif groups is not None:
        validator = SplitValidator(limited, folds.of_groups(groups, regime.folds_if_given, rng, strata), seed)
    elif may_leave_one_out and (used == FOLDS or not learns):
        # One stand-in fewer than folds would have, since each is costly and sees all the rows in its fits.
        validator = LeaveOneOut(
            limited, sample.counts, folds.dealt(sample.counts, FOLDS - 1 if learns else 1, rng), seed
        )
    elif is_merged:
        validator = SplitValidator(limited, folds.shuffled(sample.counts, used, rng, strata), seed)
        withheld = 1 / FOLDS
    else:
        validator = SplitValidator(limited, [folds.hashed_hold_out(sample, limited, rng)], seed)
    weight_share = 2.0 ** np.rint(np.log2(limited.weight / problem.weight))
    return Validation(validator, sample, is_merged, groups, float(weight_share), withheld, strata is not None)


def _sample_of(problem: Problem, draws: RandomDraws, request: Request, must_be_whole: bool) -> Observations:
    groups = request.groups
    width = problem.rows.n_columns + problem.rows.n_targets
    rows = draws.sample(problem.count if must_be_whole else min(_SAMPLE_ROWS, SAMPLE_ENTRIES // width))
    sample = Observations.of(rows, problem, groups, request.loss.implies_noise)
    units = sample.rows.index if groups is None else groups[sample.rows.index]
    return sample if len(np.unique(units)) > 1 else sample.unmerged()  # one merged unit could not be split


def _with_limited_weights(sample: Observations, problem: Problem, is_merged: bool) -> tuple[Observations, Problem]:
    """The sample and the problem to validate on, in which no observation has a weight beyond the `weight_limit`."""
    rows = sample.rows
    w = np.minimum(rows.w, weight_limit(rows.w, sample.counts) * sample.counts)
    limited = sample._replace(rows=rows._replace(w=w))
    if is_merged:
        return limited, limited.as_problem(problem)
    if problem.weight == problem.count * sample.given.w[0] and np.ptp(sample.given.w) == 0:
        return limited, problem
    limit = weight_limit(sample.given.w, np.ones(len(sample.places)))
    return limited, problem.reweighted(lambda block: np.minimum(limit / block.w, 1.0))
