"""Several variables, or the arrays of several files, as one array."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._engine.memory.open_files import closing_files
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import listing
from dask_anorm._io.readers.file_labels import (
    COMPARED_CELLS,
    first_difference,
    first_unequal,
    in_common_terms,
    is_time,
    lined_up,
    linked,
    not_joined,
    only_counts,
    taken,
)
from dask_anorm._io.tables.label_order import in_order

_ADVICE = "Each file must have labels of its own along a dim, such as time, and agree on the others"


class _Part(NamedTuple):
    """The array of one or more files, and the name of the first."""

    y: xr.DataArray
    file: str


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


def combined(arrays: list[xr.DataArray], files: list[str]) -> xr.DataArray:
    """The arrays of several files as one, each where its labels place it."""
    for key in ("units", "levels"):
        found = [str(y.attrs.get(key)) for y in arrays]
        for file, own in zip(files, found, strict=True):
            if own != found[0]:
                cause = f"they differ in {key}, {found[0]!r} and {own!r}"
                raise not_joined(files[0], file, cause, "Use one")
    arrays = _with_the_same_dims(arrays, files)
    labelled = [dim for dim in arrays[0].dims if dim in arrays[0].indexes]
    for dim in labelled:
        arrays = in_common_terms(arrays, files, dim)
    arrays = _told_apart(arrays, files, labelled)
    # Of several dims that could be joined along, it is the time that is meant.
    first = arrays[0]
    dims = sorted(
        (d for d in first.dims if d in first.indexes), key=lambda d: not is_time(first[d])
    )
    y = _joined([_Part(*each) for each in zip(arrays, files, strict=True)], dims).y
    for dim in dims:
        if y.sizes[dim] > first.sizes[dim]:
            y = taken(y, dim, _order(y.indexes[dim], [each.indexes[dim] for each in arrays], dim))
    return y if y.chunks is None else y.copy(deep=False, data=closing_files(y.data))


def _with_the_same_dims(arrays: list[xr.DataArray], files: list[str]) -> list[xr.DataArray]:
    widest = max(range(len(arrays)), key=lambda index: arrays[index].ndim)
    like, same = arrays[widest], []
    for y, file in zip(arrays, files, strict=True):
        # A file of one step may have its time as a single label.
        if single := [dim for dim in like.dims if dim not in y.dims and dim in y.coords]:
            y = y.expand_dims([dim for dim in single if not y[dim].ndim])
        if lacking := [dim for dim in like.dims if dim not in y.dims]:
            cause = (
                f"only the first has the dim {listing(lacking)}, and the second has "
                f"{listing(y.dims)}"
            )
            raise not_joined(files[widest], file, cause, "Select along that dim, or rename it")
        for dim in like.dims:
            if (dim in like.indexes) != (dim in y.indexes):
                cause = f"only the {'second' if dim in y.indexes else 'first'} labels {dim!r}"
                raise not_joined(files[widest], file, cause, "Give both their labels")
        same.append(y if y.dims == like.dims else y.transpose(*like.dims))
    return same


def _told_apart(
    arrays: list[xr.DataArray], files: list[str], dims: list[Hashable]
) -> list[xr.DataArray]:
    """The arrays, with further labels where those of their dims do not tell the files apart."""
    links = [linked([y.indexes[dim] for y in arrays]) for dim in dims]
    places: list[Any] = [tuple(each[number] for each in links) for number in range(len(arrays))]
    beside = [
        name
        for name in arrays[0].coords
        if name not in arrays[0].indexes and all(name in y.coords for y in arrays)
        if all(y[name].dims == arrays[0][name].dims for y in arrays)
    ]
    scalars = [name for name in beside if not arrays[0][name].ndim]
    labels = {}
    for name in scalars:
        for y in arrays:
            y.coords.variables[name].load()
        try:
            arrays = in_common_terms(arrays, files, name)
        except InputError:
            if len(set(places)) < len(places):
                raise
            arrays = [y.drop_vars([name]) for y in arrays]  # its numbers cannot stand side by side
        else:
            labels[name] = [str(y[name].values) for y in arrays]
    added = []
    for name in sorted(labels, key=lambda name: -len(set(labels[name]))):
        finer = list(zip(places, labels[name], strict=True))
        if len(set(finer)) > len(set(places)):
            places = finer
            added.append(name)
    if len(set(places)) < len(places):
        for name in beside:
            arrays = _labelled_by(arrays, files, name)
    return [y.expand_dims(added) for y in arrays] if added else arrays


def _labelled_by(
    arrays: list[xr.DataArray], files: list[str], name: Hashable
) -> list[xr.DataArray]:
    """A model's output may count its steps anew in each file, and keep the dates beside them."""
    own = arrays[0][name]
    if own.ndim != 1 or not (is_time(own) or own.dtype.kind in "OSU"):
        return arrays
    dim = own.dims[0]
    if not all(only_counts(y, dim) for y in arrays):
        return arrays
    labels = [y[name].values for y in arrays]
    sets = set(map(frozenset, labels))
    unique = all(len(set(each)) == len(each) for each in labels)
    if not unique or len(sets) == 1 or len(frozenset().union(*sets)) < sum(map(len, sets)):
        return arrays
    arrays = [
        y.assign_coords({dim: (dim, each, y[name].attrs)})
        for y, each in zip(arrays, labels, strict=True)
    ]
    return in_common_terms(arrays, files, dim)


def _joined(parts: list[_Part], dims: list[Hashable]) -> _Part:
    if len(parts) == 1:
        return parts[0]
    for dim in dims:
        groups: dict[int, list[_Part]] = {}
        for part, group in zip(parts, linked([y.indexes[dim] for y, _ in parts]), strict=True):
            groups.setdefault(group, []).append(part)
        if len(groups) > 1:
            return _end_to_end([_joined(group, dims) for group in groups.values()], dim)
    raise _overlap(parts, dims)


def _overlap(parts: list[_Part], dims: list[Hashable]) -> InputError:
    for position, second in enumerate(parts):
        for first in parts[:position]:
            pairs = {dim: (first.y.indexes[dim], second.y.indexes[dim]) for dim in dims}
            shared = {dim: one[one.isin(other)] for dim, (one, other) in pairs.items()}
            if not all(map(len, shared.values())):
                continue
            cell = ", ".join(f"{dim!r} {listing(labels[:1])}" for dim, labels in shared.items())
            cause = f"both have cells at {cell}" if dims else "they have none"
            faults = [first_difference(first.y, second.y, dim) for dim in first.y.dims]
            faults += [
                f"they differ in {name!r}, which labels no dim"
                for name in _shared_coords([first, second])
                if first_unequal(first.y[name].variable, second.y[name].variable)
            ]
            if fault := next(filter(None, faults), None):
                cause += f", though {fault}"
            return not_joined(first.file, second.file, cause, _ADVICE)
    cause = "with the other files, they do not make up a whole grid"
    return not_joined(parts[0].file, parts[1].file, cause, _ADVICE)


def _end_to_end(parts: list[_Part], dim: Hashable) -> _Part:
    first = parts[0]
    for part in parts:
        if (index := part.y.indexes[dim]).has_duplicates:
            raise InputError(
                f"The files cannot be joined by their labels: along {dim!r}, {part.file} repeats "
                f"{listing(index[index.duplicated()][:1])}. Keep one entry for each label."
            )
    for other in (each for each in first.y.dims if each != dim):
        for part in parts[1:]:
            if cause := first_difference(first.y, part.y, other):
                raise not_joined(first.file, part.file, cause, _ADVICE)
        parts = [part._replace(y=lined_up(part.y, first.y, other)) for part in parts]
    shared = _shared_coords(parts)
    varying = [name for name in shared if _varies(parts, name, dim)]
    # What only some files have says nothing of the others, unless it lies along the common dims.
    arrays = []
    common: dict[Hashable, xr.Variable] = {}
    for y, _ in parts:
        own = {n: y[n].variable for n in y.coords if n not in shared and n not in y.indexes}
        common |= {name: each for name, each in own.items() if each.ndim and dim not in each.dims}
        arrays.append(y.drop_vars(own))
    # In order already, Dask need not shuffle the chunks afterwards.
    indexes = [y.indexes[dim] for y in arrays]
    starts = indexes[0][:1].append([index[:1] for index in indexes[1:]]).argsort()
    arrays = [arrays[each] for each in (starts[::-1] if _descending(indexes) else starts)]
    y = xr.concat(
        [y.rename(None) for y in arrays],
        dim,
        coords=varying,
        compat="override",
        join="override",
        combine_attrs=_shared_attrs,
    )
    return _Part(y.assign_coords(common).rename(first.y.name), first.file)


def _shared_coords(parts: list[_Part]) -> list[Hashable]:
    """The coordinates beside the labels that all parts have."""
    first = parts[0].y
    beside = [name for name in first.coords if name not in first.indexes]
    return [name for name in beside if all(name in part.y.coords for part in parts)]


def _varies(parts: list[_Part], name: Hashable, dim: Hashable) -> bool:
    """Whether a coordinate differs between parts; with a warning if it was what placed cells."""
    first = parts[0]
    if any(dim in part.y[name].dims for part in parts):
        return True
    own = first.y[name].variable
    if own.size <= COMPARED_CELLS:
        own = own.compute(scheduler="synchronous")
    for part in parts[1:]:
        if difference := first_unequal(own, part.y[name].variable):
            counted = [each for each in own.dims if only_counts(first.y, each)]
            if counted and not (is_time(first.y[name]) and counted[0] in first.y.indexes):
                warnings.warn(
                    f"The files {first.file} and {part.file} differ in {name!r} ({difference}), "
                    f"and are joined by position along {counted[0]!r}, which has no labels to "
                    "match. Check that its entries are the same.",
                    AnormWarning,
                    stacklevel=2,
                )
            return True
    return False


def _descending(indexes: list[pd.Index]) -> bool:
    several = [index for index in indexes if len(index) > 1]
    return bool(several) and all(index.is_monotonic_decreasing for index in several)


def _order(index: pd.Index, own: list[pd.Index], dim: Hashable) -> np.ndarray:
    """The positions that sort the joined labels: downwards if each file's `own` run so."""
    if index.inferred_type == "string":
        return index.get_indexer(pd.Index(in_order(sorted(index), dim)))
    return index.argsort()[:: -1 if _descending(own) else 1]


def _shared_attrs(every: Sequence[dict[Any, Any]], context: Any = None) -> dict[Any, Any]:
    return {
        key: value
        for key, value in every[0].items()
        if all(key in attrs and np.array_equal(attrs[key], value) for attrs in every)
    }
