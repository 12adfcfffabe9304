"""Picking the winner, with regard to the validation's own noise. It takes two questions.

*Is a kernel needed?* Only if the best one clearly beats the mean and the linear model.

*Which kernel?* The learned one, unless a plainer rival clearly beats it. It has the benefit of the doubt because its
score is that of stand-ins, which learned from fewer rows. Groups and a user's splits take that benefit away: they say
that the rows are not independent, which the likelihood assumed.
"""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._tuning.trial import Trial

_CLEARLY = 1.5  # standard errors, by which a rival must beat the learned kernel
_EVIDENCE = 4.0  # the gain in twice the log likelihood that a kernel needs at most: Akaike's price of two parameters


def _lowest(trials: list[Trial]) -> Trial:
    """Ties go to the larger lambda, then the larger mu, then the earlier trial."""
    best = min(trials, key=lambda trial: (trial.loss, *trial.complexity(trial.best)))
    if best.loss == np.inf:
        raise ValueError(
            "No candidate could be scored: every fit was too ill-conditioned. Use larger penalties. "
            "If the kernel is your own, check that it is positive definite."
        )
    return best


class Judge:
    """Compares trials row by row. Rows of one of the ``groups`` err together, and a row may be several observations."""

    def __init__(self, groups: Array | None, observations_per_row: float, rows_are_independent: bool) -> None:
        self._groups, self._per_row = groups, observations_per_row
        self._margin = _CLEARLY if rows_are_independent else 0.0

    def winner(self, trials: list[Trial], rivals: list[Trial], without_kernel: list[Trial]) -> Trial:
        """``trials`` are of the kernels that the user asked for. Those ``without_kernel`` start with the simplest."""
        best = _lowest([*without_kernel, *trials, *rivals])
        for simple in without_kernel:
            if simple.loss <= best.loss + min(self._standard_error(simple, best), self._price_of_a_kernel(best)):
                return simple
        if min(trial.loss for trial in trials) == np.inf:
            return best
        chosen = _lowest(trials)
        for rival in rivals:
            to_beat = chosen.least_loss if rival.suggested is None else chosen.loss  # like for like
            if rival.loss < to_beat - self._margin * self._standard_error(rival, chosen):
                chosen = rival
        # Where the best kernel adds little, there is no reason to trust one that did worse than none.
        for simple in without_kernel:
            if simple.loss < min(chosen.loss, best.loss + self._price_of_a_kernel(best)):
                return simple
        return chosen

    def _price_of_a_kernel(self, best: Trial) -> float:
        """The gain in loss that is worth `_EVIDENCE`. A slight gain beyond it is real, whatever its standard error."""
        error = self._error_of_mean(_row_losses(best), best)
        return _EVIDENCE / 2 * error * (error / best.loss) if best.loss else 0.0

    def _standard_error(self, one: Trial, other: Trial) -> float:
        """The standard error of the difference between the two trials' losses."""
        if one.loss == np.inf:
            return 0.0
        return self._error_of_mean(_row_losses(one) - _row_losses(other), other)

    def _error_of_mean(self, values: Array, trial: Trial) -> float:
        """``values`` has one for each of the trial's held-out rows."""
        assert trial.held_out is not None
        return trial.held_out.standard_error(values, self._groups) / self._per_row**0.5


def _row_losses(trial: Trial) -> Array:
    assert trial.held_out is not None
    return trial.held_out.losses(trial.grid.loss)
