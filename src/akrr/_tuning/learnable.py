"""Kernels as functions of a vector of free parameters, with gradients by the chain rule.

A `Node` mirrors one kernel of a tree. It is built from a *template*, in which "auto" marks what is free, and
a resolved kernel of the same shape, which is the point theta = 0. Scales move by factors, exp(theta), and
centres by widths, so that learning does not depend on the data's units.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from akrr._base import Array, is_word
from akrr._machine.tiles import CompiledTiles
from akrr.kernels import Kernel, Product, Scaled, Warped
from akrr.kernels._composite import Pair
from akrr.kernels._radial import Radial

Pull = Callable[[Array, bool], tuple[Array, Any]]
"""Maps a symmetric G = dL/dK to dL/dtheta and, if asked for, dL/dX."""

MOST_MIXED = 40
"""The most columns for which a matrix is learned, since its entries grow as their square."""

# The kinds of parameter, and the precision of the normal prior on each.
_LENGTH, _BALANCE, _WARP, _MATRIX = range(4)
_PRECISIONS = np.array([0.05, 0.05, 0.25, 10.0])


class Node:
    """A kernel with nothing to learn. Its subclasses have free parameters, and list their ``kinds``."""

    def __init__(self, start: Any) -> None:
        self.start, self.kinds = start, list[int]()

    @property
    def size(self) -> int:
        return len(self.kinds)

    @property
    def precision(self) -> Array:
        """For each parameter, that of its prior."""
        return _PRECISIONS[self.kinds]

    @property
    def stretch(self) -> Array:
        """The direction of theta that lengthens every free length scale."""
        return np.equal(self.kinds, _LENGTH).astype(float)

    def kernel(self, theta: Array) -> Any:
        return self.start

    def forward(self, theta: Array, X: Array) -> tuple[Array, Pull]:
        """K(X, X), which the caller must not change, and the way back."""
        tiles = self.start._tiles(X)

        def pull(G: Array, inputs: bool) -> tuple[Array, Any]:
            if not inputs:
                return np.empty(0), None
            sizes = 1e-6 * (X.std(axis=0) + 1e-100)  # no formula is known, so central differences
            steps = (size * np.eye(1, len(sizes), j)[0] for j, size in enumerate(sizes))
            slopes = [(G * (tiles.matrix(X + h) - tiles.matrix(X - h))).sum(axis=1) / h.sum() for h in steps]
            return np.empty(0), np.column_stack(slopes)

        return tiles.matrix(X), pull

    def _placed(self, gradient: Array, X: Array) -> Array:
        """A gradient for the kernel's own columns, as one for all."""
        if self.start.columns is None:
            return gradient
        full = np.zeros(X.shape)
        full[:, self.start.columns] = gradient
        return full


class Stretched(Node):
    """Another node with few freedoms left: a common factor on its length scales, and the balances of its terms."""

    def __init__(self, node: Node) -> None:
        super().__init__(node.start)
        self._node, self.kinds = node, [_LENGTH] + [_BALANCE] * node.kinds.count(_BALANCE)
        balances = np.flatnonzero(np.equal(node.kinds, _BALANCE))
        self._directions = np.vstack([node.stretch, balances[:, None] == np.arange(node.size)])

    def kernel(self, theta: Array) -> Any:
        return self._node.kernel(theta @ self._directions)

    def forward(self, theta: Array, X: Array) -> tuple[Array, Pull]:
        K, back = self._node.forward(theta @ self._directions, X)

        def pull(G: Array, inputs: bool) -> tuple[Array, Any]:
            gradient, dX = back(G, inputs)
            return self._directions @ gradient, dX

        return K, pull


class _Radial(Node):
    def __init__(self, template: Radial, start: Radial, X: Array, mixing: bool) -> None:
        super().__init__(start)
        self.scales = np.broadcast_to(start.length_scale, start._cut(X).shape[1])
        self._free = np.flatnonzero(np.isfinite(self.scales) & is_word(template.length_scale))
        self.kinds = [_LENGTH] * len(self._free)

    def kernel(self, theta: Array) -> Any:
        if not self.size:
            return self.start
        return self.start._with(length_scale=_moved(self.scales, self._free, np.exp(theta), np.multiply))

    def forward(self, theta: Array, X: Array) -> tuple[Array, Pull]:
        kernel, own = self.kernel(theta), self.start._cut(X)
        (step,), (slope_op, factor) = kernel._steps(own.shape[1]), kernel._slope
        middle, is_compared = own.mean(axis=0), kernel._is_compared(own.shape[1])
        U, embedded = (own - middle) / kernel.length_scale * ~is_compared, kernel._embed(own, middle)

        def gram(op: Any) -> Array:
            return CompiledTiles([step._replace(op=op)], lambda rows: rows, embedded).matrix(embedded)

        def pull(G: Array, inputs: bool) -> tuple[Array, Any]:
            H = gram(slope_op)
            H *= G
            products = H @ np.column_stack([U, np.ones(len(U))])
            dU = 4 * factor * (products[:, -1:] * U - products[:, :-1])
            logs, scales = -(dU * U).sum(axis=0), np.broadcast_to(kernel.length_scale, len(middle))
            for j in np.flatnonzero(is_compared):
                logs[j] = -2 * factor * np.sum(H, where=own[:, [j]] != own[:, j]) / scales[j] ** 2
            return logs[self._free], self._placed(dU / kernel.length_scale, X) if inputs else None

        return gram(step.op), pull


class _Scaled(Node):
    def __init__(self, template: Scaled, start: Scaled, X: Array, mixing: bool) -> None:
        super().__init__(start)
        self._inner, self._own = node_for(template.kernel, start.kernel, X, mixing), int(is_word(template.scale))
        self.kinds = [_BALANCE] * self._own + self._inner.kinds

    def _scale(self, theta: Array) -> float:
        return float(self.start.scale * np.exp(theta[: self._own].sum()))

    def kernel(self, theta: Array) -> Any:
        return self.start._with(kernel=self._inner.kernel(theta[self._own :]), scale=self._scale(theta))

    def forward(self, theta: Array, X: Array) -> tuple[Array, Pull]:
        (K, back), scale = self._inner.forward(theta[self._own :], X), self._scale(theta)

        def pull(G: Array, inputs: bool) -> tuple[Array, Any]:
            inner, dX = back(G, inputs)
            return scale * np.r_[[np.vdot(G, K)] * self._own, inner], scale * dX if inputs else None

        return scale * K, pull


class _Pair(Node):
    def __init__(self, template: Pair, start: Pair, X: Array, mixing: bool) -> None:
        super().__init__(start)
        self._first = node_for(template.k1, start.k1, X, mixing)
        self._second = node_for(template.k2, start.k2, X, mixing)
        self.kinds = self._first.kinds + self._second.kinds

    def kernel(self, theta: Array) -> Any:
        cut = self._first.size
        return self.start._with(k1=self._first.kernel(theta[:cut]), k2=self._second.kernel(theta[cut:]))

    def forward(self, theta: Array, X: Array) -> tuple[Array, Pull]:
        cut = self._first.size
        (K1, back1), (K2, back2) = self._first.forward(theta[:cut], X), self._second.forward(theta[cut:], X)
        others = (K2, K1) if isinstance(self.start, Product) else None

        def pull(G: Array, inputs: bool) -> tuple[Array, Any]:
            G1, G2 = (G, G) if others is None else (G * others[0], G * others[1])
            (first, dX1), (second, dX2) = back1(G1, inputs), back2(G2, inputs)
            return np.r_[first, second], dX1 + dX2 if inputs else None

        return self.start._combine(K1, K2), pull


class _Warped(Node):
    """A free matrix is its start times I + E, where E mixes the columns of u in units of their length scales."""

    def __init__(self, template: Warped, start: Warped, X: Array, mixing: bool) -> None:
        super().__init__(start)
        own = start._cut(X)
        u = start._warp(own)
        self._inner = node_for(template.kernel, start.kernel, u, mixing)
        self._width = np.broadcast_to(start.width, own.shape[1])
        self._centres = np.flatnonzero(np.isfinite(self._width) & is_word(template.centre))
        self._widths = np.flatnonzero(np.isfinite(self._width) & is_word(template.width))
        plain = isinstance(self._inner, _Radial) and start.kernel.columns is None
        units = self._inner.scales if isinstance(self._inner, _Radial) and plain else u.std(axis=0)
        units = np.where((units > 0) & (units < np.inf), units, 1.0)
        self._mixes = mixing and is_word(template.matrix) and 1 < len(units) <= MOST_MIXED
        self._ratios = units / units[:, None] if self._mixes else np.empty((0, 0))
        self._matrix = np.eye(len(units)) if start.matrix is None and self._mixes else start.matrix
        self._folds = self._mixes and plain and self._inner.size > 0
        sizes = len(self._centres), len(self._widths), self._ratios.size
        self._cuts = np.cumsum(sizes)
        self.kinds = np.repeat([_WARP, _WARP, _MATRIX], sizes).tolist() + self._inner.kinds

    def _warp(self, theta: Array) -> Any:
        shifts, logs, E, inner = np.split(theta, self._cuts)
        return self.start._with(
            kernel=self._inner.kernel(inner),
            centre=_moved(self.start.centre, self._centres, shifts * self._width[self._centres], np.add),
            width=_moved(self.start.width, self._widths, np.exp(logs), np.multiply),
            matrix=self._matrix + self._matrix @ (E.reshape(self._ratios.shape) * self._ratios)
            if self._mixes
            else self._matrix,
        )

    def kernel(self, theta: Array) -> Any:
        warp = self._warp(theta)
        if not self._folds:
            return warp
        return warp._with(matrix=warp.matrix / warp.kernel.length_scale, kernel=warp.kernel._with(length_scale=1.0))

    def forward(self, theta: Array, X: Array) -> tuple[Array, Pull]:
        warp, own = self._warp(theta), self.start._cut(X)
        bent = warp._bend(own)
        K, back = self._inner.forward(theta[self._cuts[-1] :], warp._mix(bent))

        def pull(G: Array, inputs: bool) -> tuple[Array, Any]:
            inner, dU = back(G, True)
            dE = (bent @ self._matrix).T @ dU * self._ratios if self._mixes else self._ratios
            dB, shifted = dU if warp.matrix is None else dU @ warp.matrix.T, own - warp.centre
            dX = dB / np.hypot(1, shifted / warp.width)
            shifts = -dX.sum(axis=0)[self._centres] * self._width[self._centres]
            logs = (dB * bent - dX * shifted).sum(axis=0)[self._widths]
            return np.r_[shifts, logs, dE.ravel(), inner], self._placed(dX, X) if inputs else None

        return K, pull


def _moved(values: Any, free: Array, amounts: Array, how: np.ufunc) -> Any:
    if not len(free):
        return values
    values = values.copy()
    values[free] = how(values[free], amounts)
    return values


def node_for(template: Any, start: Kernel, X: Array, mixing: bool) -> Node:
    """The node for a kernel on rows like X. Matrices are free only if ``mixing``. A user's kernel stays as it is."""
    if start._is_stock:
        for kind, node in (Radial, _Radial), (Scaled, _Scaled), (Pair, _Pair), (Warped, _Warped):
            if isinstance(start, kind):
                return node(template, start, X, mixing)  # type: ignore[arg-type]
    return Node(start)
