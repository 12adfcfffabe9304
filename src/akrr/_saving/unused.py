"""Blanking the columns that a model never reads, so that no cell of theirs is saved."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._core.basis import Centres, Waves
from akrr._core.model import Model, Posterior
from akrr._intervals.adaptive import AdaptiveBand
from akrr._tables.codings import Category
from akrr._tables.encoder import TableEncoder
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample


def without_unused_columns(fitted: dict[str, Any]) -> dict[str, Any]:
    """The ``fitted`` fields of a file, which predict as before."""
    encoder, band = fitted["encoder"], fitted.get("band")
    sources = encoder._layout.sources
    is_read = fitted["model"].slopes.any(axis=1) | (fitted.get("linear_penalty", np.inf) < np.inf)
    if (posterior := fitted.get("posterior")) is not None:
        is_read |= posterior.slope_variances() > 0
    is_read[list(bind(fitted["kernel"], TrainingSample.blank(len(sources))).seen_columns)] = True
    if isinstance(basis := fitted["model"].basis, Centres):  # a user's backend may bring another kernel
        is_read[list(basis._bound.seen_columns)] = True
    elif basis.warp is None:
        is_read |= basis.frequencies.any(axis=1)
    if band is not None and band.of_features is not None:
        is_read[band.of_features.sources] = True
    is_used = np.isin(sources, sources[is_read])
    return fitted if is_used.all() else {name: _blanked(value, is_used) for name, value in fitted.items()}


def _blanked(value: Any, is_used: Array) -> Any:
    match value:
        case Centres():
            return Centres(value.kernel, np.where(is_used, value.points, 0.0))
        case Waves(warp=None) if value.origin is not None:
            return Waves(value.frequencies, value.phases, value.amplitudes, origin=np.where(is_used, value.origin, 0.0))
        case Model():
            return replace(value, centre=np.where(is_used, value.centre, 0.0), basis=_blanked(value.basis, is_used))
        case Posterior():
            return replace(value, centre=np.where(is_used, value.centre, 0.0), centres=_blanked(value.centres, is_used))
        case AdaptiveBand():
            return replace(value, landmarks=_blanked(value.landmarks, is_used))
        case TableEncoder():
            return _blanked_encoder(value, is_used[: value.n_columns])
    return value


def _blanked_encoder(encoder: TableEncoder, is_used: Array) -> TableEncoder:
    coded = dict(encoder.coded)
    for j, coding in encoder.coded:
        if isinstance(coding, Category) and not is_used[j]:
            levels = [level and f"level {k + 1}" for k, level in enumerate(coding.levels)]
            coded[j] = replace(coding, levels=levels)
    fill = None if encoder.fill is None else np.where(is_used, encoder.fill, 0.0)
    bounds = None if encoder.bounds is None else np.where(is_used, encoder.bounds, [[-np.inf], [np.inf]])
    return replace(encoder, fill=fill, coded=list(coded.items()), bounds=bounds)
