"""The conditional mean, spread and draws of missing cells."""

import functools
import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.common.checks import check_word, whole_number, whole_seed
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.evaluate import Frame
from dask_anorm._api.distribution.density import line_up
from dask_anorm._api.distribution.missing import masked_data
from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.structures import DimLabels
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.regions import Region
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference.missing.holes import SOLVERS, Choice
from dask_anorm._inference.missing.solver import CGSettings, Solver, outer
from dask_anorm._io.arrays.coordinates import along


def impute(
    params: Parameters,
    y: Any,
    draws: int,
    seed: Any,
    choice: Choice,
    probes: int,
    options: RunOptions,
) -> xr.Dataset:
    """The Dataset that `ArrayNormal.impute` describes."""
    whole_number(draws, "draws", 0)
    whole_number(probes, "probes", 2)
    check_word(choice, "solver", SOLVERS)
    key = whole_seed(seed)
    seen = line_up(params, y)
    like = as_data_array(seen.values) if seen.labelled is None else seen.labelled
    frame = Frame(like.dims, [like.coords])
    added = ["mean", "std", "std_error", *(["draws", "draw"] if draws else [])]
    if taken := [name for name in added if frame.has(name)]:
        raise InputError(f"The result needs the name {taken[0]!r}. Rename that dim or coordinate.")

    covariances, cg_settings = seen.covariances(), CGSettings(probes, 0 if seed is None else key)
    with masked_data(
        seen.values, seen.centre, _residuals, covariances, choice, cg_settings, options
    ) as at:
        engine, solver = at.engine, at.holes.solver(covariances)

        def filled(completed: ArrayExpr) -> Any:
            return at.evaluated(Map(_filled, at.data, at.mean, completed, fresh=True), "impute")

        arrays = {"mean": filled(solver.completed(engine, at.residuals))}
        variances, errors = solver.variances(engine, at.residuals)
        std = functools.partial(_std, _units(solver, params.scale))
        inputs = (at.data, at.mean, variances)
        arrays["std"] = at.evaluated(Map(std, *inputs, located=True), "std")
        if errors is not None:
            arrays["std_error"] = at.evaluated(Map(std, *inputs, errors, located=True), "std")
        drawn = [
            filled(solver.draw(engine, at.residuals, params.scale, key, (number,)))
            for number in range(draws)
        ]
    result = xr.Dataset({name: frame.around(values) for name, values in arrays.items()})
    if draws:
        result["draws"] = ("draw", *like.dims), np.stack(drawn)
    if "units" in like.attrs:
        for array in result.data_vars.values():
            array.attrs["units"] = like.attrs["units"]
    return result.assign_attrs(solver=at.holes.method, n_missing=at.holes.count)


@np.errstate(invalid="ignore")  # R's NA is a signalling NaN
def _residuals(block: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """NaN also where the mean is, since such a cell says nothing of the others."""
    if np.isinf(block).any() or np.isinf(centre).any():
        raise InputError("The data or the mean holds infinities. Correct them, or make them NaN.")
    return np.subtract(block, centre, dtype=np.float64, order="C")


def _filled(block: np.ndarray, centre: np.ndarray, completed: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(block), centre + completed, block)


def _units(solver: Solver, scale: float) -> list[np.ndarray]:
    """Vectors whose outer product takes the root of the diagonal of A^-1 to a cell's spread."""
    units = [
        np.ones(each.size) if axis in solver.coupled else np.sqrt(each.variances)
        for axis, each in enumerate(solver.covariances)
    ]
    return [units[0] * math.sqrt(scale), *units[1:]]


def _std(
    units: list[np.ndarray],
    region: Region,
    block: np.ndarray,
    centre: np.ndarray,
    variances: np.ndarray,
    errors: np.ndarray | None = None,
) -> np.ndarray:
    """The standard deviation, or its standard error if that of the variance is given."""
    root = np.sqrt(variances)
    if errors is not None:
        root = np.divide(errors, 2 * root, out=np.zeros(root.shape), where=root > 0)
    return np.where(np.isnan(block), root * outer(units, region) + 0 * centre, 0.0)


def impute_fitted(
    around: Callable[[Parameters], Any],
    params: Parameters,
    dims: tuple[Hashable, ...],
    left_out: bool,
    y: Any,
    *settings: Any,
) -> xr.Dataset:
    """`impute` for data like that of a fit, with its `dims` and any labels that it left out."""
    data = as_data_array(y)
    if not isinstance(y, xr.DataArray) and data.ndim == len(dims) and not data.coords:
        unnamed = not set(data.dims) & set(params.dims)
        y = data = data.rename(dict(zip(data.dims, dims, strict=True))) if unnamed else data
    kept = {}
    for dim in params.dims if left_out else ():
        own = params.positions[dim].indexes.get(dim)
        if own is None or data.sizes.get(dim, 0) <= len(own):
            continue
        index = data.get_index(dim)
        if not index.is_unique or (positions := index.get_indexer(own)).min() < 0:
            continue  # the labels do not match, which `impute` explains
        if mode := _extended(params, data, dim, positions):
            params = Parameters(params.mean, params.modes | {dim: mode}, params.scale)
            continue
        kept[dim] = np.sort(positions)
        warnings.warn(
            f"The fit left out {listing(index.delete(positions))} of {dim!r}, so missing cells "
            "there stay NaN.",
            AnormWarning,
            stacklevel=3,
        )
    if not kept:
        return around(params)._impute(y, *settings)
    numbered = data.assign_coords(
        {dim: data.get_index(dim) for dim in kept if dim not in data.indexes}
    )
    part = around(params)._impute(numbered.isel(kept), *settings)
    whole = part.reset_coords(drop=True).reindex({dim: numbered.indexes[dim] for dim in kept})
    for name, array in whole.data_vars.items():
        given = data.variable if name in ("mean", "draws") else 0.0
        values = array.variable.where(data.variable.isnull(), given)
        even = values.chunks and {dim: max(sizes) for dim, sizes in values.chunksizes.items()}
        whole[name] = values.chunk(even) if even else values
    whole = whole.drop_vars([dim for dim in kept if dim not in data.indexes])
    lost = data.size - part["mean"].size
    return whole.assign_coords(data.coords).assign_attrs(n_missing=part.n_missing + lost)


def _extended(
    params: Parameters, y: xr.DataArray, dim: Hashable, positions: np.ndarray
) -> Mode | None:
    """A mode for all the labels of `y`, if the mean and the covariance carry over to new ones."""
    fitted = params.modes[dim].covariance
    try:
        covariance = DimLabels(y, dim).built(fitted.extended, fitted.ordered)
    except InputError:  # such as a negative rho that more labels cannot share
        return None
    if covariance is None or dim in params.mean.dims:
        return None
    # Other labels may mean another unit of time.
    same = math.isclose(covariance.subset(positions).log_det, fitted.log_det, abs_tol=1e-9)
    return Mode(dim, covariance, along(y, dim)) if same else None
