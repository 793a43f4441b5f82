"""The conditional mean, spread and draws of missing cells."""

import functools
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.checks import check_word, whole_number, whole_seed
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.common.evaluate import Frame
from dask_anorm._api.distribution.density import line_up
from dask_anorm._api.distribution.missing import masked_data
from dask_anorm._api.distribution.parameters import Parameters
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.regions import Region
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._inference.missing.holes import SOLVERS, Choice
from dask_anorm._inference.missing.shared.solver import CGSettings, Solver, outer


class Settings:
    """The options of `impute` and `predict`, checked."""

    def __init__(
        self, draws: int, seed: Any, solver: Choice, probes: int, options: RunOptions
    ) -> None:
        whole_number(draws, "draws", 0)
        whole_number(probes, "probes", 2)
        check_word(solver, "solver", SOLVERS)
        self.draws, self.solver, self.options = draws, solver, options
        self.arguments = draws, seed, solver, probes, options
        self._seed, self._probes = seed, probes

    @functools.cached_property
    def key(self) -> int:
        """The seed of the draws."""
        return whole_seed(self._seed)

    def cg_settings(self) -> CGSettings:
        """Without a seed, the probes are still the same each time."""
        return CGSettings(self._probes, 0 if self._seed is None else self.key)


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
    settings = Settings(draws, seed, choice, probes, options)
    key = settings.key
    seen = line_up(params, y)
    like = as_data_array(seen.values) if seen.labelled is None else seen.labelled
    frame = Frame(like.dims, [like.coords])
    added = ["mean", "std", "std_error", *(["draws", "draw"] if draws else [])]
    if taken := [name for name in added if frame.has(name)]:
        raise InputError(f"The result needs the name {taken[0]!r}. Rename that dim or coordinate.")

    covariances, cg_settings = seen.covariances(), settings.cg_settings()
    with masked_data(
        seen.values, seen.centre, residuals_or_nan, covariances, choice, cg_settings, options
    ) as at:
        engine, solver = at.engine, at.holes.solver(covariances)

        def filled(completed: ArrayExpr) -> Any:
            return at.evaluated(
                Map(with_holes_filled, at.data, at.mean, completed, fresh=True), "impute"
            )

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
def residuals_or_nan(block: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """NaN also where the mean is, since such a cell says nothing of the others."""
    if np.isinf(block).any() or np.isinf(centre).any():
        raise InputError("The data or the mean holds infinities. Correct them, or make them NaN.")
    return np.subtract(block, centre, dtype=np.float64, order="C")


def with_holes_filled(block: np.ndarray, centre: np.ndarray, completed: np.ndarray) -> np.ndarray:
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


def spread_out(
    array: xr.Variable,
    kept: Mapping[Hashable, np.ndarray],
    sizes: Mapping[Hashable, int],
    missing: xr.Variable | None = None,
    observed: Any = None,
) -> xr.Variable:
    """An array of the `kept` positions, at full size: NaN elsewhere, or what was `observed`."""
    if not kept:
        return array
    numbered = xr.DataArray(array).assign_coords(kept)
    whole = numbered.reindex({dim: np.arange(sizes[dim]) for dim in kept}).variable
    if missing is not None:
        whole = whole.where(missing, observed)
    if whole.chunks is not None:  # Zarr takes only even chunks
        whole = whole.chunk({dim: max(each) for dim, each in whole.chunksizes.items()})
    whole.attrs = array.attrs
    return whole
