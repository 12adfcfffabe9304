"""The Gaussian-process likelihood of a patch of rows, and its gradient.

Each target of a patch is taken as normal, with the covariance

    scale * (K + Z diag(slopes) Z' + level + diag(noise / w)).

The second term is the linear part with its slopes integrated out, and the third is the patch's own mean. The
posterior mean of that model is the kernel ridge fit with lambda = noise / n and mu = lambda / slopes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from akrr._base import TINY, Array
from akrr._bound.kernel import BoundKernel
from akrr._bound.parameters import Free, Kind
from akrr._learning.radial_sum import RadialSum
from akrr._machine.likelihood_loops import InverseCovariance

_OUTLYING = 6.0  # robust standard deviations from what the other rows predict. Nearer rows may be real detail
_NORMAL_QUANTILE = 1.15  # the upper quartile of the sizes of standard normal values
_NEAR_LIMIT = 1.05  # moving one value shifts the others a little, so those just beyond the limit are left


class Patch(NamedTuple):
    """Some rows to learn from."""

    X: Array
    y: Array
    """The targets, each of variance 1 over all the rows."""
    Z: Array
    """The standardised features of the linear part."""
    w: Array
    """The weights, scaled so that the average observation has 1."""
    counts: Array
    """How many separate observations each row stands for."""

    def where(self, chosen: Array) -> Patch:
        return Patch(*(part[chosen] for part in self))


class Evaluation(NamedTuple):
    """The likelihood of one patch at the current parameters, with its gradient."""

    loss: float
    """Minus the log likelihood, up to a constant."""
    gradient: Array
    """The gradient of the loss in the vector of parameters, as `akrr._bound.parameters.Gradient` defines it."""
    scale: Array
    """The scale of each target that suits this patch best."""


@dataclass(frozen=True)
class Likelihood:
    """A Gaussian process with a kernel, noise and random slopes, whose likelihood can be evaluated on any patch.

    ``slopes`` has a variance for each group of Z's columns, and ``groups`` has the number of each column's group.
    """

    kernel: BoundKernel | RadialSum
    noise: float
    slopes: Array
    groups: Array
    level: float
    free_slopes: Array
    """The groups whose variances are to be learned."""
    learns_noise: bool = True
    least_noise: float = 0.0
    """A further noise variance, as a share of K(x, x). It bounds the condition number, and so the cost of a fit."""
    discounts_outliers: bool = False
    """Whether outlying targets are first pulled in."""
    dispersion: float | None = None
    """The product scale * noise, if that is a parameter. If None, each patch has a say in its own scale."""

    @property
    def free_parameters(self) -> list[Free]:
        """What is to be learned: the kernel's parameters, the slopes' variances, the noise and any dispersion."""
        noise = [Free("noise", Kind.NOISE, np.arange(1))] * self.learns_noise
        dispersion = [Free("dispersion", Kind.DISPERSION, np.arange(1))] * (self.dispersion is not None)
        return [*self.kernel.free_parameters, Free("slopes", Kind.SLOPE, self.free_slopes), *noise, *dispersion]

    @property
    def parameters(self) -> Array:
        """The values of the `free_parameters`, as one vector."""
        return self._vector(self.kernel.parameters, self.slopes, self.noise, self.dispersion or 0.0)

    def _vector(self, of_kernel: Array, of_slopes: Array, of_noise: float, of_dispersion: float) -> Array:
        variances = [of_noise] * self.learns_noise + [of_dispersion] * (self.dispersion is not None)
        return np.concatenate([of_kernel, of_slopes[self.free_slopes], variances])

    def with_parameters(self, vector: Array) -> Likelihood:
        """The same likelihood with other values of its `parameters`."""
        first = self.kernel.n_parameters
        slopes = self.slopes.copy()
        slopes[self.free_slopes] = vector[first : first + len(self.free_slopes)]
        noise = float(vector[first + len(self.free_slopes)]) if self.learns_noise else self.noise
        dispersion = None if self.dispersion is None else float(vector[-1])
        kernel = self.kernel.with_parameters(vector[:first])
        return replace(self, kernel=kernel, slopes=slopes, noise=noise, dispersion=dispersion)

    def evaluate(self, patch: Patch, usual_scale: Array | None = None, patch_share: float = 1.0) -> Evaluation:
        """Return the loss on one patch, its gradient, and the scale of each target.

        Unless the dispersion fixes it, the scale is the one that suits this patch best. With a ``usual_scale``, the
        loss uses a blend: ``patch_share`` of the patch's best scale, and the rest of the usual one.
        """
        rows, targets = patch.y.shape
        observations = patch.counts.sum()
        K, backward = self.kernel.differentiable(patch.X)
        variances = self.slopes[self.groups]
        noise = self.noise / patch.w
        inverse = InverseCovariance(K, 1 + self.least_noise, patch.Z, variances, self.level, noise, patch.y)
        G = inverse.matrix
        y = patch.y
        solved = inverse.solved
        log_determinant = inverse.log_determinant
        log_determinant += (observations - rows) * np.log(self.noise)  # each further observation that agrees

        if self.discounts_outliers:
            y = np.column_stack([pulled_in(target, G) for target in patch.y.T])
            solved = y.T @ G
        squares = np.einsum("ji,ij->j", solved, y)
        scale = best = squares / observations + TINY
        if self.dispersion is not None:
            scale = best = np.full(targets, self.dispersion / self.noise)
        elif usual_scale is not None:
            scale = patch_share * scale + (1 - patch_share) * usual_scale
        loss = (targets * log_determinant + (observations * np.log(scale) + squares / scale).sum()) / targets

        solved /= np.sqrt(scale * targets)[:, None]
        in_variances = inverse.subtract_square(solved)  # G is now the gradient of the loss in the covariance
        in_slopes = np.bincount(self.groups, in_variances * variances, len(self.slopes))
        in_noise = (G.diagonal() * noise).sum() + observations - rows
        in_dispersion = 0.0 if self.dispersion is None else observations - np.mean(squares / scale)
        in_noise -= in_dispersion  # at one dispersion, the scale falls as the noise rises
        G.reshape(-1)[:: rows + 1] *= 1 + self.least_noise
        in_kernel = backward(G, False).parameters
        return Evaluation(float(loss), self._vector(in_kernel, in_slopes, in_noise, in_dispersion), best)


def pulled_in(y: Array, precision: Array) -> Array:
    """The target, with each value that lies far from what the other rows predict moved towards that prediction.

    The worst goes first, since an outlier makes its neighbours look like outliers too. One at the limit stays, and
    one twice as far out is replaced by the prediction, as by Hampel's estimator.
    """
    given = y
    y = given.copy()
    solved = precision @ given
    roots = np.sqrt(precision.diagonal())
    quartile = 3 * len(y) // 4
    for _ in range(len(y) // 2):
        sizes = abs(solved / roots)
        limit = _OUTLYING * np.partition(sizes, quartile)[quartile] / _NORMAL_QUANTILE
        i = sizes.argmax()
        if sizes[i] <= _NEAR_LIMIT * limit or not limit:
            break
        predicted = y[i] - solved[i] / roots[i] ** 2
        error = (given[i] - predicted) * roots[i]
        moved = predicted + np.sign(error) * max(limit - abs(abs(error) - limit), 0) / roots[i]
        solved += (moved - y[i]) * precision[i]
        y[i] = moved
    return y
