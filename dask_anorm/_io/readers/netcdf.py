"""The variables of NetCDF and HDF5 files."""

import warnings
from typing import Any

import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._extras import require
from dask_anorm._io.readers.detection import File
from dask_anorm._io.readers.variables import UNNAMED_DIM, Entry, auxiliary, cf_entries

_LARGEST_REMOTE_CLASSIC_BYTES = 2**28


def netcdf_entries(file: File) -> dict[str, Entry]:
    """Every variable of the file, by its path."""
    signature = file.head(4)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        groups = _open_groups(file, signature)
    if signature.startswith(b"CDF") and file.local:
        _check_complete(file, groups[""], signature)
    for group in groups.values():
        _mark_unwritten(group)
    return cf_entries(groups, file)


def _mark_unwritten(group: xr.Dataset) -> None:
    """Name the fill value that the NetCDF library uses where a variable names none."""
    from netCDF4 import default_fillvals

    describing = auxiliary(group)
    for name, variable in group.data_vars.variables.items():
        kind, size = variable.dtype.kind, variable.dtype.itemsize
        # Integer labels stay integers. In bytes, and in plain HDF5, every integer is a value.
        plain = any(UNNAMED_DIM.fullmatch(str(dim)) for dim in variable.dims)
        integers = kind in "iu" and size > 1 and name not in describing and not plain
        if integers or (kind == "f" and size in (4, 8)):
            fill = variable.dtype.type(default_fillvals[f"{kind}{size}"])
            variable.attrs.setdefault("_FillValue", fill)


def _open_groups(file: File, signature: bytes) -> dict[str, xr.Dataset]:
    steps = "mask_and_scale decode_times decode_timedelta decode_coords concat_characters cache"
    raw: dict[str, Any] = dict.fromkeys(steps.split(), False)  # open_groups ignores decode_cf
    if file.local:
        groups = xr.open_groups(file.path, engine="netcdf4", **raw)
    elif not signature.startswith(b"CDF"):
        require("h5netcdf", "formats", "Reading a remote NetCDF or HDF5 file")
        groups = xr.open_groups(file.open(), engine="h5netcdf", phony_dims="sort", **raw)
    elif file.size() <= _LARGEST_REMOTE_CLASSIC_BYTES:
        with file.open() as stream:
            groups = {"": xr.load_dataset(stream, engine="scipy", decode_cf=False)}
    else:
        raise InputError(
            f"{file} is a large NetCDF-3 file, which can be read in parts only from a local disk. "
            "Copy it there."
        )
    return {path.strip("/"): group for path, group in groups.items()}


def _check_complete(file: File, group: xr.Dataset, signature: bytes) -> None:
    """The NetCDF library reads the lost end of a classic file as zeros."""
    from scipy.io import netcdf_file

    complete = file.size() > sum(variable.nbytes for variable in group.variables.values())
    if complete and signature != b"CDF\x05":  # SciPy knows the exact layout of the other two
        with file.open() as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
            try:
                netcdf_file(stream, mmap=True).close()
            except (ValueError, IndexError, TypeError):
                complete = False
    if not complete:
        raise InputError(
            f"{file} is truncated: its {file.size():,} bytes are fewer than its header describes. "
            "Copy or write it again."
        )
