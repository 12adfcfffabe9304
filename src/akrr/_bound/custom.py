"""A user's own kernel, bound. Nothing is known of it but its values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import RELATIVE_STEP, BoundKernel


@dataclass(frozen=True, eq=False, kw_only=True)
class Custom(BoundKernel):
    """The kernel that its description's ``evaluate`` computes, with each block checked."""

    name: str

    @property
    def title(self) -> str:
        return self.name

    @property
    def periodic_columns(self) -> set[int]:
        """The columns taken as periodic: all if the kernel holds a periodic one of scikit-learn's, and else none."""
        repeats = any(name.endswith("periodicity") for name in self.description.get_params())
        return set(range(self.n_columns)) if repeats else set()

    def evaluate(self, X: Array, Z: Array) -> Array:
        kernel = self.description
        block = np.asarray(kernel.evaluate(np.array(X, order="C"), np.array(Z, order="C")), np.float64)
        if block.shape != (len(X), len(Z)):
            raise ValueError(
                f"The kernel {kernel!r} returned shape {block.shape} for {len(X)} and {len(Z)} rows. It must take "
                f"two arrays of rows and return all their pairs, here with shape {len(X), len(Z)}."
            )
        if not np.isfinite(block).all():
            raise ValueError(f"The kernel {kernel!r} returned NaN or inf. It must be finite for every pair of rows.")
        return block

    def row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        """Estimate the gradient in each row of X by central differences."""
        tiles = self.tiles(Z)
        gradient = np.zeros(X.shape)
        for j in range(self.n_columns):
            step = np.maximum(RELATIVE_STEP * (np.ptp(Z[:, j]) or abs(Z[0, j]) or 1.0), np.spacing(abs(X[:, j])))
            above, below = X.copy(), X.copy()
            above[:, j] += step
            below[:, j] -= step
            gradient[:, j] = (G * (tiles.matrix(above) - tiles.matrix(below))).sum(axis=1) / (above - below)[:, j]
        return gradient
