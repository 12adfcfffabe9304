"""From the outcome of a search to its adaptive prediction band."""

from __future__ import annotations

import numpy as np

from akrr._core.model import Model
from akrr._core.problem import Problem
from akrr._core.rows import map_rows
from akrr._intervals import adaptive, learning_curve
from akrr._intervals.adaptive import AdaptiveBand
from akrr._intervals.conformal import Calibration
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
