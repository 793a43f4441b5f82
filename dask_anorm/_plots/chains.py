"""The draws of a posterior: their traces, and how well the chains mixed."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.bayes import summary as posterior_summary
from dask_anorm._errors import InputError
from dask_anorm._plots import lettering
from dask_anorm._plots.lettering import PLAIN

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TRACES = 24
_MOST_ROWS = 40


def series(draws: xr.Dataset, variables: str | Iterable[str] | None) -> dict[str, np.ndarray]:
    """The draws over (chain, draw) of each entry of some variables, or else of the scalars."""
    if variables is None:
        variables = [str(name) for name, each in draws.items() if each.ndim == 2]
        variables = variables[:_MOST_TRACES]
    names = [variables] if isinstance(variables, str) else list(variables)
    arrays = {name: posterior_summary.variable(draws, name) for name in names}
    count = sum(math.prod(array.shape[2:]) for array in arrays.values())
    if not 1 <= count <= _MOST_TRACES:
        raise InputError(
            f"`variables` has {count:,} entries, and a figure shows 1 to {_MOST_TRACES}. Name "
            "others, or select entries with `arviz.plot_trace(posterior.to_arviz(), coords=...)`."
        )
    found = {}
    for name, array in arrays.items():
        values = array.values.reshape(*array.shape[:2], -1)
        dims = array.dims[2:]
        labels = (lettering.texts(array.indexes.get(d), np.arange(array.sizes[d])) for d in dims)
        for position, label in enumerate(itertools.product(*labels)):
            found[f"{name}[{', '.join(label)}]" if label else name] = values[:, :, position]
    return found


def trace_panels(figure: "Figure", draws: Mapping[str, np.ndarray]) -> None:
    """For each quantity, every chain's draws in order, and their histograms at the side."""
    figure.set_size_inches(9, 0.6 + 1.35 * len(draws))
    figure.set_layout_engine("constrained")
    grid = figure.subplots(
        len(draws), 2, squeeze=False, sharey="row", width_ratios=[6, 1], gridspec_kw={"wspace": 0}
    )
    titles = lettering.shortened([lettering.printable(name) for name in draws], 80)
    for title, values, (left, right) in zip(titles, draws.values(), grid, strict=True):
        left.set_title(title, loc="left", fontsize=10, **PLAIN)
        left.plot(values.T, linewidth=0.5, alpha=0.75, rasterized=True)
        left.margins(x=0)
        left.yaxis.set_major_formatter("{x:.6g}")
        left.tick_params(labelsize=8, labelbottom=left is grid[-1, 0])
        finite = values[np.isfinite(values)]
        if len(finite) and np.ptp(finite) > 1e-12 * np.abs(finite).max():
            right.hist(list(values), 30, histtype="step", orientation="horizontal", linewidth=0.8)
        right.set_axis_off()
    grid[-1, 0].set_xlabel("draw (one colour for each chain)")


def mixing(figure: "Figure", summary: pd.DataFrame) -> None:
    """R-hat and the effective sample sizes of a summary's rows, against their thresholds."""
    shown = summary.iloc[:_MOST_ROWS]
    figure.set_size_inches(9, 1.3 + 0.26 * len(shown))
    figure.set_layout_engine("constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    rows = np.arange(len(shown))
    labels = lettering.shortened([lettering.printable(name) for name in shown.index], 40)
    left.set_yticks(rows, labels, fontsize=9, **PLAIN)
    left.set_ylim(len(shown) - 0.5, -0.5)
    line = {"color": "0.3", "linestyle": "--", "linewidth": 1}
    left.plot(shown["r_hat"], rows, "o", markersize=5)
    left.axvline(posterior_summary.LARGEST_R_HAT, **line)
    left.locator_params(axis="x", nbins=5)
    left.set_xlabel("R-hat (good left of the line)")
    right.plot(shown["ess_bulk"], rows, "o", markersize=5, label="bulk")
    right.plot(shown["ess_tail"], rows, "x", markersize=5, label="tail")
    right.axvline(posterior_summary.LEAST_EFFECTIVE_DRAWS, **line)
    right.set_xlim(left=0)
    right.locator_params(axis="x", nbins=5)
    right.set_xlabel("effective draws (good right of the line)")
    right.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    for axes in (left, right):
        axes.grid(axis="y", color="0.92")
    if len(shown) < len(summary):
        left.set_title(f"first {len(shown)} of {len(summary):,}", loc="left", size=8, color="0.4")
