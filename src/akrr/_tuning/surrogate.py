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
from akrr._core.model import Model
from akrr._core.observations import Observations
from akrr._core.problem import Problem
from akrr._fitting.basis import BasisFitter
from akrr._fitting.fitter import Fitter, Workspace
from akrr._learning.noise import without_lasso
from akrr._losses.base import Loss
from akrr._solvers.solver import Purpose, Settings
from akrr.backends import Nystrom

PILOT_COMPONENTS = 300
_LEAST_PILOT_MU = 1e-3  # of a column's variance. Without it, a level whose counts are all 0 would lose its weight
# Under rare errors, the pilot is shrunk towards a constant by this factor. Otherwise a row at which it is sure and
# wrong would have a wild target and no weight.
_TRUST_IN_THE_PILOT = 0.6
# Under rare errors, the penalties are raised by this factor. A short-range term, which least squares takes for noise,
# would otherwise make a fit too sure of itself.
_RESTRAINT = 6.0


class Surrogate(NamedTuple):
    """The weighted least-squares problem that stands in for a loss while a kernel is learned.

    The ``sample`` has the targets in place of y, and weights times precisions. ``problem`` has their statistics.
    """

    loss: Loss
    """The loss that this stands in for, with any parameter that it takes from the pilot."""
    sample: Observations
    problem: Problem
    unit: float = 1.0
    """The factor from penalties that suit least squares here, to those that suit the loss.

    It is the mean precision, times `_RESTRAINT` if the loss has rare errors.
    """
    guess: Model | None = None
    """The pilot, if it was fitted under the loss itself."""
    noise: float | None = None
    """The variance of what the pilot leaves of the targets, if the loss has rare errors."""

    @classmethod
    def first(cls, loss: Loss, sample: Observations, whole: Problem) -> Surrogate:
        """Return the surrogate with which a search starts.

        If the ``loss`` needs a pilot, this one only serves to choose the pilot's kernel and penalties.
        """
        tamed, problem = sample.tamed_for(loss, whole)
        if not loss.needs_a_pilot or loss.pilot_loss.is_quadratic:
            return cls(loss, tamed, problem)
        return cls.about_the_mean(loss, sample, whole)

    @classmethod
    def about_the_mean(cls, loss: Loss, sample: Observations, whole: Problem) -> Surrogate:
        """Return the surrogate whose pilot is a constant."""
        mean = sample.tamed_for(loss, whole)[1].targets.mean
        constant = mean if loss.clips_residuals else loss.best_constant(mean[None], np.ones(1))
        return cls._about(np.full(sample.rows.y.shape, constant), loss, sample, whole)

    @classmethod
    def about_a_pilot(
        cls, loss: Loss, sample: Observations, whole: Problem, fitter: Fitter, penalty: Penalty
    ) -> Surrogate:
        """Fit a pilot at the ``penalty``, which is for the pilot's own loss, and return the surrogate about it.

        A least-squares pilot is cheap enough for the ``fitter`` that is given. A pilot under any other loss has the
        same kernel in a small basis, which depends on the rows alone.
        """
        problem = sample.tamed_for(loss, whole)[0].as_problem(whole)
        unit = 1.0
        if not problem.targets.varies.any():
            return cls.about_the_mean(loss, sample, whole)
        if not loss.pilot_loss.is_quadratic:
            size = min(PILOT_COMPONENTS, problem.count)
            unit = loss.normalised(problem.targets)[1]
            fitter = BasisFitter(fitter.kernel, Nystrom("uniform"), size, RandomDraws(problem, 0), "auto")
        mu = np.maximum(without_lasso(penalty, problem), _LEAST_PILOT_MU * unit * problem.linear.scale**2)
        workspace = Workspace(fitter, problem, loss.pilot_loss)
        pilot = next(
            solution.model
            for lam in (penalty.kernel / sample.sampled_share, np.inf)  # no kernel, if that lambda cannot be solved
            for _, solution in workspace.solve([Penalty(lam, mu)], Settings(Purpose.RANK))
        )
        raw = pilot.predict_in_blocks(sample.rows.X)
        guess = pilot if loss.pilot_loss is loss else None
        if not loss.has_rare_errors:
            return cls._about(raw, loss, sample, whole)._replace(guess=guess)
        constant = loss.best_constant(sample.rows.y, sample.rows.w)
        raw = constant + _TRUST_IN_THE_PILOT * (raw - constant)
        surrogate = cls._about(raw, loss, sample, whole)
        _, targets, w, _ = surrogate.sample.rows
        return surrogate._replace(guess=guess, noise=float(np.average((targets - raw) ** 2, axis=0, weights=w).mean()))

    @classmethod
    def _about(cls, raw: Array, loss: Loss, sample: Observations, whole: Problem) -> Surrogate:
        rows = sample.rows
        loss = loss.adapted(rows.y, raw, rows.w)
        targets, precisions = loss.surrogate(sample.tamed_for(loss, whole)[0].rows.y, raw, rows.w)
        unit = float(np.average(precisions, weights=rows.w))
        working = sample._replace(rows=rows._replace(y=targets, w=rows.w * (precisions / unit)))
        return cls(loss, working, working.as_problem(whole), unit * (_RESTRAINT if loss.has_rare_errors else 1.0))
