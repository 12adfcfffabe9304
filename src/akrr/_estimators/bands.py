"""Building the prediction bands of `predict_interval` from the outcome of a search."""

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
    """Calibrate the band that has one width for all rows, from the held-out residuals in the units of y."""
    residuals = outcome.held_out_y - fit.link.to_mean(outcome.held_out.raw)
    return Calibration.of(residuals, outcome.held_out.weights, outcome.observations)


def adaptive_band(outcome: Outcome, problem: Problem, fit: Fit, revisited: Revisited) -> AdaptiveBand:
    """Fit the band whose width varies from row to row.

    The band is made on the link's steady scale, where the noise is about equally large at any mean. If the held-out
    residuals are few, it has one width on that scale.
    """
    held_out = outcome.held_out
    validation = outcome.validation
    kernel = outcome.fitter.kernel
    link = fit.link
    if not adaptive.can_adapt(len(np.unique(held_out.index)), problem.rows.n_targets):
        residuals = link.steadied(outcome.held_out_y) - link.steadied_raw(held_out.raw)
        return adaptive.constant_band(Calibration.of(residuals, held_out.weights, outcome.observations))
    rows = revisited.rows
    y = rows.y if fit.transform is None else fit.transform.unsteadied(rows.y)
    has_curve = problem.used.copy()  # the width does not vary with a column that the model never reads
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
    """Measure how much wider a band must be for later dates and for unseen levels.

    There is at most one allowance for each date and each category that the fit reads. A numeric column in which the
    kernel is periodic counts as a date.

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
    allowances = [rehearsal.for_later_dates(j) for j in dates]
    allowances += [
        rehearsal.for_unseen_levels(j, groups[j][rows.index] if j in groups else rows.X[:, j]) for j in categories
    ]
    return [allowance for allowance in allowances if allowance is not None]


def _covered_error(outcome: Outcome) -> Array:
    """Return, for each target, the size of error that a share `COVERAGE` of the held-out rows stay within.

    The errors are those of the surrogate, the least-squares problem that stands in for the loss.
    """
    y, raw, w, _ = outcome.held_out
    if outcome.loss.needs_a_pilot:
        y, precisions = outcome.loss.surrogate(y, raw, w)
        w = w * precisions
    return np.quantile(abs(y - raw), COVERAGE, axis=0, weights=w, method="inverted_cdf")
