"""Values on a plane of longitudes and latitudes: grids, stations and curved grids."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_anorm._api.common.geography import Places, unwrapped
from dask_anorm._plots import lettering
from dask_anorm._plots.lettering import PLAIN

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NO_VALUE = "#c9c7c1"
_LEFT, _RIGHT, _TOP, _BOTTOM = 0.56, 0.22, 0.5, 0.32  # inches around a map
_MOST_DRAWN = 500  # points as shapes; more are pixels
_TAIL = 0.5  # percent of the values at each end, which may lie beyond the colours
_GAP = 1.75  # times the steps beside it: labels are absent there


@dataclass(frozen=True)
class Colours:
    """A scale of colours, and what it measures."""

    label: str
    cmap: Any
    limits: tuple[float, float]
    extend: str = "neither"


@dataclass(frozen=True)
class Panel:
    """One map. Its `values` have the shape of its `places`."""

    title: str
    places: Places
    values: np.ndarray
    colours: Colours
    note: str = ""  # how the values were averaged or chosen
    mark: tuple[float, float] | None = None  # a longitude and a latitude
    points: tuple[Places, np.ndarray] | None = None  # on top, in the same colours


def colours_for(
    arrays: Sequence[np.ndarray],
    label: str,
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
    centred: bool | None = None,
) -> Colours:
    """One scale for some arrays. By default it is centred on 0 if they have both signs."""
    finite = [each[np.isfinite(each)] for each in arrays]
    finite = [each for each in finite if len(each)] or [np.zeros(1)]
    if limits is None:
        low = min(np.percentile(each, _TAIL, method="lower") for each in finite)
        high = max(np.percentile(each, 100 - _TAIL, method="higher") for each in finite)
    else:
        low, high = limits
    if centred is None:
        centred = min(-low, high) > 0.1 * max(-low, high) and (limits is None or low == -high)
    if centred and limits is None:
        low, high = -max(-low, high), max(-low, high)
    if high - low <= 1e-9 * abs(high):  # or the colours would show rounding errors
        low, high = low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
    slack = 1e-9 * (high - low)
    below = any(each.min() < low - slack for each in finite)
    above = any(each.max() > high + slack for each in finite)
    extend = ["neither", "min", "max", "both"][below + 2 * above]
    return Colours(label, cmap or ("RdBu_r" if centred else "viridis"), (low, high), extend)


def map_panels(figure: "Figure", panels: Sequence[Panel]) -> None:
    """Maps in rows, with one colour bar if they have one scale.

    They are placed by hand, in inches: the layout engines clip the titles of axes of fixed aspect.
    """
    shape = _height(panels[0].places)
    columns = min(len(panels), 2 if shape < 0.6 or len(panels) == 4 else 3)
    rows = math.ceil(len(panels) / columns)
    shared = all(each.colours is panels[0].colours for each in panels)
    labels = [lettering.wrapped(each.colours.label, 54) for each in panels]
    bar = 0.52 + 0.15 * max(label.count("\n") for label in labels)
    width = max(min(3.9, 3.6 / shape), 3.3)
    height = min(width * shape, 4.2)
    across, down = _LEFT + width + _RIGHT, _TOP + height + _BOTTOM + bar * (not shared)
    size = columns * across, rows * down + bar * shared
    figure.set_size_inches(size)
    figure.set_layout_engine("none")

    def added(left: float, top: float, wide: float, high: float) -> "Axes":
        box = np.array([left, size[1] - top - high, wide, high]) / [*size, *size]
        return figure.add_axes(tuple(box))

    corners = [
        (k % columns * across + _LEFT, k // columns * down + _TOP) for k in range(len(panels))
    ]
    drawn = [
        _map(added(*at, width, height), each) for at, each in zip(corners, panels, strict=True)
    ]
    for k in [-1] if shared else range(len(panels)):
        left, top = corners[k]
        left = (size[0] + _LEFT - _RIGHT - width) / 2 if shared else left
        axes = added(left + 0.1 * width, top + height + _BOTTOM, 0.8 * width, 0.11)
        figure.colorbar(drawn[k], axes, orientation="horizontal", extend=panels[k].colours.extend)
        axes.set_xlabel(labels[k], fontsize=9, **PLAIN)
        axes.tick_params(labelsize=8, length=2)
        axes.locator_params(nbins=6)
        axes.xaxis.set_major_formatter(lambda x, _: f"{x:.7g}".replace("-", "\N{MINUS SIGN}"))
        axes.spines[:].set_linewidth(0.5)


def _stretch(places: Places) -> float:
    """A degree of latitude in degrees of longitude, at the middle of the map."""
    middle = (np.nanmin(places.lat) + np.nanmax(places.lat)) / 2
    return 1 / math.cos(math.radians(min(abs(middle), 80)))


def _height(places: Places) -> float:
    """As a share of the width."""
    both = places.lat, unwrapped(places.lon)
    spans = [np.nanmax(each) - np.nanmin(each) for each in both]
    if places.is_grid and np.isfinite(np.r_[both[0].flat, both[1].flat]).all():
        spans = [np.ptp(_edges(each.ravel())[0]) for each in both]
    return float(np.clip(_stretch(places) * spans[0] / spans[1], 0.2, 2)) if spans[1] else 1.0


def _map(axes: "Axes", panel: Panel) -> Any:
    from matplotlib import colormaps
    from matplotlib.colors import Normalize
    from matplotlib.ticker import MaxNLocator

    places = replace(panel.places, lon=unwrapped(panel.places.lon))
    cmap = colormaps.get_cmap(panel.colours.cmap).with_extremes(bad=NO_VALUE)
    style: dict[str, Any] = {"cmap": cmap, "norm": Normalize(*panel.colours.limits)}
    if (mesh := _mesh(places, panel.values)) is None:
        drawn = _dots(axes, *places.flat(), panel.values.ravel(), style)
        axes.grid(color="0.9", linewidth=0.6)
        axes.set_axisbelow(True)
    else:
        drawn = axes.pcolormesh(*mesh, rasterized=True, **style)
        axes.autoscale_view()
        axes.set_autoscale_on(False)
    middle = np.mean(axes.get_xlim())

    def beside(lon: Any) -> Any:
        return (lon - middle + 180) % 360 + middle - 180

    if panel.points is not None:
        lon, lat = panel.points[0].flat()
        seen = np.isfinite(values := panel.points[1].ravel())
        _dots(axes, beside(lon[seen]), lat[seen], values[seen], style, "white")
    if panel.mark is not None:
        axes.plot(beside(panel.mark[0]), panel.mark[1], "*", ms=11, mfc="gold", mec="k", mew=0.7)
    axes.set_aspect(_stretch(places), "datalim" if mesh is None else "box", "NW")
    wide = np.ptp(axes.get_xlim()) > 100
    for axis, letters in ((axes.xaxis, "EW"), (axes.yaxis, "NS")):
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 3, 6, 10] if wide else [1, 2, 5, 10]))
        axis.set_major_formatter(partial(_tick, letters))
    axes.tick_params(labelsize=8, length=2, color="0.5")
    axes.spines[:].set(color="0.5", linewidth=0.6)
    note = lettering.shortened([lettering.printable(panel.note)], 64)[0]
    title = lettering.shortened([lettering.printable(panel.title)], 48)[0]
    axes.set_title(title, loc="left", fontsize=10.5, pad=15 if note else 5, **PLAIN)
    if note:
        place: Any = {"xycoords": "axes fraction", "textcoords": "offset points"}
        axes.annotate(note, (0, 1), (0, 4), fontsize=8, color="0.35", **place, **PLAIN)
    return drawn


def _tick(letters: str, value: float, _: int) -> str:
    return in_degrees(value, letters)


def in_degrees(value: float, letters: str) -> str:
    """Such as 170°W for 190 and "EW"."""
    value = round((value + 180) % 360 - 180, 4)
    return f"{abs(value):.7g}°{letters[int(value < 0)] if abs(value) not in (0, 180) else ''}"


def _dots(
    axes: "Axes", lon: Any, lat: Any, values: Any, style: dict[str, Any], rim: str = "0.25"
) -> Any:
    many = len(lon) > _MOST_DRAWN
    area = float(np.clip(7000 / max(len(lon), 1), 1, 60))
    lacking = ~np.isfinite(values)
    axes.scatter(lon[lacking], lat[lacking], area / 2, NO_VALUE, linewidths=0, rasterized=many)
    rims: Any = {"edgecolors": rim, "linewidths": 0 if many else 0.4, "rasterized": many}
    return axes.scatter(lon[~lacking], lat[~lacking], area, values[~lacking], **rims, **style)


def _mesh(places: Places, values: np.ndarray) -> tuple[Any, Any, Any] | None:
    """The corners and the values of the cells. None for stations, or a grid that is torn."""
    lon, lat = places.lon, places.lat
    if len(places.dims) == 1 or not (np.isfinite(lon).all() and np.isfinite(lat).all()):
        return None
    if places.is_grid:
        (x, columns), (y, rows) = _edges(lon.ravel()), _edges(lat.ravel())
        padded = np.pad(values.astype(float), (0, 1), constant_values=np.nan)
        return x, y.clip(-90, 90), padded[np.ix_(rows, columns)]
    if min(places.shape) < 2 or any(np.abs(np.diff(lon, axis=k)).max() > 90 for k in (0, 1)):
        return None
    x, y = (np.pad(each, 1, "reflect", reflect_type="odd") for each in (lon, lat))
    x, y = ((z[1:, 1:] + z[1:, :-1] + z[:-1, 1:] + z[:-1, :-1]) / 4 for z in (x, y))
    return x, y.clip(-90, 90), values


def _edges(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising edges, and the position of the cell between each two: -1 in a gap."""
    centres, order = np.unique(centres, return_index=True)
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5]), order
    steps = np.diff(centres)
    beside = np.pad(steps, 1, "edge")
    usual = np.maximum(np.minimum(beside[:-2], beside[2:]), np.quantile(steps, 0.5, method="lower"))
    gaps = steps > _GAP * usual
    halves = np.where(gaps, usual, steps) / 2
    edges = np.r_[centres[0] - halves[0], centres[1:] - halves, centres[-1] + halves[-1]]
    after = np.flatnonzero(gaps) + 1
    return np.insert(edges, after, (centres[:-1] + halves)[gaps]), np.insert(order, after, -1)
