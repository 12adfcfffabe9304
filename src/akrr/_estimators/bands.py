"""From the outcome of a search to what its prediction bands need."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._core.model import Model
from akrr._core.problem import Problem
from akrr._core.rows import map_rows
from akrr._intervals import adaptive, learning_curve
from akrr._intervals.adaptive import AdaptiveBand
from akrr._intervals.allowances import COVERAGE, Allowance, Rehearsal
from akrr._intervals.conformal import Calibration
from akrr._intervals.replica import Recipe
from akrr._tables.encoder import TableEncoder
from akrr._tables.layout import Role
from akrr._tuning.search import Outcome


def adaptive_band(outcome: Outcome, problem: Problem, model: Model, calibration: Calibration) -> AdaptiveBand:
    """``model`` is the final fit. The constant band, of this ``calibration``, serves where the residuals are few."""
    held_out, validation, kernel = outcome.held_out, outcome.validation, outcome.fitter.kernel
    if not adaptive.can_adapt(len(np.unique(held_out.index)), problem.rows.n_targets):
        return adaptive.constant_band(calibration)
    rows, values = validation.rows_and_residuals(held_out, outcome.loss)
    units = rows.index if validation.groups is None else validation.groups[rows.index]
    has_curve = problem.used.copy()  # a column that neither part of the model reads has none
    has_curve[list(kernel.seen_columns)] = True
    if problem.rows.is_code is not None:
        has_curve &= ~problem.rows.is_code
    observations = outcome.observations * len(values) / len(held_out.y)
    final = map_rows(model.predict, rows.X, values.shape[1], model.block_rows)
    band = adaptive.fitted_band(rows, values, final, units, kernel, np.flatnonzero(has_curve), observations)
    if not (validation.withheld_at_random and outcome.fitter.traits.is_exact and outcome.penalty.kernel < np.inf):
        return band
    X, _, w, _ = validation.sample.rows
    noise, spread = outcome.winner.best.penalty * w.sum() / w, problem.columns.spread
    return band.scaled(learning_curve.error_ratio(kernel, X, noise, spread, validation.withheld_at_random))


def allowances_for(
    outcome: Outcome, problem: Problem, model: Model, encoder: TableEncoder, groups: dict[int, Array], is_shuffled: bool
) -> list[Allowance]:
    """One for each date and each category that the fit reads. A number in which the kernel repeats is a date too.

    ``groups`` has the group of each of the problem's rows, under each category whose new levels come with new groups.
    Unless the validation ``is_shuffled``, it may have met the future or new levels already.
    """
    layout, kernel, penalty = encoder._layout, outcome.fitter.kernel, outcome.winner.penalty(outcome.winner.best)
    read = set(layout.sources[[*kernel.seen_columns, *np.flatnonzero(problem.used)]].tolist())
    categories = sorted(read.intersection(np.flatnonzero(layout.roles == Role.CODE).tolist()))
    periodic = set(layout.sources[list(kernel.periodic_columns)].tolist()).difference(categories)
    dates = sorted(read.intersection(encoder._dates) | periodic)
    if not dates and not categories:
        return []
    if penalty.l1 is not None:
        penalty = penalty._replace(linear=np.where(model.slopes.any(axis=1), penalty.linear, np.inf))
    validation, held_out = outcome.validation, outcome.held_out
    recipe = Recipe(kernel, penalty, problem.intercept, validation.validator.problem.weight)
    rows = validation.sample.tamed_for(outcome.loss, problem)[0].shuffled()
    covered = np.quantile(abs(outcome.residuals), COVERAGE, axis=0, weights=held_out.weights, method="inverted_cdf")
    rehearsal = Rehearsal(recipe, rows, 0 * covered if is_shuffled else covered)
    found = [rehearsal.for_later_dates(j) for j in dates]
    found += [
        rehearsal.for_unseen_levels(j, groups[j][rows.index] if j in groups else rows.X[:, j]) for j in categories
    ]
    return [allowance for allowance in found if allowance is not None]
