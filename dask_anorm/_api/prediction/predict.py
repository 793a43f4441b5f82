"""From data and `at` to labelled predictions."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import listing, resolve_keys
from dask_anorm._api.distribution.conditioning import taken
from dask_anorm._api.distribution.imputation import Settings, spread_out
from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm
from dask_anorm._api.prediction.extension import Extended, Extension
from dask_anorm._api.prediction.kriging import Predictions, kriged
from dask_anorm._api.prediction.labels import Targets, targets
from dask_anorm._errors import InputError
from dask_anorm._inference.prediction.regression import Regression
from dask_anorm._io.arrays.coordinates import along
from dask_anorm._model.structures.identity import Identity

Around = Callable[[Parameters], Any]  # a variant's distribution, given its separable part
_NAMES = ("mean", "std", "std_error", "draws", "draw")


def predict(
    model: Extended, around: Around | None, y: xr.DataArray, at: Any, settings: Settings
) -> xr.Dataset:
    """The Dataset that `Fit.predict` describes. Dims that `model` lacks are replicates."""
    y = y.expand_dims([dim for dim in model.axes if dim not in y.dims and dim in y.coords])
    if lacking := [dim for dim in model.axes if dim not in y.dims]:
        raise InputError(
            f"The data lacks the dim {listing(lacking)} of the fit; it has {listing(y.dims, 32)}."
        )
    if not (chosen := resolve_keys(y.dims, at, "at")):
        raise InputError(
            f"`at` names no dim. Give it new labels, as in {{{y.dims[-1]!r}: [...]}}, or use "
            "`impute` to fill the holes of the data."
        )
    axes = {dim: model.axes.get(dim) or _replicates(y, dim) for dim in y.dims}
    places = {dim: targets(given, axes[dim].own) for dim, given in chosen.items()}
    data, seen, wanted, kept = y, {}, {}, dict[Hashable, np.ndarray]()
    for dim, axis in axes.items():
        positions = axis.of_data(y)
        if not (reached := axis.reached(positions)).all():
            # Labels that the model does not reach can be passed over if they hold no data.
            if not reached.any() or y.isel({dim: ~reached}).notnull().any():
                axis.check(positions)
            data = taken(data, dim, np.flatnonzero(reached))
            kept |= {} if dim in places else {dim: np.flatnonzero(reached)}
        seen[dim] = positions[reached]
        wanted[dim] = axis.add(places[dim].table, "`at`") if dim in places else seen[dim]
    # The labels that the covariance must span: the seen ones first.
    spans = {d: np.append(seen[d], wanted[d][axes[d].ranks(seen[d])[wanted[d]] < 0]) for d in axes}
    covariances = {dim: axis.covariance(spans[dim]) for dim, axis in axes.items()}
    for dim in places:
        axes[dim].check_mean(wanted[dim])
    coords = _coords(y, places, axes, wanted)
    if taken_names := [n for n in _NAMES[: 5 if settings.draws else 3] if n in (*coords, *y.dims)]:
        raise InputError(
            f"The result needs the name {taken_names[0]!r}. Rename that dim or coordinate."
        )

    wanted = {dim: axis.ranks(spans[dim])[wanted[dim]] for dim, axis in axes.items()}
    if around is None:
        regressions = [
            Regression(covariances[dim][0], np.arange(len(seen[dim])), wanted[dim]) for dim in axes
        ]
        scale = model.scale * np.prod([factor for _, factor in covariances.values()])

        def mean(positions: Mapping[Hashable, np.ndarray]) -> xr.DataArray:
            return model.mean({dim: spans[dim][positions[dim]] for dim in model.axes})

        found = kriged(data, regressions, mean, float(scale), settings)
    else:
        params = model.parameters({dim: spans[dim] for dim in model.axes}, ())
        found = _as_holes(around(params), params, data, spans, wanted, settings)
    result = xr.Dataset(attrs={"solver": found.solver})
    for name, values in found.arrays.items():
        array = xr.Variable(("draw",) * (name == "draws") + y.dims, values)
        array = spread_out(array, kept, y.sizes)
        for dim, (_, grid) in places.items():
            array = array if grid is None else _as_grid(array, dim, grid)
        array.attrs = {"units": y.attrs["units"]} if "units" in y.attrs else {}
        result[name] = array
    return result.assign_coords(coords)


def _replicates(y: xr.DataArray, dim: Hashable) -> Extension:
    mode = Mode(dim, Identity(y.sizes[dim]), along(y, dim))
    return Extension(mode, Identity.name, MeanForm(None, (dim,), {}))


def _coords(
    y: xr.DataArray,
    places: Mapping[Hashable, Targets],
    axes: Mapping[Hashable, Extension],
    wanted: Mapping[Hashable, np.ndarray],
) -> xr.Coordinates:
    coords = y.coords.to_dataset().drop_dims(list(places), errors="ignore")
    for dim, (table, grid) in places.items():
        given = table.coords if grid is None else grid.coords
        if grid is None and dim in table.indexes and wanted[dim].max() < axes[dim].own.size:
            own = axes[dim].labelled(wanted[dim])
            given = given.assign({name: own[name].variable for name in own if name not in given})
        used = {*coords.dims, *(name for name in coords.coords if coords[name].ndim), *y.dims}
        if clash := [name for name in {*given, *given.dims} & used if name != dim]:
            raise InputError(
                f"`at` has {listing(clash)} for {dim!r}, and the data uses that name along "
                "another dim. Drop or rename it."
            )
        coords = coords.assign_coords(given)
    return coords.coords


def _as_grid(array: xr.Variable, dim: Hashable, grid: xr.Dataset) -> xr.Variable:
    dims = [each for own in array.dims for each in (grid.sizes if own == dim else [own])]
    return array.unstack({dim: dict(grid.sizes)}).transpose(*dims)


def _as_holes(
    distribution: Any,
    params: Parameters,
    y: xr.DataArray,
    spans: Mapping[Hashable, np.ndarray],
    wanted: Mapping[Hashable, np.ndarray],
    settings: Settings,
) -> Predictions:
    """For a distribution that is not separable: `impute`, with NaN at the new labels."""
    values = y.variable if y.dtype.kind == "f" else y.variable.astype(np.float64)
    widths = {dim: (0, len(spans[dim]) - size) for dim, size in y.sizes.items()}
    padded = xr.DataArray(values.pad(widths, constant_values=np.nan))
    for mode in params.modes.values():
        padded = padded.assign_coords(mode.coords)
    filled = distribution._impute(padded, *settings.arguments)
    arrays = {}
    for name, array in filled.data_vars.items():
        for dim, positions in wanted.items():
            array = taken(array, dim, positions)
        arrays[name] = array.transpose(..., *y.dims).data
    return Predictions(arrays, filled.attrs.get("solver", "none"))
