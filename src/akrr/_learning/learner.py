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
from akrr._learning.likelihood import Evaluation, Likelihood, Patch
from akrr._learning.parameters import Parameters
from akrr._learning.patches import PatchSampler, TrainingSet
from akrr._machine import memory, progress, threads
from akrr.kernels import Kernel, Scaled, Sum
from akrr.kernels._gradients import Free, Kind

_START_NOISE, _START_SLOPES = 0.1, 0.3  # variances, as shares of the kernel's
_FREE_SLOPES = 30.0  # likewise, for a slope with no penalty: so large that it hardly binds
_STEPS_PER_DRAW = 25  # between updates of who is whose neighbour
_DECAYS = 0.8, 0.98  # Adam's. They are short, as the runs are
_SCALE_UPDATE = 0.3  # how far each step moves the usual scale of y towards that of its patches
_OWN_SHARE = 0.1  # of a patch's scale. It caps the pull of a patch with a wild y at ten times the usual
_GRID = 2.0**-10  # parameters are rounded to it, so that rounding errors in the data cannot grow from step to step


class Learned(NamedTuple):
    """A kernel, with the penalties that the likelihood suggests for it."""

    kernel: Kernel
    penalty: float
    linear_penalty: Array
    scale: float
    """The variance that a kernel value of 1 stands for, as a share of that of y."""


class Effort(NamedTuple):
    """The size of one run."""

    steps: int
    patches: int
    """In each step."""
    rows: int
    """In each patch."""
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


class _Adam:
    def __init__(self, rates: Array, steps: int) -> None:
        self._rates, self._steps, self._taken = rates, steps, 0
        self._mean, self._square = np.zeros((2, len(rates)))

    def step(self, gradient: Array) -> Array:
        """The change to make. The rates fall to 0 over the last two thirds of the steps."""
        (first, second), left = _DECAYS, 1 - self._taken / self._steps
        self._taken += 1
        self._mean += (1 - first) * (gradient - self._mean)
        self._square += (1 - second) * (gradient**2 - self._square)
        size = np.sqrt(self._square / (1 - second**self._taken)) + 1e-4
        return -min(1.0, 1.5 * left) / (1 - first**self._taken) * self._rates * self._mean / size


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
    model, parameters = _start(blueprint, training, rows, goal, effort)
    sampler = PatchSampler(rows, effort.rows, rng)
    guide = model.kernel
    while blueprint.may_average and isinstance(guide, Sum) and isinstance(guide.k1, Sum):
        guide = guide.k1  # the effects of crowded categories would make every patch one level
    count = 1 if sampler.is_whole else effort.patches
    prior_weight = 2 * effort.firmness * parameters.precisions * min(1.0, count * effort.rows / len(rows.w))
    centre = scatter * rng.standard_normal(len(parameters.rates)) / np.sqrt(np.maximum(parameters.precisions, 1))
    point, adam = centre.copy(), _Adam(parameters.rates * effort.pace, effort.steps)
    scale, recent_scales = None, deque[Array](maxlen=_STEPS_PER_DRAW)
    memory.keep_heap()

    def evaluate(patch: Patch) -> Evaluation | None:
        try:
            return model.evaluate(patch, None if sampler.is_whole else scale, _OWN_SHARE)
        except np.linalg.LinAlgError:
            return None

    with threads.team(count) as together, progress.task("learning the kernel", effort.steps) as advance:
        for step in range(effort.steps):
            point = np.rint(point / _GRID) * _GRID
            parameters.assign(point)
            if step % _STEPS_PER_DRAW == 0:
                patches = sampler.draw(count * _STEPS_PER_DRAW, guide, training.data.spread)
            gradient = prior_weight * (point - centre)
            if results := [result for result in together(evaluate, [patches.pop() for _ in range(count)]) if result]:
                gradient += sum(parameters.gradient(result.gradients) for result in results)
                recent_scales.append(seen := np.mean([result.scale for result in results], axis=0))
                scale = seen if scale is None else scale + _SCALE_UPDATE * (seen - scale)
            point += adam.step(gradient)
            advance(1)
    penalty = (model.noise + model.least_noise * _size(model.kernel, rows)) / goal.observations
    linear_penalty = training.linear_penalty(penalty, model.slopes)
    return Learned(model.kernel, penalty, linear_penalty, float(np.mean(recent_scales or 1.0)))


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
    )
    free.append(Free(model, "slopes", Kind.SLOPE, np.flatnonzero(~training.is_unshrunk)))
    if goal.penalty is None:
        free.append(Free(model, "noise", Kind.NOISE, np.arange(1)))
    return model, Parameters(free)


def _size(kernel: Kernel, rows: Patch) -> float:
    """The typical K(x, x)."""
    return float(kernel._diagonal(rows.X[:: 1 + len(rows.w) // 256]).mean()) or 1.0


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
