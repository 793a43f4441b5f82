"""Dask arrays whose every chunk is read on its own, so that no scheduler holds one for another."""

import uuid
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from xarray.core import indexing

from dask_anorm._engine.regions import Shape
from dask_anorm._engine.sources import Source
from dask_anorm._io.arrays.on_disk import OnDisk


def from_source(source: Source, block: Shape) -> da.Array:
    """The source in chunks of `block`. The engine, too, reads any region of it directly."""
    lazy = indexing.LazilyIndexedArray(OnDisk(partial(_read, source), source.shape, source.dtype))
    return da.from_array(
        indexing.ImplicitToExplicitIndexingAdapter(lazy, indexing.OuterIndexer),
        block,
        name=f"read-{uuid.uuid4().hex}",
        meta=np.empty((0,) * len(block), source.dtype),
        getitem=_chunk,  # with its own, Dask would fuse later slices into the read and repeat it
    )


def _chunk(array: Any, key: Any, *_: Any, **__: Any) -> np.ndarray:
    return np.asarray(array[key])


def _read(source: Source, key: Any) -> np.ndarray:
    region = tuple(
        slice(*part.indices(size)[:2]) if isinstance(part, slice) else slice(part, part + 1)
        for part, size in zip(key, source.shape, strict=True)
    )
    steps = tuple(slice(None, None, part.step) if isinstance(part, slice) else 0 for part in key)
    return source.read(region)[steps]
