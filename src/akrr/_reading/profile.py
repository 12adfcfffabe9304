"""What a fit records of its columns, to be read later: how many values were missing, and how much each one matters."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._core.predictor import Predictor
from akrr._core.rows import Block
from akrr._reading.importance import Pool, importances
from akrr._statistics import Summary
from akrr._tables.codings import Category
from akrr._tables.encoder import TableEncoder


class Profile:
    """The number of training ``rows``, with each column's share of ``missing`` values and its importance.

    The importances may cost more than the fit, so they can be given as a function, which is called when they are first
    asked for. That function holds training rows, and so is never pickled: the importances are worked out first.
    """

    def __init__(self, rows: int, missing: Array, importances: Array | Callable[[], Array]) -> None:
        self.rows = rows
        self.missing = missing
        self._importances = importances

    @property
    def importances(self) -> Array:
        found = self._importances
        self._importances = found = found() if callable(found) else found
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return Profile, (self.rows, self.missing, self.importances)


def profile_of(
    features: Summary, targets: Summary | None, predictor: Predictor, encoder: TableEncoder, sample: Block
) -> Profile:
    """Return the profile of a fit, whose importances are computed only when they are asked for.

    The summary of the ``targets`` gives the unit of each one's predictions. If it is None, all have the same unit.
    """
    missing = np.zeros(encoder.n_columns)
    missing[encoder.flagged] = features.mean[encoder.n_columns :][: len(encoder.flagged)]
    for j, coding in encoder.coded:
        if isinstance(coding, Category) and None in coding.levels:
            missing[j] = np.average(sample.X[:, j] == coding.levels.index(None), weights=sample.w)
    units = np.ones(predictor.n_targets)
    if targets is not None:
        units = np.where(targets.varies, targets.deviation, np.where(targets.magnitude > 0, targets.magnitude, 1.0))
    return Profile(
        features.count, missing, functools.partial(importances, predictor, encoder._layout, Pool.of(sample), units)
    )
