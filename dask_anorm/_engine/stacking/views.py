"""Sources and engines with and without the axis of columns, and the corner of an expression."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.regions import Region, Shape, extent
from dask_anorm._engine.sources import Computed, InMemory, Source

_IMMEDIATE_CELLS = 2**19
_COPIES = 3  # of a stack, that a pass in several stages holds


class _Reshaped(Source):
    def __init__(self, source: Source, shape: Shape) -> None:
        self.source, self.shape, self.dtype, self.after = source, shape, source.dtype, source.after
        self.edges = source.edges and (*source.edges, np.arange(2))[: len(shape)]

    def read(self, region: Region) -> np.ndarray:
        own = (*region, slice(0, 1))[: len(self.source.shape)]
        return self.source.read(own).reshape(extent(region))


def _view(source: Source, index: Any, shape: Shape) -> Source:
    view: Any
    if isinstance(source, InMemory):
        view = InMemory(source.array[..., index])
    elif isinstance(source, Computed):
        view = Computed(source.array[..., index], source.shuffle)
    else:
        view = _Reshaped(source, shape)
    view.part_of = source
    return view


def stacked(source: Source) -> Source:
    """As a stack of one column."""
    return _view(source, None, (*source.shape, 1))


def unstacked(source: Source) -> Source:
    """The inverse of `stacked`."""
    return _view(source, 0, source.shape[:-1])


def for_stacks(engine: Engine, columns: int) -> Engine:
    """A running engine, for stacks of so many columns. What has no room in memory is spilled."""
    layout, cells = engine.layout, engine.data.size * columns
    room = engine.resources.process_bytes - layout.memory_bytes
    if layout.path == "memory" and columns > 1 and _COPIES * 8 * cells > room:
        account = replace(layout.account, result_room=2 * room / _COPIES)
        layout = replace(layout, path="slabs", account=account)
    other = copy.copy(engine)
    other.data, other._runner = stacked(engine.data), copy.copy(engine._runner)
    other.layout = replace(layout, blocks=tuple((*block, columns) for block in layout.blocks))
    other._runner.plan = other.layout
    other.immediate = engine.immediate and layout.path == "memory" and cells <= _IMMEDIATE_CELLS
    return other


class Corner(ArrayExpr):
    """The part of an expression that starts at its origin and is no larger than `shape`."""

    def __init__(self, expr: ArrayExpr, shape: Shape) -> None:
        self.inputs, self.dtype = (expr,), expr.dtype
        self.shape = tuple(map(min, expr.shape, shape))

    def wants(self, region: Region) -> list[Region]:
        return [region]

    def evaluate(self, region: Region, blocks: Sequence[Any], overwrite: bool) -> Any:
        return blocks[0]
