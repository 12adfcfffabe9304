"""Picking the winner, by one rule: the least loss wins, but what was learned has the benefit of the doubt.

The likelihood has seen every row, while its score is that of stand-ins, and each rival's is the best of many.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from akrr._base import Array
from akrr._tuning.trial import Trial

CLEARLY = 1.5
"""The number of standard errors by which a rival must beat a kernel that has the benefit of the doubt."""


def lowest(trials: Sequence[Trial]) -> Trial:
    """The trial of least loss. Ties go to the larger lambda, then the larger mu, then the earlier trial."""
    return min(trials, key=lambda trial: trial.rank(trial.best))


class Judge(NamedTuple):
    """Compares trials on the rows that they all held out."""

    groups: Array | None
    """The group of each row of the validation's problem, if there are groups. Rows of one group err together."""
    observations_per_row: float

    def winner(self, holder: Trial, rivals: Sequence[Trial], benefit: float) -> Trial:
        """Return the ``holder``, unless the best of the ``rivals`` beats it by ``benefit`` standard errors."""
        best = lowest([holder, *rivals])
        # Where one row makes up the loss, no gain is over one standard error. A tenfold one is clear even so.
        if not benefit or best is holder or holder.loss - best.loss >= 9 * best.dispersion:
            return best
        assert best.held_out is not None
        error = best.held_out.standard_error(holder.row_losses - best.row_losses, self.groups)
        return best if holder.loss - best.loss > benefit * error / self.observations_per_row**0.5 else holder
