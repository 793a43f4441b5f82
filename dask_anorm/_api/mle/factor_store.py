"""A factor fit as a Zarr store: that of a fit of its noise, with the loadings added."""

import xarray as xr

from dask_anorm._api.mle import store as fit_store
from dask_anorm._api.mle.factor_result import FactorFit
from dask_anorm._api.results import stored_model

KIND = "factor_fit"
VERSION = 1


def tree_of(fit: FactorFit) -> xr.DataTree:
    """The content of a factor fit's store."""
    root = fit_store.estimates(fit)
    for dim in fit.ranks:
        if f"variances_{dim}" in root.data_vars:
            root = root.drop_vars(f"variances_{dim}")
        for name, values in fit.parameters[dim].items():
            root[fit_store.unused_name(f"{name}_{dim}", {*root.variables, *root.dims})] = values
    tree = fit_store.around(root, fit)
    for dim, loadings in fit.loadings.items():
        bare = xr.DataArray(loadings.values, dims=["_loadings_0", "_loadings_1"])
        tree[f"loadings/{fit.dims.index(dim)}"] = stored_model.array_group(bare)
    return tree


def read(tree: xr.DataTree) -> FactorFit:
    """Rebuild a factor fit from its store."""
    parts = fit_store.read_parts(tree)
    dims = list(parts[1])
    loadings = {
        dims[int(axis)]: stored_model.read_array(group, "loadings").values
        for axis, group in tree["loadings"].children.items()
    }
    return FactorFit(*parts, loadings)
