"""The descent of one column, by steps that Anderson's method extrapolates. Those that lead uphill are refused."""

from __future__ import annotations

from collections import deque

import numpy as np

from akrr._base import Array
from akrr._newton.steps import Step

_MEMORY = 8  # steps from which Anderson's method extrapolates
_RECENT_OBJECTIVES = 3  # a point is accepted unless it is worse than all of so many before it
_PROGRESS = 0.9  # a step counts as progress if it is shorter than this share of the shortest so far
_STALLED_STEPS = 20  # so many steps without progress, near the goal, mean that rounding has taken over
_STALLED_TOLERANCE = 1e-5  # the tolerance that is accepted after such a stall
_RELATIVE_RIDGE = 1e-8  # keeps the extrapolation finite where recent steps are parallel
_LEAST_RIDGE = 1e-12  # of a step's squared length. It keeps the extrapolation finite where recent steps are equal


class Descent:
    """The steps of one column on one objective, from a ``point`` at which the ``step`` is known.

    Attributes
    ----------
    point, step
        The last point that was accepted, and the step from it.
    damping
        The share of each plain step that is taken. It is halved when a plain step leads uphill.
    """

    def __init__(self, point: Array, step: Step, damping: float = 1.0) -> None:
        self.point = point
        self.step = step
        self.damping = damping
        self._history = deque([(point, step)], _MEMORY)
        self._objectives = deque([step.objective], _RECENT_OBJECTIVES)
        self._shortest = self._length = step.length
        self.steps_without_progress = 0

    @property
    def has_moved(self) -> bool:
        """Whether any point has been accepted since the first."""
        return len(self._objectives) > 1

    def is_within(self, tolerance: float) -> bool:
        """Whether the step is shorter than this share of the residuals, or as short as rounding lets it get."""
        if self.steps_without_progress > _STALLED_STEPS:
            tolerance = max(tolerance, _STALLED_TOLERANCE)
        return bool(np.isfinite(self.step.objective) and self._length <= tolerance * self.step.scale + self.step.noise)

    @property
    def end(self) -> Array:
        """The point to which a plain step, with its damping, leads."""
        return self.point + self.damping * self.step.change

    def proposal(self) -> Array:
        """Return the next point to try, extrapolated from the recent steps by Anderson's method.

        It is the combination of those steps' ends for which the same combination of the steps is shortest.
        """
        if len(self._history) == 1:
            return self.end
        ends = np.array([point + self.damping * step.change for point, step in self._history])
        differences = np.array([step.measured for _, step in self._history])[:-1] - self.step.measured
        squares = differences @ differences.T
        squares.flat[:: len(squares) + 1] *= 1 + _RELATIVE_RIDGE
        squares.flat[:: len(squares) + 1] += _LEAST_RIDGE * self._length**2
        return ends[-1] - np.linalg.solve(squares, differences @ self.step.measured) @ (ends[:-1] - ends[-1])

    def consider(self, point: Array, step: Step) -> None:
        """Accept a proposed point, or refuse it if it leads uphill.

        After a refusal the next step is a plain one. If the refused step was already plain, the next is half as long.
        """
        if step.objective <= max(self._objectives) + min(step.rounding, self.step.rounding):
            self.point = point
            self.step = step
            self._length = step.length
            self._objectives.append(step.objective)
        else:
            self.damping /= 2 if len(self._history) == 1 else 1
            self._history.clear()
        self._history.append((self.point, self.step))
        self.steps_without_progress += 1
        if self._length < _PROGRESS * self._shortest:
            self._shortest = self._length
            self.steps_without_progress = 0
