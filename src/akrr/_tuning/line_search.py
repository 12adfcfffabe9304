"""The search for lambda, along a grid with two steps to the decade. It knows nothing but losses."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

WORTHWHILE = 0.01
"""The relative gain in loss that is worth a further solve: at another lambda, or in a larger basis."""


def lambda_grid(through: float, low: float, high: float) -> list[float]:
    """Return the lambdas from about ``low`` to ``high``, two to the decade, on a grid that passes ``through`` one."""
    first, last = np.rint(2 * np.log10(np.array([low, high]) / through))
    return (through * 10 ** (np.arange(first, last + 1) / 2)).tolist()


def next_lambdas(
    losses: Mapping[float, float], grid: list[float], start: float, stride: int, worth: float
) -> list[float]:
    """The values of the ``grid`` to score next, given the ``losses`` so far; or none, once the search has ended.

    It begins with those within ``stride`` steps of the ``start``. It goes on by as many, for as long as the least loss
    lies at an edge and promises a relative gain of ``worth``. A lambda that could not be solved has a loss of inf.
    """
    if not losses:
        centre = int(np.argmin(abs(np.log(grid) - np.log(start))))
        return grid[max(centre - stride, 0) : centre + stride + 1]
    best = min(losses, key=lambda lam: (losses[lam], -lam))
    position = grid.index(best)
    for direction in (-1, 1) if losses[best] < np.inf else (1,):  # if nothing could be solved, lambda was too small
        ahead = grid[position::direction][1 : stride + 1]
        behind = grid[position::-direction][:3]
        gain = _next_gain([losses.get(lam, np.inf) for lam in behind])
        if ahead and ahead[0] not in losses and gain > worth:
            return ahead
    return []


def _next_gain(losses: list[float]) -> float:
    """The relative gain of a further step, by a parabola through the loss at the edge and the two before it.

    Gains that grow, however small they are, mark the edge of a plateau, beyond which anything may lie.
    """
    if losses[0] == 0:
        return 0.0
    if len(losses) < 3 or not np.isfinite(losses).all():
        return np.inf
    last_gain, gain_before = np.diff(np.log(losses))
    return np.inf if last_gain > gain_before else float(2 * last_gain - gain_before)
