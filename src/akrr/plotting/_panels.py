"""Drawing one panel of effects: a curve, the levels of a category, or a pair of columns."""

from __future__ import annotations

from typing import Any

import numpy as np

from akrr._base import Array
from akrr._reading.curves import Effect, PairEffect
from akrr._reading.report import distinct_lines

_BAND = 1.96  # the standard deviations on each side of a 95% interval
_DATA_HEIGHT = 0.14  # the height of the tallest bar of data, as a share of the panel's

Legend = list[tuple[str | None, str | None]]
"""The legend's labels for each output: one for its whole effect and one for its linear part. None leaves one out."""


def draw_effect(panel: Any, effect: Effect, legend: Legend) -> None:
    (_draw_levels if effect.grid.dtype.kind == "U" else _draw_curve)(panel, effect, legend)
    panel.margins(y=_DATA_HEIGHT * 1.5)  # room for the data below the curves


def draw_pair(panel: Any, effect: PairEffect, output: int, quantity: str) -> None:
    """Draw a heat map of two columns' joint effect on one ``output``, with the first column on the horizontal axis."""
    places = [np.arange(len(grid)) if grid.dtype.kind == "U" else grid for grid in effect.grid]
    mesh = panel.pcolormesh(*places, effect.whole[..., output].T, shading="nearest")
    panel.figure.colorbar(mesh, ax=panel).set_label(quantity, parse_math=False)
    for axis, grid, name in zip((panel.xaxis, panel.yaxis), effect.grid, distinct_lines(effect.name, 40), strict=True):
        _set_ticks(axis, grid)
        axis.set_label_text(name, parse_math=False)


def _set_ticks(axis: Any, grid: Array) -> None:
    """Put ticks on an axis of levels or dates."""
    from matplotlib import dates

    if grid.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        axis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    elif grid.dtype.kind == "U":
        labels = distinct_lines(grid.tolist(), 18)
        is_crowded = axis.axis_name == "x" and len(labels) * max(map(len, labels)) > 30
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        axis.set_ticks(np.arange(len(grid)), labels, parse_math=False, **slant)


def _draw_curve(panel: Any, effect: Effect, legend: Legend) -> None:
    from matplotlib import dates, ticker

    grid = effect.grid
    values = effect.data
    is_date = effect.grid.dtype.kind == "M"
    for k, (whole, linear) in enumerate(zip(effect.whole.T, effect.linear.T, strict=True)):
        marker = "o" if len(grid) <= 12 else None
        panel.plot(grid, whole, color=f"C{k}", marker=marker, markersize=4, label=legend[k][0])
        panel.plot(grid, linear, "--", color=f"C{k}", alpha=0.7, linewidth=1, label=legend[k][1])
        if effect.std is not None:
            reach = _BAND * effect.std[:, k]
            panel.fill_between(grid, whole - reach, whole + reach, color=f"C{k}", alpha=0.2, linewidth=0)
    if is_date:
        _set_ticks(panel.xaxis, grid)
        grid = dates.date2num(grid)
        values = dates.date2num(values)
    elif (values == np.rint(values)).all():
        panel.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    if len(np.unique(values)) == len(grid):
        counts = np.unique(values, return_counts=True)[1]
        width = (np.ptp(grid) or 1) / 40
    else:
        counts, edges = np.histogram(values, 30, (grid[0], grid[-1]))
        grid = (edges[:-1] + edges[1:]) / 2
        width = edges[1] - edges[0]
    _draw_data(panel, grid, counts, width)


def _draw_levels(panel: Any, effect: Effect, legend: Legend) -> None:
    places = np.arange(len(effect.grid))
    for k, (whole, linear) in enumerate(zip(effect.whole.T, effect.linear.T, strict=True)):
        reach = None if effect.std is None else _BAND * effect.std[:, k]
        panel.errorbar(places, whole, reach, fmt="o", color=f"C{k}", label=legend[k][0])
        panel.plot(places, linear, "_", color=f"C{k}", alpha=0.7, markersize=14, label=legend[k][1])
    _set_ticks(panel.xaxis, effect.grid)
    _draw_data(panel, places, effect.data, 0.6)


def _draw_data(panel: Any, places: Any, counts: Any, width: float) -> None:
    """Draw bars along the foot of the panel to show where the data lie, without changing its vertical range."""
    heights = _DATA_HEIGHT * counts / counts.max()
    where = panel.get_xaxis_transform()
    bars = panel.bar(places, heights, width, color="0.8", transform=where, zorder=0, label="data")
    for bar in bars:
        bar.sticky_edges.y.clear()
