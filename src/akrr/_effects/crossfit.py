"""Cross-fitting: each row is predicted by a learner that was fitted to the other folds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from akrr._base import TINY, Array

_LEAST_KEPT = 0.5  # of a residual. What a closer fit leaves is more its own quirk than a shrunken error


class Refit(NamedTuple):
    """What one fold's learners make of the rows that they were fitted to."""

    shifts: Array
    """Their residuals, at the scale of the held-out ones, less those. A column for y, then one for each treatment."""
    has_seen: Array
    """Whether they were fitted to each row. The other rows' shifts mean nothing."""
    kept: Array
    """For y and each treatment, the size of their residuals beside the held-out ones."""

    @classmethod
    def of(cls, residuals: Array, held_out: Array, has_seen: Array, w: Array) -> Refit:
        """A learner leans towards its own rows, which shrinks their ``residuals`` by 1 - leverage. Undo that."""
        own, unshrunk = (np.sqrt(w[has_seen] @ values[has_seen] ** 2) for values in (residuals, held_out))
        kept = np.minimum(own / (unshrunk + TINY), 1)
        return cls(residuals / np.maximum(kept, _LEAST_KEPT) - held_out, has_seen, kept)


def predictions(learners: list[Any], X: Any) -> Array:
    """A column for each learner."""
    found = np.column_stack([np.ravel(learner.predict(X)) for learner in learners]).astype(np.float64)
    if not np.isfinite(found).all():
        raise ValueError(f"The estimator {learners[0]!r} predicted NaN or inf. Check it, or use another.")
    return found
