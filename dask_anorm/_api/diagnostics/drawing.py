"""The figure of a check. It is here, below the other plots, since a `Check` draws itself."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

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


class Drawing(NamedTuple):
    """What is drawn of a check."""

    table: pd.DataFrame
    kinds: Sequence[Kind]
    heading: str
    units: str  # of a variance


def drawn(content: Drawing) -> "Figure":
    """A new pyplot figure."""
    figure = require("matplotlib.pyplot", "plot", "Plotting").figure()
    check_panels(figure, content)
    return figure


def check_panels(figure: "Figure", content: Drawing) -> None:
    """A panel for each group of statistics that share a unit."""
    groups = {unit: content.table[np.isin(content.kinds, own)] for unit, own in _PANELS.items()}
    groups = {unit: rows for unit, rows in groups.items() if len(rows)}
    figure.set_size_inches(8.5, 0.25 * len(content.table) + 0.65 * len(groups) + 0.9)
    figure.set_layout_engine("constrained")
    heights = [len(rows) for rows in groups.values()]
    panels = figure.subplots(len(groups), squeeze=False, height_ratios=heights)[:, 0]
    for axes, (unit, rows) in zip(panels, groups.items(), strict=True):
        _panel(axes, rows, unit)
        if unit == _VARIANCE and content.units:
            axes.set_xlabel(f"{unit} ({content.units})", parse_math=False, usetex=False)
    figure.suptitle(content.heading)
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)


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
        low, high = axes.get_xlim()
        axes.locator_params(axis="x", subs=(1, 2, 5) if high < 300 * low else (1,))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
