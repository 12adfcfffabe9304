"""The least-squares problem from which a kernel and its penalties are learned, whatever the loss.

The likelihood is that of normal noise. Under squared error it takes y itself, and under a robust loss y without its
wild values. Any other loss makes targets and precisions from a *pilot*: a rough fit, near which the loss is like
a weighted squared error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._core.design import Penalty
from akrr._core.draws import RandomDraws
from akrr._core.observations import Observations
from akrr._core.problem import Problem
from akrr._core.rows import map_rows
from akrr._fitting.basis import BasisFitter
from akrr._fitting.fitter import Fitter, Workspace
from akrr._learning.noise import without_lasso
from akrr._losses.base import Loss
from akrr._solvers.solver import Purpose, Settings
from akrr.backends import Nystrom

_PILOT_COMPONENTS = 300
_LEAST_PILOT_MU = 1e-3  # of a column's variance. Without it, a level whose counts are all 0 would lose its weight


class Surrogate(NamedTuple):
    """The ``sample`` has the targets in place of y, and weights times precisions. ``problem`` has their statistics."""

    loss: Loss
    """With whatever it takes from the pilot."""
    sample: Observations
    problem: Problem
    unit: float = 1.0
    """The mean precision. The loss wants penalties that are so many times those which suit least squares here."""

    @classmethod
    def first(cls, loss: Loss, sample: Observations, whole: Problem) -> Surrogate:
        """That of the ``loss``; or, if that needs a pilot, the one that tells how to fit the pilot."""
        tamed, problem = sample.tamed_for(loss, whole)
        if not loss.needs_a_pilot or loss.pilot_loss.is_quadratic:
            return cls(loss, tamed, problem)
        return cls.about_the_mean(loss, sample, whole)

    @classmethod
    def about_the_mean(cls, loss: Loss, sample: Observations, whole: Problem) -> Surrogate:
        """With a constant for the pilot."""
        mean = sample.tamed_for(loss, whole)[1].targets.mean
        return cls._about(np.full(sample.rows.y.shape, loss.link.to_raw(mean)), loss, sample, whole)

    @classmethod
    def about_a_pilot(
        cls, loss: Loss, sample: Observations, whole: Problem, fitter: Fitter, penalty: Penalty
    ) -> Surrogate:
        """The ``penalty`` is for the pilot's own loss. Least squares is cheap enough for the ``fitter`` that is given.

        A pilot under any other loss has the same kernel in a small basis, which depends on the rows alone.
        """
        problem, unit = sample.tamed_for(loss, whole)[0].as_problem(whole), 1.0
        if not problem.targets.varies.any():
            return cls.about_the_mean(loss, sample, whole)
        if not loss.pilot_loss.is_quadratic:
            size, unit = min(_PILOT_COMPONENTS, problem.count), loss.normalised(problem.targets)[1]
            fitter = BasisFitter(fitter.kernel, Nystrom("uniform"), size, RandomDraws(problem, 0), "auto")
        mu = np.maximum(without_lasso(penalty, problem), _LEAST_PILOT_MU * unit * problem.linear.scale**2)
        workspace = Workspace(fitter, problem, loss.pilot_loss)
        pilot = next(
            solution.model
            for lam in (penalty.kernel, np.inf)  # the second, if the first cannot be solved
            for _, solution in workspace.solve([Penalty(lam, mu)], Settings(Purpose.RANK))
        )
        return cls._about(map_rows(pilot.predict, sample.rows.X, 1, pilot.block_rows), loss, sample, whole)

    @classmethod
    def _about(cls, raw: Array, loss: Loss, sample: Observations, whole: Problem) -> Surrogate:
        rows = sample.rows
        loss = loss.adapted(rows.y, raw, rows.w)
        targets, precisions = loss.surrogate(sample.tamed_for(loss, whole)[0].rows.y, raw, rows.w)
        unit = float(np.average(precisions, weights=rows.w))
        working = sample._replace(rows=rows._replace(y=targets, w=rows.w * (precisions / unit)))
        return cls(loss, working, working.as_problem(whole), unit)
