"""The covariances behind a simulated store, which keeps them in its group "truth"."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.model.covariances import Mode
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.paths.locations import Location, StorageOptions
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.registry import structures

_GROUP = "truth"
_VERSION = 1
_MOST_COMPARED = 1000  # entries of a dim


@dataclass(frozen=True)
class Truth:
    """Cov = `scale` x the Kronecker product of the covariances, each with mean diagonal 1."""

    covariances: dict[Hashable, Covariance]
    scale: float
    seed: int


def write_truth(truth: Truth, place: Location) -> None:
    """Add the group. Its arrays are coordinates, so that the data stays the only variable."""
    arrays: dict[Hashable, Any] = {}
    dims = {}
    for axis, (dim, covariance) in enumerate(truth.covariances.items()):
        own = covariance.to_arrays()
        dims[dim] = {"structure": covariance.name, "size": covariance.size, "arrays": list(own)}
        for name, values in own.items():
            key = f"_{axis}_{name}"
            arrays[key] = ([f"{key}_{k}" for k in range(np.ndim(values))], values)
        mode = Mode(dim, covariance, xr.Coordinates())
        if covariance.is_dense:  # this and the parameters are for people
            arrays[f"cov_{dim}"] = mode.matrix().variable
        for label, each in mode.parameters().items():
            names = [own if own == dim else f"{dim}_{own}" for own in each.dims]
            arrays[f"{label}_{dim}"] = (names, each.values)
    attrs = {"format_version": _VERSION, "scale": truth.scale, "seed": truth.seed}
    group = xr.Dataset(coords=arrays, attrs=attrs | {"dims": list(dims.items())})
    with place.reporting("write to"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        group.to_zarr(place.url, group=_GROUP, mode="a", storage_options=place.zarr_options)


def read_truth(path: str, options: StorageOptions) -> Truth:
    """The inverse of `write_truth`."""
    place = Location(path, options)
    with place.reporting("read"):
        if not place.files.exists(f"{place.path}/{_GROUP}/zarr.json"):
            raise InputError(f"{path} holds no truth. Name a store from `dask-anorm simulate`.")
        group = xr.open_zarr(
            place.url, group=_GROUP, chunks=None, storage_options=place.zarr_options
        )
        if group.attrs["format_version"] > _VERSION:
            raise InputError(f"A newer release wrote {path}. Upgrade dask-anorm to read it.")
        covariances = {
            dim: structures()[each["structure"]].from_arrays(
                each["size"], {name: group[f"_{axis}_{name}"].values for name in each["arrays"]}
            )
            for axis, (dim, each) in enumerate(group.attrs["dims"])
        }
        return Truth(covariances, group.attrs["scale"], group.attrs["seed"])


def beside_truth(result: Any, truth: Truth) -> list[dict[str, Any]]:
    """The scale, some figures of each dim, and the entry of its covariance that is furthest off."""
    if getattr(result, "ranks", None):
        raise InputError("The truth is separable, and a fit with --rank is not. Compare another.")
    sizes = {dim: covariance.size for dim, covariance in truth.covariances.items()}
    if dict(result.sizes) != sizes:
        described = [listing((f"{d}={n}" for d, n in s.items()), 32) for s in (result.sizes, sizes)]
        raise InputError(
            "The result has the sizes {}, but the simulation {}. ".format(*described)
            + "Name the store that was fitted."
        )
    rows = [("scale", result.scale, truth.scale)]
    for dim, true in truth.covariances.items():
        estimate = result._covariance(dim)
        if true.size == 1 or (estimate.is_identity and true.is_identity):
            continue
        if estimate.label == true.label and (scalars := estimate.scalars()):
            rows += [(f"{dim}: {name}", scalars[name], x) for name, x in true.scalars().items()]
            continue
        at = np.unique(np.linspace(0, true.size - 1, _MOST_COMPARED).astype(int))
        found, wanted = (each.entries(at[:, None], at) for each in (estimate, true))
        worst = np.unravel_index(np.abs(found - wanted).argmax(), found.shape)
        for (i, j), remark in {(0, 0): "", (0, 1): "", worst: ", furthest off"}.items():
            if found[i, j] or wanted[i, j]:
                rows.append((f"{dim}: cov[{at[i]}, {at[j]}]{remark}", found[i, j], wanted[i, j]))
    return [dict(zip(("quantity", "estimate", "truth"), row, strict=True)) for row in rows]


def truth_table(rows: list[dict[str, Any]]) -> list[list[str]]:
    """`beside_truth` as text."""
    return [["quantity", " estimate", " truth", " error"]] + [
        [name, f"{estimate: .4f}", f"{truth: .4f}", f"{estimate - truth:+.4f}"]
        for name, estimate, truth in map(dict.values, rows)
    ]
