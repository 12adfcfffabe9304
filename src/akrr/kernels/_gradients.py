"""The terms in which a kernel tells what can be learned of it, and passes gradients back.

`Kernel._free_parameters` lists what is free. `Kernel._differentiable` gives K(X, X) with a `Backward` function, and
a composite kernel's calls those of its parts: reverse-mode differentiation, written out by hand.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

from akrr._base import Array


class Kind(Enum):
    """What a parameter does. That decides its prior, and how fast it moves."""

    LENGTH = auto()  # a length scale
    WEIGHT = auto()  # the factor on one term of a kernel
    CENTRE = auto()  # of a warp
    WIDTH = auto()  # of a warp
    MATRIX = auto()  # an entry of the matrix that mixes the columns
    NOISE = auto()  # the variance of the noise, which belongs to the likelihood
    SLOPE = auto()  # the prior variance of a column's slopes, likewise


class Free(NamedTuple):
    """The entries at the flat ``positions`` of the attribute ``name`` of ``owner``, which are to be learned.

    They move by multiples of their ``units``, or by factors if there are none. Either way the data's own units
    make no difference to the learning.
    """

    owner: Any
    name: str
    kind: Kind
    positions: Array
    units: Array | None = None


Gradients = dict[tuple[int, str], Any]
"""By the ``id`` of an owner and an attribute's name, the gradient in all its entries; in their logarithms if they
move by factors."""

Backward = Callable[[Array, Gradients, bool], Any]
"""Takes the gradient of a loss in K(X, X), a symmetric matrix that it leaves as it is, and enters that in the kernel's
parameters into the `Gradients`. If the last argument is true, it returns the gradient in X. It may be called once."""
