"""Results and plain data as Zarr stores that plain xarray opens."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.array as da
import dask.threaded
import xarray as xr
import zarr
from dask.system import CPU_COUNT
from zarr.codecs import ZstdCodec

from dask_anorm._engine.graphs import refuse_query_planning
from dask_anorm._engine.zarr_chunks.grid import absent_chunks
from dask_anorm._errors import AnormError, InputError
from dask_anorm._io.arrays.on_disk import grown
from dask_anorm._io.paths.atomic_writes import (
    ROOT_METADATA,
    UNFINISHED,
    destination,
    names_in,
    staged,
)
from dask_anorm._io.paths.input_files import sources_of
from dask_anorm._io.paths.locations import Location, PathLike, StorageOptions
from dask_anorm._io.zarr.dataset_codec import decode_dataset, encode_dataset
from dask_anorm._io.zarr.label_codec import is_numeric

KIND = "dask_anorm_kind"
VERSION = "dask_anorm_format_version"

_SMALL_BYTES = 2**24  # a variable up to this size is loaded on opening
_CHUNK_BYTES = 2**25
_LARGEST_CHUNK_BYTES = 2**30  # codecs stop at 2 GiB
COMPRESSOR = ZstdCodec(level=1, checksum=True)


def save_tree(
    tree: xr.DataTree,
    path: PathLike,
    *,
    kind: str,
    version: int,
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
    storage_options: StorageOptions = None,
) -> None:
    """Write a result as one store, whole or not at all. Lazy variables are never loaded.

    The store may not overlap `inputs`, nor anything that the tree still has to read: that
    includes the store from which a large result was opened.
    """
    groups = {
        f"/{key}".removesuffix("."): node.to_dataset(inherit=node is tree)
        for key, node in tree.subtree_with_keys
    }
    groups["/"] = groups["/"].assign_attrs({KIND: kind, VERSION: version})
    _save(groups, path, overwrite, inputs, True, storage_options)


def save_array(
    data: Any,
    path: PathLike,
    *,
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
    compress: bool = True,
    storage_options: StorageOptions = None,
) -> None:
    """Write an array or a Dataset as `save_tree` would. Regular Dask chunks become the store's.

    An array with no name is stored as the variable "data".
    """
    if isinstance(data, zarr.Array):
        data = da.from_zarr(data)
    if not isinstance(data, xr.DataArray | xr.Dataset):
        data = xr.DataArray(data).rename(None)
    if isinstance(data, xr.DataArray):
        taken = {None, *data.coords, *data.dims}
        names = (data.name, *("data" + "_" * count for count in range(len(taken))))
        data = data.to_dataset(name=next(name for name in names if name not in taken))
    _save({"/": data}, path, overwrite, inputs, compress, storage_options)


def open_tree(
    path: PathLike, *, versions: Mapping[str, int], storage_options: StorageOptions = None
) -> tuple[str, int, xr.DataTree]:
    """The kind, format version and content of a result. Large variables stay lazy.

    `versions` holds the newest version that the caller reads, for each kind that it accepts.
    """
    place = Location(path, storage_options)
    _check_present(place)
    try:
        root: Any = zarr.open(place.url, mode="r", storage_options=place.zarr_options)
        kind, version = _identify(place, root.attrs, versions)
        if lost := _incomplete_arrays(root):
            raise OSError(f"chunks of {', '.join(lost)} are missing")
        stored = xr.open_groups(
            root.store,
            engine="zarr",
            chunks={},
            decode_times=False,
            decode_timedelta=False,
            consolidated=root.metadata.consolidated_metadata is not None,
        )
        groups = {name: decode_dataset(_load_small(each)) for name, each in stored.items()}
        del groups["/"].attrs[KIND], groups["/"].attrs[VERSION]
        return kind, version, xr.DataTree.from_dict(groups)
    except (AnormError, MemoryError):
        raise
    except Exception as error:  # each codec and file system has errors of its own
        raise InputError(
            f"The store {place.name} is damaged: {error}. Restore it, or save the result again."
        ) from error


def open_arrays(path: PathLike, storage_options: StorageOptions = None) -> xr.Dataset | None:
    """What `save_array` wrote, lazily. None if the store holds a result."""
    place = Location(path, storage_options)
    _check_present(place)
    with place.reporting("read"):
        root: Any = zarr.open(place.url, mode="r", storage_options=place.zarr_options)
        if KIND in root.attrs or not isinstance(root, zarr.Group):
            return None
        if lost := _incomplete_arrays(root):
            raise InputError(f"Chunks of {', '.join(lost)} are missing from {place.name}.")
        undecoded: Any = {"decode_times": False, "decode_timedelta": False}
        consolidated = root.metadata.consolidated_metadata is not None
        return decode_dataset(xr.open_zarr(root.store, consolidated=consolidated, **undecoded))


def _on_web(url: str) -> bool:
    """Whether this is on a web server. Most list no folders, whatever Zarr's store says."""
    return url.startswith(("http://", "https://"))


def _check_present(place: Location) -> None:
    with place.reporting("read"):
        if _on_web(place.url):
            known = (UNFINISHED, ROOT_METADATA, ".zgroup")
            names = {name for name in known if place.files.isfile(f"{place.path}/{name}")}
        else:
            names = names_in(place)
        if UNFINISHED in names:
            note = place.files.cat_file(f"{place.path}/{UNFINISHED}").decode(errors="replace")
            raise InputError(
                f"The store {place.name} is only partly written. {note} "
                "Save it again with overwrite=True."
            )
        if not names and not (os.path.exists if place.local else place.files.isfile)(place.path):
            raise InputError(f"There is nothing at {place.name}. Check the path.")
    if not names & {ROOT_METADATA, ".zgroup"}:
        raise _foreign(place)


def _foreign(place: Location) -> InputError:
    return InputError(
        f"{place.name} is not a result saved by dask_anorm. Data is read with `open_array`."
    )


def _identify(
    place: Location, attrs: Mapping[str, Any], versions: Mapping[str, int]
) -> tuple[str, int]:
    if KIND not in attrs:
        raise _foreign(place)
    kind, version = attrs[KIND], attrs[VERSION]
    if kind not in versions:
        wanted = " or ".join(map(repr, versions))
        raise InputError(
            f"{place.name} holds a result of kind {kind!r}, not {wanted}. "
            "Check the path, or upgrade dask-anorm if a newer release wrote it."
        )
    if version > versions[kind]:
        raise InputError(
            f"{place.name} has format version {version}, and this release reads up to "
            f"{versions[kind]}. Upgrade dask-anorm to read it."
        )
    return kind, version


def _incomplete_arrays(root: zarr.Group) -> list[str]:
    """Every chunk is written, even one of fill values, so that an absent chunk is a lost one."""
    if not root.store.supports_listing:
        return []
    return sorted(
        name
        for name, node in root.members(max_depth=None)
        if isinstance(node, zarr.Array) and absent_chunks(node).any()
    )


def _load_small(dataset: xr.Dataset) -> xr.Dataset:
    dataset = dataset.drop_encoding()
    for name, variable in dataset.variables.items():
        if name not in dataset.xindexes and (
            variable.nbytes <= _SMALL_BYTES or not is_numeric(variable)
        ):
            variable.load(scheduler="synchronous")  # the workers may not see the store
    return dataset


def _save(
    groups: dict[str, xr.Dataset],
    path: PathLike,
    overwrite: bool,
    inputs: Iterable[PathLike],
    compress: bool,
    storage_options: StorageOptions,
) -> None:
    if any(map(dask.is_dask_collection, groups.values())):
        refuse_query_planning()
    groups = {name: encode_dataset(dataset) for name, dataset in groups.items()}
    given = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    inputs = [*given, *sources_of(*groups.values())]
    with destination(
        path, overwrite=overwrite, inputs=inputs, storage_options=storage_options
    ) as place:
        for dataset in groups.values():
            for variable in dataset.variables.values():
                lay_out(variable, compress)
        with staged(place) as draft:
            _write(groups, draft)


def lay_out(variable: xr.Variable, compress: bool) -> None:
    """Give a variable chunks of the store that each have one writer."""
    chunk = leading_chunk(variable.shape, variable.dtype.itemsize)
    if variable.size == 0:
        variable.load()
    elif variable.chunks is not None:
        largest = tuple(max(sizes) for sizes in variable.chunks)
        if math.prod(largest) * variable.dtype.itemsize <= _LARGEST_CHUNK_BYTES:
            chunk = largest
    if variable.chunks is not None or not variable._in_memory:
        variable.data = variable.chunk(dict(zip(variable.dims, chunk, strict=True))).data
    variable.encoding = {"chunks": chunk, "compressors": [COMPRESSOR] if compress else None}


def leading_chunk(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """A chunk of about `_CHUNK_BYTES` that is whole along the trailing dims."""
    return grown(shape, [1] * len(shape), _CHUNK_BYTES // itemsize, reversed(range(len(shape))))


def begin_writing(dataset: xr.Dataset, url: str, **where: Any) -> Any:
    """Write all but the lazy variables, and return the Dask object that writes those."""
    return dataset.to_zarr(
        url, zarr_format=3, consolidated=False, write_empty_chunks=True, compute=False, **where
    )


def _write(groups: dict[str, xr.Dataset], draft: Location) -> None:
    metadata = f"{draft.path}/{ROOT_METADATA}"
    with draft.reporting("write to"), warnings.catch_warnings():
        # xarray warns on opening a store without this, and Zarr on writing one with it.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        # The marker, or an empty folder that an object store still lists.
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        options = draft.zarr_options
        writes = [
            begin_writing(
                dataset, draft.url, group=name.strip("/") or None, mode="a", storage_options=options
            )
            for name, dataset in groups.items()
        ]
        root = zarr.open_group(draft.url, mode="r+", storage_options=options)
        root = zarr.consolidate_metadata(root.store)
        # Without the root's metadata, no reader mistakes unwritten chunks for fill values.
        content = draft.files.cat_file(metadata)
        draft.files.rm_file(metadata)
    if any(map(dask.is_dask_collection, groups.values())):
        try:
            on_pool(dask.compute, *writes)
        except OSError:
            with draft.reporting("finish writing"):
                raise
    with draft.reporting("write to"):
        draft.files.invalidate_cache()
        if lost := _incomplete_arrays(root):
            raise InputError(
                f"Chunks of {', '.join(lost)} did not arrive in {draft.name}. Save to a folder "
                "that the workers share with this process, or to an object store."
            )
        draft.files.pipe_file(metadata, content)


def on_pool(compute: Callable[..., Any], *arguments: Any) -> None:
    """Compute on our own pool: after an error Dask's would still write into a removed draft."""
    if dask.base.get_scheduler() not in (None, dask.threaded.get) or dask.config.get("pool", None):
        compute(*arguments)
        return
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        compute(*arguments, pool=pool)
