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
from akrr._tables.bounds import UNBOUNDED
from akrr._tables.codings import Category
from akrr._tables.encoder import TableEncoder
from akrr._tables.extent import Extent
from akrr._tables.template import EncoderTemplate

_PARTS_WITH_CELLS = "model", "encoder", "extent", "error_bars", "search"


def used_features(fit: Fit) -> Array:
    """Return a mask of the features that come from a column which some part of the fit reads."""
    sources = fit.encoder._layout.sources
    is_read = np.array(fit.model.slopes.any(axis=1))
    for basis in fit.bases():
        is_read[basis._seen_columns(len(sources))] = True
    if fit.error_bars is not None:
        is_read |= fit.error_bars.posterior.slope_variances() > 0
    if fit.search is not None:
        is_read |= fit.search.linear_penalty < np.inf
        is_read[[allowance.column for allowance in fit.search.allowances]] = True
        if fit.search.band is not None and (ramps := fit.search.band.of_features) is not None:
            is_read[ramps.sources] = True
    return np.isin(sources, sources[is_read])


def blanked(value: Any, is_used: Array) -> Any:
    """Return ``value`` without the cells of the columns whose features are not marked in ``is_used``.

    ``value`` is a `Fit`, a part of one, or an estimator's argument, and is not changed. A blanked fit predicts as
    before.
    """
    if is_used.all():
        return value
    match value:
        case Fit():
            parts = {name: blanked(getattr(value, name), is_used) for name in _PARTS_WITH_CELLS}
            if value.background is not None:
                parts["background"] = np.where(is_used[: value.encoder.n_columns], value.background, 0.0)
            return replace(value, **parts)
        case Centres():
            return Centres(value.kernel, np.where(is_used, value.points, 0.0))
        case Waves(warp=None) if value.origin is not None:
            return Waves(value.frequencies, value.phases, value.amplitudes, origin=np.where(is_used, value.origin, 0.0))
        case Model():
            return replace(value, centre=np.where(is_used, value.centre, 0.0), basis=blanked(value.basis, is_used))
        case Posterior():
            return replace(value, centre=np.where(is_used, value.centre, 0.0), centres=blanked(value.centres, is_used))
        case ErrorBars():
            return replace(value, posterior=blanked(value.posterior, is_used))
        case SearchResult():
            return replace(value, band=blanked(value.band, is_used))
        case AdaptiveBand():
            return replace(value, landmarks=blanked(value.landmarks, is_used))
        case Extent():
            return value.only(is_used[: value.ends.shape[1]])
        case EncoderTemplate():
            return replace(value, encoder=blanked(value.encoder, is_used))
        case TableEncoder():
            return _blanked_encoder(value, is_used[: value.n_columns])
    return value


def _blanked_encoder(encoder: TableEncoder, is_used: Array) -> TableEncoder:
    coded = dict(encoder.coded)
    for j, coding in encoder.coded:
        if isinstance(coding, Category) and not is_used[j]:
            levels = [level and f"level {k + 1}" for k, level in enumerate(coding.levels)]
            coded[j] = replace(coding, levels=levels, order=[f"rank {k}" for k in range(len(coding.order))])
    fill = None if encoder.fill is None else np.where(is_used, encoder.fill, 0.0)
    bounds = None if encoder.bounds is None else np.where(is_used, encoder.bounds, UNBOUNDED)
    return replace(encoder, fill=fill, coded=list(coded.items()), bounds=bounds)
