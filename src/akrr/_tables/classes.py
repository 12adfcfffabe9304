"""The labels of a classifier's y: reading them as the user gave them, and numbering them."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils import column_or_1d

from akrr._base import Array, quoted
from akrr._tables.column import is_missing
from akrr._tables.containers import as_array, as_frame, as_series

MOST_CLASSES = 1000  # each class is a target, so time and memory grow with their number
_FEW_CLASSES = 20  # up to this many distinct values are accepted as classes, however few rows each has
_IF_NUMBERS = "To predict a number, use AdaptiveKernelRidgeCV."

ReadY = Callable[[Any], Array]
"""A function that turns a partition of a lazy y, which holds class labels, into numbers."""


def labels_of(y: Any) -> Array:
    """Return the labels in y as a flat array.

    A missing label is an error. So is a number that is not whole, unless y has a categorical type.
    """
    frame = as_frame(y, "y")
    column = frame.column(0) if frame is not None and frame.shape[1] == 1 else as_series(y, "y")
    labels = column.values if column is not None else as_array(y, "y") if frame is None else np.zeros(frame.shape)
    if len(shape := labels.shape if frame is None else frame.shape) != 1:
        column_or_1d(np.empty(shape), warn=True)  # for scikit-learn's usual error or warning
        labels = labels.ravel()
    if labels.dtype.kind == "c":
        raise ValueError("Complex data not supported: y must hold labels.")
    distinct_labels = _distinct(labels)
    if (column is not None and len(labels) < len(column)) or any(map(is_missing, distinct_labels)):
        raise ValueError("y has missing values (NaN). Drop those rows, or give them a label of their own.")
    if column is None or not column.is_categorical:
        for label in distinct_labels:
            if isinstance(label, numbers.Number) and not isinstance(label, numbers.Integral) and not _is_whole(label):
                raise ValueError(
                    f"Unknown label type: y is continuous, with values such as {label}. {_IF_NUMBERS} If these are "
                    "labels, give them as text or as a categorical type."
                )
    return labels


def _is_whole(number: Any) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(number.imag == 0 and number.real % 1 == 0)


def _distinct(labels: Array) -> Array:
    """Return the distinct labels, sorted.

    Labels that cannot be compared, such as a mixture of text and numbers, are sorted by their text.
    """
    if labels.dtype != object:
        return np.unique(labels)
    distinct_labels = list(dict.fromkeys(labels.tolist()))
    try:
        distinct_labels.sort()
    except TypeError:
        distinct_labels.sort(key=lambda label: (str(label), type(label).__name__))
    return np.fromiter(distinct_labels, object, len(distinct_labels))


@dataclass(frozen=True, eq=False)
class Classes:
    """The classes of a classifier: its distinct ``labels``, sorted. A class's number is its position there."""

    labels: Array

    @classmethod
    def among(cls, parts: Iterable[Array]) -> Classes:
        """Collect the classes that occur in any of the ``parts``, each an array from `labels_of`."""
        return cls(_distinct(np.concatenate([*map(_distinct, parts)])))

    def read(self, y: Any) -> Array:
        """Return the class number of each row of a y as the user gave it, or -1 for an unknown label."""
        return self.numbers(labels_of(y))

    def numbers(self, labels: Array) -> Array:
        """Return the position of each label among the classes, or -1 if it is not one of them."""
        if labels.dtype != object and self.labels.dtype.kind == labels.dtype.kind:
            positions = np.minimum(np.searchsorted(self.labels, labels), len(self.labels) - 1)
            return np.where(self.labels[positions] == labels, positions, -1)
        places = {label: place for place, label in enumerate(self.labels.tolist())}
        return np.array([places.get(label, -1) for label in labels.tolist()], np.intp)

    @property
    def names(self) -> list[str]:
        return list(map(str, self.labels))

    @property
    def n_targets(self) -> int:
        return 1 if len(self.labels) == 2 else len(self.labels)

    def require_enough(self, rows: int) -> None:
        """Raise if there is only one class, or so many for these ``rows`` that y looks like numbers or names."""
        count = len(self.labels)
        if count < 2:
            raise ValueError(
                f"y has only one class, {quoted(self.labels.tolist()[0])}, among the rows of positive weight "
                f"(n_samples={rows}). Add rows of another class."
            )
        if count > min(max(rows / 2, _FEW_CLASSES), MOST_CLASSES):
            raise ValueError(
                f"y has {count:,} different values in {rows:,} rows, so it looks continuous, or like names. A "
                f"classifier takes up to {MOST_CLASSES:,} classes, with two rows each on average. {_IF_NUMBERS} Or "
                "else merge the rare classes."
            )
