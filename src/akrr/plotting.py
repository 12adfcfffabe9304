"""Pictures of a fitted model. They need Matplotlib, which the extra ``plot`` installs."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from akrr._estimators import data
from akrr._estimators.base import Estimator
from akrr._reading.curves import Effect, effect_of
from akrr._reading.report import distinct_lines
from akrr._tables.codings import Ignored
from akrr._tables.layout import positions
from akrr._tables.numeric import dense

__all__ = ["EffectsDisplay"]

_SHOWN_COLUMNS, _PANELS_IN_A_ROW = 6, 3  # two rows of panels fit on a screen
_READ_ROWS = 5000  # for the grids, and to show where the data lie
_MOST_NAMED = 10  # targets in the legend, which are as many as Matplotlib has colours
_BAND = 1.96  # standard deviations, which hold 95%
_DATA_HEIGHT = 0.14  # of a panel


class EffectsDisplay:
    """A panel for each column: its whole effect, the linear part's share of that, and where the data lie.

    An effect is the mean prediction over some rows of X, as that column alone is varied. It describes the model, and
    is no causal effect. A classifier's is that on `decision_function`. With ``error_bars=True`` it has a 95% band.
    Make the display with `from_estimator`.

    Attributes
    ----------
    effects : list
        For each panel: ``name``, ``grid``, and with a column for each target, ``whole``, ``linear`` and ``std``.
    figure_, axes_
        Matplotlib's figure, and an array with the axes of each panel.
    """

    def __init__(self, effects: list[Effect], classes: list[str] | None = None) -> None:
        self.effects, self._classes = effects, classes and distinct_lines(classes, 20)

    @classmethod
    def from_estimator(cls, model: Any, X: Any, columns: Any = None, ax: Any = None) -> Self:
        """Compute the effects, and draw them.

        Parameters
        ----------
        model : a regressor or classifier of akrr's with a linear part and a kernel part
            Fitted.
        X : array or frame
            Rows like the training rows.
        columns : list of str or int, optional
            By default the six most important.
        ax : Matplotlib axes, or an array of them, optional
            One is divided among the panels. An array must have one for each.
        """
        if not isinstance(model, Estimator):
            raise ValueError(
                f"model must be one of akrr's kernel ridge estimators; got {type(model).__name__}. For a Pipeline, "
                "pass its last step and the transformed X."
            )
        fit, encoder = model._fitted(), model.encoder_
        if data.is_lazy(X):
            raise ValueError("EffectsDisplay needs a few thousand rows in memory. Pass a computed sample of X.")
        table = data.checked_header(model, X)
        if columns is None:
            ranked = np.argsort(-model.feature_importances_, kind="stable").tolist()
            chosen = [j for j in ranked if not isinstance(encoder._codings.get(j), Ignored)][:_SHOWN_COLUMNS]
        else:
            chosen = positions("columns", columns, encoder.n_columns, encoder.names)
        if not chosen:
            raise ValueError("There is no column to draw. List at least one in columns.")
        rows = np.random.default_rng(0).choice(table.shape[0], min(table.shape[0], _READ_ROWS), replace=False)
        values = dense(encoder._read(table)[rows])
        bars = None if fit.error_bars is None else (fit.error_bars.posterior, fit.error_bars.unit)
        effects = [effect_of(fit.predictor, encoder, values, j, bars) for j in chosen]
        return cls(effects, None if fit.classes is None else fit.classes.names).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the effects, on a new figure or on ``ax`` as in `from_estimator`."""
        self.axes_ = _panels(len(self.effects), ax)
        self.figure_ = self.axes_[0].figure
        labels = distinct_lines([effect.name for effect in self.effects], 40)
        for panel, effect, label in zip(self.axes_, self.effects, labels, strict=True):
            (_draw_levels if effect.grid.dtype.kind == "U" else _draw_curve)(panel, effect, self._legend())
            panel.set_xlabel(label, parse_math=False)
            if ax is None or panel.get_subplotspec() is None or panel.get_subplotspec().is_first_col():
                panel.set_ylabel(self._quantity(), parse_math=False)
            if not np.iterable(ax) and panel is not self.axes_[0]:
                panel.sharey(self.axes_[0])
                panel.yaxis.label.set_visible(panel.get_subplotspec().is_first_col())
        for panel in self.axes_:  # leave room for the data below the curves
            panel.margins(y=_DATA_HEIGHT * 1.5)
        for text in self.axes_[0].legend(fontsize="small", frameon=False).get_texts():
            text.set_parse_math(False)
        return self

    def _quantity(self) -> str:
        if self._classes is None:
            return "mean prediction"
        return f"mean log odds of {self._classes[1]}" if len(self._classes) == 2 else "mean score of each class"

    def _legend(self) -> list[tuple[str | None, str | None]]:
        """For each target, what to call its whole effect and its linear part. Too many would hide the curves."""
        targets = self.effects[0].whole.shape[1]
        if targets == 1:
            return [("whole effect", "linear part")]
        names = (
            [f"class {name}" for name in self._classes] if self._classes else [f"target {k}" for k in range(targets)]
        )
        return [(name if k < _MOST_NAMED else None, None if k else "its linear part") for k, name in enumerate(names)]


def _panels(count: int, ax: Any) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError('EffectsDisplay needs Matplotlib. Install it, or akrr with its extra "plot".') from error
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
        figure, cells = ax.figure, ax.get_subplotspec().subgridspec(height, width)
    return np.array([figure.add_subplot(cells[k]) for k in range(count)])


def _draw_curve(panel: Any, effect: Effect, legend: list[tuple[str | None, str | None]]) -> None:
    from matplotlib import dates, ticker

    grid, values, is_date = effect.grid, effect.data, effect.grid.dtype.kind == "M"
    for k, (whole, linear) in enumerate(zip(effect.whole.T, effect.linear.T, strict=True)):
        marker = "o" if len(grid) <= 12 else None
        panel.plot(grid, whole, color=f"C{k}", marker=marker, markersize=4, label=legend[k][0])
        panel.plot(grid, linear, "--", color=f"C{k}", alpha=0.7, linewidth=1, label=legend[k][1])
        if effect.std is not None:
            reach = _BAND * effect.std[:, k]
            panel.fill_between(grid, whole - reach, whole + reach, color=f"C{k}", alpha=0.2, linewidth=0)
    if is_date:
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        panel.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        grid, values = dates.date2num(grid), dates.date2num(values)
    elif (values == np.rint(values)).all():
        panel.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    if len(np.unique(values)) == len(grid):
        counts, width = np.unique(values, return_counts=True)[1], (np.ptp(grid) or 1) / 40
    else:
        counts, edges = np.histogram(values, 30, (grid[0], grid[-1]))
        grid, width = (edges[:-1] + edges[1:]) / 2, edges[1] - edges[0]
    _draw_data(panel, grid, counts, width)


def _draw_levels(panel: Any, effect: Effect, legend: list[tuple[str | None, str | None]]) -> None:
    places = np.arange(len(effect.grid))
    for k, (whole, linear) in enumerate(zip(effect.whole.T, effect.linear.T, strict=True)):
        reach = None if effect.std is None else _BAND * effect.std[:, k]
        panel.errorbar(places, whole, reach, fmt="o", color=f"C{k}", label=legend[k][0])
        panel.plot(places, linear, "_", color=f"C{k}", alpha=0.7, markersize=14, label=legend[k][1])
    labels = distinct_lines(effect.grid.tolist(), 18)
    slant = (
        {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if len(labels) * max(map(len, labels)) > 30 else {}
    )
    panel.set_xticks(places, labels, parse_math=False, **slant)
    _draw_data(panel, places, effect.data, 0.6)


def _draw_data(panel: Any, places: Any, counts: Any, width: float) -> None:
    """Bars along the foot of the panel, which leave its vertical range alone."""
    heights, where = _DATA_HEIGHT * counts / counts.max(), panel.get_xaxis_transform()
    bars = panel.bar(places, heights, width, color="0.8", transform=where, zorder=0, label="data")
    for bar in bars:
        bar.sticky_edges.y.clear()
