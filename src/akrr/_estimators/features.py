"""Fitting the encoder, and turning the training rows into its features."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._core.draws import require_sample_memory, sample_of
from akrr._core.problem import summarise
from akrr._core.rows import Block, Rows
from akrr._estimators.data import TrainingData
from akrr._statistics import Summary
from akrr._tables.bounds import bounds_for
from akrr._tables.counters import warn_of_counters
from akrr._tables.encoder import TableEncoder
from akrr._tables.extent import Extent
from akrr._tables.layout import Layout
from akrr._tables.survey import Recoding, Survey, encoder_from
from akrr._tables.template import EncoderTemplate
from akrr._tables.trends import straight_trends

_EXTENT_ROWS = 2000  # enough for the slices of a column, and too few to slow a quick fit


class Features(NamedTuple):
    """The training rows as features, with their summaries and the encoder that made them."""

    rows: Rows
    summaries: tuple[Summary, Summary]
    encoder: TableEncoder
    layout: Layout
    """The layout to which the positions and per-column values in the estimator's arguments refer."""
    extrapolation: str | None
    """The rule by which the encoder gets its bounds once the kernel is known. None keeps a given encoder's bounds."""
    growth: Layout | None = None
    """The map from each of the encoder's features to its source in ``layout``, if the encoder has gained features."""

    def for_new_rows(
        self, sample: Block, kernel: BoundKernel, has_slope: Array, is_exponential: bool
    ) -> tuple[TableEncoder, Extent]:
        """Return what predicting needs to know of the columns: the encoder with its bounds, and the rows' extent.

        Both depend on which columns the ``kernel`` and the slopes read. If the model ``is_exponential``, one mistyped
        digit could make a prediction of any size, so no trend is trusted beyond the training range.
        """
        encoder = self.encoder
        columns = self.summaries[0]
        positions = np.arange(encoder.n_columns)
        sources = encoder._layout.sources
        is_read = np.isin(positions, sources[[*kernel.seen_columns, *np.flatnonzero(has_slope)]])
        is_periodic = np.isin(positions, list(kernel.periodic_columns))
        if self.extrapolation in ("auto", "bounded"):  # the bounds clip no training row, so the fit stays valid
            is_free = is_periodic if is_exponential else is_periodic | np.isin(positions, list(encoder._dates))
            if self.extrapolation == "auto" and not is_exponential:
                is_free = is_free | straight_trends(encoder, sample.X, sample.y, sample.w)
            ends = np.array([columns.low[positions], columns.high[positions]])
            encoder = replace(encoder, bounds=bounds_for(encoder, ends, sample.X[:, positions], sample.w, is_free))

        if len(sample.w) > _EXTENT_ROWS:
            sample = sample.where(np.random.default_rng(0).choice(len(sample.w), _EXTENT_ROWS, replace=False))
        X, y, w, _ = sample.where(np.argsort(sample.y[:, 0], kind="stable"))
        is_linear = self.extrapolation == "linear" or (self.extrapolation is None and encoder.bounds is None)
        is_followed = (
            straight_trends(encoder, X, y, w) if is_linear and not is_exponential else np.zeros(len(positions), bool)
        )
        warn_of_counters(encoder, X[:, positions] * is_read, y)
        return encoder, Extent.of(encoder, columns, X[:, positions], w, ~is_periodic, is_followed).only(is_read)


def _survey(data: TrainingData) -> Survey:
    codings = data.codings
    names = data.rows.names
    sums = data.rows.sum(lambda block: (Survey.of(block.X, block.w, codings, names),))
    if sums is None:
        summarise(data.rows)  # raises, since every weight is zero
    return sums[0]


def fitted_features(data: TrainingData, extrapolation: str, template: EncoderTemplate | None = None) -> Features:
    """Fit an encoder, with at least the features of any ``template``."""
    rows = data.rows
    require_sample_memory(rows)
    summaries = None if data.codings or (template and template.encoder.flagged) else summarise(rows)
    if summaries is not None and np.isfinite(summaries[0].magnitude).all():  # the columns are the features
        encoder = TableEncoder(rows.n_columns, rows.names, summaries[0].mean)
    else:
        sample = sample_of(rows, np.random.default_rng(0))  # the features depend on the data alone, and on no seed
        encoder = encoder_from(_survey(data), sample.X, sample.w, data.codings, rows.names, template)
        expand = encoder._expand
        recode = Recoding.between(data.codings, encoder)
        rows = rows.encoded(lambda values: expand(recode(values)), encoder._layout)
        summaries = summarise(rows)
    encoder = replace(encoder, labels=data.labels) if data.labels else encoder
    if template is None:
        return Features(rows, summaries, encoder, encoder._layout, extrapolation)
    layout = replace(template.encoder._layout, by_feature=True)
    return Features(rows, summaries, encoder, layout, extrapolation, template.growth(encoder))


def given_features(data: TrainingData, encoder: TableEncoder | EncoderTemplate) -> Features:
    """Turn the training rows into features with the encoder that the user gave.

    Positions and per-column values in the other arguments then refer to its features.
    """
    if isinstance(encoder, EncoderTemplate):
        return fitted_features(data, encoder.extrapolation, encoder)
    rows = data.rows.encoded(encoder._expand, encoder._layout)
    require_sample_memory(rows)
    encoder._warn_of_gaps(set(_survey(data._replace(codings={})).gaps))
    return Features(rows, summarise(rows), encoder, replace(encoder._layout, by_feature=True), None)
