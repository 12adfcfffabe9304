"""Types and small tools that every layer shares."""

from __future__ import annotations

import inspect
import numbers
import os
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPSILON = float(np.finfo(np.float64).eps)
SOLVE_ROUNDING = 1e-12
"""The residual that rounding leaves in an exact fit, as a share of the target: a few thousand times `EPSILON`."""
TINY = 1e-300
"""A floor that keeps a denominator from 0, and is negligible beside any number that real data give."""
_LONGEST_QUOTE = 80  # characters of one value in a message
_MOST_LISTED = 30  # values of one list in a message


def is_option(value: object, option: str = "auto") -> bool:
    """Whether an argument is the string ``option``. Unlike ``==``, this is safe for arrays."""
    return isinstance(value, str) and value == option


def is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def quoted(value: object) -> str:
    """Format a user's value for a message: its repr, cut short if it is long."""
    if is_integer(value) and int(value).bit_length() > 1024:  # type: ignore[call-overload]
        return "an integer of over 300 digits"  # which Python may decline to print
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."


def listed(values: Sequence[object]) -> str:
    """Format a list of values, such as a table's column names, for a message. Long lists and values are cut short."""
    return "[{}{}]".format(", ".join(map(quoted, values[:_MOST_LISTED])), ", ..." * (len(values) > _MOST_LISTED))


def check_option(name: str, value: object, allowed: Collection[str], otherwise: str = "") -> str:
    """Check that the argument ``name`` is one of the ``allowed`` strings, and return it.

    The error lists those strings, and then ``otherwise``, which describes anything else that the caller accepts.
    """
    if isinstance(value, str) and value in allowed:
        return value
    options = ", ".join(map(repr, allowed)) + (f", or {otherwise}" if otherwise else "")
    raise ValueError(f"{name} must be one of {options}; got {quoted(value)}.")


def check_numbers(
    name: str,
    value: Any,
    expected: str,
    *,
    dimensions: Collection[int] = (0,),
    above: float | None = None,
    at_least: float = -np.inf,
    infinite: bool = False,
) -> Array:
    """Check a numeric argument and return it as a new float64 array. The error says what was ``expected``."""
    try:
        array = np.asarray(value)
        array = array.astype(np.float64) if array.dtype.kind in "iufO" else np.array(np.nan)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    valid = array >= at_least if above is None else array > above
    if not infinite:
        valid &= np.isfinite(array)
    if array.ndim not in dimensions or not valid.all():
        raise ValueError(f"{name} must be {expected}; got {quoted(value)}.")
    return array


def check_coverage(coverage: Any) -> float:
    """Check that ``coverage``, the probability that an interval holds, is between 0 and 1. Return it as a float."""
    expected = "a number between 0 and 1, such as 0.9"
    if not check_numbers("coverage", coverage, expected, above=0) < 1:
        raise ValueError(f"coverage must be {expected}; got {coverage!r}.")
    return float(coverage)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line of the call stack that is outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
