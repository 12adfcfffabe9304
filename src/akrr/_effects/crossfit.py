"""Cross-fitting: each row is predicted by a learner that was fitted to the other folds."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from akrr._base import TINY, Array

_LEAST_KEPT = 0.5  # of a residual. What a closer fit leaves is more its own quirk than a shrunken error


class Refit(NamedTuple):
    """The residuals of one fold's learners on the rows that they were fitted to, compared with the held-out ones."""

    shifts: Array
    """The learners' residuals, rescaled to the size of the held-out ones, minus the held-out ones.

    There is a column for y, and then one for each treatment.
    """
    has_seen: Array
    """A mask of the rows that the learners were fitted to. The other rows' shifts mean nothing."""
    kept: Array
    """The ratio of the learners' residuals to the held-out ones in size, for y and each treatment. It is at most 1."""

    @classmethod
    def of(cls, residuals: Array, held_out: Array, has_seen: Array, w: Array) -> Refit:
        """Compare one fold's ``residuals`` with the ``held_out`` ones, after undoing their shrinkage.

        A learner leans towards its own rows, which shrinks their residuals by 1 - leverage.
        """
        shrunk, unshrunk = (np.sqrt(w[has_seen] @ values[has_seen] ** 2) for values in (residuals, held_out))
        kept = np.minimum(shrunk / (unshrunk + TINY), 1)
        return cls(residuals / np.maximum(kept, _LEAST_KEPT) - held_out, has_seen, kept)


def predictions(learners: list[Any], X: Any) -> Array:
    """Return the predictions at X, with a column for each learner. NaN or inf is an error."""
    found = np.column_stack([np.ravel(learner.predict(X)) for learner in learners]).astype(np.float64)
    if not np.isfinite(found).all():
        raise ValueError(f"The estimator {learners[0]!r} predicted NaN or inf. Check it, or use another.")
    return found
