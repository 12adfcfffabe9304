"""Steps under a loss that couples its targets, as the softmax does. All the targets of one fit must move together."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._losses.base import Loss, Stages
from akrr._losses.links import by_fit
from akrr._newton.steps import Step, Steps
from akrr._solvers.solver import Solutions


class Coupled(Steps):
    """A view of other ``steps`` in which the columns of each penalty's ``targets`` are stacked into one."""

    def __init__(self, steps: Steps, targets: int) -> None:
        self._steps = steps
        self._targets = targets
        self.start = self._stacked(steps.start)
        self.constant = self._stacked(steps.constant)

    def _by_penalty(self, columns: Array) -> Array:
        return by_fit(columns, self._targets)

    def _stacked(self, columns: Array) -> Array:
        return self._by_penalty(columns).swapaxes(1, 2).reshape(len(columns) * self._targets, -1)

    def _apart(self, stacked: Array) -> Array:
        rows = len(stacked) // self._targets
        return stacked.reshape(rows, self._targets, -1).swapaxes(1, 2).reshape(rows, -1)

    def _for_each_target(self, step: Step) -> Step:
        """Return the step with a scale and a curvature for each target, as `confirm` and `solutions` need.

        The targets of a penalty share its squared scale evenly.
        """
        scale = np.repeat(step.scale, self._targets) / np.sqrt(self._targets)
        return step._replace(scale=scale, curvature=np.repeat(step.curvature, self._targets))

    @property
    def tolerance(self) -> float:
        return self._steps.tolerance

    @property
    def is_provisional(self) -> bool:
        return self._steps.is_provisional

    def at(self, point: Array, stages: Stages) -> Step:
        step = self._steps.at(self._apart(point), stages)
        return Step(
            objective=self._by_penalty(step.objective).sum(axis=1),
            rounding=self._by_penalty(step.rounding).sum(axis=1),
            change=self._stacked(step.change),
            measured=self._stacked(step.measured),
            scale=np.linalg.norm(self._by_penalty(step.scale), axis=1),
            noise=np.linalg.norm(self._by_penalty(step.noise), axis=1),
            curvature=self._by_penalty(step.curvature).mean(axis=1),
            evidence=step.evidence[:, :: self._targets],
        )

    def confirm(self, point: Array, last: Step, loss: Loss) -> bool:
        return self._steps.confirm(self._apart(point), self._for_each_target(last), loss)

    def reweight(self, point: Array, loss: Loss) -> Array:
        return self._stacked(self._steps.reweight(self._apart(point), loss))

    def solutions(self, point: Array, last: Step) -> Solutions:
        return self._steps.solutions(self._apart(point), self._for_each_target(last))
