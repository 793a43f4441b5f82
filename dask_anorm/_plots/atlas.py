"""The maps of a result or of an array: their values, titles and colours."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import listing, resolve_dim
from dask_anorm._api.common.geography import Places, find_places, strided
from dask_anorm._api.diagnostics.averages import MOST_PLACES, Positions, averaged
from dask_anorm._api.diagnostics.survey import Survey, required
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._plots import lettering
from dask_anorm._plots.maps import Panel, colours_for, in_degrees

MOST_MAPS = 12


def _note(verb: str, sizes: Mapping[Hashable, int], at: Positions) -> str:
    """How the other dims were reduced, and the places thinned."""
    others = [lettering.name(dim) for dim, size in sizes.items() if dim not in at and size > 1]
    parts = [f"{verb} {' and '.join(others)}"] * bool(others)
    step = max(int(each[1] - each[0]) if len(each) > 1 else 1 for each in at.values())
    return "; ".join(parts + [f"1 label in {step} along each dim"] * (step > 1))


def _places(survey: Survey) -> Places:
    return required(survey.places, survey.result).at(survey.at)


def _label(survey: Survey, what: str = "") -> str:
    if survey.cov.latent:
        return f"{what} latent value".strip()
    return lettering.quantity(survey.name, survey.attrs, what)


def mean(survey: Survey) -> list[Panel]:
    """The model's mean."""
    note = _note("averaged over", survey.result.mean.sizes, survey.at) or "in the model"
    colours = colours_for([survey.mean], _label(survey))
    return [Panel("Mean", _places(survey), survey.mean, colours, note)]


def std(survey: Survey) -> list[Panel]:
    """The model's standard deviation, and the data's."""
    found, note = survey.std(), _note("pooled over", survey.result.sizes, survey.at)
    colours = colours_for([*found.values()], _label(survey, "standard deviation of"), "YlOrBr")
    return [
        Panel(f"Standard deviation in the {whose}", _places(survey), values, colours, note)
        for whose, values in found.items()
    ]


def correlation(survey: Survey, point: tuple[float, float] | None = None) -> list[Panel]:
    """The model's correlation with one place, and the data's."""
    places, place = _places(survey), survey.nearest(point)
    lon, lat = (float(np.broadcast_to(x, places.shape)[place]) for x in (places.lon, places.lat))
    label = f"correlation with {in_degrees(round(lat, 2), 'NS')} {in_degrees(round(lon, 2), 'EW')}"
    found, note = survey.correlation(place), _note("pooled over", survey.result.sizes, survey.at)
    colours = colours_for([*found.values()], label, limits=(-1, 1))
    return [
        Panel(f"Correlation in the {whose}", places, values, colours, note, (lon, lat))
        for whose, values in found.items()
    ]


def patterns(survey: Survey, count: int) -> list[Panel]:
    """The largest patterns, each in colours of its own."""
    places, fields = _places(survey), survey.cov.patterns
    if fields is None:
        raise InputError("This model has no patterns to map. Fit it with `patterns=10`.")
    sizes = np.array([np.nansum(np.square(each)) for each in fields.values])
    panels = []
    for number, field in enumerate(fields[:count]):
        values = averaged(field, survey.at, survey.options)[0]
        colours = colours_for([values], _label(survey), centred=True)
        title = f"Pattern {number + 1} of {len(fields)}"
        share = f"{sizes[number] / (sizes.sum() or 1):.0%} of their variance"
        note = "; ".join(filter(None, [share, _note("averaged over", field.sizes, survey.at)]))
        panels.append(Panel(title, places, values, colours, note))
    return panels


def missing(y: xr.DataArray, options: RunOptions) -> list[Panel]:
    """The share of each place's cells that are missing. Places with none at all have no value."""
    places = required(find_places(y.coords), y)
    at = strided(places, MOST_PLACES)
    shares = 100 * averaged(y, at, options)[1]
    shares[shares == 100] = np.nan
    most = float(np.nan_to_num(shares).max()) or 100
    colours = colours_for([shares], "cells missing (%)", "PuRd", (0, most))
    return [Panel("Share missing", places.at(at), shares, colours, _note("over", y.sizes, at))]


def of_arrays(
    arrays: Mapping[Hashable, xr.DataArray],
    by: Hashable | None,
    points: xr.DataArray | None,
    options: RunOptions,
    **colouring: Any,
) -> list[Panel]:
    """A map of each, or of each of its labels along `by`, all in the same colours."""
    panels = [
        _of_array(title, part, options)
        for name, array in arrays.items()
        for title, part in _parts(str(name), array, by)
    ]
    over = None if points is None else _of_array("", points, options)
    first = next(iter(arrays.values()))
    shown = [each.values for each in [*panels, over] if each is not None]
    colours = colours_for(shown, lettering.quantity(first.name, first.attrs), **colouring)
    dots = None if over is None else (over.places, over.values)
    return [replace(each, colours=colours, points=dots) for each in panels]


def _parts(title: str, array: xr.DataArray, by: Hashable | None) -> Iterable[tuple[str, Any]]:
    if by is None:
        return [(title, array)]
    dim = resolve_dim(array.dims, by)
    if dim in required(find_places(array.coords), array).dims:
        raise InputError(f"by={by!r} is a dim of the map itself. Name another, or leave it out.")
    if array.sizes[dim] > MOST_MAPS:
        raise InputError(
            f"{listing([dim])} has {array.sizes[dim]:,} labels, and a figure shows at most "
            f"{MOST_MAPS}. Select some, as in `.isel({{{dim!r}: slice({MOST_MAPS})}})`."
        )
    labels = lettering.texts(array.indexes.get(dim), np.arange(array.sizes[dim]))
    return [
        (f"{title}{', ' * bool(title)}{dim} {label}", array.isel({dim: k}, drop=True))
        for k, label in enumerate(labels)
    ]


def _of_array(title: str, array: xr.DataArray, options: RunOptions) -> Panel:
    places = required(find_places(array.coords), array)
    at = strided(places, MOST_PLACES)
    chosen = [
        f"{name} {lettering.texts(each.expand_dims('_').to_index(), np.arange(1))[0]}"
        for name, each in array.coords.items()
        if each.size == 1 and not each.ndim and each.dtype.kind in "mM"
    ]
    note = "; ".join(filter(None, [*chosen[:1], _note("averaged over", array.sizes, at)]))
    values = averaged(array, at, options)[0]
    return Panel(title, places.at(at), values, colours_for([], ""), note)
