"""The picture of one prediction."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from akrr._base import Array
from akrr._estimators import data
from akrr._reading.curves import as_dates
from akrr._reading.report import distinct_lines, number, one_line
from akrr._tables.codings import Category, Coding, Date, Duration, Ignored
from akrr._tables.containers import Table
from akrr._tables.numeric import dense
from akrr.plotting._base import Outputs, fit_of, position_of, pyplot

_SHOWN_COLUMNS = 10
_RISES, _FALLS = "C3", "C0"


class ContributionsDisplay:
    """A waterfall chart that explains one row's prediction, with a bar for each of the columns that move it most.

    The bars lead from the mean prediction to the row's, and are the Shapley values of the model's
    ``predict_contributions``. Make the display with `from_estimator`.

    Attributes
    ----------
    labels : list of str
        The label of each column: its name, and its value in the row.
    contributions : ndarray of shape (n_columns,)
        How far each column moves the prediction.
    base : float
        The mean prediction over the background rows. With the contributions, it adds up to the row's prediction.
    figure_, ax_
        Matplotlib's figure and axes.
    """

    def __init__(self, labels: list[str], contributions: Array, base: float, quantity: str = "prediction") -> None:
        self.labels = labels
        self.contributions = contributions
        self.base = base
        self._quantity = quantity

    @classmethod
    def from_estimator(
        cls, model: Any, row: Any, background: Any = None, ax: Any = None, *, output: Any = None
    ) -> Self:
        """Compute the contributions of the columns to one row's prediction, draw them, and return the display.

        Parameters
        ----------
        model : a fitted regressor or classifier of akrr's
            The model to explain. For a classifier, the chart explains its `decision_function`.
        row : dict, series, or a frame or an array of one row
            The row to explain, with the columns that the model was fitted on.
        background : rows like the training X, optional
            The reference rows, over which the mean prediction is taken. The default is up to 100 training rows. Only
            the CV estimators keep those, so for the others you must pass some.
        ax : Matplotlib axes, optional
            The axes to draw on. By default a new figure is made.
        output : label, str or int, optional
            Which of several outputs to draw: a class's label, or a target's name or position. By default it is the
            predicted class, or the first target.
        """
        fit = fit_of(model)
        if data.is_lazy(row):
            raise ValueError("row must be in memory. Call row.compute().")
        table = data.checked_header(
            model, row[None] if type(row) is np.ndarray and row.ndim == 1 and not row.dtype.names else row
        )
        if table.shape[0] != 1:
            raise ValueError(f"row must be one row; got {table.shape[0]:,}. Select one, as with X.iloc[[0]].")
        by_output = model.predict_contributions(table, background).reshape(-1, table.shape[1] + 1)
        position = 0 if fit.classes is None else int(by_output.sum(axis=1).argmax())
        position = position if output is None else position_of(output, fit)
        values = dense(fit.encoder._read(table)[:])[0]
        codings = fit.encoder._codings
        names = distinct_lines(fit.encoder._column_names, 26)
        labels = [f"{name} = {_in_words(table, j, values[j], codings.get(j))}" for j, name in enumerate(names)]
        *contributions, base = by_output[position]
        return cls(labels, np.array(contributions), float(base), Outputs.of(fit).in_words(position)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the waterfall, on a new figure or on ``ax``."""
        order = np.argsort(-abs(self.contributions), kind="stable")
        shown, rest = np.split(order, [_SHOWN_COLUMNS + (len(order) == _SHOWN_COLUMNS + 1)])
        labels = [self.labels[j] for j in shown]
        steps = self.contributions[shown]
        if len(rest):
            labels = [*labels, f"{len(rest):,} other columns"]
            steps = np.r_[steps, self.contributions[rest].sum()]
        if ax is None:
            ax = pyplot().figure(figsize=(7.5, 1.3 + 0.33 * len(steps)), layout="constrained").add_subplot()
        self.ax_ = ax
        self.figure_ = ax.figure

        ends = self.base + np.cumsum(steps)
        places = np.arange(len(steps))
        bars = ax.barh(places, steps, 0.65, ends - steps, color=np.where(steps < 0, _FALLS, _RISES))
        for bar in bars:
            bar.sticky_edges.x.clear()
        ax.bar_label(bars, ["+" * (step > 0) + number(step, 3) for step in steps.tolist()], padding=3, fontsize="small")
        ax.vlines(ends[:-1], places[:-1], places[1:], color="0.6", linewidth=0.6, zorder=0)
        ax.axvline(self.base, color="0.6", linestyle=":", zorder=0, label=f"on average: {number(self.base)}")
        ax.axvline(ends[-1], color="0.3", linestyle="--", zorder=0, label=f"this row: {number(ends[-1])}")
        ax.set_yticks(places, labels, parse_math=False)
        ax.set_ylim(len(steps) - 0.4, -0.6)
        ax.margins(x=0.18)
        ax.set_xlabel(self._quantity, parse_math=False)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        return self


def _in_words(table: Table, column: int, value: float, coding: Coding | None) -> str:
    """Return the text that shows one cell of a one-row table. ``value`` is the number as which the cell was read."""
    if isinstance(coding, Ignored):
        return "(ignored)"
    if isinstance(coding, Category):
        levels, index = table.column(column).levels()
        return "(missing)" if (level := levels[index[0]]) is None else one_line(level, 22)
    if np.isnan(value):
        return "(missing)"
    if isinstance(coding, Date):
        return str(np.datetime_as_string(as_dates(np.array(value)).astype("M8[s]"), unit="auto"))
    return number(value) + " days" * isinstance(coding, Duration)
