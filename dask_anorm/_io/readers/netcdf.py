"""The variables of NetCDF and HDF5 files."""

import contextlib
import warnings
from typing import Any

from xarray.backends import H5NetCDFStore, NetCDF4DataStore

from dask_anorm._engine.memory.open_files import now_in_use
from dask_anorm._errors import InputError
from dask_anorm._extras import require
from dask_anorm._io.readers.classic import check_classic
from dask_anorm._io.readers.detection import LARGEST_DOWNLOAD_BYTES, File
from dask_anorm._io.readers.hdf5 import hdf5_groups, netcdf_groups
from dask_anorm._io.readers.variables import (
    UNNAMED_DIM,
    Entry,
    Group,
    auxiliary,
    cf_entries,
    is_labels,
)


def netcdf_entries(file: File) -> dict[str, Entry]:
    """Every variable of the file, by its path."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        groups = _classic_groups(file) if file.head(3) == b"CDF" else _hdf5_groups(file)
    for group in groups.values():
        _mark_unwritten(group)
    return cf_entries(groups, file)


def _mark_unwritten(group: Group) -> None:
    """Name the fill value that the NetCDF library uses where a variable names none."""
    from netCDF4 import default_fillvals

    describing = auxiliary(group)
    for name, variable in group.variables.items():
        kind, size = variable.dtype.kind, variable.dtype.itemsize
        # Integer labels stay integers. In bytes, and in plain HDF5, every integer is a value.
        plain = any(UNNAMED_DIM.fullmatch(str(dim)) for dim in variable.dims)
        integers = kind in "iu" and size > 1 and name not in describing and not plain
        if (integers or (kind == "f" and size in (4, 8))) and not is_labels(name, variable):
            fill = variable.dtype.type(default_fillvals[f"{kind}{size}"])
            variable.attrs.setdefault("_FillValue", fill)


def _group(store: Any) -> Group:
    return Group(dict(store.get_variables()), dict(store.get_attrs()))


def _classic_groups(file: File) -> dict[str, Group]:
    import netCDF4

    check_classic(file)
    if file.local:
        group = _group(store := NetCDF4DataStore.open(file.path))
        now_in_use(store)
        return {"": group}
    if file.size() > LARGEST_DOWNLOAD_BYTES:
        raise InputError(
            f"{file} is a large NetCDF-3 file, which can be read in parts only from a local disk. "
            "Copy it there."
        )
    with file.open() as stream:
        content = stream.read() + bytes(2**13)  # the library reads a header in blocks, past its end
    with netCDF4.Dataset("remote.nc", memory=content) as dataset:
        group = _group(NetCDF4DataStore(dataset))
        for variable in group.variables.values():
            variable.load().encoding.pop("source", None)
    return {"": group}


def _hdf5_groups(file: File) -> dict[str, Group]:
    if (paths := netcdf_groups(file)) is not None:
        if not file.local:
            require("h5netcdf", "formats", "Reading a remote NetCDF-4 file")
        # h5py may have added what NetCDF has not, such as an attribute of two dims.
        with contextlib.suppress(OSError, RuntimeError, AttributeError, KeyError, ValueError):
            root: Any = (
                NetCDF4DataStore.open(file.path)
                if file.local
                else H5NetCDFStore.open(file.open(), phony_dims="sort")
            )
            groups = {
                path: _group(type(root)(root._manager, path or None, mode="r", lock=root.lock))
                for path in paths
            }
            if file.local:
                now_in_use(root)
            return groups
    return hdf5_groups(file)
