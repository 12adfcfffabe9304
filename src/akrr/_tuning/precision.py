"""Whether a search's model may predict in float32, which takes under half the time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from akrr._base import Array
from akrr._core.model import Model

_HARMLESS = 1e-3  # of the validation's error
_FEWEST_FUNCTIONS = 500  # a smaller model is quick anyway
_CHECKED_ROWS = 256


def in_float32_if_harmless(model: Model, sample: Array, errors: Array) -> Model:
    """Return the model set to predict in float32 if that is harmless and saves time, and otherwise unchanged.

    It is harmless if no prediction at some rows of the ``sample`` moves by a thousandth of the ``errors``.
    """
    if model.basis._size < _FEWEST_FUNCTIONS or not model.basis._tiles.has_float32 or not model.coefficients.any():
        return model
    rounded = replace(model, in_float32=True)
    X = sample[:: -(-len(sample) // _CHECKED_ROWS)]
    X = np.vstack([X, np.random.default_rng(0).permuted(X, axis=0)])  # new rows do not lie on the centres
    with np.errstate(over="ignore", invalid="ignore"):
        rough, precise = (version.predict_in_blocks(X) for version in (rounded, model))
        return rounded if (abs(rough - precise) < _HARMLESS * errors).all() else model
