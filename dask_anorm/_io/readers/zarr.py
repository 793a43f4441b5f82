"""The arrays of a Zarr store: bare or labelled, nested, local, remote or zipped."""

import itertools
import os
import warnings
import zipfile
from typing import Any

import xarray as xr
import zarr
from xarray.backends.zarr import FillValueCoder, ZarrArrayWrapper
from xarray.core.indexing import LazilyIndexedArray

from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._io.arrays.validation import default_dims
from dask_anorm._io.paths.atomic_writes import UNFINISHED
from dask_anorm._io.readers.detection import File, is_zarr, zarr_root
from dask_anorm._io.readers.variables import Entry, cf_entries


def pickled(where: Any) -> InputError:
    """The error for an array whose codec is Python's pickle."""
    return InputError(
        f"{where} holds Python pickles, which could run code and are never opened. "
        "Write it again as plain numbers or text."
    )


def _refuse_pickles(array: zarr.Array) -> None:
    """Zarr would decode a chunk with whichever codec the metadata names."""
    codecs = [getattr(array.metadata, key, None) for key in ("codecs", "filters", "compressor")]
    if "pickle" in repr(codecs).lower():
        raise pickled(array.store_path)


def _store(file: File) -> tuple[Any, str]:
    if is_zarr(file):
        if file.local:
            return zarr.storage.LocalStore(file.path, read_only=True), ""
        files, path = file.locate()
        if files.isfile(f"{path.rstrip('/')}/{UNFINISHED}"):
            raise InputError(f"The store {file} is only partly written. Write it again.")
        options = dict(file.options)
        return zarr.storage.FsspecStore.from_url(file.path, options, read_only=True), ""
    if not file.local:
        raise InputError(f"{file} is a zipped Zarr store. Copy it to a local disk, or unpack it.")
    with zipfile.ZipFile(file.path) as archive:
        return zarr.storage.ZipStore(file.path, mode="r"), zarr_root(archive.namelist()) or ""


def _dim_names(array: Any) -> list[Any]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return list(names or [None] * array.ndim)


def _has_dims(array: zarr.Array) -> bool:
    return all(_dim_names(array))


def zarr_entries(file: File) -> dict[str, Entry]:
    """Every array of the store, by its path."""
    store, root = _store(file)
    node = zarr.open(store, path=root, mode="r")
    if isinstance(node, zarr.Group):
        return cf_entries(_groups(node), file)
    name = os.path.basename(file.path.rstrip("/"))
    parent = File(file.path.rstrip("/").rpartition("/")[0], file.options)
    if _has_dims(node) and is_zarr(file) and is_zarr(parent):  # its labels are beside it
        return {key: entry for key, entry in zarr_entries(parent).items() if key == name}
    _refuse_pickles(node)
    dataset = xr.Dataset({file.stem: _variable(node, itertools.count())})
    return cf_entries({"": dataset}, file)


def from_zarr_array(array: zarr.Array) -> xr.DataArray:
    """A Zarr array that the user has opened, with the values just as it gives them."""
    if type(array.store) is zarr.storage.LocalStore:  # workers have other working directories
        source = os.path.abspath(array.store.root / array.path)
        array = zarr.open_array(source, mode="r")
    elif isinstance(array.store, zarr.storage.ZipStore):
        source = os.path.abspath(array.store.path)
    else:
        source = str(array.store_path)
    lazy = LazilyIndexedArray(ZarrArrayWrapper(array))
    dims = _dim_names(array) if _has_dims(array) else default_dims(array.ndim)
    encoding = {"preferred_chunks": dict(zip(dims, array.chunks, strict=True))}
    y = xr.DataArray(xr.Variable(dims, lazy))
    y.encoding = {**encoding, "source": source}
    return y


def _groups(top: zarr.Group) -> dict[str, xr.Dataset]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")  # such as .DS_Store
        nodes = dict(sorted(top.members(max_depth=None), key=lambda member: member[0]))
    paths = {"": top} | {path: node for path, node in nodes.items() if isinstance(node, zarr.Group)}
    unnamed = itertools.count()
    variables: dict[str, dict[str, xr.Variable]] = {path: {} for path in paths}
    for path, node in nodes.items():
        if isinstance(node, zarr.Array):
            _refuse_pickles(node)
            group, _, name = path.rpartition("/")
            variables[group][name] = _variable(node, unnamed)
    return {path: xr.Dataset(variables[path], attrs=dict(paths[path].attrs)) for path in paths}


def _variable(array: zarr.Array, unnamed: Any) -> xr.Variable:
    """An array as xarray would open it, also where it has no group or no dim names."""
    attrs: dict[str, Any] = {
        k: v for k, v in array.attrs.items() if not k.lower().startswith("_nc")
    }
    listed = attrs.pop("_ARRAY_DIMENSIONS", None)
    dims = [name or f"phony_dim_{next(unnamed)}" for name in _dim_names(array)]
    if array.metadata.zarr_format == 3:
        if isinstance(attrs.get("_FillValue"), str):
            attrs["_FillValue"] = FillValueCoder.decode(attrs["_FillValue"], array.dtype)
    elif listed not in (None, [array.basename]) and array.fill_value is not None:
        # In format 2 xarray marks missing cells with the fill value, for which Zarr's default is 0.
        if array.dtype.kind in "iuf":
            attrs["_FillValue"] = array.fill_value
        if attrs.get("_FillValue") == 0 and array.ndim and "scale_factor" not in attrs:
            warnings.warn(
                f"The fill value of {array.store_path} is 0, so its zeros are missing cells, as in "
                "xarray. If they are values, use y.fillna(0), or store it with fill_value=None.",
                AnormWarning,
                stacklevel=2,
            )
    encoding = {"preferred_chunks": dict(zip(dims, array.chunks, strict=True))}
    return xr.Variable(dims, LazilyIndexedArray(ZarrArrayWrapper(array)), attrs, encoding)
