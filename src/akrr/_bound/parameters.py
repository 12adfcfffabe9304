"""The types with which a bound kernel lists its learnable parameters, and passes gradients back.

`BoundKernel.free_parameters` lists what is free, in the order of the vector `BoundKernel.parameters`.
`BoundKernel.differentiable` gives K(X, X) with a `Backward` function, and a composite kernel's calls those of its
parts: reverse-mode differentiation, written out by hand.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

from akrr._base import Array


class Kind(Enum):
    """The role of a parameter, which decides its prior and how fast it moves."""

    LENGTH = auto()  # a length scale
    WEIGHT = auto()  # the factor on one term of a kernel
    CENTRE = auto()  # the centre of a warp
    WIDTH = auto()  # the width of a warp
    MATRIX = auto()  # an entry of the matrix that mixes the columns
    NOISE = auto()  # the variance of the noise, which belongs to the likelihood
    DISPERSION = auto()  # the noise's variance in the targets' units, where the likelihood has one for all patches
    SLOPE = auto()  # the prior variance of a column's slopes, which also belongs to the likelihood


class Free(NamedTuple):
    """The entries at the flat ``positions`` of the field ``name``, which are to be learned.

    They move by multiples of their ``units``, or by factors if there are none. Either way the data's own units
    make no difference to the learning.
    """

    name: str
    kind: Kind
    positions: Array
    units: Array | None = None


class Gradient(NamedTuple):
    """The gradient of a function of K(X, X)."""

    parameters: Array
    """The gradient in the vector of parameters. For those that move by factors, it is in their logarithms."""
    rows: Any
    """The gradient in X. It may be None unless it was asked for."""


Backward = Callable[[Array, bool], Gradient]
"""A function that turns a gradient in K(X, X) into a `Gradient`. It may be called only once.

Its arguments are the gradient in K(X, X), a symmetric matrix that it leaves as it is, and whether the gradient in X is
wanted.
"""
