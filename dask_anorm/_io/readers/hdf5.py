"""HDF5 through h5py. The NetCDF library reads only a part of HDF5, and may crash at the rest."""

import contextlib
import itertools
import os
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.core.indexing import LazilyIndexedArray

from dask_anorm._io.arrays.on_disk import OnDisk
from dask_anorm._io.readers.detection import File
from dask_anorm._io.readers.variables import Group, check_depth, unreadable

_BUILT_IN_FILTERS = set(range(1, 7))
_NETCDF_PLUGINS = {307, 32001, 32015}  # bzip2, Blosc, Zstandard
_MOST_NAMES_OF_A_GROUP = 8  # links to links could otherwise make any number of paths
_OF_THE_FORMAT = {"CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST"}
_NON_COORDINATE = "_nc4_non_coord_"


@contextlib.contextmanager
def _opened(file: File, by_name: bool = True) -> Iterator[Any]:
    """By its name a file can refer to others. As a stream it takes no lock."""
    import h5py

    with contextlib.ExitStack() as stack:
        source = file.path if file.local and by_name else stack.enter_context(file.open())
        yield stack.enter_context(h5py.File(source, "r"))


def netcdf_groups(file: File) -> list[str] | None:
    """The paths of the groups, if this is a file for a NetCDF library."""
    import h5py

    paths, seen, filters, named = [], set(), set(), True
    with _opened(file, by_name=False) as root:
        marked = "_NCProperties" in root.attrs or "_nc3_strict" in root.attrs
        pending = [("", root)]
        while pending:
            path, group = pending.pop()
            check_depth(path, file)
            if group.id in seen:
                return None
            seen.add(group.id)
            paths.append(path)
            for name in group:
                if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                    return None
                if isinstance(node := group[name], h5py.Group):
                    pending.append((f"{path}/{name}".lstrip("/"), node))
                elif isinstance(node, h5py.Dataset):
                    if not _of_netcdf(node):
                        return None
                    attrs = node.attrs
                    filters |= _filters(node).keys() - _BUILT_IN_FILTERS
                    marked = marked or "_Netcdf4Dimid" in attrs
                    named &= not node.ndim or "DIMENSION_LIST" in attrs or "CLASS" in attrs
    if filters:  # which only the NetCDF library brings along
        return paths if file.local and filters <= _NETCDF_PLUGINS else None
    return paths if marked and named else None


def _of_netcdf(dataset: Any) -> bool:
    try:
        dtype = dataset.dtype
    except (TypeError, ValueError):
        return False
    known = dtype.itemsize in (4, 8) if dtype.kind == "f" else dtype.kind in "iuSOV"
    return known and dataset.shape is not None and not dataset.is_virtual


def _filters(dataset: Any) -> dict[int, str]:
    plan = dataset.id.get_create_plist()
    filters = map(plan.get_filter, range(plan.get_nfilters()))
    return {code: name.decode(errors="replace") for code, _, _, name in filters}


def hdf5_groups(file: File) -> dict[str, Group]:
    """Every group by its path. Dimension scales name and label the dims."""
    import h5py

    groups, visits, unnamed = {}, Counter[Any](), itertools.count()
    with _opened(file) as root:
        pending = [("", root, {root.id})]
        while pending:
            path, group, above = pending.pop(0)
            check_depth(path, file)
            variables = {}
            for name in group:
                if not file.local and isinstance(group.get(name, getlink=True), h5py.ExternalLink):
                    continue
                try:
                    node = group[name]
                except (KeyError, RuntimeError):
                    if isinstance(group.get(name, getlink=True), h5py.HardLink):
                        raise
                    continue  # a link that leads nowhere
                inner = f"{path}/{name}".lstrip("/")
                if isinstance(node, h5py.Group) and node.id not in above:
                    visits[node.id] += 1
                    if visits[node.id] <= _MOST_NAMES_OF_A_GROUP:
                        pending.append((inner, node, above | {node.id}))
                elif isinstance(node, h5py.Dataset) and _has_values(node):
                    own = str(name).removeprefix(_NON_COORDINATE)
                    variables[own] = _variable(node, inner, unnamed, file)
            for variable in list(variables.values()):
                for dim, scale in variable.encoding.pop("scales", {}).items():
                    # The labels may be in any other group.
                    if dim not in variables and scale in root and _has_values(root[scale]):
                        variables[dim] = _variable(root[scale], scale, unnamed, file)
            groups[path] = Group(variables, _attrs(group))
    return groups


def _has_values(dataset: Any) -> bool:
    only_a_dim = str(_attribute(dataset, "NAME")).startswith("This is a netCDF dimension but not")
    return dataset.shape is not None and not only_a_dim


def _attribute(node: Any, key: str) -> Any:
    """Text or numbers as the NetCDF library gives them, and None for anything else."""
    try:
        values = np.asarray(node.attrs[key])
    except (KeyError, OSError, TypeError, ValueError):
        return None
    if values.dtype.kind in "biuf":
        return values.flat[0] if values.size == 1 else values
    items = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.flat]
    if not items or not all(isinstance(each, str) for each in items):
        return None
    return str(items[0]) if len(items) == 1 else list(map(str, items))


def _attrs(node: Any) -> dict[str, Any]:
    keys = [k for k in node.attrs if k not in _OF_THE_FORMAT and not str(k).startswith("_Netcdf4")]
    return {key: value for key in keys if (value := _attribute(node, key)) is not None}


def _scales(dataset: Any) -> list[str | None]:
    """For each axis, the path of the dataset that names it."""
    if dataset.ndim == 1 and _attribute(dataset, "CLASS") == "DIMENSION_SCALE":
        return [dataset.name]
    paths: list[str | None] = [None] * dataset.ndim
    # Not by `dataset.dims`, whose C code trusts the form of this attribute.
    with contextlib.suppress(KeyError, OSError, TypeError, ValueError, AttributeError, IndexError):
        for axis, references in enumerate(dataset.attrs["DIMENSION_LIST"]):
            for scale in (dataset.file[each] for each in references[:1]):
                if scale.shape == (dataset.shape[axis],) or not _has_values(scale):
                    paths[axis] = scale.name
    return paths


def _variable(dataset: Any, path: str, unnamed: Any, file: File) -> xr.Variable:
    import h5py

    try:
        dtype = dataset.dtype
    except (TypeError, ValueError) as error:
        return unreadable(f"its type is none that NumPy has ({error}). Store it as floats.")
    if reason := _lacking(dataset, file):
        return unreadable(reason)
    scales = _scales(dataset)
    dims = [each.rpartition("/")[2] if each else f"phony_dim_{next(unnamed)}" for each in scales]
    text = h5py.check_string_dtype(dtype) is not None and dtype != "S1"
    array = OnDisk(partial(_read, file, path, text), dataset.shape, object if text else dtype)
    encoding = {
        "preferred_chunks": dict(zip(dims, dataset.chunks or (), strict=False)),
        "scales": {dim: scale for dim, scale in zip(dims, scales, strict=True) if scale},
    }
    return xr.Variable(dims, LazilyIndexedArray(array), _attrs(dataset), encoding)


def _lacking(dataset: Any, file: File) -> str | None:
    """What a dataset needs that is not there."""
    import h5py

    for code, name in _filters(dataset).items():
        if not h5py.h5z.filter_avail(code):
            return (
                f"it is compressed with the HDF5 filter {code} ({name or 'unnamed'}), which is not "
                "installed. Set HDF5_PLUGIN_PATH to its folder, or write it again with gzip."
            )
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        # HDF5 would give the fill value for what it cannot find.
        beside = os.path.join(os.path.dirname(dataset.file.filename), source.file_name)
        elsewhere = source.file_name != "." and "%" not in source.file_name
        if elsewhere and not (file.local and os.path.exists(beside)):
            return (
                f"it is a virtual dataset, whose source {source.file_name} is not beside it on a "
                "local disk. Copy them there together."
            )
    return None


def _read(file: File, path: str, text: bool, key: Any) -> Any:
    with _opened(file) as root:
        dataset = root[path]
        return (dataset.asstr("utf-8", "replace") if text else dataset)[key]
