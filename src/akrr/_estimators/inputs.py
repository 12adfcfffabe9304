"""Checking an estimator's arguments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Kernel as GaussianProcessKernel

from akrr._base import Array, check_numbers, check_option, is_option, warn
from akrr._core.draws import RandomDraws
from akrr._estimators.data import in_memory
from akrr._tables.column import is_missing
from akrr._tables.containers import as_array, as_series, title
from akrr._tables.labels import in_column_order, is_labelled_for
from akrr._tables.layout import Layout, Role
from akrr.backends import Backend
from akrr.kernels import Gaussian, Kernel, Laplacian, Matern, PeriodicSpline, Polynomial
from akrr.kernels._base import as_kernel, bind

KERNELS: dict[str, Callable[[], Kernel]] = {
    "gaussian": Gaussian,
    "matern": Matern,
    "periodic_spline": PeriodicSpline,
    "rbf": Gaussian,
    "laplacian": Laplacian,
    "poly": Polynomial,
}


@dataclass(frozen=True)
class NotSaved:
    """The placeholder in a loaded model for an argument that its file could not hold. ``kind`` names what that was."""

    kind: str


def require_nothing_lost(estimator: Any) -> None:
    """Raise if any of the estimator's arguments is a `NotSaved` placeholder.

    Fitting with a default in its place would silently give a different model.
    """
    for name, value in vars(estimator).items():
        if isinstance(value, NotSaved):
            raise ValueError(
                f"This model was loaded from a file, which could not hold its {name} ({value.kind}). To fit it again, "
                f"give that first, with set_params({name}=...)."
            )


def kernel_from(kernel: Any) -> Kernel:
    if is_option(kernel):
        raise ValueError('kernel="auto" learns the kernel, which AdaptiveKernelRidgeCV does. Here, name one: "matern".')
    if isinstance(kernel, str):
        return KERNELS[check_option("kernel", kernel, KERNELS, "a Kernel or a callable")]()
    if isinstance(kernel, list | tuple):
        raise ValueError("kernel must be one kernel. To choose from a list, use AdaptiveKernelRidgeCV.")
    return as_kernel(kernel)


def kernel_on_features(kernel: Kernel, layout: Layout, backend: Backend) -> Kernel:
    """Return the user's kernel with its references to columns restated for the encoder's features."""
    kernel = kernel._matched(layout.labels, layout.names and layout.labels)
    return kernel if layout.is_plain else kernel._on_features(layout, backend._compares_codes)


def require_every_level_seen(kernel: Kernel | None, layout: Layout, backend: Backend, draws: RandomDraws) -> None:
    """Raise if the kernel could not tell all the levels of a category apart.

    That happens if it sees the category by its indicator features alone, and some levels have none. A ``kernel`` of
    None is one that is yet to be learned.
    """
    if layout.is_plain or (kernel is None and backend._compares_codes):
        return
    if not (crowded := layout.crowded(draws.sample().X).tolist()):
        return
    seen = set(np.flatnonzero(layout.roles != Role.CODE)) if kernel is None else bind(kernel, draws.data()).seen_columns
    for j in crowded:
        indicators = set(np.flatnonzero((layout.sources == j) & (layout.roles == Role.INDICATOR)))
        if indicators <= seen and j not in seen:
            blind = "the Fourier backend"
            remedy = 'Use backend="nystrom", "sketch" or "exact"'
            if backend._compares_codes:
                blind = "this kernel"
                remedy = "Give that column to a Gaussian, Matern or Laplacian kernel"
            raise ValueError(
                f"{title('X', layout.names, j)} has more than {len(indicators)} levels, and {blind} would take all but "
                f"the {len(indicators)} commonest for one. {remedy}; or merge the rare levels."
            )


def time_limit_from(value: Any) -> float | None:
    """Check ``time_limit``, and return it in seconds, or None if there is no limit."""
    if value is None:
        return None
    seconds = float(check_numbers("time_limit", value, "a positive number of seconds, or None", above=0, infinite=True))
    return seconds if seconds < np.inf else None


def extrapolation_from(extrapolation: Any) -> str:
    return check_option("extrapolation", extrapolation, ["auto", "linear", "bounded"])


def kernels_from(kernels: Any) -> list[Kernel | None]:
    """Check a search's ``kernel``, and return the list of kernels to choose from. None in it stands for "auto"."""
    given = list(kernels) if isinstance(kernels, list | tuple | np.ndarray) else [kernels]
    if not given:
        raise ValueError('kernel is an empty list. Give at least one kernel, or "auto".')
    for kernel in given:
        if isinstance(kernel, GaussianProcessKernel) and kernel.n_dims:
            warn(
                f"The parameters of scikit-learn's kernel {kernel!r} are not learned here: it is used as it is. To "
                "have them learned, use akrr.kernels: Gaussian() for RBF, Matern(nu=...) for Matern, and "
                "Scaled(kernel) for a ConstantKernel factor. The penalty takes the place of WhiteKernel."
            )
    return [None if is_option(kernel) else kernel_from(kernel) for kernel in given]


def groups_from(groups: Any, rows: int) -> Array | None:
    """Check ``groups``, and return an array with a label for each of the ``rows``, or None.

    Labels that cannot be sorted, such as text beside numbers, are replaced by numbers.
    """
    if groups is None:
        return None
    groups = in_memory(groups, "groups")
    column = as_series(groups, "groups")
    labels = as_array(groups, "groups") if column is None else column.values
    shape = labels.shape if column is None else (len(column),)
    if shape != (rows,):
        raise ValueError(f"groups must have one label for each of the {rows} rows; got shape {shape}.")
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels.tolist()))}
    if len(labels) < rows or any(map(is_missing, numbers)):
        raise ValueError("groups has missing values (NaN). Give every row a label.")
    try:
        sorted(numbers)
    except TypeError:
        return np.array([numbers[label] for label in labels.tolist()])
    return labels


def flag(name: str, value: Any, others: str = "") -> bool:
    """Check that an argument is True or False. ``others`` lists its other valid values, for the error message."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be {others}True or False; got {value!r}.")
    return bool(value)


def penalty_from(penalty: Any) -> float | None:
    """Check the penalty on the kernel part, and return it as a number, or None for "auto"."""
    expected = 'a positive number, inf or "auto"'
    return None if is_option(penalty) else float(check_numbers("penalty", penalty, expected, above=0, infinite=True))


def penalties_from(penalties: Any) -> list[float] | None:
    """Check the candidates for lambda, and return them as a list, or None for "auto"."""
    if is_option(penalties):
        return None
    expected = '"auto", a positive number, or a sequence of them'
    values = check_numbers("penalties", penalties, expected, dimensions=(0, 1), above=0, infinite=True)
    if not values.size:
        raise ValueError(f"penalties must be {expected}; got an empty sequence.")
    return np.atleast_1d(values).tolist()


def linear_mask(linear_columns: Any, layout: Layout) -> Array:
    """Return a mask of the features that the linear part sees. It never sees a category's code."""
    if linear_columns is None:
        return layout.roles != Role.CODE
    return np.isin(np.arange(layout.size), layout.chosen("linear_columns", linear_columns)) & (
        layout.roles != Role.CODE
    )


def linear_penalty_from(mu: Any, mask: Array, layout: Layout, name: str = "linear_penalty") -> Array:
    """Check a penalty on the slopes, and return its value for each feature, with inf outside the ``mask``."""
    each = f"{layout.width} features of the encoder" if layout.by_feature else f"{layout.width} columns of X"
    expected = f"a number >= 0 (inf allowed), or one for each of the {each}"
    mu = in_column_order(name, mu, layout.labels)
    values = check_numbers(name, mu, expected, dimensions=(0, 1), at_least=0, infinite=True)
    if values.ndim and len(values) != layout.width:
        hint = " For values per feature, pass the fitted model's encoder_ as encoder." * (len(values) == layout.size)
        raise ValueError(f"{name} must be {expected}; got {len(values)} values.{hint}")
    return np.where(mask, layout.per_feature(name, values), np.inf)


def slope_penalties_from(name: str, candidates: Any, layout: Layout) -> list[Any] | None:
    """Check the candidates for mu or nu, and return them as a list, or None for "auto".

    Each is a float or an array, as the user gave it.
    """
    if is_option(candidates):
        return None
    is_one = isinstance(candidates, str) or not np.iterable(candidates)
    given = [candidates] if is_one or is_labelled_for(candidates, layout.names and layout.labels) else list(candidates)
    given = [in_column_order(name, value, layout.labels) for value in given]
    if not given:
        raise ValueError(f'{name} must be "auto", a number, or a sequence of candidates; got none.')
    for value in given:
        linear_penalty_from(value, np.ones(layout.size, bool), layout, f"Each of {name}")
    return [np.array(value, float) if np.ndim(value) else float(value) for value in given]


def l1_penalty_from(nu: Any, layout: Layout, name: str = "l1_penalty") -> Array | None:
    """Check the lasso penalty nu, and return its value for each feature, or None if it is 0 throughout."""
    values = linear_penalty_from(nu, np.ones(layout.size, bool), layout, name)
    return values if values.any() else None


def check_lasso_is_served(solver: str, error_bars: bool) -> None:
    """Raise if a lasso is combined with the iterative solver or with error bars."""
    if solver == "iterative":
        raise ValueError('An l1 penalty needs the direct solver. Use solver="auto" or "direct".')
    if error_bars:
        raise ValueError(
            "An l1 penalty has no error bars, since a slope of exactly 0 fits no normal posterior. Set "
            "error_bars=False, or fit again without it, with the kept columns as linear_columns."
        )
