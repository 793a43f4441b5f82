"""A fit as a Zarr store.

The root group is for people: the estimates with their labels. `load` rebuilds the fit from the
root's attributes and the other groups, and reads from the root only the mean's coefficients.
"""

import dataclasses
from collections.abc import Hashable

import xarray as xr

from dask_anorm._api.common.ownership import watched
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm
from dask_anorm._api.results import stored_model
from dask_anorm._api.results.base import Result
from dask_anorm._api.results.stored_model import apart, unused_name
from dask_anorm._io.zarr.dataset_codec import for_tree, from_tree


@dataclasses.dataclass(frozen=True)
class Metadata:
    """The plain values of a fit. They are stored by name, so a new one needs a default."""

    structures: list[str]  # of each dim
    replicates: list[int]  # axis numbers
    scale: float
    loglik: float
    n_params: int
    n_missing: int
    converged: bool
    tol: float
    method: str
    path: str
    checksum: str  # of the data
    n_left_out: int = 0  # the missing cells at labels that the fit does not have
    solver: str | None = None
    loglik_error: float = 0.0
    balanced: bool = True  # the mask is constant along every dim that shares the mean
    posterior_mode: bool = False
    reads: float | None = None
    statistical: bool = False  # `tol` was chosen from the standard errors
    doubts: list[str] = dataclasses.field(default_factory=list)  # of independent normal replicates


def around(root: xr.Dataset, fit: Result, history: xr.Dataset) -> xr.DataTree:
    """A root, with the groups from which the fit is rebuilt."""
    groups = {"/": for_tree(root), "history": history.rename({"pass": "_pass"})}
    groups |= stored_model.mode_groups(fit._modes) | stored_model.form_groups(fit._form, fit.dims)
    return xr.DataTree.from_dict(groups)


def estimates(fit: Result, coefficients: xr.DataArray | None) -> xr.Dataset:
    """The root group."""
    arrays = {name: xr.DataArray(getattr(fit._metadata, name)) for name in ("scale", "loglik")}
    main = "coefficients" if fit._form.designs else "mean"
    if coefficients is not None:
        arrays[main] = coefficients
    own = {name for dim, mode in fit._modes.items() for name in (dim, *mode.coords)}
    for dim, mode in fit._modes.items():
        if mode.covariance.holds_matrix:
            arrays[f"cov_{dim}"] = apart(mode.matrix(), own)
        arrays |= stored_model.parameter_arrays(dim, mode.parameters(), own)
    taken = {name for array in arrays.values() for name in (*array.coords, *array.dims)}
    names = {name: unused_name(name, taken) for name in arrays}
    attrs = dataclasses.asdict(fit._metadata) | {"coefficients": names.get(main)}
    return xr.Dataset({names[name]: array for name, array in arrays.items()}, attrs=attrs)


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
