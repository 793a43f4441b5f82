"""The arrays at which a pass starts, which can be read a region at a time."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, Literal

import dask
import dask.array as da
import numpy as np

from dask_anorm._engine.expressions import ArrayExpr
from dask_anorm._engine.regions import (
    Edges,
    Region,
    Shape,
    box_shape,
    everything,
    extent,
    intersection,
    overlapping,
    regular_edges,
    relative,
)

# Seeded draws depend on this number: changing it changes every user's samples.
_NOISE_TILE_CELLS = 2**15

Part = tuple[Region, np.ndarray]


class Source(ArrayExpr):
    """A stored array."""

    edges: Edges | None = None  # the chunks that are read as a unit; None if any box is cheap
    after: Any = None  # a Delayed that must have run before reading
    cells_read: float = 0.0  # so far, as the process that plans the passes has counted them
    part_of: "Source | None" = None  # whose reads these are too

    @property
    def grain(self) -> Shape | None:
        """The shape of the largest chunk."""
        return tuple(int(np.diff(cuts).max()) for cuts in self.edges) if self.edges else None

    def read(self, region: Region) -> np.ndarray:
        """The values in `region`, not to be modified."""
        raise NotImplementedError

    def cost(self, region: Region) -> int:
        """The cells that are fetched to `read` a region: those of every chunk that it touches."""
        if self.edges is None:
            return math.prod(extent(region))
        return sum(math.prod(extent(box)) for _, box in overlapping(self.edges, region))

    def expect(self, region: Region) -> None:
        """Let the storage start on a region that will soon be read, if it can."""

    def count(self, cells: float) -> None:
        """Note that so many cells have been read."""
        self.cells_read += cells
        if self.part_of is not None:
            self.part_of.count(cells)

    def evaluate(self, region: Region, blocks: Sequence[Any], overwrite: bool) -> np.ndarray:
        self.count(math.prod(extent(region)))
        return self.read(region)


def assemble(region: Region, dtype: np.dtype, parts: Iterable[Part]) -> np.ndarray:
    """The values in `region`, from boxes that cover it."""
    out = None
    for box, values in parts:
        shared = intersection(box, region)
        if shared == region:
            return values[relative(region, box)]
        if out is None:
            out = np.empty(extent(region), dtype)
        out[relative(shared, region)] = values[relative(shared, box)]
    assert out is not None
    return out


class Reader:
    """Reads a source for one task, a block at a time. Dask may have `supplied` its chunks.

    What the next block shares with this one, such as a halo, is kept. To read it again would
    take whole chunks.
    """

    def __init__(self, source: Source, supplied: Sequence[Part] | None = None) -> None:
        self.source, self.cells, self._supplied = source, 0, supplied
        self._parts: list[Part] = []
        self._shared: tuple[Region, Region] | None = None  # with the next block, and its rest

    def load(self, region: Region, following: Region | None) -> None:
        """Read a block. The next call will be for `following`."""
        if self._supplied is not None:
            self._parts = [(region, assemble(region, self.source.dtype, self._supplied))]
            self.cells += math.prod(extent(region))
            return
        kept, rest = self._shared or (None, region)
        self._parts = [] if kept is None else [(kept, self.values(kept).copy())]
        self._parts.append((rest, self.source.read(rest)))
        self.cells += self.source.cost(rest)
        self._shared = _shared(region, following) if following and self.source.edges else None
        if following and following != region:
            self.source.expect(following)

    def values(self, region: Region) -> np.ndarray:
        """Those of a part of the block."""
        if len(self._parts) == 1:
            return self._parts[0][1][relative(region, self._parts[0][0])]
        touching = (p for p in self._parts if min(extent(intersection(p[0], region))) > 0)
        return assemble(region, self.source.dtype, touching)


def _shared(first: Region, second: Region) -> tuple[Region, Region] | None:
    """If `second` continues `first` along one axis and overlaps it: the overlap, and the rest."""
    axes = [axis for axis, (a, b) in enumerate(zip(first, second, strict=True)) if a != b]
    if len(axes) != 1:
        return None
    axis, a, b = axes[0], first[axes[0]], second[axes[0]]
    if not a.start <= b.start < a.stop < b.stop:
        return None
    return intersection(first, second), (*first[:axis], slice(a.stop, b.stop), *first[axis + 1 :])


class InMemory(Source):
    """A NumPy array."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self.shape = array.shape
        self.dtype = array.dtype

    def read(self, region: Region) -> np.ndarray:
        return self.array[region]


class Computed(Source):
    """A Dask array. Its chunks reach a task as dependencies, so it is never read directly.

    If `shuffle`, it lives on a cluster's workers, which may rechunk it among themselves.
    """

    def __init__(self, array: da.Array, shuffle: bool = False) -> None:
        self.array = array
        self.shuffle = shuffle
        self.shape = tuple(array.shape)
        self.dtype = array.dtype
        self.edges: Edges = tuple(np.unique(np.cumsum((0, *sizes))) for sizes in array.chunks)
        if any(0 in sizes for sizes in array.chunks):
            self.array = array.rechunk(tuple(tuple(np.diff(e).tolist()) for e in self.edges))

    @cached_property
    def graph(self) -> dict[Any, Any]:
        """The array's optimised tasks, under their usual keys."""
        return dict(dask.optimize(self.array)[0].__dask_graph__())

    def __getstate__(self) -> dict[str, Any]:
        return {"shape": self.shape, "dtype": self.dtype}


class Transposed(Source):
    """A source with its axes in another order."""

    def __init__(self, source: Source, order: Sequence[int]) -> None:
        self.source = source
        self.order = tuple(order)
        self.shape = tuple(source.shape[axis] for axis in order)
        self.dtype = source.dtype
        self.edges = source.edges and tuple(source.edges[axis] for axis in order)

    def read(self, region: Region) -> np.ndarray:
        return self.source.read(self._stored(region)).transpose(self.order)

    def cost(self, region: Region) -> int:
        return self.source.cost(self._stored(region))

    def expect(self, region: Region) -> None:
        self.source.expect(self._stored(region))

    def _stored(self, region: Region) -> Region:
        return tuple(region[self.order.index(axis)] for axis in range(len(region)))


class _Head(Source):
    def __init__(self, source: Source, shape: Shape) -> None:
        self.source = source
        self.shape = shape
        self.dtype = source.dtype
        cut = zip(source.edges or (), shape, strict=False)
        self.edges = source.edges and tuple(np.unique(cuts.clip(max=size)) for cuts, size in cut)

    def read(self, region: Region) -> np.ndarray:
        return self.source.read(region)

    def cost(self, region: Region) -> int:
        return self.source.cost(region)

    def expect(self, region: Region) -> None:
        self.source.expect(region)


def head(source: Source, shape: Shape) -> Source:
    """The corner of a source that starts at its origin and has this shape."""
    if isinstance(source, Computed):
        corner: Source = Computed(source.array[everything(shape)], source.shuffle)
    else:
        corner = _Head(source, shape)
    corner.part_of = source.part_of or source
    return corner


class Spill(Source):
    """Stands for what one stage will write and later ones read; `backing` is set when it does."""

    backing: Source

    def __init__(self, like: ArrayExpr) -> None:
        self.shape = like.shape
        self.dtype = like.dtype

    def read(self, region: Region) -> np.ndarray:
        return self.backing.read(region)


class Noise(Source):
    """Independent standard normal or uniform draws.

    A cell's value depends on the shape, the seed and the stream, such as (chain, sweep, purpose),
    and not on how the array is cut: each fixed tile of it has a generator of its own.
    """

    def __init__(
        self,
        shape: Shape,
        seed: int,
        stream: tuple[int, ...] = (),
        kind: Literal["standard_normal", "random"] = "standard_normal",
    ) -> None:
        self.shape = shape
        self.dtype = np.dtype(np.float64)
        self.seed = seed
        self.stream = stream
        self.kind = kind
        tile = box_shape(shape, (), None, _NOISE_TILE_CELLS, _NOISE_TILE_CELLS)
        self.edges: Edges = regular_edges(shape, tile)

    def read(self, region: Region) -> np.ndarray:
        tiles = ((box, self._draw(index, box)) for index, box in overlapping(self.edges, region))
        return assemble(region, self.dtype, tiles)

    def _draw(self, index: Shape, box: Region) -> np.ndarray:
        sequence = np.random.SeedSequence(self.seed, spawn_key=(*self.stream, *index))
        return getattr(np.random.Generator(np.random.SFC64(sequence)), self.kind)(extent(box))
