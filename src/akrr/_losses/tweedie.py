"""The losses for a mean that is exp(f), with noise that grows as a power of it: Poisson's, Tweedie's and the gamma."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from akrr._base import Array
from akrr._losses.base import Loss
from akrr._losses.links import Link, Log
from akrr._statistics import Summary

_OFTEN = 0.1  # y has rare errors if it is 0 in more than this share of the rows
_NAMES = {1.0: "Poisson", 2.0: "gamma"}


def _grown(exponent: float, excess: Array) -> Array:
    """Return (exp(exponent * excess) - 1) / exponent, which at an exponent of 0 is the excess itself."""
    return np.expm1(exponent * excess) / exponent if exponent else excess


@dataclass(frozen=True, eq=False)
class Tweedie(Loss):
    """The deviance under a variance of mean^power, times a ``factor``. Poisson's power is 1, and the gamma's is 2."""

    power: float
    factor: float = 1.0
    has_rare_errors: bool = False

    needs_a_pilot = True
    may_have_no_minimum = True
    implies_noise = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return _NAMES.get(self.power, "Tweedie")

    @classmethod
    def for_targets(cls, power: float, y: Array, w: Array) -> Tweedie:
        """Return the loss of this ``power`` for targets like the sample y.

        It has rare errors if y is often 0. Counts that are seldom 0 have noise that is enough like the normal.
        """
        return cls(power, has_rare_errors=bool(np.average(y[:, 0] == 0, weights=w) > _OFTEN))

    @property
    def measure(self) -> str:
        return f"mean {self.name} deviance"

    @property
    def link(self) -> Link:  # type: ignore[override]
        return Log(self.power)

    def in_words(self, spell: Callable[[Array], str]) -> str:
        name = self.name if self.power in _NAMES else f"Tweedie, of power {self.power:g}"
        return f"{name}. The model is of the logarithm of the mean"

    def value(self, y: Array, raw: Array) -> Array:
        rising, falling = 2 - self.power, 1 - self.power
        excess = raw - np.log(np.where(y > 0, y, 1.0))  # in terms of this, no digits are lost near the minimum
        of_positive = y**rising * (_grown(rising, excess) - _grown(falling, excess))
        return (
            2 * self.factor * (np.where(y > 0, of_positive, np.exp(rising * raw) / rising) if rising else of_positive)
        )

    def _terms(self, y: Any, raw: Array) -> tuple[Any, Any]:
        """Return the two terms of the gradient: mean^(2 - power) and y mean^(1 - power)."""
        if self.power == 1:
            return np.exp(raw), y
        return np.exp((2 - self.power) * raw), y * np.exp((1 - self.power) * np.where(y > 0, raw, 0.0))

    def gradient(self, y: Any, raw: Array) -> Array:
        of_mean, of_y = self._terms(y, raw)
        return self.factor * (of_mean - of_y)

    def curvature(self, y: Any, raw: Array) -> Array:
        of_mean, of_y = self._terms(y, raw)
        return self.factor * ((2 - self.power) * of_mean + (self.power - 1) * of_y)

    def check(self, targets: Summary) -> None:
        least = targets.low.min()
        if least < 0:
            allowed = "above 0" if self.power == 2 else "never negative"
            problem = f'is {allowed}, and it has the value {least:g}. Correct such rows, or use loss="squared_error"'
        elif least == 0 and self.power == 2:
            problem = 'is above 0, and it has the value 0. Drop such rows, or use loss="tweedie", which allows zeros'
        elif not targets.high.all():
            problem = "is not always 0, and every value is 0. Add rows in which something was counted"
        else:
            return
        raise ValueError(f"The {self.name} loss needs a y that {problem}.")

    def normalised(self, targets: Summary) -> tuple[Loss, float]:
        unit = float(targets.mean[0] ** (2 - self.power))
        return replace(self, factor=self.factor / unit), unit
