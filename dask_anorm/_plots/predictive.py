"""Figure 1 of the paper: predictive distributions of statistics against their observed values."""

import math
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import stats

from dask_anorm._errors import InputError
from dask_anorm._plots import lettering
from dask_anorm._plots.lettering import PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 24


def predictive_panels(figure: "Figure", checks: Mapping[Hashable, xr.Dataset]) -> None:
    """A panel for each statistic, with a density for each model that has it."""
    by_statistic: dict[Hashable, dict[int, xr.Dataset]] = {}
    for number, check in enumerate(checks.values()):
        for position, label in enumerate(check["statistic"].values):
            by_statistic.setdefault(label, {})[number] = check.isel(statistic=position)
    if not 1 <= len(by_statistic) <= _MOST_PANELS:
        raise InputError(
            f"There are {len(by_statistic):,} statistics, and a figure shows 1 to {_MOST_PANELS}. "
            "Select some, with `check.isel(statistic=...)`."
        )
    columns = min(len(by_statistic), 3)
    rows = math.ceil(len(by_statistic) / columns)
    figure.set_size_inches(max(3.3 * columns, 5), 2.7 * rows + 0.3 * (1 + len(checks) // columns))
    figure.set_layout_engine("constrained", wspace=0.06)
    handles = {}
    for panel, (label, models) in enumerate(by_statistic.items(), 1):
        axes = figure.add_subplot(rows, columns, panel)
        for number, check in models.items():
            handles[number] = _density(axes, check["replicated"].values, f"C{number}")
        # Models with different means may measure the data differently.
        observed = {number: float(check["observed"]) for number, check in models.items()}
        shared = np.allclose(list(observed.values()), next(iter(observed.values())), 1e-6, 0)
        for number, value in observed.items():
            colour = "black" if shared else f"C{number}"
            axes.axvline(value, color=colour, linestyle="--", linewidth=1.2)
        axes.set(ylim=(0, 1.08), yticks=[])
        axes.locator_params(axis="x", nbins=5)
        axes.set_title(lettering.shortened([lettering.printable(label)])[0], size=11, **PLAIN)
        if panel % columns == 1 % columns:
            axes.set_ylabel("density, scaled to its peak")
    (dashes,) = axes.plot([], [], color="black", linestyle="--", linewidth=1.2)
    names = [*lettering.shortened([lettering.printable(name) for name in checks]), "observed"]
    lines = [*(handles[number] for number in sorted(handles)), dashes]
    legend = figure.legend(
        lines, [""] * len(lines), loc="outside lower center", ncols=columns + 1, frameon=False
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN)


def _density(axes: "Axes", values: np.ndarray, colour: str) -> Any:
    """Each has height 1, so that a narrow density does not flatten a wide one."""
    values = values[np.isfinite(values)]
    if len(values) < 2 or not np.ptp(values):
        return axes.plot(np.repeat(values[:1], 2), [0, 1] * min(len(values), 1), color=colour)[0]
    estimate = stats.gaussian_kde(values)
    reach = 3 * estimate.factor * values.std()
    grid = np.linspace(values.min() - reach, values.max() + reach, 200)
    heights = estimate(grid)
    heights /= heights.max()
    axes.fill_between(grid, heights, color=colour, alpha=0.2, linewidth=0)
    return axes.plot(grid, heights, color=colour)[0]
