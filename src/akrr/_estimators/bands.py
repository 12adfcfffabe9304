"""From the outcome of a search to what its prediction bands need."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._core.problem import Problem
from akrr._estimators.fitted import Fit
from akrr._intervals import adaptive, learning_curve
from akrr._intervals.adaptive import AdaptiveBand
from akrr._intervals.allowances import COVERAGE, Allowance, Rehearsal
from akrr._intervals.conformal import Calibration
from akrr._intervals.replica import Recipe
from akrr._tables.layout import Role
from akrr._tuning.revisited import Revisited
from akrr._tuning.search import Outcome


def constant_calibration(outcome: Outcome, fit: Fit) -> Calibration:
    """That of the band with one width, in the units of y."""
    residuals = outcome.held_out_y - fit.link.to_mean(outcome.held_out.raw)
    return Calibration.of(residuals, outcome.held_out.weights, outcome.observations)


def adaptive_band(outcome: Outcome, problem: Problem, fit: Fit, revisited: Revisited) -> AdaptiveBand:
    """It is on the link's steady scale. Where the residuals are few, it has one width there."""
    held_out = outcome.held_out
    validation = outcome.validation
    kernel = outcome.fitter.kernel
    link = fit.link
    if not adaptive.can_adapt(len(np.unique(held_out.index)), problem.rows.n_targets):
        residuals = link.steadied(outcome.held_out_y) - link.steadied_raw(held_out.raw)
        return adaptive.constant_band(Calibration.of(residuals, held_out.weights, outcome.observations))
    rows = revisited.rows
    y = rows.y if fit.transform is None else fit.transform.unsteadied(rows.y)
    has_curve = problem.used.copy()  # a column that neither part of the model reads has none
    has_curve[list(kernel.seen_columns)] = True
    if problem.rows.is_code is not None:
        has_curve &= ~problem.rows.is_code
    band = adaptive.fitted_band(
        rows._replace(y=link.steadied(y)),
        link.steadied_raw(revisited.raw),
        link.steadied_raw(revisited.final),
        is_zero=(y == 0) & (y.min(axis=0) == 0),
        units=rows.index if validation.groups is None else validation.groups[rows.index],
        kernel=kernel,
        numeric=np.flatnonzero(has_curve),
        observations=outcome.observations * len(y) / len(held_out.y),
    )
    is_limited_by_rows = outcome.fitter.traits.is_exact and outcome.penalty.kernel < np.inf
    if not (validation.withheld_at_random and is_limited_by_rows) or outcome.loss.needs_a_pilot:
        return band
    X, _, w, _ = validation.sample.rows
    noise = outcome.winner.best.penalty * w.sum() / w
    spread = problem.columns.spread
    return band.scaled(learning_curve.error_ratio(kernel, X, noise, spread, validation.withheld_at_random))


def allowances_for(
    outcome: Outcome, problem: Problem, fit: Fit, groups: dict[int, Array], is_shuffled: bool
) -> list[Allowance]:
    """One for each date and each category that the fit reads. A number in which the kernel repeats is a date too.

    ``groups`` has the group of each of the problem's rows, under each category whose new levels come with new groups.
    Unless the validation ``is_shuffled``, it may have met the future or new levels already.
    """
    layout = fit.encoder._layout
    kernel = outcome.fitter.kernel
    surrogate = outcome.surrogate
    read = set(layout.sources[[*kernel.seen_columns, *np.flatnonzero(problem.used)]].tolist())
    categories = sorted(read.intersection(np.flatnonzero(layout.roles == Role.CODE).tolist()))
    periodic = set(layout.sources[list(kernel.periodic_columns)].tolist()).difference(categories)
    dates = sorted(read.intersection(fit.encoder._dates) | periodic)
    if not dates and not categories:
        return []
    penalty = outcome.winner.penalty(outcome.winner.best).scaled(1 / surrogate.unit)
    if penalty.l1 is not None:
        penalty = penalty._replace(linear=np.where(fit.model.slopes.any(axis=1), penalty.linear, np.inf))
    recipe = Recipe(kernel, penalty, problem.intercept, outcome.validation.validator.problem.weight)
    rows = surrogate.sample.shuffled()
    rehearsal = Rehearsal(recipe, rows, np.zeros(rows.y.shape[1]) if is_shuffled else _covered_error(outcome))
    found = [rehearsal.for_later_dates(j) for j in dates]
    found += [
        rehearsal.for_unseen_levels(j, groups[j][rows.index] if j in groups else rows.X[:, j]) for j in categories
    ]
    return [allowance for allowance in found if allowance is not None]


def _covered_error(outcome: Outcome) -> Array:
    """For each target, the size of the surrogate's errors that the held-out rows stay within."""
    y, raw, w, _ = outcome.held_out
    if outcome.loss.needs_a_pilot:
        y, precisions = outcome.loss.surrogate(y, raw, w)
        w = w * precisions
    return np.quantile(abs(y - raw), COVERAGE, axis=0, weights=w, method="inverted_cdf")
