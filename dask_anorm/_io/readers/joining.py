"""Several variables, or the arrays of several files, as one array."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.tables.label_order import in_order


def stacked(arrays: dict[Any, xr.DataArray], what: str) -> xr.DataArray:
    """Arrays over the same dims as one, with the further dim "variable"."""
    first, *rest = arrays.values()
    if any(set(each.dims) != set(first.dims) for each in rest):
        found = "; ".join(f"{name!r} has {each.dims}" for name, each in arrays.items())
        raise InputError(
            f"The variables of {what} cannot form one array, since their dims differ: {found}. "
            "Choose variables that share their dims."
        )
    if "variable" in first.dims or "variable" in first.coords:
        raise InputError(
            f"The variables of {what} would form a dim 'variable', but that name is taken. "
            "Rename the dim that has it, or choose one variable."
        )
    ordered = [each.transpose(*first.dims) for each in arrays.values()]
    names = xr.DataArray([str(name) for name in arrays], dims="variable", name="variable")
    try:
        y = xr.concat(
            ordered,
            names,
            coords="minimal",
            compat="override",
            join="exact",
            combine_attrs=_shared_attrs,
        )
    except ValueError as error:
        raise InputError(
            f"The variables {listing(arrays)} of {what} differ in their sizes or labels "
            f"({error}). Choose variables that share them."
        ) from error
    if any(each.attrs.get("levels") != first.attrs.get("levels") for each in rest):
        raise InputError(
            f"The variables {listing(arrays)} of {what} have different levels. Choose one."
        )
    y.name, y.encoding = None, {}
    return y


def combined(parts: list[xr.DataArray], what: str) -> xr.DataArray:
    """The arrays of several files as one, each where its labels place it."""
    for key in ("units", "levels"):
        if len(found := {str(part.attrs.get(key)) for part in parts}) > 1:
            raise InputError(
                f"The files {what} differ in {key}: {listing(sorted(found))}. Use one."
            )
    varying = _varying(parts)
    for name in varying:
        if unlabelled := [dim for dim in parts[0][name].dims if dim not in parts[0].indexes]:
            warnings.warn(
                f"The files {what} differ in {name!r}, and are joined by position along "
                f"{unlabelled[0]!r}, which has no labels. Check that its entries are the same.",
                AnormWarning,
                stacklevel=2,
            )
    added = _telling_apart(parts, [name for name in varying if not parts[0][name].ndim])
    try:
        y = xr.combine_by_coords(
            [part.expand_dims(added).to_dataset() for part in parts],
            data_vars="all",
            coords=[str(name) for name in varying if name not in added],  # type: ignore[arg-type]
            compat="override",
            join="exact",
            combine_attrs=_shared_attrs,
        )[parts[0].name]
        if y.size != sum(part.size for part in parts) or any(
            index.has_duplicates for index in y.indexes.values()
        ):
            raise ValueError("some labels are in more than one file")
    except ValueError as error:
        raise InputError(
            f"The files {what} cannot be joined by their labels: {str(error).rstrip('.')}. Each "
            "must have labels of its own along one dim, such as time, and agree on the others."
        ) from error
    for dim, index in y.indexes.items():  # xarray has put the files in the order of the alphabet
        if index.inferred_type == "string" and len(index) > parts[0].sizes.get(dim, 1):
            y = y.sel({dim: in_order(list(index), dim)})
    return y


def _varying(parts: list[xr.DataArray]) -> list[Hashable]:
    """The coordinates beside the labels that differ between files. Large ones are not read."""
    return [
        name
        for name, own in parts[0].coords.variables.items()
        if own.ndim <= 1 and name not in parts[0].indexes
        if all(name in part.coords for part in parts)
        if not all(own.equals(part[name].variable) for part in parts)
    ]


def _telling_apart(parts: list[xr.DataArray], scalars: list[Hashable]) -> list[Hashable]:
    """The single labels that must become dims, such as the time of a file for each time step."""
    places: list[Any] = [
        frozenset((dim, index[0]) for dim, index in part.indexes.items()) for part in parts
    ]
    labels = {name: [part[name].values.flat[0] for part in parts] for name in scalars}
    needed = []
    for name in sorted(labels, key=lambda name: -len(set(labels[name]))):
        finer = list(zip(places, labels[name], strict=True))
        if len(set(finer)) > len(set(places)):
            places = finer
            needed.append(name)
    return needed


def _shared_attrs(every: Sequence[dict[Any, Any]], context: Any = None) -> dict[Any, Any]:
    return {
        key: value
        for key, value in every[0].items()
        if all(key in attrs and np.array_equal(attrs[key], value) for attrs in every)
    }
