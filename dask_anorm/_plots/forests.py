"""Estimates with their intervals, and the effects of covariates."""

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.bayes import summary as posterior_summary
from dask_anorm._plots import lettering
from dask_anorm._plots.lettering import PLAIN

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVEL = 0.95
STRONGEST = 5  # correlations of a dim
_MOST_ROWS = 60


class Row(NamedTuple):
    """An estimate between its bounds."""

    name: str
    estimate: float
    lower: float
    upper: float


class Group(NamedTuple):
    """Rows that share an axis."""

    label: str
    rows: list[Row]
    with_zero: bool = False


def intervals(result: Any) -> list[Group]:
    """Of the scale, each structure's scalars, and the strongest unstructured correlations."""
    draws = result._diagnostics().draws
    found = result._intervals(LEVEL) if draws is None else None
    if draws is None and found is None:
        return []

    def quantiles(values: np.ndarray) -> np.ndarray:
        return np.quantile(values, posterior_summary.tails(LEVEL))

    def of_pair(cov: xr.DataArray, i: int, j: int) -> np.ndarray:
        between, first, second = (cov[:, :, a, b].values for a, b in [(i, j), (i, i), (j, j)])
        return quantiles(between / np.sqrt(first) / np.sqrt(second))

    groups, units = [], result.attrs.get("units")
    if not (cov := result._cell_covariance()).latent:
        ends = found.scale.values if found else quantiles(draws["scale"].values)
        rows = [Row("scale", cov.scale, *ends)]
        if found and cov.noise:
            rows.append(Row("noise", cov.noise, *found.noise.values))
        groups.append(Group(f"variance ({lettering.squared(units)})" if units else "", rows))
    for dim in filter(result._is_estimated, result.dims):
        for name, value in result._covariance(dim).scalars().items():
            own = found.parameters[dim][name] if found else draws[f"{name}_{dim}"]
            ends = own.values if found else quantiles(own.values)
            groups.append(Group("", [Row(f"{name} of {lettering.name(dim)}", value, *ends)]))
        if result._is_free(dim) and (found or f"cov_{dim}" in draws):
            own = found.corr[dim] if found else draws[f"cov_{dim}"]
            rows = [
                Row(name, value, *(own.values[*at] if found else of_pair(own, *at)))
                for name, value, at in _strongest(result.corr[dim], dim)
            ]
            groups.append(Group(f"strongest correlations along {lettering.name(dim)}", rows))
    return groups


def _strongest(corr: xr.DataArray, dim: Hashable) -> Iterator[tuple[str, float, Any]]:
    pairs = np.transpose(np.triu_indices(len(corr), 1))
    values = corr.values[*pairs.T]
    for k in np.argsort(-np.abs(values), kind="stable")[:STRONGEST]:
        names = lettering.shortened(lettering.texts(corr.indexes.get(dim), pairs[k]), 20)
        yield " with ".join(names), float(values[k]), pairs[k]


def effect_rows(table: pd.DataFrame) -> list[Row]:
    """Each term, with its interval."""
    reach = table["upper"] - table["estimate"]
    each = zip(table.index, table["estimate"], reach, strict=True)
    return [
        Row(lettering.printable(term), value, value - by, value + by) for term, value, by in each
    ]


def effects(result: Any, table: pd.DataFrame) -> list[Group]:
    """Without the intercept, unless it is alone: it would dwarf the others."""
    rows = effect_rows(table)
    rows = [row for row in rows if row.name != "Intercept"] or rows
    label = lettering.quantity(result.name, result.attrs, "effect on")
    label += f"; the first {_MOST_ROWS} of {len(rows):,}" * (len(rows) > _MOST_ROWS)
    return [Group(label, rows[:_MOST_ROWS], with_zero=True)]


def forest_panels(figure: "Figure", groups: Sequence[Group]) -> None:
    """A point and a bar for each row, and an axis for each group."""
    heights = [len(group.rows) + 0.2 for group in groups]
    margins = sum(0.55 if group.label else 0.35 for group in groups)
    figure.set_size_inches(7, 0.21 * sum(heights) + margins + 0.1)
    figure.set_layout_engine("constrained")
    grid = figure.subplots(len(groups), squeeze=False, height_ratios=heights)[:, 0]
    for axes, group in zip(grid, groups, strict=True):
        names, estimates, lower, upper = zip(*group.rows, strict=True)
        at = np.arange(len(names))
        axes.plot(estimates, at, "o", color="#1f5f99", markersize=5, zorder=3)
        if group.with_zero:
            axes.axvline(0, color="0.5", linewidth=0.8)
        # A bar with no end runs to the edge.
        ends = np.array([lower, upper], float)
        axes.update_datalim([(x, 0) for x in ends[np.isfinite(ends)]])
        axes.margins(x=0.15)
        axes.set_xlim(limits := axes.get_xlim())
        axes.hlines(at, *ends.clip(*limits), color="#1f5f99", alpha=0.45, linewidth=3)
        axes.set_yticks(at, lettering.shortened(names, 46), fontsize=9, **PLAIN)
        axes.set_ylim(len(at) - 0.4, -0.6)
        axes.set_xlabel(lettering.wrapped(group.label, 64), fontsize=9, **PLAIN)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.locator_params(axis="x", nbins=6)
        axes.tick_params(axis="x", labelsize=8, length=2)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "right", "left"]].set_visible(False)
        axes.grid(axis="y", color="0.92")
        axes.set_axisbelow(True)
