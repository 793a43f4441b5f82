"""The functions of `plot` that draw maps."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.checks import whole_number
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.diagnostics.survey import Survey
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._plots import atlas
from dask_anorm._plots.figures import drawn
from dask_anorm._plots.maps import Panel, map_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Limit = int | float | str | None


def map(
    values: Any,
    *,
    by: Hashable | None = None,
    points: Any = None,
    cmap: Any = None,
    limits: tuple[float, float] | None = None,
    memory_limit: Limit = None,
) -> "Figure":
    """A map of any array that has longitudes and latitudes: on a grid, or at stations.

    Other dims are averaged, and the map says so; select a label first to see that one alone. Cells
    with no value, such as land, are grey.

    Parameters
    ----------
    values : DataArray, path, Dataset or dict of DataArray
        A dict gives a map for each title, all in the same colours. A Dataset, such as a prediction,
        gives one for each variable, in colours of its own.
    by : dim, optional
        Draw a map for each of its labels, of which there may be 12.
    points : DataArray, optional
        Values at stations, to draw on top in the same colours. Of a Dataset, only on the first map.
    cmap : str or Colormap, optional
        By default blue to red around 0 for values of both signs, and otherwise "viridis".
    limits : (float, float), optional
        The ends of the colours. By default they take in all but 0.5% of the values at each end.
    memory_limit : int or str, optional
        As in `fit`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> import dask_anorm as an
    >>> grid = {"time": range(40), "lat": [50, 51, 52], "lon": [-2, -1, 0, 1]}
    >>> y = xr.DataArray(np.random.default_rng(0).normal(size=(40, 3, 4)), grid)
    >>> figure = an.plot.map({"first": y[0], "last": y[-1]})
    """
    options = RunOptions(memory_limit)
    ends = None if limits is None else _two_numbers(limits, "limits", "(low, high)")
    if ends is not None and not ends[0] < ends[1]:
        raise InputError(f"limits must rise, as (low, high); not {limits!r}.")

    def panels() -> list[Panel]:
        named: Any = values if isinstance(values, Mapping) else {"": values}
        if not 1 <= len(named) <= atlas.MOST_MAPS:
            raise InputError(
                f"There are {len(named)} arrays, and a figure shows 1 to {atlas.MOST_MAPS}."
            )
        arrays = {title: as_data_array(each) for title, each in named.items()}
        apart = isinstance(values, xr.Dataset)
        groups = [{title: each} for title, each in arrays.items()] if apart else [arrays]
        dots, found = None if points is None else as_data_array(points), []
        for group in groups:
            found += atlas.of_arrays(group, by, dots, options, cmap=cmap, limits=ends)
            dots = None
        return found

    return drawn(map_panels, panels)


def mean(result: Any, *, memory_limit: Limit = None) -> "Figure":
    """A map of the model's mean, averaged over any other dims.

    Parameters
    ----------
    result : Fit, FactorFit or Posterior
        Of data with longitudes and latitudes.
    memory_limit : int or str, optional
        As in `fit`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> import dask_anorm as an
    >>> grid = {"time": range(40), "lat": [50, 51, 52], "lon": [-2, -1, 0, 1]}
    >>> y = xr.DataArray(np.random.default_rng(0).normal(size=(40, 3, 4)), grid)
    >>> figure = an.plot.mean(an.fit(y, replicates="time"))
    """
    return drawn(map_panels, lambda: atlas.mean(Survey(result, None, RunOptions(memory_limit))))


def std(result: Any, y: Any = None, *, memory_limit: Limit = None) -> "Figure":
    """A map of the standard deviation of a cell about the mean: the model's, beside the data's.

    Variances are averaged over any other dims. The model's has any patterns, noise or factors.

    Parameters
    ----------
    result, memory_limit
        As in `mean`.
    y : DataArray, Dataset, array or path, optional
        The fitted data, or other replicates. It is read once.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> import dask_anorm as an
    >>> grid = {"time": range(40), "lat": [50, 51, 52], "lon": [-2, -1, 0, 1]}
    >>> y = xr.DataArray(np.random.default_rng(0).normal(size=(40, 3, 4)), grid)
    >>> figure = an.plot.std(an.fit(y, replicates="time"), y)
    """
    return drawn(map_panels, lambda: atlas.std(Survey(result, y, RunOptions(memory_limit))))


def correlation_map(
    result: Any, y: Any = None, *, at: tuple[float, float] | None = None, memory_limit: Limit = None
) -> "Figure":
    """A map of the correlation with one place: the model's, beside the data's.

    It is of two cells with the same labels along any other dims, and is pooled over those.

    Parameters
    ----------
    result, memory_limit
        As in `mean`.
    y : DataArray, Dataset, array or path, optional
        The fitted data, or other replicates. It is read twice.
    at : (float, float), optional
        A longitude and a latitude, to which the nearest place with data is taken. By default a
        well observed place near the middle.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> import dask_anorm as an
    >>> grid = {"time": range(40), "lat": [50, 51, 52], "lon": [-2, -1, 0, 1]}
    >>> y = xr.DataArray(np.random.default_rng(0).normal(size=(40, 3, 4)), grid)
    >>> figure = an.plot.correlation_map(an.fit(y, replicates="time"), y, at=(-1, 51))
    """
    point = None if at is None else _two_numbers(at, "at", "(longitude, latitude)")
    if point is not None and abs(point[1]) > 90:
        raise InputError(f"at is (longitude, latitude), but {point[1]:g} is no latitude.")
    options = RunOptions(memory_limit)
    return drawn(map_panels, lambda: atlas.correlation(Survey(result, y, options), point))


def patterns(result: Any, count: int = 4) -> "Figure":
    """A map of each of the largest patterns, averaged over any other dims.

    A pattern is in the data's units, at an amplitude of one standard deviation. Its sign is
    arbitrary.

    Parameters
    ----------
    result : Fit
        With `patterns`, and of data with longitudes and latitudes.
    count : int, default 4
        The most to show.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> import dask_anorm as an
    >>> grid = {"time": range(40), "lat": [50, 51, 52], "lon": [-2, -1, 0, 1]}
    >>> y = xr.DataArray(np.random.default_rng(0).normal(size=(40, 3, 4)), grid)
    >>> figure = an.plot.patterns(an.fit(y, replicates="time", patterns=1))
    """
    count = whole_number(count, "count", 1)
    return drawn(map_panels, lambda: atlas.patterns(Survey(result, None, RunOptions()), count))


def missing(y: Any, *, memory_limit: Limit = None) -> "Figure":
    """A map of the share of each place's cells that are missing. One that has no value is grey.

    Parameters
    ----------
    y : DataArray, Dataset or path
        With longitudes and latitudes. It is read once.
    memory_limit : int or str, optional
        As in `fit`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> import dask_anorm as an
    >>> grid = {"time": range(40), "lat": [50, 51, 52], "lon": [-2, -1, 0, 1]}
    >>> y = xr.DataArray(np.random.default_rng(0).normal(size=(40, 3, 4)), grid)
    >>> figure = an.plot.missing(y.where(y < 1))
    """
    return drawn(map_panels, lambda: atlas.missing(as_data_array(y), RunOptions(memory_limit)))


def _two_numbers(given: Any, name: str, form: str) -> tuple[float, float]:
    try:
        first, second = np.asarray(given, np.float64)
        if np.isfinite(first + second):
            return float(first), float(second)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be two numbers, {form}; not {given!r}.")
