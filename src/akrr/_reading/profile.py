"""What a fit records of its columns, to be read later: how many values were missing, and how much each one matters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from akrr._base import Array
from akrr._core.basis import Centres
from akrr._core.model import Model
from akrr._core.problem import Problem, Solution
from akrr._core.rows import Block
from akrr._machine.tiles import CompiledTiles
from akrr._reading.importance import Pool, importances
from akrr._tables.codings import Category
from akrr._tables.encoder import TableEncoder

_SHARE_OF_A_FIT = 0.015  # of its estimated work, that the importances may add
_LEAST_WORK = 5e7  # operations, which take a few milliseconds
_ROW_WORK = 200  # for each feature of a row that is predicted, in operations: copying, swapping and scaling it
_DEFERRED_ROWS = 200.0  # predicted for each column. A user's kernel has no known cost, so its budget is fixed
_DEFERRED_COLUMNS = 100  # any more share the budget of this many


@dataclass(frozen=True)
class Profile:
    """The number of training ``rows``, and for each column the share of them that was ``missing``."""

    rows: int
    missing: Array
    importances: Array


class DeferredProfile:
    """A `Profile` whose importances wait until they are asked for, since they might cost more than the fit."""

    def __init__(self, rows: int, missing: Array, *arguments: object) -> None:
        self.rows, self.missing, self._arguments = rows, missing, arguments

    @cached_property
    def importances(self) -> Array:
        return importances(*self._arguments)  # type: ignore[arg-type]

    def computed(self) -> Profile:
        return Profile(self.rows, self.missing, self.importances)


def profile_of(
    problem: Problem, solution: Solution, encoder: TableEncoder, sample: Block, effort: float
) -> Profile | DeferredProfile:
    """``effort`` is how many times the work of the last solve the whole fit took, roughly."""
    model, targets = solution.model, problem.targets
    missing = np.zeros(encoder.n_columns)
    missing[encoder.flagged] = problem.columns.mean[encoder.n_columns :][: len(encoder.flagged)]
    for j, coding in encoder.coded:
        if isinstance(coding, Category) and None in coding.levels:
            missing[j] = np.average(sample.X[:, j] == coding.levels.index(None), weights=sample.w)
    units = np.where(targets.varies, targets.deviation, np.where(targets.magnitude > 0, targets.magnitude, 1.0))
    arguments = model, encoder._layout, Pool.of(sample), units
    if not isinstance(model.basis._tiles, CompiledTiles):
        return DeferredProfile(
            problem.count, missing, *arguments, _DEFERRED_ROWS * min(encoder.n_columns, _DEFERRED_COLUMNS)
        )
    spare_work, row_work = _spare_work(problem, model, solution)
    budget = effort * (max(spare_work, _LEAST_WORK) / row_work)
    keeps_every_row = isinstance(model.basis, Centres) and len(model.coefficients) >= problem.count
    if spare_work < _LEAST_WORK and keeps_every_row:  # so the pool that waits adds little, and discloses nothing
        return DeferredProfile(problem.count, missing, *arguments, budget)
    return Profile(problem.count, missing, importances(*arguments, budget))


def _spare_work(problem: Problem, model: Model, solution: Solution) -> tuple[float, float]:
    """A small share of the operations that the solve took, and those of predicting a row. A clock would not repeat."""
    n, tiles = problem.count, model.basis._tiles
    m = tiles.size if model.coefficients.any() else 0
    one_value, overhead = tiles.cost + 2 * problem.rows.n_targets, _ROW_WORK * problem.rows.n_columns
    symmetry = 2 if m == n else 1  # an exact fit computes half of K
    if solution.solver == "direct":
        work = n * m * (one_value + m / 3) / symmetry  # BLAS does two operations in the time of one of ours
    else:
        work = n * m * one_value * solution.passes / 2 / symmetry  # most passes are in float32
    return _SHARE_OF_A_FIT * (work + n * overhead), m * one_value + overhead
