"""Fitting the encoder, and turning the training rows into its features."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from akrr._core.draws import require_sample_memory, sample_of
from akrr._core.problem import summarise
from akrr._core.rows import Block, Rows
from akrr._estimators.data import TrainingData
from akrr._statistics import Summary
from akrr._tables.bounds import bounds_for
from akrr._tables.encoder import TableEncoder
from akrr._tables.layout import Layout
from akrr._tables.survey import Recoding, Survey, encoder_from


class Features(NamedTuple):
    """The training rows as features, with their summaries and the encoder that made them."""

    rows: Rows
    summaries: tuple[Summary, Summary]
    encoder: TableEncoder
    layout: Layout


def _sample(rows: Rows) -> Block:
    """The features depend on the data alone, so this draw takes no seed."""
    return sample_of(rows, np.random.default_rng(0))


def _survey(data: TrainingData) -> Survey:
    codings, names = data.codings, data.rows.names
    sums = data.rows.sum(lambda block: (Survey.of(block.X, block.w, codings, names),))
    if sums is None:
        summarise(data.rows)  # raises, since every weight is zero
    return sums[0]


def fitted_features(data: TrainingData, extrapolation: str) -> Features:
    """Fit an encoder. ``extrapolation`` is "linear", "bounded", or "auto" for bounds on all but straight trends."""
    rows = data.rows
    require_sample_memory(rows)
    summaries = None if data.codings else summarise(rows)
    if summaries is not None and np.isfinite(summaries[0].magnitude).all():  # the columns are the features
        encoder = TableEncoder(rows.n_columns, rows.names, summaries[0].mean)
    else:
        sample = _sample(rows)
        unbounded = encoder = encoder_from(_survey(data), sample.X, sample.w, data.codings, rows.names)
        recode = Recoding.between(data.codings, encoder)
        rows = rows.encoded(lambda values: unbounded._expand(recode(values)), encoder._layout)
        summaries = summarise(rows)
    if extrapolation != "linear":  # the training rows lie within the bounds, so their features stay as they are
        sample, ends = _sample(rows), np.array([summaries[0].low, summaries[0].high])[:, : encoder.n_columns]
        targets = sample.y if extrapolation == "auto" else None
        encoder = replace(encoder, bounds=bounds_for(encoder, ends, sample.X, sample.w, targets))
    encoder = replace(encoder, labels=data.labels) if data.labels else encoder
    return Features(rows, summaries, encoder, encoder._layout)


def given_features(data: TrainingData, encoder: TableEncoder) -> Features:
    """Apply the user's ``encoder``. Positions and per-column values then refer to features."""
    rows = data.rows.encoded(encoder._expand, encoder._layout)
    require_sample_memory(rows)
    encoder._warn_of_gaps(set(_survey(data._replace(codings={})).gaps))
    return Features(rows, summarise(rows), encoder, replace(encoder._layout, by_feature=True))
