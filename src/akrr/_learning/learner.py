"""Learning by stochastic gradients: Adam (Kingma and Ba) on the likelihood of fresh patches, with a prior."""

from __future__ import annotations

import functools
import operator
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel
from akrr._learning.automatic import Blueprint
from akrr._learning.likelihood import Likelihood, Patch
from akrr._learning.parameters import Coordinates
from akrr._learning.patches import PatchSampler, TrainingSet
from akrr._learning.radial_sum import as_radial_sum
from akrr._machine import deadline, memory, progress, threads
from akrr.kernels import Scaled
from akrr.kernels._base import bind
from akrr.kernels._sample import TrainingSample

# The variances at the start, as shares of the kernel's.
_START_NOISE = 0.1
_START_SLOPES = 0.3
_FREE_SLOPES = 30.0  # for a slope with no penalty: so large that it hardly binds

# Rare errors are noisy for their signal. So are their gradients, under which even a short run drifts.
_START_NOISE_OF_RARE_ERRORS = 0.3
_FIRMNESS_OF_RARE_ERRORS = 3.0

_ROUND = 25  # steps between updates of who is whose neighbour. Threads that met at every step would mostly wait
_DECAYS = 0.8, 0.98  # of Adam's mean and mean square. Their memories are short, as the runs are
_SCALE_UPDATE = 0.3  # how far each step moves the usual scale of y towards that of its patches
_PATCH_SHARE = 0.1  # of the scale that a step uses. It caps the pull of a patch with a wild y at ten times the usual
_GRID = 2.0**-10  # parameters are rounded to it, so that rounding errors in the data cannot grow from step to step
_FLAT = 1e-4  # Adam's epsilon: a parameter whose gradient is far below it stays where it is
_HOLD = 1.5  # the rate holds for the first third of the steps, and then falls in a straight line to 0
_SIZE_ROWS = 256  # enough to tell the typical K(x, x)


class Learned(NamedTuple):
    """A kernel, with the penalties that the likelihood suggests for it."""

    kernel: BoundKernel
    penalty: float
    linear_penalty: Array
    scale: float
    """The variance that a kernel value of 1 stands for, as a share of that of y."""


class Effort(NamedTuple):
    """How much work one run of the learner does."""

    steps: int
    rows: int
    """The number of rows in the patch of each step."""
    walkers: int = 1
    """The number of optimisers that step side by side, on separate patches, and meet at their mean after each round."""
    pace: float = 1.0
    """A factor on the sizes of the steps."""
    firmness: float = 1.0
    """A factor on the prior. A long run needs a firm one, or what the rows leave open drifts at random."""
    scatter: float = 0.0
    """How far the prior's centre is drawn from the start, in the prior's standard deviations.

    Runs that differ in this way are roughly draws from the posterior, and worth averaging.
    """


class Goal(NamedTuple):
    """The fit that a kernel is learned for."""

    observations: float
    penalty: float | None
    """The fit's lambda, or None if that is to be learned."""
    least_noise: float
    """The smallest noise variance that the fit can afford, as a share of K(x, x)."""
    discounts_outliers: bool = False
    """Whether the fit will discount outlying targets, in which case the learning must too."""


class _Adam:
    """The Adam optimiser, for a run of so many ``steps``, with a learning rate for each parameter."""

    def __init__(self, rates: Array, steps: int) -> None:
        self._rates = rates
        self._steps = steps
        self._taken = 0
        self._mean, self._square = np.zeros((2, len(rates)))

    def step(self, gradient: Array) -> Array:
        """Return the change to make to the point. The rates fall to 0 over the last two thirds of the steps."""
        first, second = _DECAYS
        left = 1 - self._taken / self._steps
        self._taken += 1
        self._mean += (1 - first) * (gradient - self._mean)
        self._square += (1 - second) * (gradient**2 - self._square)
        size = np.sqrt(self._square / (1 - second**self._taken)) + _FLAT
        return -min(1.0, left * _HOLD) / (1 - first**self._taken) * self._rates * self._mean / size


def learn(
    blueprint: Blueprint,
    training: TrainingSet,
    shares: Array,
    goal: Goal,
    effort: Effort,
    rng: np.random.Generator,
) -> Learned:
    """Learn a kernel and its penalties from ``training``, using these ``shares`` of the rows' weights."""
    rows = training.part(shares)
    if training.dispersion is not None:
        effort = effort._replace(firmness=max(effort.firmness, _FIRMNESS_OF_RARE_ERRORS))
    start = _starting_likelihood(blueprint.start, training, rows, goal, effort)
    coordinates = Coordinates(start.free_parameters, start.parameters)

    def likelihood_at(point: Array) -> Likelihood:
        return start.with_parameters(coordinates.parameters(point))

    def kernel_at(point: Array) -> BoundKernel:
        return blueprint.start.with_parameters(coordinates.parameters(point)[: blueprint.start.n_parameters])

    def guide_at(point: Array) -> BoundKernel:
        return blueprint.guide(kernel_at(point))

    walkers = [
        _Walker(likelihood_at, guide_at, coordinates, training, rows, effort, walker_rng)
        for walker_rng in rng.spawn(effort.walkers)
    ]
    offsets = effort.scatter * rng.standard_normal(len(coordinates.rates))
    centre = offsets / np.sqrt(np.maximum(coordinates.precisions, 1))
    point = centre
    memory.keep_heap()
    with progress.task("learning the kernel", effort.steps) as advance:
        for span in threads.spans(effort.steps, _ROUND):
            steps = span.stop - span.start
            point = np.mean(threads.results(operator.methodcaller("walk", point, centre, steps), walkers), axis=0)
            advance(steps)
    model = likelihood_at(_on_the_grid(point))
    kernel = kernel_at(_on_the_grid(point))
    penalty = (model.noise + model.least_noise * _size(kernel, rows)) / goal.observations
    scale = np.mean([scale for walker in walkers for scale in walker.recent_scales] or 1.0)
    return Learned(kernel, penalty, training.linear_penalty(penalty, model.slopes), float(scale))


def _on_the_grid(point: Array) -> Array:
    return np.rint(point / _GRID) * _GRID


class _Walker:
    """One thread's share of a run, with its own patches and its own optimiser."""

    def __init__(
        self,
        likelihood_at: Callable[[Array], Likelihood],
        guide_at: Callable[[Array], BoundKernel],
        coordinates: Coordinates,
        training: TrainingSet,
        rows: Patch,
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        self._likelihood_at = likelihood_at
        self._coordinates = coordinates
        self._guide_at = guide_at
        self._spread = training.data.spread
        self._sampler = PatchSampler(rows, effort.rows, rng)
        self._adam = _Adam(coordinates.rates * effort.pace, effort.steps)
        self._prior_weight = 2 * effort.firmness * coordinates.precisions * min(1.0, effort.rows / len(rows.w))
        self._scale: Array | None = None
        self.recent_scales = deque[Array](maxlen=_ROUND)

    def walk(self, point: Array, centre: Array, steps: int) -> Array:
        """Take ``steps`` steps from ``point``, under the prior about ``centre``, and return the point reached."""
        for patch in self._sampler.draw(steps, self._guide_at(_on_the_grid(point)), self._spread):
            deadline.check()
            point = _on_the_grid(point)
            point = point + self._adam.step(self._gradient(point, patch) + self._prior_weight * (point - centre))
        return point

    def _gradient(self, point: Array, patch: Patch) -> Array | float:
        usual = self._scale
        try:
            evaluation = self._likelihood_at(point).evaluate(
                patch, None if self._sampler.is_whole else usual, _PATCH_SHARE
            )
        except np.linalg.LinAlgError:  # rounding has spoilt this patch's covariance, so only the prior speaks
            return 0.0
        self.recent_scales.append(evaluation.scale)
        self._scale = evaluation.scale if usual is None else usual + _SCALE_UPDATE * (evaluation.scale - usual)
        return self._coordinates.gradient(evaluation.gradient)


def _starting_likelihood(
    kernel: BoundKernel, training: TrainingSet, rows: Patch, goal: Goal, effort: Effort
) -> Likelihood:
    size = _size(kernel, rows)
    start_noise = _START_NOISE if training.dispersion is None else _START_NOISE_OF_RARE_ERRORS
    groups = max(len(training.is_unshrunk), 1)
    return Likelihood(
        as_radial_sum(kernel) or kernel,
        noise=start_noise * size if goal.penalty is None else goal.penalty * goal.observations,
        slopes=size * np.where(training.is_unshrunk, _FREE_SLOPES, _START_SLOPES / groups),
        groups=training.groups,
        # The fit has one intercept. A free level for every patch would hide the broad structure from the kernel.
        level=size * min(1.0, effort.rows / len(rows.w)),
        free_slopes=np.flatnonzero(~training.is_unshrunk),
        learns_noise=goal.penalty is None,
        least_noise=goal.least_noise if goal.penalty is None else 0.0,
        discounts_outliers=goal.discounts_outliers,
        dispersion=training.dispersion,
    )


def _size(kernel: BoundKernel, rows: Patch) -> float:
    """The typical K(x, x)."""
    return float(kernel.diagonal(rows.X[:: 1 + len(rows.w) // _SIZE_ROWS]).mean()) or 1.0


def average(members: Sequence[Learned]) -> Learned:
    """Average learned kernels: return the model whose kernel, slopes and noise have the mean of their covariances."""
    scales = np.array([member.scale for member in members]) / len(members)
    shares = scales / scales.sum()
    terms = (Scaled(member.kernel, float(share)) for member, share in zip(members, shares, strict=True))
    penalty = float(shares @ [member.penalty for member in members])
    with np.errstate(divide="ignore"):  # mu is lambda over a slope's variance, and either may be 0
        linear_penalty = penalty / (shares @ [member.penalty / member.linear_penalty for member in members])
    kernel = bind(functools.reduce(operator.add, terms), TrainingSample.blank(members[0].kernel.n_columns))
    return Learned(kernel, penalty, linear_penalty, float(scales.sum()))
