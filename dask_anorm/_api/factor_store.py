"""A factor fit as a Zarr store: that of a fit of its noise, with the loadings added."""

import xarray as xr

from dask_anorm._api import fit_store, stored_modes
from dask_anorm._api.factor_result import FactorFit
from dask_anorm._io.coordinates import for_tree
from dask_anorm._io.locations import PathLike, StorageOptions
from dask_anorm._io.stores import save_tree

VERSION = 1


def save_factor_fit(
    fit: FactorFit, path: PathLike, overwrite: bool, storage_options: StorageOptions
) -> None:
    """Write a factor fit."""
    root = fit_store.estimates(fit._noise)
    groups = {"history": fit.history.rename({"pass": "_pass"})}
    for dim, loadings in fit.loadings.items():
        if f"variances_{dim}" in root.data_vars:
            root = root.drop_vars(f"variances_{dim}")
        for name, values in fit.parameters[dim].items():
            root[fit_store.unused_name(f"{name}_{dim}", {*root.variables, *root.dims})] = values
        bare = xr.DataArray(loadings.values, dims=["_loadings_0", "_loadings_1"])
        groups[f"loadings/{fit.dims.index(dim)}"] = stored_modes.array_group(bare)
    groups |= stored_modes.mode_groups(fit._modes) | stored_modes.form_groups(fit._form, fit.dims)
    save_tree(
        xr.DataTree.from_dict({"/": for_tree(root), **groups}),
        path,
        kind="factor_fit",
        version=VERSION,
        overwrite=overwrite,
        inputs=fit._noise._inputs,
        storage_options=storage_options,
    )


def read(tree: xr.DataTree) -> FactorFit:
    """Rebuild a factor fit from its store."""
    noise = fit_store.read(tree)
    loadings = {
        noise.dims[int(axis)]: stored_modes.read_array(group, "loadings").values
        for axis, group in tree["loadings"].children.items()
    }
    return FactorFit(noise, loadings)
