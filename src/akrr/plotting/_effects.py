"""The picture of what each column does."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from akrr._estimators import data
from akrr._reading.curves import Effect, PairEffect, effect_of, effect_of_a_pair
from akrr._reading.report import distinct_lines
from akrr._tables.codings import Ignored
from akrr._tables.encoder import TableEncoder
from akrr._tables.layout import positions
from akrr._tables.numeric import dense
from akrr.plotting._base import Outputs, fit_of, position_of, pyplot
from akrr.plotting._panels import Legend, draw_effect, draw_pair

_SHOWN_COLUMNS = 6  # by default, since two rows of panels fit on a screen
_PANELS_IN_A_ROW = 3
_READ_ROWS = 5000  # the most rows of X that are read, to place the grids and to show where the data lie
_MOST_NAMED = 10  # the most outputs in the legend, which is as many as Matplotlib has colours


class EffectsDisplay:
    """A plot of how the prediction depends on each column (its partial dependence), with a panel for each.

    A column's effect is the mean prediction over some rows of X, as that column alone is varied. It describes the
    model, and is not a causal effect. For a classifier it is the effect on `decision_function`.

    Each panel shows the whole effect, the linear part's share of it, and where the data lie. If the model was fitted
    with ``error_bars=True``, it also shades a 95% interval around the effect. A pair of columns gets a heat map of
    their joint effect. Make the display with `from_estimator`.

    Attributes
    ----------
    effects : list
        The numbers behind each panel, as named tuples. ``name`` is the column's, and ``grid`` has the values to which
        it was set. ``whole`` is the effect, ``linear`` the linear part's share, and ``std`` the effect's standard
        deviation, or None without error bars. Those three have a row for each value and a column for each output. A
        pair has two names and two grids, and only ``whole``, with an axis for each grid.
    figure_, axes_
        Matplotlib's figure, and an array with the axes of each panel.
    """

    def __init__(self, effects: list[Effect | PairEffect], outputs: Outputs | None = None, mapped: int = 0) -> None:
        self.effects = effects
        self._mapped = mapped
        self._outputs = outputs or Outputs("prediction", [f"target {k}" for k in range(effects[0].whole.shape[-1])])

    @classmethod
    def from_estimator(cls, model: Any, X: Any, columns: Any = None, ax: Any = None, *, output: Any = None) -> Self:
        """Compute the effects of some columns, draw them, and return the display.

        Parameters
        ----------
        model : a fitted regressor or classifier of akrr's
            The model to describe.
        X : array or frame
            Rows like the training rows, in memory. They set the range of each panel, and the predictions are averaged
            over a sample of them.
        columns : list of str, int or pairs of those, optional
            The names or positions of the columns to draw. By default they are the six most important. A pair is written
            ``[("age", "city")]``.
        ax : Matplotlib axes, or an array of them, optional
            Where to draw. A single axes is divided among the panels, and an array must have one for each. By default a
            new figure is made.
        output : label, str or int, optional
            Which of several outputs the heat map of a pair shows: a class's label, or a target's name or position. By
            default it is the first. The panel of a single column shows all the outputs.
        """
        fit = fit_of(model)
        encoder = fit.encoder
        mapped = 0 if output is None else position_of(output, fit)
        if data.is_lazy(X):
            raise ValueError("EffectsDisplay needs a few thousand rows in memory. Pass a computed sample of X.")
        table = data.checked_header(model, X)
        if columns is None:
            ranked = np.argsort(-model.feature_importances_, kind="stable").tolist()
            columns = [j for j in ranked if not isinstance(encoder._codings.get(j), Ignored)][:_SHOWN_COLUMNS]
        if not (chosen := _chosen(columns, encoder)):
            raise ValueError("There is no column to draw. List at least one in columns.")
        rows = np.random.default_rng(0).choice(table.shape[0], min(table.shape[0], _READ_ROWS), replace=False)
        values = dense(encoder._read(table)[rows])
        bars = None if fit.error_bars is None else (fit.error_bars.posterior, fit.error_bars.unit)
        effects = [
            effect_of(fit.predictor, encoder, values, panel_columns[0], bars)
            if len(panel_columns) == 1
            else effect_of_a_pair(fit.predictor, encoder, values, panel_columns, mapped)
            for panel_columns in chosen
        ]
        return cls(effects, Outputs.of(fit), mapped).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the effects, on a new figure or on ``ax`` as in `from_estimator`."""
        self.axes_ = _panels(len(self.effects), ax)
        self.figure_ = self.axes_[0].figure
        singles = []
        for panel, effect in zip(self.axes_, self.effects, strict=True):
            if isinstance(effect, PairEffect):
                draw_pair(panel, effect, self._mapped, f"mean {self._outputs.in_words(self._mapped)}")
            else:
                singles.append((panel, effect))
        labels = distinct_lines([effect.name for _, effect in singles], 40)
        for (panel, effect), label in zip(singles, labels, strict=True):
            first = singles[0][0]
            cell = panel.get_subplotspec()
            draw_effect(panel, effect, self._legend())
            panel.set_xlabel(label, parse_math=False)
            if panel is first or cell is None or cell.is_first_col():
                panel.set_ylabel(f"mean {self._outputs.quantity}", parse_math=False)
            if panel is first:
                for text in panel.legend(fontsize="small", frameon=False).get_texts():
                    text.set_parse_math(False)
            elif not np.iterable(ax):
                panel.sharey(first)
        return self

    def _legend(self) -> Legend:
        """Return the legend's labels for each output. Only the first few are named, or they would hide the curves."""
        if len(names := self._outputs.names) == 1:
            return [("whole effect", "linear part")]
        return [(name if k < _MOST_NAMED else None, None if k else "its linear part") for k, name in enumerate(names)]


def _chosen(columns: Any, encoder: TableEncoder) -> list[list[int]]:
    """Check the argument ``columns``, and return the positions of each panel's one or two columns."""
    if not isinstance(columns, list | tuple) or not any(isinstance(entry, list | tuple) for entry in columns):
        return [[j] for j in positions("columns", columns, encoder.n_columns, encoder.names)]
    chosen = [positions("columns", entry, encoder.n_columns, encoder.names) for entry in columns]
    if any(len(entry) not in (1, 2) for entry in chosen):
        raise ValueError(f"Each of columns must be one column, or a pair; got {columns!r}.")
    return chosen


def _panels(count: int, ax: Any) -> Any:
    """Return an array of ``count`` axes: those given in ``ax``, parts of it, or those of a new figure."""
    plt = pyplot()
    if np.iterable(ax) or (ax is not None and count == 1):
        if len(given := np.asarray(ax).ravel()) != count:
            raise ValueError(f"ax has {len(given)} axes for {count} columns. Give one for each, or one to divide.")
        return given
    width = min(count, _PANELS_IN_A_ROW)
    height = math.ceil(count / width)
    if ax is None:
        figure = plt.figure(figsize=(3.7 * width, 3 * height), layout="constrained")
        cells = figure.add_gridspec(height, width)
    else:
        ax.set_axis_off()
        figure = ax.figure
        cells = ax.get_subplotspec().subgridspec(height, width)
    return np.array([figure.add_subplot(cells[k]) for k in range(count)])
