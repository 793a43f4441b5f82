"""Correlation against lag or distance."""

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_anorm._api.diagnostics.correlogram import Correlogram
from dask_anorm._api.diagnostics.survey import Survey
from dask_anorm._plots import lettering
from dask_anorm._plots.lettering import PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DOTS = 4000


def correlograms(survey: Survey, dims: Sequence[Hashable] | None = None) -> list[Correlogram]:
    """Those within `dims`. By default all, but for a model's flat line with no data beside it."""
    found = []
    for number, pairs in enumerate(survey.pairs):
        independent = all(
            survey.result._covariance(dim).is_diagonal and not survey.cov.shares_patterns(dim)
            for dim in pairs.dims
        )
        if (survey.has_data or not independent) if dims is None else set(pairs.dims) <= set(dims):
            found.append(survey.correlogram(number))
    return [each for each in found if len(each.apart)]


def correlogram_panels(figure: "Figure", found: Sequence[Correlogram]) -> None:
    """The model as a line, and the data as points."""
    columns = min(len(found), 2)
    rows = math.ceil(len(found) / columns)
    figure.set_size_inches(4.6 * columns, 3.1 * rows)
    figure.set_layout_engine("constrained")
    for number, each in enumerate(found, 1):
        _panel(figure.add_subplot(rows, columns, number), each)


def _panel(axes: "Axes", found: Correlogram) -> None:
    pairs = found.pairs
    axes.plot(found.apart, found.model, ".-", color="#c4621b", ms=3, label="model", zorder=3)
    if found.data is not None:
        axes.plot(found.apart, found.data, "o", color="#1f5f99", ms=4, label="data", zorder=4)
    if found.each is not None and pairs.measure == "distance" and np.isfinite(found.each).any():
        known = np.flatnonzero(np.isfinite(found.each))
        some = np.random.default_rng(0).permutation(known)[:_MOST_DOTS]
        cloud: Any = {"color": "0.75", "ms": 3, "mew": 0, "rasterized": True}
        axes.plot(pairs.apart[some], found.each[some], ".", label="single pairs", **cloud)
    axes.axhline(0, color="0.5", linewidth=0.6)
    axes.set(xlim=(0, None), ylim=(min(axes.get_ylim()[0], -0.05), 1.14))
    names = " and ".join(map(lettering.name, pairs.dims))
    axes.set_title(f"Along {names}", loc="left", fontsize=10.5, **PLAIN)
    units = f" ({lettering.name(pairs.units)})" * bool(pairs.units)
    axes.set_xlabel(pairs.measure + units, fontsize=9, **PLAIN)
    axes.set_ylabel("correlation", fontsize=9)
    axes.tick_params(labelsize=8, length=2)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(
        frameon=False,
        fontsize=8,
        loc="upper right",
        ncols=3,
        columnspacing=1,
        handletextpad=0.3,
        borderaxespad=0,
    )
