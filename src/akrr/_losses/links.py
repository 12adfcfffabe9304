"""The links between the mean of y and the raw prediction f, in which the model is linear."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from akrr._base import Array


class Link(NamedTuple):
    """A pair of functions that undo each other."""

    to_raw: Callable[[Array], Array]
    to_mean: Callable[[Array], Array]


IDENTITY = Link(np.asarray, np.asarray)
LOG = Link(np.log, np.exp)
LOGIT = Link(logit, expit)
