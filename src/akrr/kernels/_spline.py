"""The periodic spline kernel."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from akrr._base import check_numbers, quoted
from akrr._bound.spline import Spline
from akrr._tables.layout import Layout, Role
from akrr.kernels._base import BuiltIn, per_column
from akrr.kernels._sample import TrainingSample

_SPAN_ROUNDING = 1e-6  # what scaling to the unit interval may leave beyond it, in float32


def _require_one_period(data: TrainingSample) -> None:
    """Raise if a column spans more than the default period of 1.

    That period suits the unit interval. It would fold any wider column onto itself, and whole numbers onto 0.
    """
    spans = np.ptp(data.X, axis=0) if len(data.X) else np.zeros(data.columns)
    if (widest := spans.max()) > 1 + _SPAN_ROUNDING:
        column = f"the column {quoted(data.names[int(spans.argmax())])}" if data.names else "one of its columns"
        raise ValueError(
            f"The periodic spline has no period, and {column} spans {widest:.4g}, more than the default of 1. Give the "
            "period in the column's units, as in PeriodicSpline(period=24) for hours of the day. A date's is in days."
        )


class PeriodicSpline(BuiltIn):
    """The periodic spline kernel, for columns that repeat, such as the hour of the day.

    It is 1 + 2 sum_k cos(2 pi k (x - z) / period) / k^(2 order), for k = 1, 2, ..., multiplied over the columns.

    Parameters
    ----------
    order : float
        The smoothness, a number above 1/2. Higher is smoother. The paper calls it q.
    period : float or array of shape (n_columns,), optional
        The length of one cycle in the data's units, or one length for each column. Without it the period is 1, and a
        fit refuses a column that spans more than that.
    columns : list of int or str, optional
        The columns that the kernel sees. By default all.

    Examples
    --------
    >>> PeriodicSpline(0.7)([[0.0]], [[0.0], [0.1], [1.5]]).round(4)
    array([[ 7.2111,  2.2781, -0.504 ]])
    """

    def __init__(self, order: float = 1.0, *, period: Any = None, columns: Any = None) -> None:
        self.order = order
        self.period = period
        self.columns = columns

    def _on_features(self, layout: Layout, compares_codes: bool) -> Self:
        """Return a copy whose ``columns`` and ``period`` refer to features.

        A period is in a column's own units, so the kernel sees only each column's number or time.
        """
        features = layout.chosen("columns", self.columns)
        period = layout.cut(features).per_feature("period", self.period)
        is_seen = layout.roles[features] == Role.NUMBER
        if not is_seen.any() or (self.columns is not None and Role.CODE in layout.roles[features]):
            raise ValueError("PeriodicSpline takes numbers and dates, not categories. Name those in its columns.")
        seen = np.array(features)[is_seen].tolist()
        return self._with(period=period[is_seen] if np.ndim(period) else period, columns=seen)

    def _bind(self, data: TrainingSample) -> Spline:
        order = float(check_numbers("order", self.order, "a finite number above 1/2", above=0.5))
        if self.period is None:
            _require_one_period(data)
        period = 1.0 if self.period is None else self.period
        period = check_numbers("period", period, "a positive number, or one per column", dimensions=(0, 1), above=0)
        period = per_column("period", period, data.columns)
        return Spline(description=self, n_columns=data.columns, order=order, period=period)
