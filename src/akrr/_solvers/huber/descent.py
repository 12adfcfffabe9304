"""Driving a descent step to its fixed point, for many independent problems at once, one in each column.

Two things make the plain steps fast. Anderson's method extrapolates from the last few. And since a step moves the fit
by about the threshold at most, the threshold comes down in stages from the size of the largest residual.

Each problem is a generator, which yields the point and threshold that it wants evaluated, and is sent the `Step`
there. So each takes its own course, and all still share every pass over the data.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from akrr._base import EPSILON, Array, warn
from akrr._core.huber import Huber
from akrr._core.problem import Problem

_PROGRESS = 0.9  # a step counts as progress if it is shorter than this share of the shortest so far
_STALLED_GOAL = 1e-5  # what is accepted once rounding has stopped all progress
_MEMORY = 8  # steps from which Anderson's method extrapolates
_STAGE_RATIO = 8  # between one threshold and the next
_STAGE_GOAL, _STAGE_STEPS, _MOST_STAGES = 0.05, 8, 40  # a stage before the last only has to come close
_SETTLED = 1.03  # an automatic threshold that changes by a smaller factor is final
_MOST_STEPS, _MOST_ROUGH_STEPS = 1000, 25  # a candidate that needs more has residuals far above the best one's
_LOOSEST_GOAL = 2e-3  # of the clipped residuals' RMS
_STALLED_STEPS = 20  # that bring no progress. Near the goal, they mean that rounding has taken over
_GOAL_AT_100_ROWS, _GOAL_POWER = 1e-8, 2.5  # the goal loosens as a power of the rows, since steps then cost more
_TIGHTEST_GOAL = 1e-9  # rounding stalls the steps not far below it
_RELATIVE_RIDGE = 1e-8  # it keeps the extrapolation finite where recent steps are parallel
_LEAST_RIDGE = 1e-12  # of the squared length of a step. It does the same where they are equal


class Step(NamedTuple):
    """What a descent knows at one point on its way. The last axis of each field runs over the problems."""

    objective: Any
    change: Array
    """The plain step from the point."""
    measured: Array
    """That step, in coordinates in which its length is what it changes in the fit."""
    scale: Any
    """The size of the clipped residuals, in the same terms."""
    largest: Any
    """The largest residual, before clipping."""
    suggested: Any
    """The automatic threshold."""
    for_error_bars: Any
    """What takes the objective's place in the error bars."""

    def column(self, k: int) -> Step:
        return Step(*(field[..., k] for field in self))

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.measured))


class Found(NamedTuple):
    """The end of a descent. The last axis of each field runs over the problems."""

    x: Array
    threshold: Any
    for_error_bars: Any
    shortfall: Any
    """The length of the last step over the size of the clipped residuals, or 0 if that is small enough for any use."""


Course = Generator[tuple[Array, float], Step, Any]


def goal_for(problem: Problem, huber: Huber) -> float:
    """The step, over the clipped residuals' RMS, at which to stop. Few rows make steps cheap, so it is then tiny."""
    if huber.is_rough:
        return _LOOSEST_GOAL
    return float(np.clip(_GOAL_AT_100_ROWS * (problem.count / 100) ** _GOAL_POWER, _TIGHTEST_GOAL, _LOOSEST_GOAL))


def minimise(
    evaluate: Callable[[Array, Array], Step],
    x: Array,
    problem: Problem,
    huber: Huber,
    goal: float,
    rounding: float = 100 * EPSILON,
    is_near: bool = False,
) -> Found:
    """Descend from the columns of x, of which each penalty has one for each target.

    ``evaluate`` takes the points and their thresholds, and its objectives have a relative error of ``rounding``.
    If x ``is_near`` the solution already, there are no stages.
    """
    least, noise = (np.resize(values, x.shape[1]) for values in (huber.threshold, EPSILON * problem.targets.magnitude))
    steps = _MOST_ROUGH_STEPS if huber.is_rough else _MOST_STEPS
    courses = {
        k: _Descent(x[:, k], 10 * noise[k], rounding).in_stages(least[k], huber.is_automatic, is_near, goal, steps)
        for k in range(x.shape[1])
    }
    asked, ends = [next(course) for course in courses.values()], dict[int, Found]()
    while len(ends) < len(courses):
        step = evaluate(np.array([point for point, _ in asked]).T, np.array([threshold for _, threshold in asked]))
        for k in courses.keys() - ends.keys():
            try:
                asked[k] = courses[k].send(step.column(k))
            except StopIteration as end:
                ends[k] = end.value
    return Found(*(np.array(field).T for field in zip(*(ends[k] for k in courses), strict=True)))


def warn_if_short(found: Found, huber: Huber) -> None:
    if found.shortfall.any() and not huber.is_rough:
        warn(
            f"The Huber fit stopped after {_MOST_STEPS} steps, about {found.shortfall.max():.1%} of the residuals from "
            "the solution. Raise huber_threshold, or the penalty.",
            ConvergenceWarning,
        )


class _Descent:
    """One problem's way down from x. A step shorter than ``noise`` is rounding."""

    _step: Step

    def __init__(self, x: Array, noise: float, rounding: float) -> None:
        self._x, self._noise, self._rounding, self._damping = x, noise, rounding, 1.0

    def in_stages(self, least: float, is_automatic: bool, is_near: bool, goal: float, steps: int) -> Course:
        threshold = np.inf if is_automatic else least
        self._step = yield self._x, threshold
        above = least if is_near else float(self._step.largest)  # a threshold for which x is about the solution
        for stage in range(_MOST_STAGES, -1, -1):
            wanted = max(float(self._step.suggested), least) if is_automatic else least
            is_in_reach = wanted * 2 * _STAGE_RATIO >= above
            is_last = not stage or (1 / _SETTLED < wanted / threshold < _SETTLED if is_automatic else is_in_reach)
            if is_automatic or not is_last or threshold != wanted:
                threshold = wanted if is_in_reach or is_last else above / _STAGE_RATIO
                self._step = yield self._x, threshold
            yield from self._descend(threshold, *((goal, steps) if is_last else (_STAGE_GOAL, _STAGE_STEPS)))
            self._x, above = self._x + self._damping * self._step.change, min(above, threshold)
            if is_last:
                break
        shortfall = 0.0 if self._is_within(2 * _LOOSEST_GOAL) else self._step.length / self._step.scale
        return Found(self._x, threshold, self._step.for_error_bars, shortfall)

    def _is_within(self, goal: float) -> bool:
        return bool(self._step.length <= goal * self._step.scale + self._noise)

    def _descend(self, threshold: float, goal: float, steps: int) -> Course:
        """A point that is worse than the last few is refused. Then the next step is plain, or shorter if it was."""
        history = deque([(self._x, self._step)], _MEMORY)
        objectives, shortest, since = deque([self._step.objective], 3), np.inf, 0
        for _ in range(steps):
            since += 1
            if self._step.length < _PROGRESS * shortest:
                shortest, since = self._step.length, 0
            if self._is_within(goal) or (since > _STALLED_STEPS and self._is_within(max(goal, _STALLED_GOAL))):
                return
            x = self._extrapolated(history)
            step = yield x, threshold
            if step.objective <= max(objectives) + self._rounding * abs(step.objective):
                self._x, self._step = x, step
                objectives.append(step.objective)
            else:
                self._damping /= 2 if len(history) == 1 else 1
                history.clear()
            history.append((self._x, self._step))

    def _extrapolated(self, history: deque[tuple[Array, Step]]) -> Array:
        """The combination of the recent steps' ends for which the same combination of the steps is shortest."""
        ends = np.array([x + self._damping * step.change for x, step in history])
        if len(ends) == 1:
            return ends[0]
        differences = np.array([step.measured for _, step in history])[:-1] - self._step.measured
        squares = differences @ differences.T
        squares.flat[:: len(squares) + 1] *= 1 + _RELATIVE_RIDGE
        squares.flat[:: len(squares) + 1] += _LEAST_RIDGE * self._step.length**2
        return ends[-1] - np.linalg.solve(squares, differences @ self._step.measured) @ (ends[:-1] - ends[-1])
