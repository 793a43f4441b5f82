"""Running a single pass, at once or as a Dask array, and labelling what it gives."""

import contextlib
from collections.abc import Hashable, Iterable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Node
from dask_anorm._engine.lazy import lazy
from dask_anorm._engine.reductions import ArrayReduction
from dask_anorm._engine.regions import everything
from dask_anorm._engine.resources import RunOptions, local_resources
from dask_anorm._engine.sources import InMemory, Noise, Source
from dask_anorm._engine.stages import evaluate_whole
from dask_anorm._kernels.blas_library import one_blas_thread

_FEW_CELLS = 2**18  # starting threads for so few would take longer than they save
_LARGE_BYTES = 2**27
_UNTHREADED_CELLS = 2**12  # BLAS keeps to one thread by itself


def is_bare(y: Any) -> bool:
    """Whether `y` came without labels, so that a result goes back without them."""
    return isinstance(y, np.ndarray | da.Array | zarr.Array | list | tuple)


def is_plain(y: Any) -> bool:
    """Whether `y` is a NumPy array that needs neither conversion nor an error message."""
    return type(y) is np.ndarray and y.dtype.kind in "fiub" and y.ndim > 0 and y.size > 0


def is_large(cells: int, options: RunOptions) -> bool:
    """Whether a float64 result that nobody holds yet should be left lazy."""
    if options.memory_limit is None:
        return 8 * cells > _LARGE_BYTES
    return 8 * cells > min(_LARGE_BYTES, local_resources(options).process_bytes / 4)


def small_work(cells: int) -> contextlib.AbstractContextManager[None]:
    """Keeps the BLAS threads of NumPy and of SciPy from taking turns, at milliseconds a turn."""
    return one_blas_thread() if cells > _UNTHREADED_CELLS else contextlib.nullcontext()


def evaluated(
    target: ArrayExpr | ArrayReduction, options: RunOptions, name: str, defer: bool = False
) -> Any:
    """A Dask array if `defer` or if the pass reads lazy data; otherwise a NumPy array."""
    nodes: list[Node] = [target]
    for node in nodes:
        nodes.extend(node.inputs)
    if defer or any(map(_is_lazy, nodes)):
        return lazy(target, options=options, name=name)[0]
    largest = max(nodes, key=lambda node: node.size)
    if largest.size <= _FEW_CELLS and options.memory_limit is None:
        with small_work(largest.size):
            values = evaluate_whole(target, {})
        if isinstance(target, ArrayReduction):
            return target.accumulate(None, everything(target.shape), values)
        return values
    # The pass holds its own sources, so the engine needs only their extent.
    with Engine(np.broadcast_to(0.0, largest.shape), lambda _: [target], options) as engine:
        (result,) = engine.compute(target, name=name)
        if isinstance(result, Source):
            return result.read(everything(result.shape))
        return result


def _is_lazy(node: Node) -> bool:
    return isinstance(node, Source) and not isinstance(node, InMemory | Noise)


class Frame:
    """Dims and coordinates that are known to agree, to put around values with no checks."""

    def __init__(self, dims: Iterable[Hashable], coords: Iterable[xr.Coordinates]) -> None:
        self.dims = tuple(dims)
        self._variables: dict[Hashable, xr.Variable] = {}
        self._indexes: dict[Hashable, xr.Index] = {}
        for each in coords:
            for name, variable in each.variables.items():
                clashes = name in self.dims and variable.dims != (name,)
                if set(variable.dims) <= set(self.dims) and not clashes:
                    self._variables[name] = variable
            kept = (name for name in each.xindexes if name in self._variables)
            self._indexes |= {name: each.xindexes[name] for name in kept}

    def around(self, values: Any, name: Hashable = None) -> xr.DataArray:
        """The labelled array. It is made ten times as fast as with xarray's checks."""
        variable = xr.Variable(self.dims, values, fastpath=True)
        coords, indexes = dict(self._variables), dict(self._indexes)
        return xr.DataArray(variable, coords, name=name, indexes=indexes, fastpath=True)

    def has(self, name: Hashable) -> bool:
        """Whether a dim or a coordinate has this name."""
        return name in self.dims or name in self._variables

    def behind(self, dims: Iterable[Hashable], coords: Iterable[xr.Coordinates]) -> "Frame":
        """This frame with further dims in front."""
        frame = Frame((*dims, *self.dims), coords)
        frame._variables |= self._variables
        frame._indexes |= self._indexes
        return frame
