"""Predicting the held-out rows again, by the final fit that has seen them.

Bands and a transform's correction need both that prediction and the held-out one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.design import Penalty
from akrr._core.draws import RandomDraws
from akrr._core.model import Model
from akrr._core.problem import Problem
from akrr._core.rows import Block
from akrr._fitting.fitter import Fitter
from akrr._losses.squared_error import SquaredError
from akrr._losses.transforms import Transform, within_range
from akrr._solvers.solver import Purpose, Settings
from akrr._tuning.request import Request
from akrr._tuning.scores import HeldOut
from akrr._tuning.validation import SAMPLE_ENTRIES, Validation, validation_for


class Revisited(NamedTuple):
    """Rows that were held out, each once and with all its weight. Rows that are very wide are thinned."""

    rows: Block
    raw: Array
    """Their raw predictions when they were held out."""
    final: Array
    """Their raw predictions by the fit to all the rows."""

    @classmethod
    def of(cls, validation: Validation, held_out: HeldOut, model: Model) -> Revisited:
        rows = validation.validator.problem.rows
        index, first, inverse = np.unique(held_out.index, return_index=True, return_inverse=True)
        kept = slice(None, None, 1 + len(index) * rows.n_columns // SAMPLE_ENTRIES)
        block = rows.take(index[kept])._replace(w=np.bincount(inverse, held_out.weights)[kept])
        return cls(block, held_out.raw[first[kept]], model.predict_in_blocks(block.X))

    @classmethod
    def of_a_plain_fit(
        cls, problem: Problem, draws: RandomDraws, fitter: Fitter, penalty: Penalty, model: Model
    ) -> Revisited | None:
        """Validate one least-squares fit as a search would, and revisit the rows that were held out.

        Returns None if the rows are too few, or a fit to a part of them cannot be solved.
        """
        if problem.count < 2:
            return None
        request = Request([], None, None, None, SquaredError(), None, None, False, False)
        may_leave_one_out = fitter.traits.leave_one_out and penalty.l1 is None
        validation = validation_for(problem, draws, request, may_leave_one_out, learns=False)
        scorer = validation.validator.scorer(fitter, request.loss)
        losses, held_out, _ = scorer([penalty.scaled(1 / validation.weight_share)], Settings(Purpose.RANK))
        return cls.of(validation, held_out._replace(raw=held_out.raw[0]), model) if np.isfinite(losses).all() else None

    def corrected(self, transform: Transform, sample: Block, fitted: Array) -> Transform:
        """The transform whose means keep the total of y over new rows. ``fitted`` predicts a ``sample`` of all rows.

        The held-out rows may be too few to fix that total well. So it is taken from the sample, and they only tell how
        much a total of predictions changes once the fit has seen those rows.
        """
        w = self.rows.w
        raw = within_range(self.raw, sample.y)
        normal = transform.with_variance_of(self.rows.y, self.raw, w)
        in_sample = normal.rescaled(sample.w @ normal.unsteadied(sample.y), sample.w @ normal.to_mean(fitted))
        return in_sample.rescaled(w @ normal.to_mean(within_range(self.final, sample.y)), w @ normal.to_mean(raw))
