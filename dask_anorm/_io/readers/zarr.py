"""The arrays of a Zarr store: bare or labelled, nested, local, remote or zipped."""

import contextlib
import itertools
import os
import re
import struct
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
import zarr
from xarray.backends.zarr import FillValueCoder, ZarrArrayWrapper
from xarray.core.indexing import LazilyIndexedArray
from zarr.abc.store import OffsetByteRequest, RangeByteRequest
from zarr.core.sync import collect_aiterator

from dask_anorm._errors import InputError
from dask_anorm._io.arrays.validation import default_dims
from dask_anorm._io.paths.atomic_writes import NODE_METADATA, UNFINISHED
from dask_anorm._io.readers.detection import File, is_zarr, zarr_root
from dask_anorm._io.readers.markers import MARKERS, RANGE, numbers_in
from dask_anorm._io.readers.variables import (
    CAVEAT,
    Entry,
    Group,
    cf_entries,
    cf_entry,
    check_depth,
    named_in,
    unreadable,
)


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


class _WebStore(zarr.storage.FsspecStore):
    """A store on a web server, which need not list its folders, nor send a part of a file."""

    supports_listing = True
    serves_ranges = True

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        if byte_range is None or self.serves_ranges:
            return await super().get(key, prototype, byte_range)
        if (whole := await super().get(key, prototype)) is None:
            return None
        if isinstance(byte_range, RangeByteRequest):
            return whole[byte_range.start : byte_range.end]
        if isinstance(byte_range, OffsetByteRequest):
            return whole[byte_range.offset :]
        return whole[max(len(whole) - byte_range.suffix, 0) :]


def _web_store(file: File) -> _WebStore:
    store: Any = _WebStore.from_url(file.path, dict(file.options), read_only=True)
    files, path = file.locate()
    folder = path.rstrip("/")
    metadata = next(each for name in NODE_METADATA if files.isfile(each := f"{folder}/{name}"))
    store.serves_ranges = File(metadata, file.options).serves_ranges()
    try:
        store.supports_listing = bool(files.ls(folder, detail=False))
    except Exception:  # servers refuse with any status
        store.supports_listing = False
    return store


def _store(file: File) -> tuple[Any, str]:
    if is_zarr(file):
        if file.local:
            return zarr.storage.LocalStore(file.path, read_only=True), ""
        files, path = file.locate()
        if files.isfile(f"{path.rstrip('/')}/{UNFINISHED}"):
            raise InputError(f"The store {file} is only partly written. Write it again.")
        if file.on_web:
            return _web_store(file), ""
        options = dict(file.options)
        return zarr.storage.FsspecStore.from_url(file.path, options, read_only=True), ""
    if not file.local:
        raise InputError(f"{file} is a zipped Zarr store. Copy it to a local disk, or unpack it.")
    with zipfile.ZipFile(file.path) as archive:
        return zarr.storage.ZipStore(file.path, mode="r"), zarr_root(archive.namelist()) or ""


def _dim_names(array: Any) -> list[Any]:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    fitting = isinstance(names, list | tuple) and len(names) == array.ndim
    return list(names or ()) if fitting else [None] * array.ndim


def _has_dims(array: zarr.Array) -> bool:
    return all(_dim_names(array))


def zarr_entries(file: File) -> dict[str, Entry]:
    """Every array of the store, by its path."""
    try:
        node = _open(*_store(file))
    except (KeyError, ValueError, TypeError) as error:
        if reason := _unsupported(error):
            raise InputError(f"Cannot read {file}: {reason}") from error
        raise
    unnamed = itertools.count()
    if isinstance(node, zarr.Group):
        return cf_entries(_groups(node, "", unnamed, file), file)
    name, group = file.stem, Group({}, {})
    parent = File(file.path.rstrip("/").rpartition("/")[0], file.options)
    if _has_dims(node) and is_zarr(file) and is_zarr(parent):  # its labels are beside it
        name, above = os.path.basename(file.path.rstrip("/")), _open(*_store(parent))
        if isinstance(above, zarr.Group):
            listed = [named_in(each.attrs, "coordinates") for each in (node, above)]
            beside = _children(above, [name, *_dim_names(node), *listed[0], *listed[1]])
            node = beside.get(name, node)
            group = Group(_variables(beside, unnamed), dict(above.attrs))
    group.variables.update(_variables({name: node}, unnamed))
    return {name: cf_entry({"": group}, "", name, file)}


def _open(store: Any, path: str) -> Any:
    try:
        return zarr.open(store, path=path, mode="r")
    except (KeyError, ValueError, TypeError) as error:
        if _unsupported(error) and store.supports_listing:
            # One array that Zarr does not know spoils the consolidated metadata of all.
            with contextlib.suppress(KeyError, ValueError, TypeError, FileNotFoundError):
                return zarr.open_group(store, path=path, mode="r", use_consolidated=False)
        raise


def _unsupported(error: Exception) -> str | None:
    """Why Zarr refuses metadata that may well be sound."""
    unknown = r"(?i)codec not available|unknown ?codec|no zarr data type|chunk grid|rectilinear"
    if isinstance(error, InputError) or not re.search(unknown, repr(error)):
        return None
    if "pickle" in str(error):
        return str(pickled("it"))
    return (
        f"it uses a codec, a type or a grid that Zarr {zarr.__version__} does not read as it is "
        f"set up here ({error}). Install the package that provides it, or write the array again."
    )


def from_zarr_array(array: zarr.Array) -> xr.DataArray:
    """A Zarr array that the user has opened: the values that it gives, and its declared markers."""
    if type(array.store) is zarr.storage.LocalStore:  # workers have other working directories
        source = os.path.abspath(array.store.root / array.path)
        array = zarr.open_array(source, mode="r")
    elif isinstance(array.store, zarr.storage.ZipStore):
        source = os.path.abspath(array.store.path)
    else:
        source = str(array.store_path)
    lazy = LazilyIndexedArray(ZarrArrayWrapper(array))
    dims = _dim_names(array) if _has_dims(array) else default_dims(array.ndim)
    attrs = {key: each for key, each in _attrs(array).items() if key in (*MARKERS, "_Unsigned")}
    y = xr.DataArray(xr.Variable(dims, lazy, attrs))
    y.encoding = {"preferred_chunks": _stored_chunks(array, dims), "source": source}
    return y


def _stored_chunks(array: Any, dims: list[Any]) -> dict[Any, Any]:
    try:
        return dict(zip(dims, array.chunks, strict=True))
    except NotImplementedError:  # a rectilinear grid, whose chunks differ in size
        return dict(zip(dims, array.read_chunk_sizes, strict=True))


def _children(group: zarr.Group, names: Iterable[str]) -> dict[str, Any]:
    """The nodes of these names that there are; for one that Zarr does not know, the reason."""
    children: dict[str, Any] = {}
    for name in names:
        try:
            children[name] = group[name]
        except (KeyError, ValueError, TypeError) as error:
            if reason := _unsupported(error):
                children[name] = reason
            elif not isinstance(error, KeyError):
                raise
    return children


def _groups(group: zarr.Group, path: str, unnamed: Any, file: File) -> dict[str, Group]:
    check_depth(path, file)
    if group.metadata.consolidated_metadata is None and not group.store.supports_listing:
        raise InputError(
            f"The server of {file} lists no folders, and the store has no consolidated metadata "
            f"to tell its arrays. Name one, as in {file.path.rstrip('/')}/temperature."
        )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # such as .DS_Store
            nodes: dict[str, Any] = dict(group.members())
    except (KeyError, ValueError, TypeError) as error:
        if not _unsupported(error):
            raise
        nodes = _children(group, collect_aiterator(group.store.list_dir(group.path)))
    nodes = dict(sorted(nodes.items(), key=lambda member: member[0]))
    groups = {path: Group(_variables(nodes, unnamed), dict(group.attrs))}
    for name, node in nodes.items():
        if isinstance(node, zarr.Group):
            groups |= _groups(node, f"{path}/{name}".lstrip("/"), unnamed, file)
    return groups


def _variables(nodes: dict[str, Any], unnamed: Any) -> dict[str, xr.Variable]:
    return {
        name: unreadable(node) if isinstance(node, str) else _variable(node, unnamed)
        for name, node in nodes.items()
        if not isinstance(node, zarr.Group)
    }


def _attrs(array: zarr.Array) -> dict[str, Any]:
    attrs: dict[str, Any] = {
        key: each for key, each in array.attrs.items() if not key.lower().startswith("_nc")
    }
    fill = attrs.get("_FillValue")
    # xarray writes floats and bytes in base 64; others write "NaN" or "-9999".
    if isinstance(fill, str) and (array.dtype.kind == "S" or numbers_in(fill) is None):
        with contextlib.suppress(ValueError, TypeError, struct.error):
            attrs["_FillValue"] = FillValueCoder.decode(fill, array.dtype)
    return attrs


def _as_converted(array: zarr.Array) -> bool:
    """Whether these are floats that are stored just as `convert` stores them."""
    fill = array.attrs.get("_FillValue")
    if array.metadata.zarr_format != 3 or fill != FillValueCoder.encode(np.nan, np.dtype(float)):
        return False
    return array.compressors in ((), (zarr.codecs.ZstdCodec(level=1, checksum=True),))


def _variable(array: zarr.Array, unnamed: Any) -> xr.Variable:
    """An array as xarray would open it, also where it has no group or no dim names."""
    _refuse_pickles(array)
    attrs = _attrs(array)
    if _as_converted(array):  # its values are final, and its range may date from before them
        attrs = {key: each for key, each in attrs.items() if key not in RANGE}
    listed = attrs.pop("_ARRAY_DIMENSIONS", None)
    dims = [name or f"phony_dim_{next(unnamed)}" for name in _dim_names(array)]
    encoding: dict[str, Any] = {"preferred_chunks": _stored_chunks(array, dims)}
    fill = array.fill_value
    # In format 2 xarray marks missing cells with the fill value, for which Zarr's default is 0.
    marks = array.metadata.zarr_format == 2 and listed not in (None, [array.basename])
    if marks and fill is not None and array.dtype.kind in "iuf":
        if attrs.get("_FillValue") is None:
            attrs["_FillValue"] = fill
            if fill == 0 and array.ndim:
                zero = (numbers_in(attrs.get("add_offset")) or [0])[0]
                encoding[CAVEAT] = (
                    f"The fill value of {array.store_path} is 0, so its zeros are missing cells, "
                    f"as in xarray. If they are values, use y.fillna({zero}), or store it with "
                    "fill_value=None."
                )
        elif fill != 0:
            attrs["_FillValue"] = [attrs["_FillValue"], fill]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        return xr.Variable(dims, LazilyIndexedArray(ZarrArrayWrapper(array)), attrs, encoding)
