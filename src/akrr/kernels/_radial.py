"""Kernels that are functions of a scaled distance."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial.distance import pdist
from scipy.special import gammaincinv, ndtri

from akrr._base import Array, check_numbers, check_option, is_option
from akrr._machine import patch_loops
from akrr._machine.tiles import Op, Step
from akrr._machine.wide import compiled_tiles
from akrr._statistics import quantiles
from akrr._tables.layout import Layout, Role, positions
from akrr.kernels._base import BuiltIn, TrainingSample, per_column
from akrr.kernels._gradients import Backward, Free, Gradients, Kind
from akrr.kernels._spectrum import open_uniform

_MEDIAN_ROWS = 2000  # two million distances fix their median well enough
_CUSP = 1e-8  # length scales. A row so near a centre is on its cusp, as far as the kernel's value can tell
_FARTHEST = 1e6  # between two levels, in length scales: every kernel is 0 there, and the square is finite


class Radial(BuiltIn):
    """A function of r = ||(x - z) / length_scale||, where a categorical column's x - z is 0 or 1."""

    length_scale: Any
    columns: Any
    categorical: Any = None
    _approximate = ("length_scale",)
    _norm: ClassVar[int] = 2
    """The power to which each column's difference is raised, before they are added."""

    @property
    @abstractmethod
    def _profile(self) -> tuple[Op, float]:
        """The compiled step, and the factor that turns r into the distance which that step expects."""

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        own, compares_codes = layout.chosen("columns", self.columns), compares_codes and self._is_built_in
        scale = layout.cut(own).per_feature("length_scale", self.length_scale)
        is_spelt_out = layout.by_feature and (np.ndim(scale) or np.issubdtype(np.array(self.columns).dtype, np.integer))
        hidden = Role.CODE if not compares_codes else None if is_spelt_out else Role.INDICATOR
        is_seen = layout.roles[own] != hidden
        seen = np.array(own, np.intp)[is_seen].tolist()
        given = [] if self.categorical is None else layout.chosen("categorical", self.categorical)
        categorical = [
            k for k in seen if layout.roles[k] == Role.CODE or (k in given and layout.roles[k] == Role.NUMBER)
        ]
        return self._with(
            length_scale=scale[is_seen] if np.ndim(scale) else scale,
            columns=None if self.columns is None and is_seen.all() else seen,
            categorical=categorical or None,
        )

    def _resolved(self, data: TrainingSample) -> Self:
        if self.categorical is None:
            return super()._resolved(data)
        categorical = positions("categorical", self.categorical, data.columns, data.names)
        return super(Radial, self._with(categorical=categorical or None))._resolved(data)

    def _is_compared(self, columns: int) -> Array:
        """Which of the kernel's own ``columns`` it compares for equality."""
        if not self.categorical:
            return np.zeros(columns, bool)
        compared = set(self.categorical)
        return np.array([j in compared for j in self._own_columns(columns)])

    def _resolve(self, data: TrainingSample) -> None:
        scale = self.length_scale
        if isinstance(scale, str):
            rule = check_option("length_scale", scale, _RULES, "positive numbers")
            data.require_rows("length_scale", rule)
            scale = _RULES[rule](data, self._is_compared(data.columns), self._norm)
        expected = "a positive number, or one per column"
        scale = check_numbers("length_scale", scale, expected, dimensions=(0, 1), above=0, infinite=True)
        self.length_scale = per_column("length_scale", scale, data.columns)

    def _steps(self, columns: int) -> list[Step]:
        categories = 0 if self.categorical is None else int(self._is_compared(columns).sum())
        return [Step(self._profile[0], columns + categories, categories=categories)]

    def _embed(self, X: Array, origin: Array) -> Array:
        scaled, factor = X - origin, self._profile[1] / self.length_scale
        scaled *= factor
        if self.categorical is None:
            return scaled
        is_compared = self._is_compared(X.shape[1])
        pairs = np.empty((len(X), 2 * is_compared.sum()))
        pairs[:, ::2] = X[:, is_compared]
        pairs[:, 1::2] = np.minimum(np.broadcast_to(factor, X.shape[1])[is_compared], _FARTHEST) ** self._norm
        return np.hstack([scaled[:, ~is_compared], pairs])

    def _require_spectrum(self) -> None:
        if self.categorical:
            raise ValueError(
                "The Fourier backend cannot compare categories for equality. List them in the estimator's "
                "categorical_columns instead of the kernel's categorical, or use another backend."
            )
        super()._require_spectrum()

    @abstractmethod
    def _unit_frequencies(self, columns: int, size: int, rng: np.random.Generator) -> Array:
        """Draws from the spectral density, for its own columns alone and at length scales of 1."""

    def _frequencies(self, columns: int, size: int, rng: np.random.Generator) -> Array:
        own, frequencies = self._own_columns(columns), np.zeros((size, columns))
        frequencies[:, own] = self._unit_frequencies(len(own), size, rng) / self.length_scale
        return frequencies

    def _own_parameters(self, template: Any, X: Array) -> list[Free]:
        if not is_option(template.length_scale):
            return []
        return [Free(self, "length_scale", Kind.LENGTH, np.flatnonzero(np.isfinite(self.length_scale)))]


class Euclidean(Radial):
    """A radial kernel whose r is the Euclidean length."""

    @abstractmethod
    def _steepness(self, values: Callable[[Op], Array]) -> Array:
        """Minus K'(r) / r. ``values`` gives the matrix of any compiled step, at this kernel's own distances."""

    def _own_row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        origin, (step,) = Z[:1], self._steps(X.shape[1])
        rows, centres = self._embed(X, origin), self._embed(Z, origin)
        steepness = self._steepness(
            lambda op: compiled_tiles([step._replace(op=op)], lambda X: X, centres).matrix(rows)
        )
        steepness *= G
        is_number, gradient = ~self._is_compared(X.shape[1]), np.zeros(X.shape)
        own = slice(is_number.sum())  # of the embedded columns
        gradient[:, is_number] = steepness @ centres[:, own] - steepness.sum(axis=1)[:, None] * rows[:, own]
        return gradient / (self._profile[1] * self.length_scale)

    def _forward(self, X: Array) -> tuple[Array, Backward]:
        is_compared, rates = self._is_compared(X.shape[1]), np.ones(X.shape[1]) / self.length_scale
        numbers = ~is_compared if self.categorical else slice(None)
        points = (X[:, numbers] - X[0, numbers]) * rates[numbers]
        codes, apart = X[:, is_compared], np.minimum(rates[is_compared], _FARTHEST) ** 2
        K, derivatives = patch_loops.radial(self._profile[0], points, codes, apart)

        def backward(G: Array, gradients: Gradients, inputs: bool) -> Any:
            in_squares = np.multiply(derivatives, G, out=derivatives)  # the gradient in the squared distances
            in_points = 4 * (in_squares.sum(axis=1)[:, None] * points - in_squares @ points)
            gradients[id(self), "length_scale"] = in_scales = np.empty(len(rates))
            in_scales[numbers] = -np.einsum("ij,ij->j", in_points, points)
            if not len(apart):
                return in_points * rates
            in_scales[is_compared] = -2 * apart * patch_loops.sums_where_different(in_squares, codes)
            in_rows = np.zeros(X.shape)
            in_rows[:, numbers] = in_points * rates[numbers]
            return in_rows

        return K, backward


def _by_spread(data: TrainingSample, is_compared: Array, norm: int) -> Array:
    """Scales at which two typical rows are about r = 2 apart."""
    varies = data.spread > 0
    factor = math.sqrt(varies.sum() / 2) if norm == 2 else varies.sum() / 2
    return np.where(varies, np.where(is_compared, 1.0, data.spread) * factor, np.inf)


def _adjusted_median(data: TrainingSample, is_compared: Array, norm: int) -> float:
    """The paper's gamma = 0.2 median^2, where gamma = 2 length_scale^2."""
    X, w = data.X, data.w
    if len(X) > _MEDIAN_ROWS:
        chosen = np.random.default_rng(data.seed).choice(len(X), _MEDIAN_ROWS, replace=False)
        X, w = X[chosen], w[chosen]
    distances = pdist(X[:, ~is_compared], "euclidean" if norm == 2 else "cityblock")
    if is_compared.any():
        distances = (distances**norm + is_compared.sum() * pdist(X[:, is_compared], "hamming")) ** (1 / norm)
    distinct = distances > 0
    if not distinct.any():
        return np.inf
    if np.ptp(w) == 0:
        return math.sqrt(0.1) * float(np.median(distances[distinct]))
    pair_weights = np.outer(w, w)[np.triu_indices(len(w), 1)]
    return math.sqrt(0.1) * float(quantiles(distances[distinct], pair_weights[distinct], [0.5])[0])


_RULES = {"auto": _by_spread, "adjusted_median": _adjusted_median}


class Gaussian(Euclidean):
    """The kernel exp(-r^2 / 2), with r = ||(x - z) / length_scale||.

    Parameters
    ----------
    length_scale : float, array of shape (n_columns,), "auto" or "adjusted_median"
        One scale, or one for each column that the kernel sees; ``inf`` ignores a column. "auto" follows each
        column's spread, and `AdaptiveKernelRidgeCV` learns it. "adjusted_median" is the paper's rule.
    columns : list of int or str, optional
        The columns that the kernel sees. By default all.
    categorical : list of int or str, optional
        The columns of X that are compared for equality alone: two different values are 1 / length_scale apart. A fit
        adds the categories of its table.

    Examples
    --------
    >>> Gaussian(0.5)([[0.0]], [[0.5]]).round(4)
    array([[0.6065]])
    """

    def __init__(self, length_scale: Any = "auto", *, columns: Any = None, categorical: Any = None) -> None:
        self.length_scale = length_scale
        self.columns = columns
        self.categorical = categorical

    @property
    def _profile(self) -> tuple[Op, float]:
        return Op.GAUSSIAN, math.sqrt(0.5 / math.log(2))

    def _steepness(self, values: Callable[[Op], Array]) -> Array:
        return values(Op.GAUSSIAN)

    def _unit_frequencies(self, columns: int, size: int, rng: np.random.Generator) -> Array:
        return ndtri(open_uniform(rng, size, columns))


class Matern(Euclidean):
    """The Matérn kernel: exp(-t) times 1, 1 + t or 1 + t + t^2 / 3, with t = sqrt(2 nu) r.

    Parameters
    ----------
    length_scale : float, array of shape (n_columns,), "auto" or "adjusted_median"
        As in `Gaussian`.
    nu : {0.5, 1.5, 2.5}
        The smoothness, as in scikit-learn. Lower is rougher.
    columns, categorical : list of int or str, optional
        As in `Gaussian`.
    """

    def __init__(
        self, length_scale: Any = "auto", *, nu: float = 1.5, columns: Any = None, categorical: Any = None
    ) -> None:
        self.length_scale = length_scale
        self.nu = nu
        self.columns = columns
        self.categorical = categorical

    def _resolve(self, data: TrainingSample) -> None:
        if np.ndim(self.nu) or self.nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5; got {self.nu!r}. For nu = inf, use Gaussian.")
        self.nu = float(self.nu)
        super()._resolve(data)

    @property
    def _profile(self) -> tuple[Op, float]:
        op = {0.5: Op.MATERN_12, 1.5: Op.MATERN_32, 2.5: Op.MATERN_52}[self.nu]
        return op, math.sqrt(2 * self.nu) / math.log(2)

    @property
    def _formula(self) -> str:
        return f"{type(self).__name__} {2 * self.nu:.0f}/2"

    def _steepness(self, values: Callable[[Op], Array]) -> Array:
        """It is a multiple of the next rougher kernel. The roughest has a cusp, where it is taken as 0."""
        steepness = values(Op.MATERN_32 if self.nu == 2.5 else Op.MATERN_12)
        if self.nu > 0.5:
            return np.multiply(steepness, self.nu / (self.nu - 1), out=steepness)
        distances = -np.log(steepness)
        distances[distances < _CUSP] = np.inf
        return np.divide(steepness, distances, out=steepness)

    def _unit_frequencies(self, columns: int, size: int, rng: np.random.Generator) -> Array:
        points = open_uniform(rng, size, columns + 1)  # for Student's t with 2 nu degrees of freedom
        return ndtri(points[:, :-1]) * np.sqrt(self.nu / gammaincinv(self.nu, points[:, -1:]))


class Laplacian(Radial):
    """The kernel exp(-r), with r the sum of |x - z| / length_scale over the columns, as in scikit-learn.

    Parameters
    ----------
    length_scale : float, array of shape (n_columns,), "auto" or "adjusted_median"
        As in `Gaussian`. scikit-learn's ``gamma`` is its inverse.
    columns, categorical : list of int or str, optional
        As in `Gaussian`.

    Examples
    --------
    >>> Laplacian(2.0)([[0.0, 0.0]], [[1.0, -1.0]]).round(4)
    array([[0.3679]])
    """

    _norm = 1

    def __init__(self, length_scale: Any = "auto", *, columns: Any = None, categorical: Any = None) -> None:
        self.length_scale = length_scale
        self.columns = columns
        self.categorical = categorical

    @property
    def _profile(self) -> tuple[Op, float]:
        return Op.LAPLACIAN, 1 / math.log(2)

    def _unit_frequencies(self, columns: int, size: int, rng: np.random.Generator) -> Array:
        return np.tan(np.pi * (open_uniform(rng, size, columns) - 0.5))  # Cauchy's distribution

    def _own_row_gradient(self, X: Array, Z: Array, G: Array) -> Array:
        sums = patch_loops.signed_sums(G * self._evaluate(X, Z), X, Z)
        return -sums / self.length_scale * ~self._is_compared(X.shape[1])

    def _forward(self, X: Array) -> tuple[Array, Backward]:
        K, is_compared = self._evaluate(X, X), self._is_compared(X.shape[1])
        rates = np.ones(X.shape[1]) / self.length_scale

        def backward(G: Array, gradients: Gradients, inputs: bool) -> Any:
            weighted = np.multiply(K, G, out=K)
            in_rows = -2 * patch_loops.signed_sums(weighted, X, X) * rates * ~is_compared
            gradients[id(self), "length_scale"] = in_scales = -np.einsum("ij,ij->j", in_rows, X - X[0])
            in_scales[is_compared] = rates[is_compared] * patch_loops.sums_where_different(weighted, X[:, is_compared])
            return in_rows

        return K.copy(), backward
