"""The check that a user's kernel is symmetric and positive definite."""

from __future__ import annotations

import numpy as np

from akrr._base import Array
from akrr._bound.kernel import BoundKernel

_CHECKED_ROWS = 400  # their eigenvalues take a few milliseconds
_ROUNDING = 1e-6  # relative to the largest eigenvalue; it lets a kernel be computed in float32


class NotPositiveDefinite(np.linalg.LinAlgError):
    """The error for a kernel that is not positive definite: it defines no norm, so there is no problem to solve."""


def require_definite(kernel: BoundKernel, X: Array, slack: float = 0.0) -> None:
    """Refuse a kernel unless K / n + ``slack`` I is symmetric and positive definite on some rows of X.

    A kernel that can be compiled is so by construction, and is not checked.
    """
    if kernel.program is not None:
        return
    few = X[:: -(-len(X) // _CHECKED_ROWS)]
    gram = kernel.matrix(few, few) / len(few)
    if abs(gram - gram.T).max() > 100 * _ROUNDING * abs(gram).max():
        raise NotPositiveDefinite(
            f"The kernel {kernel.describe()!r} is not symmetric, and so not positive definite. Check its formula: "
            "K(x, z) must equal K(z, x)."
        )
    if slack == np.inf:
        return
    values = np.linalg.eigvalsh(gram)
    if values[0] + slack < -_ROUNDING * abs(values).max():
        raise NotPositiveDefinite(
            f"The kernel {kernel.describe()!r} is not positive definite on these rows. Check its formula: it must "
            "measure similarity, as exp(-distance) does, and not distance."
        )
