"""The variance that error bars add for cells unknown to the posterior: unforeseen gaps, and unseen levels."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._core.model import Model
from akrr._tables.codings import Category
from akrr._tables.layout import Role
from akrr._tables.new_rows import NewRows


def mean_and_further_variance(model: Model, new_rows: NewRows, values: Array) -> tuple[Array, Array]:
    """The prediction for rows as they were read, and the variance that comes from not knowing some of their cells.

    For a gap, that is the variance of the predictions over the column's values. For an unseen level it is the variance
    of the known levels' slopes, since the posterior has only the kernel's share of a new level's effect.
    """

    def with_no_variance(filled: Array) -> Array:
        mean = model.predict(new_rows.encoder._expand(filled))
        return np.stack([mean, np.zeros_like(mean)], axis=1)

    def with_their_variance(by_donor: Array) -> Array:
        return np.stack([by_donor[:, :, 0].mean(axis=0), by_donor[:, :, 0].var(axis=0)], axis=1)

    mean, variance = new_rows.over_gaps(with_no_variance, values, with_their_variance).swapaxes(0, 1)
    if new_rows.extent is not None:
        for column, is_unseen in new_rows.unseen_levels(values).items():
            variance[is_unseen] += _variance_between_levels(model, new_rows, column)
    return mean, variance


def _variance_between_levels(model: Model, new_rows: NewRows, column: int) -> Array:
    """The mean square by which a new level's slope will miss the average one, for each target."""
    layout = new_rows.encoder._layout
    coding = new_rows.encoder._codings[column]
    assert isinstance(coding, Category)
    slopes = model.slopes[(layout.sources == column) & (layout.roles == Role.INDICATOR)]
    misses = (slopes - coding.shares @ slopes)[coding.shares > 0]
    return (misses**2).mean(axis=0) * (len(misses) + 1) / max(len(misses) - 1, 1)
