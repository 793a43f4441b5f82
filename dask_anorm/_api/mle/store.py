"""A fit as a Zarr store.

The root group is for people: the estimates with their labels. `load` rebuilds the fit from the
root's attributes and the other groups, and reads from the root only the mean's coefficients.
"""

import dataclasses
from collections.abc import Hashable

import xarray as xr

from dask_anorm._api.common.ownership import watched
from dask_anorm._api.mle.result import AnyFit, Fit, Metadata
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm
from dask_anorm._api.results import stored_model
from dask_anorm._io.arrays.coordinates import along
from dask_anorm._io.zarr.dataset_codec import for_tree, from_tree

KIND = "fit"
VERSION = 1


def tree_of(fit: AnyFit) -> xr.DataTree:
    """The content of a fit's store."""
    return around(estimates(fit), fit)


def around(root: xr.Dataset, fit: AnyFit) -> xr.DataTree:
    """A root, with the groups from which the fit is rebuilt."""
    groups = {"/": for_tree(root), "history": fit.history.rename({"pass": "_pass"})}
    groups |= stored_model.mode_groups(fit._modes) | stored_model.form_groups(fit._form, fit.dims)
    return xr.DataTree.from_dict(groups)


def estimates(fit: AnyFit) -> xr.Dataset:
    """The root group."""
    arrays = {"scale": xr.DataArray(fit._metadata.scale), "loglik": xr.DataArray(fit.loglik)}
    main = "coefficients" if fit._form.designs else "mean"
    if fit._coefficients is not None:
        arrays[main] = fit._coefficients
    own = {name for dim, mode in fit._modes.items() for name in (dim, *mode.coords)}
    for dim, mode in fit._modes.items():
        if mode.covariance.name == "unstructured":
            arrays[f"cov_{dim}"] = _apart(mode.matrix(), own)
        for name, values in mode.parameters().items():
            factors = {each: unused_name(f"{dim}_factor", own) for each in values.dims[1:]}
            arrays[f"{name}_{dim}"] = values.rename(factors)
    taken = {name for array in arrays.values() for name in (*array.coords, *array.dims)}
    names = {name: unused_name(name, taken) for name in arrays}
    attrs = dataclasses.asdict(fit._metadata) | {"coefficients": names.get(main)}
    return xr.Dataset({names[name]: array for name, array in arrays.items()}, attrs=attrs)


def _apart(matrix: xr.DataArray, own: set[Hashable]) -> xr.DataArray:
    """The matrix with other names along its columns, where the data uses those for something."""
    columns = {matrix.dims[1], *along(matrix, matrix.dims[1])}
    return matrix.rename({name: unused_name(str(name), own) for name in columns & own})


def unused_name(name: str, taken: set[Hashable]) -> str:
    """`name`, with as many underscores as make it new."""
    return unused_name(f"{name}_", taken) if name in taken else name


def read(tree: xr.DataTree) -> Fit:
    """Rebuild a fit from its store."""
    return Fit(*read_parts(tree))


def read_parts(
    tree: xr.DataTree,
) -> tuple[Metadata, dict[Hashable, Mode], MeanForm, xr.DataArray | None, xr.Dataset]:
    """What any fit is made of."""
    root, modes = from_tree(tree), stored_model.read_modes(tree)
    name = root.attrs["coefficients"]
    coefficients = None if name is None else watched(root[name]).rename("coefficients")
    history = stored_model.own_dataset(tree["history"]).rename({"_pass": "pass"})
    metadata = stored_model.read_fields(Metadata, root.attrs)
    return metadata, modes, stored_model.read_form(tree, tuple(modes)), coefficients, history
