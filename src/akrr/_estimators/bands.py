"""From the outcome of a search to its adaptive prediction band."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._core.problem import Problem
from akrr._intervals import adaptive, learning_curve
from akrr._intervals.adaptive import AdaptiveBand
from akrr._tuning.search import Outcome


def adaptive_band(outcome: Outcome, problem: Problem, calibration: Array) -> AdaptiveBand:
    """``calibration`` is that of the constant band, which serves where the residuals are too few for more."""
    residuals, validation, kernel = outcome.residuals, outcome.validation, outcome.fitter.kernel
    if not adaptive.can_adapt(len(np.unique(residuals.index)), problem.rows.n_targets):
        return adaptive.constant_band(calibration)
    rows, values = validation.held_out(residuals)
    units = rows.index if validation.groups is None else validation.groups[rows.index]
    is_code = np.zeros(problem.rows.n_columns, bool) if problem.rows.is_code is None else problem.rows.is_code
    observations = outcome.observations * len(values) / len(residuals.values)
    band = adaptive.fitted_band(rows, values, units, kernel, np.flatnonzero(~is_code), observations)
    if not (validation.withheld_at_random and outcome.fitter.traits.is_exact and outcome.penalty.kernel < np.inf):
        return band
    X, _, w, _ = validation.sample.rows
    noise, spread = outcome.penalty.kernel * problem.weight / w, problem.columns.spread
    return band.scaled(learning_curve.error_ratio(kernel, X, noise, spread, validation.withheld_at_random))
