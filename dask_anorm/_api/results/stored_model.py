"""Covariances and forms of the mean as groups of a result. Names here are a stored format."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm
from dask_anorm._io.arrays.coordinates import along
from dask_anorm._io.zarr.dataset_codec import for_tree, from_tree
from dask_anorm._model.structures.registry import structures

Fields = TypeVar("Fields")
NEWEST_VERSION = 2


def version_for(modes: Mapping[Hashable, Mode], least: int = 1) -> int:
    """The earliest format that can hold these, so that earlier releases open what they can."""
    return max([least, *(mode.covariance.format_version for mode in modes.values())])


def read_fields(kind: type[Fields], attrs: Mapping[Any, Any]) -> Fields:
    """A dataclass from the attributes that it was stored as. Those of a later release are left."""
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: attrs[name] for name in names if name in attrs})


def mode_groups(modes: Mapping[Hashable, Mode]) -> dict[str, xr.Dataset]:
    """A group for each mode, with its labels and the arrays that rebuild it exactly."""
    groups = {}
    for axis, mode in enumerate(modes.values()):
        groups[f"modes/{axis}"] = for_tree(_mode_group(mode))
        if mode.whole is not None:
            groups[f"whole/modes/{axis}"] = aside(_mode_group(mode.whole))
    return groups


def _mode_group(mode: Mode) -> xr.Dataset:
    covariance = mode.covariance
    arrays = {
        f"_{name}": ([f"_{name}_{k}" for k in range(np.ndim(values))], values)
        for name, values in covariance.to_arrays().items()
    }
    attrs = {"dim": mode.dim, "structure": covariance.name, "size": covariance.size}
    return xr.Dataset(arrays, mode.coords, attrs)


def read_modes(tree: xr.DataTree) -> dict[Hashable, Mode]:
    """The inverse of `mode_groups`."""
    modes = {}
    for axis in range(len(tree["modes"].children)):
        whole = None
        if f"/whole/modes/{axis}" in tree.groups:
            whole = _read_mode(from_aside(tree[f"whole/modes/{axis}"]))
        mode = _read_mode(own_dataset(tree[f"modes/{axis}"]), whole)
        modes[mode.dim] = mode
    return modes


def _read_mode(group: xr.Dataset, whole: Mode | None = None) -> Mode:
    arrays = {str(name)[1:]: each.values for name, each in group.data_vars.items()}
    dim, structure, size = (group.attrs[key] for key in ("dim", "structure", "size"))
    return Mode(dim, structures()[structure].from_arrays(size, arrays), group.coords, whole)


def aside(group: xr.Dataset) -> xr.Dataset:
    """Under other names, since a group may not have more labels than the root along its dims."""
    names = list(dict.fromkeys([*group.dims, *group.coords]))
    renamed = group.rename({name: f"_whole_{k}" for k, name in enumerate(names)})
    return renamed.assign_attrs(names=names)


def from_aside(node: Any) -> xr.Dataset:
    """The inverse of `aside`."""
    group = node.to_dataset(inherit=False)
    return group.rename({f"_whole_{k}": name for k, name in enumerate(group.attrs["names"])})


def apart(matrix: xr.DataArray, own: set[Hashable]) -> xr.DataArray:
    """The matrix with other names along its columns, where the data uses those for something."""
    columns = {matrix.dims[1], *along(matrix, matrix.dims[1])}
    return matrix.rename({name: unused_name(str(name), own) for name in columns & own})


def parameter_arrays(
    dim: Hashable, parameters: xr.Dataset, own: set[Hashable]
) -> dict[str, xr.DataArray]:
    """A dim's parameters, with names for them and their other dims that no other dim's have."""

    def qualified(other: Hashable) -> str:
        return unused_name(f"{dim}_" + str(other).rstrip("_").removeprefix(f"{dim}_"), own)

    return {
        f"{name}_{dim}": values.rename({d: qualified(d) for d in values.dims if d != dim})
        for name, values in parameters.items()
    }


def unused_name(name: str, taken: set[Hashable]) -> str:
    """`name`, with as many underscores as make it new."""
    return unused_name(f"{name}_", taken) if name in taken else name


def array_group(array: xr.DataArray, **attrs: Any) -> xr.Dataset:
    """A group that holds one array."""
    return for_tree(array.to_dataset(name="_values").assign_attrs(attrs))


def read_array(node: Any, name: str) -> xr.DataArray:
    """The inverse of `array_group`."""
    return own_dataset(node)["_values"].rename(name)


def form_groups(form: MeanForm, dims: tuple[Hashable, ...]) -> dict[str, xr.Dataset]:
    """The groups that describe a mean."""
    groups = {"form": xr.Dataset(attrs={"kinds": [form.kind(dim) for dim in dims]})}
    if form.known is not None:
        groups["form/known"] = array_group(form.known)
    for dim, design in form.designs.items():
        groups[f"form/{dims.index(dim)}"] = array_group(design)
    if (whole := form.whole) is not None:
        arrays = {str(dims.index(dim)): design for dim, design in whole.designs.items()}
        for name, array in arrays.items() if whole.known is None else [("known", whole.known)]:
            groups[f"whole/form/{name}"] = aside(array.to_dataset(name="_values"))
    return groups


def read_form(tree: xr.DataTree, dims: tuple[Hashable, ...]) -> MeanForm:
    """The inverse of `form_groups`."""
    kinds = dict(zip(dims, tree["form"].attrs["kinds"], strict=True))
    known = read_array(tree["form/known"], "mean") if "known" in kinds.values() else None
    regressions = [dim for dim in dims if kinds[dim] == "design"]
    designs = {dim: read_array(tree[f"form/{dims.index(dim)}"], "design") for dim in regressions}
    constant, whole = tuple(dim for dim in dims if kinds[dim] == "constant"), None
    if "/whole/form" in tree.groups:
        arrays = {n: from_aside(x)["_values"] for n, x in tree["whole/form"].children.items()}
        rows = {dim: arrays[str(dims.index(dim))] for dim in regressions}
        whole = MeanForm(arrays.get("known"), constant, rows)
    return MeanForm(known, constant, designs, whole)


def own_dataset(node: Any) -> xr.Dataset:
    """A group's dataset, with none of its parents' coordinates but those of its own dims."""
    dataset = from_tree(node)
    used = {dim for each in dataset.data_vars.values() for dim in each.dims}
    used.add(dataset.attrs.get("dim"))
    return dataset.drop_vars([n for n, each in dataset.coords.items() if {*each.dims} - used])
