"""How a search spends its effort, by the number of distinct rows."""

from __future__ import annotations

import math
from typing import NamedTuple

from akrr._fitting.plan import EXACT_ROWS
from akrr._learning.learner import Effort

FOLDS = 5  # scikit-learn's default
_FEWEST_HELD_OUT = 100  # rows, even in a hurry


class Regime(NamedTuple):
    """The folds and the runs of the learner that a search uses on up to ``most_rows`` distinct rows.

    The fewer the rows, the more of them must judge, and the more one run of the learning owes to chance.
    """

    most_rows: float
    folds_if_learned: int
    """How many of the `FOLDS` judge a learned kernel. Each needs a kernel of its own."""
    folds_if_given: int
    """How many of the `FOLDS` judge a kernel that is given, and not learned."""
    stand_in: Effort
    """The run for each stand-in. One that only judges, or is averaged, can be brief if its steps are large."""
    final: Effort | None
    """The runs for the final kernel; or None if that is the average of the stand-ins."""
    averaged: int
    """How many runs the final kernel averages. Each makes a prediction cost more, and the gain levels off."""
    scout: Effort
    """The run for a kernel that only has to choose a transform of y, or to make a pilot."""

    @property
    def has_few_rows(self) -> bool:
        """Whether every row has to judge a learned kernel."""
        return self.folds_if_learned == FOLDS


_GLANCE = Effort(steps=25, rows=192, pace=2.5)
_SHORT_RUN = Effort(steps=45, rows=192, pace=2.0)
_MEDIUM_RUN = Effort(steps=150, rows=320)
_LONG_RUN = Effort(steps=300, rows=256, walkers=2, firmness=3)
REGIMES = (
    Regime(500, FOLDS, FOLDS, Effort(steps=50, rows=256, pace=1.4, scatter=0.5), None, averaged=8, scout=_GLANCE),
    Regime(2000, FOLDS, FOLDS, Effort(steps=70, rows=256, pace=1.4), _MEDIUM_RUN, averaged=2, scout=_SHORT_RUN),
    Regime(EXACT_ROWS, 1, FOLDS, _MEDIUM_RUN, _LONG_RUN, averaged=1, scout=_SHORT_RUN),
    Regime(math.inf, 1, 1, _MEDIUM_RUN, _LONG_RUN, averaged=1, scout=_SHORT_RUN),
)


def regime_for(rows: float) -> Regime:
    return next(regime for regime in REGIMES if rows <= regime.most_rows)


def shortened_regime(rows: int, steps: int) -> Regime:
    """Return the regime of a search under a time limit: few folds, and runs of the learner with this many ``steps``.

    The fewer the steps, the larger each one is.
    """
    folds = min(math.ceil(FOLDS * _FEWEST_HELD_OUT / rows), FOLDS)
    run = _LONG_RUN if steps > _MEDIUM_RUN.steps else _LONG_RUN._replace(firmness=1.0)
    run = run._replace(steps=steps, pace=min(max(_MEDIUM_RUN.steps / max(steps, 1), 1.0) ** 0.5, _GLANCE.pace))
    return Regime(math.inf, folds, folds, run, run, averaged=1, scout=_GLANCE)
