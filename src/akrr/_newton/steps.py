"""What the driver needs of a solver: the least-squares step from any point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from akrr._base import EPSILON, Array
from akrr._losses.base import Loss, Stages
from akrr._solvers.solver import Purpose, Solutions

LOOSEST_TOLERANCE = 2e-3
"""The loosest tolerance on the length of the last step, as a share of the working residuals' RMS."""
ROUNDING = 100 * EPSILON
"""The relative error of an objective in float64."""
_TOLERANCE_AT_100_ROWS = 1e-8
_TOLERANCE_POWER = 2.5  # the tolerance loosens as this power of the rows, since steps then cost more
_TIGHTEST_TOLERANCE = 1e-9  # rounding stalls the steps not far below it
_MOST_DISPERSION = 2.0  # the cap on the mean squared working residual, as a multiple of the mean loss
_LEAST_CURVATURE = 0.01  # of the precisions. It keeps error bars finite where every residual is clipped


def tolerance_for(rows: int, purpose: Purpose) -> float:
    """Return the length of step at which to stop, as a share of the working residuals' RMS.

    Few rows make steps cheap, so it is then tiny.
    """
    if purpose == Purpose.RANK:
        return LOOSEST_TOLERANCE
    tolerance = _TOLERANCE_AT_100_ROWS * (rows / 100) ** _TOLERANCE_POWER
    return float(np.clip(tolerance, _TIGHTEST_TOLERANCE, LOOSEST_TOLERANCE))


def working_residuals(squared_gradient: Array, precision: Any, value: Any) -> Array:
    """Return the RMS of the working residuals, given the means of these three quantities over the rows.

    The mean loss, ``value``, caps it, so that one row that has overshot cannot make every step look short.
    """
    return np.sqrt(np.minimum(squared_gradient / precision, _MOST_DISPERSION * abs(value)))


def for_error_bars(objective: Array, curvature: Array) -> Array:
    """Rescale the working least-squares objective, so that least-squares error bars get the loss's own variance.

    That variance is the sandwich: the mean squared gradient over the square of the mean ``curvature``.
    """
    return objective / np.maximum(curvature, _LEAST_CURVATURE) ** 2


class Step(NamedTuple):
    """The least-squares step from one point, with what else is known there.

    The last axis of each field runs over the columns.
    """

    objective: Any
    rounding: Any
    """The error that rounding may have left in the objective."""
    change: Array
    """The least-squares step from the point."""
    measured: Array
    """The same step, in coordinates in which its length is the size of the change in the fit."""
    scale: Any
    """The size of the working residuals, in the units of ``measured``."""
    noise: Any
    """The length of a step that is only rounding."""
    curvature: Any
    """The loss's mean curvature, as a share of the mean precision."""
    evidence: Array
    """The summary of the fit that the loss's `Stages` need in order to advance."""

    def column(self, k: int) -> Step:
        return Step(*[field.T[k] for field in self])

    @property
    def length(self) -> float:
        """The length of the measured step. It has a meaning only for a single `column`."""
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
        """The length down to which the present steps are worth following, as a share of the working residuals."""

    @property
    def is_provisional(self) -> bool:
        """Whether `confirm` can turn to more precise steps, so that it should be called as soon as these stall."""
        return False

    @abstractmethod
    def at(self, point: Array, stages: Stages) -> Step:
        """Return the step from this point, under the loss of the present stage."""

    @abstractmethod
    def confirm(self, point: Array, last: Step, loss: Loss) -> bool:
        """Return whether the ``last`` steps, near this point, were precise enough.

        If they were not, the steps from now on are more precise.
        """

    @abstractmethod
    def reweight(self, point: Array, loss: Loss) -> Array:
        """Prepare the solver anew, with the loss's curvature at this point as the precisions.

        Returns the point that stands for the same fits under the new precisions. Several penalties share the mean of
        their curvatures.
        """

    @abstractmethod
    def solutions(self, point: Array, last: Step) -> Solutions:
        """Yield each solution at this point, with its position in the batch.

        The point must be at most one short step from where ``last`` was evaluated.
        """
