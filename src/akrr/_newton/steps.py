"""What the driver needs of a solver: the least-squares step from any point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from akrr._base import EPSILON, Array
from akrr._losses.base import Loss, Stages
from akrr._solvers.solver import Purpose, Solutions

LOOSEST_TOLERANCE = 2e-3
"""The length of a last step, as a share of the working residuals' RMS, is never asked to be larger."""
ROUNDING = 100 * EPSILON
"""The relative error of an objective in float64."""
_TOLERANCE_AT_100_ROWS, _TOLERANCE_POWER = 1e-8, 2.5  # it loosens as a power of the rows, since steps then cost more
_TIGHTEST_TOLERANCE = 1e-9  # rounding stalls the steps not far below it
_MOST_DISPERSION = 2.0  # squared working residuals, over the mean loss
_LEAST_CURVATURE = 0.01  # of the precisions. It keeps error bars finite where every residual is clipped


def tolerance_for(rows: int, purpose: Purpose) -> float:
    """The step, over the working residuals' RMS, at which to stop. Few rows make steps cheap, so it is then tiny."""
    if purpose == Purpose.RANK:
        return LOOSEST_TOLERANCE
    tolerance = _TOLERANCE_AT_100_ROWS * (rows / 100) ** _TOLERANCE_POWER
    return float(np.clip(tolerance, _TIGHTEST_TOLERANCE, LOOSEST_TOLERANCE))


def working_residuals(squared_gradient: Array, precision: Any, value: Any) -> Array:
    """Their size, from the means over the rows. One row that has overshot must not make every step look short."""
    return np.sqrt(np.minimum(squared_gradient / precision, _MOST_DISPERSION * abs(value)))


def for_error_bars(objective: Array, curvature: Array) -> Array:
    """From the working least-squares objective, the one under which least squares has the loss's own variance.

    That variance is the sandwich: the mean squared gradient over the square of the mean ``curvature``.
    """
    return objective / np.maximum(curvature, _LEAST_CURVATURE) ** 2


class Step(NamedTuple):
    """What is known at one point on the way. The last axis of each field runs over the columns."""

    objective: Any
    rounding: Any
    """How far the objective may be off."""
    change: Array
    """The least-squares step from the point."""
    measured: Array
    """That step, in coordinates in which its length is what it changes in the fit."""
    scale: Any
    """The size of the working residuals, in the same terms."""
    noise: Any
    """The length of a step that is only rounding."""
    curvature: Any
    """The loss's mean curvature, as a share of the mean precision."""
    evidence: Array
    """What the loss's `Stages` need in order to advance."""

    def column(self, k: int) -> Step:
        return Step(*[field.T[k] for field in self])

    @property
    def length(self) -> float:
        """That of one column's step."""
        return float(np.linalg.norm(self.measured))


class Steps(ABC):
    """Least-squares steps for a batch of penalties. A point has a column for each penalty and target.

    Attributes
    ----------
    start
        The least-squares fit to the first response.
    constant
        The fit that is the response's level everywhere. Under a curvature with no bound, the start may be far worse.
    """

    start: Array
    constant: Array

    @property
    @abstractmethod
    def tolerance(self) -> float:
        """The share of the working residuals to which its present steps are worth following."""

    @property
    def is_provisional(self) -> bool:
        """Whether `confirm` has more precise steps to turn to, so that a stall should be taken to it at once."""
        return False

    @abstractmethod
    def at(self, point: Array, stages: Stages) -> Step:
        """The step from this point, under the loss of the present stage."""

    @abstractmethod
    def confirm(self, point: Array, last: Step, loss: Loss) -> bool:
        """Whether the ``last`` steps, near this point, were precise enough. If they were not, they are now more so."""

    @abstractmethod
    def reweight(self, point: Array, loss: Loss) -> Array:
        """Prepare the solver anew, with the loss's curvature as the precisions. Returns the same fits' point.

        Several penalties share the mean of their curvatures.
        """

    @abstractmethod
    def solutions(self, point: Array, last: Step) -> Solutions:
        """The solutions at a point that is one short step from the ``last``, by their positions in the batch."""
