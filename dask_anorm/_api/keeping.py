"""What a result keeps, so that it depends neither on its inputs nor on what it hands out."""

from typing import TypeVar

import numpy as np
import xarray as xr

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

_KEPT_CELLS = 2**22


def with_own_labels(labelled: Labelled) -> Labelled:
    """With its coordinates in memory, unless one is large.

    A lazy one would read as the fill value, with no error, once its Zarr store is gone.
    """
    own = {
        name: each.compute().copy()
        for name, each in labelled.coords.variables.items()
        if name not in labelled.xindexes and each.size <= _KEPT_CELLS
    }
    return labelled.assign_coords(own) if own else labelled


def kept(array: xr.DataArray) -> xr.DataArray:
    """A copy in memory, unless the array is large."""
    array = with_own_labels(array)
    if array.size > _KEPT_CELLS:
        return array
    return array.copy(deep=False, data=np.array(array.data))


def lent(array: xr.DataArray) -> xr.DataArray:
    """The array for a user, who cannot change the original through it. A large one is read-only."""
    if array.chunks is not None:
        return array.copy(deep=False)
    if array.size <= _KEPT_CELLS:
        return array.copy()
    return array.copy(deep=False, data=np.broadcast_to(array.data, array.shape))
