"""The figure of a check. It is here, below the other plots, since a `Check` draws itself."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dask_anorm._extras import require
from dask_anorm._inference.diagnostics.statistics import Kind

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_VARIANCE = "variance"
_PANELS = {
    _VARIANCE: ("cell", "mean", "field"),
    "correlation": ("lag", "distance", "replicates"),
    "share": ("eofs", "coverage"),
    "kurtosis": ("tails",),
}


def drawn(table: pd.DataFrame, kinds: Sequence[Kind], heading: str) -> "Figure":
    """A panel for each group of statistics that share a unit."""
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    groups = {unit: table[np.isin(kinds, own)] for unit, own in _PANELS.items()}
    groups = {unit: rows for unit, rows in groups.items() if len(rows)}
    size = 8.5, 0.25 * len(table) + 0.65 * len(groups) + 0.9
    figure = pyplot.figure(figsize=size, layout="constrained")
    heights = [len(rows) for rows in groups.values()]
    panels = figure.subplots(len(groups), squeeze=False, height_ratios=heights)[:, 0]
    for axes, (unit, rows) in zip(panels, groups.items(), strict=True):
        _panel(axes, rows, unit)
    figure.suptitle(heading)
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _panel(axes: "Axes", rows: pd.DataFrame, unit: str) -> None:
    place, ok = np.arange(len(rows)), rows["ok"].to_numpy()
    data = rows["data"].to_numpy()
    axes.hlines(place, rows["low"], rows["high"], color="0.8", linewidth=8, label="range")
    axes.plot(rows["model"], place, "|", color="0.3", markersize=10, label="model")
    axes.plot(data[ok], place[ok], "o", color="C0", label="data, ok")
    axes.plot(data[~ok], place[~ok], "X", color="C3", markersize=8, label="data, fails")
    axes.set_yticks(place, rows.index, parse_math=False, usetex=False)
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=unit)
    if unit == _VARIANCE:
        axes.set_xscale("log")
