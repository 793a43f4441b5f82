"""A result store that grows along one dim, and is whole at every moment.

Readers go by the consolidated metadata in the root's one file. Values are written first, where
that file does not yet point, and a commit then replaces it. A run that is killed at any time
therefore leaves the store as its last commit did.
"""

import json
import math
import posixpath
import re
from collections.abc import Iterable, Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr

from dask_anorm._errors import InputError
from dask_anorm._io.paths.atomic_writes import ROOT_METADATA, names_in, replace_file, sole_writer
from dask_anorm._io.paths.locations import Location, PathLike, StorageOptions
from dask_anorm._io.zarr.dataset_codec import encode_dataset, for_tree
from dask_anorm._io.zarr.stores import COMPRESSOR, begin_writing, lay_out, leading_chunk, on_pool

_CHUNK_BYTES = 2**20  # the last chunk is written again by each commit that adds to it
_DRAFT = re.compile(r"\..*\.unfinished|.*\.[0-9a-f]{32}\.partial")  # ours, or Zarr's


def clear_leftovers(place: Location, groups: str, committed: Iterable[str]) -> None:
    """Remove a killed run's drafts of files, and its uncommitted groups that match `groups`."""
    with place.reporting("write to"):
        for name in names_in(place) - set(committed):
            if re.fullmatch(groups, name) and (place.local or names_in(place, name)):
                place.files.rm(f"{place.path}/{name}", recursive=True)
        for path in place.files.find(place.path) if place.local else ():
            if _DRAFT.fullmatch(posixpath.basename(path)):
                place.files.rm_file(path)


class Stream:
    """A store that `save_tree` wrote, some of whose arrays grow along `dim`."""

    def __init__(self, path: PathLike, dim: str, storage_options: StorageOptions = None) -> None:
        self._place = Location(path, storage_options)
        self._dim = dim
        with self._place.reporting("read"):
            self._root = self._metadata("")
        self._nodes: dict[str, Any] = self._root["consolidated_metadata"]["metadata"]

    def reserve(self, group: str, labels: np.ndarray) -> None:
        """Make room, in a group that is still empty along the dim, for entries with `labels`."""
        for key, node in self._growing(group).items():
            axis, shape = node["dimension_names"].index(self._dim), list(node["shape"])
            shape[axis] = len(labels)
            entry = tuple(shape[axis + 1 :])
            count = _CHUNK_BYTES // (8 * math.prod(shape) // len(labels))
            chunks = (*shape[:axis], min(count, len(labels)), *entry)
            if not count:
                chunks = (*[1] * (axis + 1), *leading_chunk(entry, 8))
            is_labels = key == f"{group}/{self._dim}"
            with self._place.reporting("write to"):
                array = zarr.create_array(
                    f"{self._place.url}/{key}",
                    shape=shape,
                    chunks=chunks,
                    dtype=labels.dtype if is_labels else np.float64,
                    fill_value=0 if is_labels else np.nan,
                    compressors=[COMPRESSOR],
                    attributes=node["attributes"],
                    dimension_names=node["dimension_names"],
                    overwrite=True,
                    storage_options=self._place.zarr_options,
                    config={"write_empty_chunks": True},
                )
                if is_labels:
                    array[:] = labels
                self._nodes[key] = self._metadata(key) | {"shape": node["shape"]}

    def append(self, group: str, arrays: Mapping[str, Any]) -> None:
        """Add as many entries to each array of a group. A Dask array is never loaded."""
        self._confirm()
        growing, stop = self._growing(group), 0
        for name, values in arrays.items():
            (stored,) = encode_dataset(for_tree(xr.Dataset({name: 0})))
            node = growing[f"{group}/{stored}"]
            axis = node["dimension_names"].index(self._dim)
            stop = node["shape"][axis] + values.shape[axis]
            region = (*[slice(None)] * axis, slice(node["shape"][axis], stop))
            with self._place.reporting("write to"):
                array: Any = zarr.open_array(
                    f"{self._place.url}/{group}/{stored}",
                    mode="r+",
                    storage_options=self._place.zarr_options,
                ).with_config({"write_empty_chunks": True})
                if dask.is_dask_collection(values) and array.chunks[axis] == 1:
                    aligned = values.rechunk(array.chunks)  # so that each chunk has one writer
                    on_pool(da.store, aligned, array, False, region)
                    self._check_arrival(array, f"{group}/{stored}", axis, stop)
                else:
                    array[region] = np.asarray(values)
        for node in growing.values() if arrays else ():
            node["shape"][node["dimension_names"].index(self._dim)] = stop

    def commit(self, added: Mapping[str, xr.Dataset], removed: Iterable[str] = ()) -> None:
        """Show readers all that was appended, with some top-level groups added and removed."""
        self._confirm()
        place, gone = self._place, set(removed)
        with place.reporting("write to"):
            for group, dataset in added.items():
                self._write_group(group, dataset)
            for key in [key for key in self._nodes if key.partition("/")[0] in gone]:
                del self._nodes[key]
            replace_file(place, json.dumps(self._root).encode(), ROOT_METADATA)
            for group in gone:
                place.files.invalidate_cache()
                if names_in(place, group):
                    place.files.rm(f"{place.path}/{group}", recursive=True)

    def groups(self) -> set[str]:
        """The top-level entries of the store, even those that a killed run never committed."""
        with self._place.reporting("read"):
            self._place.files.invalidate_cache()
            return names_in(self._place)

    def _confirm(self) -> None:
        with sole_writer(self._place) as claim, self._place.reporting("write to"):
            claim.confirm()

    def _write_group(self, group: str, dataset: xr.Dataset) -> None:
        dataset = encode_dataset(dataset)
        for variable in dataset.variables.values():
            lay_out(variable, compress=True)
        url, options = f"{self._place.url}/{group}", self._place.zarr_options
        write = begin_writing(dataset, url, mode="w", storage_options=options)
        if dask.is_dask_collection(dataset):
            on_pool(dask.compute, write)
        self._nodes[group] = self._metadata(group)
        for name, variable in dataset.variables.items():
            key = f"{group}/{name}"
            self._nodes[key] = self._metadata(key)
            if variable.chunks is not None:
                array = zarr.open_array(f"{url}/{name}", mode="r", storage_options=options)
                self._check_arrival(array, key, 0, array.shape[0])

    def _check_arrival(self, array: Any, key: str, axis: int, stop: int) -> None:
        """Workers with disks of their own would write there without an error."""
        last = [count - 1 for count in array.cdata_shape]
        last[axis] = (stop - 1) // array.chunks[axis]
        self._place.files.invalidate_cache()
        chunk = array.metadata.encode_chunk_key(tuple(last))
        if not self._place.files.exists(f"{self._place.path}/{key}/{chunk}"):
            raise InputError(
                f"Chunks of {key} did not arrive in {self._place.name}. Choose as `store` a folder "
                "that the workers share with this process, or an object store."
            )

    def _growing(self, group: str) -> dict[str, Any]:
        return {
            key: node
            for key, node in self._nodes.items()
            if key.startswith(f"{group}/") and self._dim in (node.get("dimension_names") or ())
        }

    def _metadata(self, key: str) -> dict[str, Any]:
        folder = f"{self._place.path}/{key}".rstrip("/")
        return json.loads(self._place.files.cat_file(f"{folder}/{ROOT_METADATA}"))
