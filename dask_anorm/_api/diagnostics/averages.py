"""An array at each place of a map, averaged over its other dims in bounded memory."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map, Node
from dask_anorm._engine.resources import RunOptions
from dask_anorm._inference.diagnostics.views import View, Views

Positions = Mapping[Hashable, np.ndarray]  # increasing, along some dims

MOST_PLACES = 2**18  # a figure has hardly more pixels


def sums_at(expr: ArrayExpr, dims: Sequence[Hashable], wanted: Sequence[Positions]) -> Node:
    """The target for the cells at each of some positions, added up along the other dims."""
    target = Views(expr, [View(tuple(at.get(dim) for dim in dims)) for at in wanted])
    target.held_bytes = 16 * sum(math.prod(view.shape) for view in target.views)
    return target


def in_order(sums: np.ndarray, dims: Sequence[Hashable], at: Positions) -> np.ndarray:
    """A result of `sums_at` with an axis for each dim of `at`, in that order."""
    variable = xr.Variable(dims, sums)
    return variable.squeeze([dim for dim in dims if dim not in at]).transpose(*at).values


def is_seen(block: np.ndarray) -> np.ndarray:
    """1 at the cells that have a value, and 0 at the others."""
    return np.isfinite(block).view(np.uint8)


def or_zero(block: np.ndarray) -> np.ndarray:
    """With 0 at the cells that have no value."""
    return np.where(np.isfinite(block), block, np.float64(0))


def read(array: Any, targets: Callable[[ArrayExpr], list[Node]], options: RunOptions) -> list[Any]:
    """One pass over an array."""
    with Engine(array, targets, options) as engine:
        return engine.compute(*targets(engine.data), name="map")


def averaged(array: xr.DataArray, at: Positions, options: RunOptions) -> tuple[Any, Any]:
    """At some places: the mean of the values along the other dims, and the share that are NaN."""
    lacking = [dim for dim in at if dim not in array.dims]
    array, own = array.expand_dims(lacking), {**at, **dict.fromkeys(lacking, np.zeros(1, int))}

    def targets(data: ArrayExpr) -> list[Node]:
        maps = Map(or_zero, data), Map(is_seen, data, dtype=np.uint8)
        return [sums_at(each, array.dims, [own]) for each in maps]

    shape = [len(each) for each in at.values()]
    sums, counts = (
        np.broadcast_to(in_order(each, array.dims, own), shape)
        for (each,) in read(array.data, targets, options)
    )
    cells = math.prod(size for dim, size in array.sizes.items() if dim not in at)
    return sums / np.where(counts, counts, np.nan), 1 - counts / cells
