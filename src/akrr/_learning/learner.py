"""Learning by stochastic gradients: Adam (Kingma and Ba) on the likelihood of fresh patches, with a prior."""

from __future__ import annotations

import copy
import functools
import operator
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from akrr._base import Array
from akrr._learning.automatic import Blueprint
from akrr._learning.likelihood import Likelihood, Patch
from akrr._learning.parameters import Parameters
from akrr._learning.patches import PatchSampler, TrainingSet
from akrr._machine import memory, progress, threads
from akrr.kernels import Kernel, Scaled
from akrr.kernels._gradients import Free, Kind

_START_NOISE, _START_SLOPES = 0.1, 0.3  # variances, as shares of the kernel's
_FREE_SLOPES = 30.0  # likewise, for a slope with no penalty: so large that it hardly binds
_ROUND = 25  # steps between updates of who is whose neighbour. Threads that met at every step would mostly wait
_DECAYS = 0.8, 0.98  # Adam's. They are short, as the runs are
_SCALE_UPDATE = 0.3  # how far each step moves the usual scale of y towards that of its patches
_OWN_SHARE = 0.1  # of a patch's scale. It caps the pull of a patch with a wild y at ten times the usual
_GRID = 2.0**-10  # parameters are rounded to it, so that rounding errors in the data cannot grow from step to step
_FLAT = 1e-4  # Adam's epsilon: a parameter whose gradient is far below it stays where it is
_HOLD = 1.5  # the rate holds for the first third of the steps, and then falls in a straight line to 0
_SIZE_ROWS = 256  # enough to tell the typical K(x, x)


class Learned(NamedTuple):
    """A kernel, with the penalties that the likelihood suggests for it."""

    kernel: Kernel
    penalty: float
    linear_penalty: Array
    scale: float
    """The variance that a kernel value of 1 stands for, as a share of that of y."""


class Effort(NamedTuple):
    """How much work one run of the learner does."""

    steps: int
    rows: int
    """In the patch of each step."""
    walkers: int = 1
    """They step side by side, each on patches of its own, and meet at their mean after each round."""
    pace: float = 1.0
    """A factor on the sizes of the steps."""
    firmness: float = 1.0
    """A factor on the prior. A long run needs a firm one, or what the rows leave open drifts at random."""


class Goal(NamedTuple):
    """The fit that a kernel is learned for."""

    observations: float
    penalty: float | None
    """Its lambda, if that is not free."""
    least_noise: float
    """The smallest noise variance that it can afford, as a share of K(x, x)."""
    is_robust: bool = False
    """Whether it will discount outlying targets, and so the learning must too."""


class _Adam:
    """The Adam optimiser, for a run of so many ``steps``, with a learning rate for each parameter."""

    def __init__(self, rates: Array, steps: int) -> None:
        self._rates, self._steps, self._taken = rates, steps, 0
        self._mean, self._square = np.zeros((2, len(rates)))

    def step(self, gradient: Array) -> Array:
        """The change to make. The rates fall to 0 over the last two thirds of the steps."""
        (first, second), left = _DECAYS, 1 - self._taken / self._steps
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
    scatter: float = 0.0,
) -> Learned:
    """Learn from these ``shares`` of the rows of ``training``.

    The prior's centre is drawn around the start, at ``scatter`` of its standard deviations. Runs that differ so are
    roughly draws from the posterior, and worth averaging.
    """
    rows = training.part(shares)
    walkers = [_Walker(blueprint, training, rows, goal, effort, own) for own in rng.spawn(effort.walkers)]
    parameters, model = walkers[0].parameters, walkers[0].model
    centre = scatter * rng.standard_normal(len(parameters.rates)) / np.sqrt(np.maximum(parameters.precisions, 1))
    point = centre
    memory.keep_heap()
    with threads.serial_blas, progress.task("learning the kernel", effort.steps) as advance:
        for span in threads.spans(effort.steps, _ROUND):
            steps, ends = span.stop - span.start, list[Array]()
            threads.each(operator.methodcaller("walk", point, centre, steps), walkers, ends.append)
            point = np.mean(ends, axis=0)
            advance(steps)
    parameters.assign(_on_the_grid(point))
    penalty = (model.noise + model.least_noise * _size(model.kernel, rows)) / goal.observations
    scale = np.mean([scale for walker in walkers for scale in walker.recent_scales] or 1.0)
    return Learned(model.kernel, penalty, training.linear_penalty(penalty, model.slopes), float(scale))


def _on_the_grid(point: Array) -> Array:
    return np.rint(point / _GRID) * _GRID


class _Walker:
    """One thread's share of a run, with a likelihood of its own to change."""

    def __init__(
        self,
        blueprint: Blueprint,
        training: TrainingSet,
        rows: Patch,
        goal: Goal,
        effort: Effort,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.parameters = _start(blueprint, training, rows, goal, effort)
        self.recent_scales = deque[Array](maxlen=_ROUND)
        self._sampler, self._spread = PatchSampler(rows, effort.rows, rng), training.data.spread
        self._adam = _Adam(self.parameters.rates * effort.pace, effort.steps)
        self._scale: Array | None = None
        self._prior_weight = 2 * effort.firmness * self.parameters.precisions * min(1.0, effort.rows / len(rows.w))
        self._guide = blueprint.guide(self.model.kernel)

    def walk(self, point: Array, centre: Array, steps: int) -> Array:
        """Take so many steps from ``point``, under the prior about ``centre``."""
        self.parameters.assign(_on_the_grid(point))
        for patch in self._sampler.draw(steps, self._guide, self._spread):
            self.parameters.assign(point := _on_the_grid(point))
            point = point + self._adam.step(self._gradient(patch) + self._prior_weight * (point - centre))
        return point

    def _gradient(self, patch: Patch) -> Array | float:
        usual = self._scale
        try:
            _, gradients, seen = self.model.evaluate(patch, None if self._sampler.is_whole else usual, _OWN_SHARE)
        except np.linalg.LinAlgError:  # rounding has spoilt this patch's covariance, so only the prior speaks
            return 0.0
        self.recent_scales.append(seen)
        self._scale = seen if usual is None else usual + _SCALE_UPDATE * (seen - usual)
        return self.parameters.gradient(gradients)


def _start(
    blueprint: Blueprint, training: TrainingSet, rows: Patch, goal: Goal, effort: Effort
) -> tuple[Likelihood, Parameters]:
    """The likelihood at the start, with a kernel of its own, and what is free in it."""
    kernel = copy.deepcopy(blueprint.start)
    free = kernel._free_parameters(blueprint.template, training.data.X)
    size, groups = _size(kernel, rows), len(training.is_unshrunk)
    model = Likelihood(
        kernel,
        noise=_START_NOISE * size if goal.penalty is None else goal.penalty * goal.observations,
        slopes=size * np.where(training.is_unshrunk, _FREE_SLOPES, _START_SLOPES / max(groups, 1)),
        groups=training.groups,
        # The fit has one intercept. A free level for every patch would hide the broad structure from the kernel.
        level=size * min(1.0, effort.rows / len(rows.w)),
        least_noise=goal.least_noise if goal.penalty is None else 0.0,
        is_robust=goal.is_robust,
    )
    free.append(Free(model, "slopes", Kind.SLOPE, np.flatnonzero(~training.is_unshrunk)))
    if goal.penalty is None:
        free.append(Free(model, "noise", Kind.NOISE, np.arange(1)))
    return model, Parameters(free)


def _size(kernel: Kernel, rows: Patch) -> float:
    """The typical K(x, x)."""
    return float(kernel._diagonal(rows.X[:: 1 + len(rows.w) // _SIZE_ROWS]).mean()) or 1.0


def average(members: Sequence[Learned], weights: Sequence[float] | None = None) -> Learned:
    """The model whose covariance is the weighted mean of theirs, in each of its parts."""
    own_weights = np.ones(len(members)) if weights is None else np.array(weights)
    scales = own_weights / own_weights.sum() * [member.scale for member in members]
    shares = scales / scales.sum()
    terms = (Scaled(member.kernel, float(share)) for member, share in zip(members, shares, strict=True))
    penalty = float(shares @ [member.penalty for member in members])
    with np.errstate(divide="ignore"):  # mu is lambda over a slope's variance, and either may be 0
        linear_penalty = penalty / (shares @ [member.penalty / member.linear_penalty for member in members])
    return Learned(functools.reduce(operator.add, terms), penalty, linear_penalty, float(scales.sum()))
