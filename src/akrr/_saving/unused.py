"""Blanking the columns that a model never reads, so that no cell of theirs is saved."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._core.basis import Centres, Waves
from akrr._core.model import Model, Posterior
from akrr._estimators.fitted import ErrorBars, Fit, SearchResult
from akrr._intervals.adaptive import AdaptiveBand
from akrr._tables.codings import Category
from akrr._tables.encoder import TableEncoder

_PARTS_WITH_CELLS = "model", "encoder", "error_bars", "search"


def without_unused_columns(fit: Fit) -> Fit:
    """A fit for a file, which predicts as before."""
    sources = fit.encoder._layout.sources
    is_read = np.array(fit.model.slopes.any(axis=1))
    for basis in fit.bases():
        is_read[basis._seen_columns(len(sources))] = True
    if fit.error_bars is not None:
        is_read |= fit.error_bars.posterior.slope_variances() > 0
    if fit.search is not None:
        is_read |= fit.search.linear_penalty < np.inf
        if (ramps := fit.search.band.of_features) is not None:
            is_read[ramps.sources] = True
    is_used = np.isin(sources, sources[is_read])
    if is_used.all():
        return fit
    return replace(fit, **{name: _blanked(getattr(fit, name), is_used) for name in _PARTS_WITH_CELLS})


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
        case ErrorBars():
            return replace(value, posterior=_blanked(value.posterior, is_used))
        case SearchResult():
            return replace(value, band=_blanked(value.band, is_used))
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
