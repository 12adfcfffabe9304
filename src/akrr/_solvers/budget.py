"""The passes that an iterative method may take, and the progress bar that they fill."""

from __future__ import annotations

import numpy as np

from akrr._core.rows import Advance


class Budget:
    """A count of passes against a limit, which also shares out a progress bar of length 1 between them.

    The shares follow the rate of convergence. Until that is known, the ``expected`` number of passes stands in for it.
    """

    def __init__(self, most_passes: int, expected: float, advance: Advance, passes: int = 0) -> None:
        self.passes = passes
        self._most_passes = most_passes
        self._expected = expected
        self._advance = advance
        self._bar_left = 1.0
        self._logarithms: list[float] = []

    @property
    def has_passes_left(self) -> bool:
        return self.passes < self._most_passes

    def spend(self, excess: float | None = None) -> Advance:
        """Count a pass, and return the function to which that pass reports each share of its work.

        ``excess`` is the distance from the solution divided by the goal, if that is known.
        """
        self.passes += 1
        if excess is not None and 0 < excess < np.inf:
            self._logarithms.append(float(np.log(excess)))
        share = self._bar_left / np.clip(self._passes_to_go() + 0.5, 1.5, self._most_passes + 1.5)
        self._bar_left -= share
        return lambda amount: self._advance(amount * share)

    def _passes_to_go(self) -> float:
        recent = self._logarithms[len(self._logarithms) // 3 :]
        if len(recent) < 3 or recent[0] <= recent[-1]:
            return self._expected
        return recent[-1] * (len(recent) - 1) / (recent[0] - recent[-1])
