"""What a result keeps, so that it depends neither on its inputs nor on what it hands out."""

import os
from functools import partial
from typing import TypeVar

import numpy as np
import xarray as xr

from dask_anorm._errors import InputError
from dask_anorm._io.paths.input_files import sources_of

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

KEPT_CELLS = 2**22


def with_own_labels(labelled: Labelled) -> Labelled:
    """With its coordinates in memory, unless one is large.

    A lazy one would read as the fill value, with no error, once its Zarr store is gone.
    """
    own = {
        name: each.compute().copy()
        for name, each in labelled.coords.variables.items()
        if name not in labelled.xindexes and each.size <= KEPT_CELLS
    }
    return labelled.assign_coords(own) if own else labelled


def kept(array: xr.DataArray) -> xr.DataArray:
    """A copy in memory, unless the array is large."""
    array = with_own_labels(array)
    if array.size > KEPT_CELLS:
        return watched(array)
    return array.copy(deep=False, data=np.array(array.data))


def watched(array: xr.DataArray) -> xr.DataArray:
    """If it is lazy, it fails once a local Zarr store behind it is gone. Zarr would fill it in."""
    if array.chunks is None or not (folders := list(filter(os.path.isdir, sources_of(array.data)))):
        return array
    check = partial(_if_still_there, folders)
    meta = np.empty((0,) * array.ndim, array.dtype)
    return array.copy(deep=False, data=array.data.map_blocks(check, meta=meta))


def _if_still_there(folders: list[str], block: np.ndarray) -> np.ndarray:
    for folder in folders:
        if not os.path.isdir(folder):
            raise InputError(
                f"The result reads a large array from {folder}, which is gone, or out of reach of "
                "a worker. Restore it there, or `load` a copy of the result that was saved before."
            )
    return block


def lent(array: xr.DataArray) -> xr.DataArray:
    """The array for a user, who cannot change the original through it. A large one is read-only."""
    if array.chunks is not None:
        return array.copy(deep=False)
    if array.size <= KEPT_CELLS:
        return array.copy()
    return array.copy(deep=False, data=np.broadcast_to(array.data, array.shape))
