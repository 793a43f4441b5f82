"""One fused sweep over blocks: what a task runs."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Node, Tucker
from dask_anorm._engine.progress.steps import finished
from dask_anorm._engine.reductions import Reduction, add
from dask_anorm._engine.regions import (
    Region,
    Shape,
    box_shape,
    everything,
    extent,
    hull,
    relative,
    split,
)
from dask_anorm._engine.scratch import Tiled
from dask_anorm._engine.sources import InMemory, Reader, Source, Spill
from dask_anorm._kernels.blas_library import one_blas_thread
from dask_anorm._kernels.tiling import pass_over

# Small enough for the cache; large enough that threads seldom hand over the GIL, which is slow.
_PIECE_CELLS = 2**19
_LEAST_FIBRES = 2048  # with fewer, adding up m x m results costs more than computing them

# glibc keeps twice the largest block, up to 32 MiB, that it has seen freed. Until it has seen one,
# it returns each piece's temporaries to the system, and page faults take a third of a pass.
# This block is never touched, so it takes no memory. Unlike `mallopt`, it leaves alone any limits
# that the user has set. It is made on import so that workers and unplanned products gain too.
np.empty(2**25 - 2**15, np.uint8)

# For each Dask-backed source, by its position in `Stage.nodes`: the chunks that a task was given.
Supplied = Mapping[int, Sequence[tuple[Region, np.ndarray]]]


def in_order(targets: Iterable[Node]) -> list[Node]:
    """The targets and all that they depend on, each after its inputs."""
    seen: dict[Node, None] = {}
    stack = [(node, False) for node in reversed(list(targets))]
    while stack:
        node, ready = stack.pop()
        if ready:
            seen[node] = None
        elif node not in seen:
            stack.append((node, True))
            stack.extend((source, False) for source in reversed(node.inputs))
    return list(seen)


def evaluate_whole(node: Node, known: dict[Node, Any]) -> Any:
    """The value of a node over all its domain, with the least overhead, for small arrays."""
    if node not in known:
        blocks = [evaluate_whole(source, known) for source in node.inputs]
        known[node] = node.evaluate(everything(node.shape), blocks, False)
    return known[node]


class Stage:
    """Reductions and arrays that are computed together, from one read of each block.

    Attributes
    ----------
    outputs
        The arrays that are written, and the spill that stands for each.
    domain
        The shape that is cut into blocks. Along `whole` axes it is the largest of any node.
    """

    block: Shape

    def __init__(
        self,
        reductions: Sequence[Reduction],
        outputs: Mapping[ArrayExpr, Spill],
        name: str = "pass",
    ) -> None:
        self.name = name
        self.reductions = list(reductions)
        self.outputs = dict(outputs)
        self.targets: list[Node] = [*reductions, *outputs]
        self.nodes = in_order(self.targets)
        self.whole = frozenset().union(*(node.whole for node in self.nodes))
        self.domain = tuple(
            max(node.shape[axis] for node in self.nodes) if axis in self.whole else size
            for axis, size in enumerate(self.targets[0].shape)
        )
        # A subsample's passes go as those of the whole will.
        wholes = (each.part_of.size for each in self.sources if each.part_of)
        self._cells = max([math.prod(self.domain), *wholes])
        self._users: dict[Node, list[Node]] = {node: [] for node in self.nodes}
        for node in self.nodes:
            for source in node.inputs:
                self._users[source].append(node)

    @property
    def sources(self) -> list[Source]:
        """What the stage reads."""
        return [node for node in self.nodes if isinstance(node, Source)]

    @property
    def grid(self) -> Shape:
        """The number of blocks along each axis."""
        return tuple(-(-size // step) for size, step in zip(self.domain, self.block, strict=True))

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return math.prod(self.grid)

    @property
    def piece(self) -> Shape:
        """The shape of the parts of a block on which the arithmetic is done."""
        longest = max((self.domain[axis] for axis in self.whole), default=1)
        cells = max(_PIECE_CELLS, min(_LEAST_FIBRES * longest, 4 * _PIECE_CELLS))
        computed = [x for x in self.nodes if isinstance(x, Tucker)]
        cells *= 2 if computed and all(each.dtype == np.float32 for each in computed) else 1
        cells = max(cells, *(node.batch for node in self.nodes))
        return box_shape(self.block, self.whole, None, cells, cells)

    def region(self, number: int) -> Region:
        """The block with this number, in C order."""
        index = np.unravel_index(number, self.grid)
        return tuple(
            slice(int(at) * step, min((int(at) + 1) * step, size))
            for at, step, size in zip(index, self.block, self.domain, strict=True)
        )

    def share(self, node: Node, region: Region) -> Region:
        """The part of a target that belongs to a part of the domain."""
        return tuple(
            slice(0, size) if axis in self.whole else span
            for axis, (span, size) in enumerate(zip(region, node.shape, strict=True))
        )

    def needs(self, region: Region) -> dict[Node, Region]:
        """Where each node must be known to give the targets on `region`: more, if banded."""
        needs = {node: self.share(node, region) for node in self.targets}
        for node in reversed(self.nodes):
            for source, wanted in zip(node.inputs, node.wants(needs[node]), strict=True):
                needs[source] = hull(needs[source], wanted) if source in needs else wanted
        return needs

    @property
    def combiners(self) -> list[Callable[[Any, Any], Any]]:
        """For each value that `run` gives, what makes one of two."""
        return [*(each.combine for each in self.reductions), add]

    def count(self, cells: Sequence[int]) -> None:
        """Tell the sources of this process what the tasks have read of them."""
        for source, count in zip(self.sources, cells, strict=True):
            source.count(count)

    def run(self, numbers: range, supplied: Supplied | None = None) -> tuple[list[Any], list[Any]]:
        """Compute some blocks. Returns some values, and the last block of each output.

        The values are those of the reductions, and then the cells that were read of each source.
        An output that has a home in memory or in scratch is written there, and None is returned.
        """
        sums: dict[Node, Any] = dict.fromkeys(self.reductions)
        unwritten: list[Any] = []
        readers = {
            node: Reader(node, (supplied or {}).get(position))
            for position, node in enumerate(self.nodes)
            if isinstance(node, Source)
        }
        # NaN stands for a missing cell, and R's is a signalling one. Callers check what they get.
        quiet = np.errstate(invalid="ignore", over="ignore")
        with quiet, one_blas_thread(), pass_over(self._cells):
            for number in numbers:
                needs = self.needs(block := self.region(number))
                later = self.needs(self.region(number + 1)) if number + 1 in numbers else {}
                for source, reader in readers.items():
                    reader.load(needs[source], later.get(source))
                unwritten = self._run_block(block, readers, sums)
        return [*sums.values(), tuple(each.cells for each in readers.values())], unwritten

    def _run_block(
        self, block: Region, readers: Mapping[Source, Reader], sums: dict[Node, Any]
    ) -> list[Any]:
        written: dict[Node, tuple[Region, np.ndarray]] = {}
        for expr, spill in self.outputs.items():
            region, backing = self.share(expr, block), getattr(spill, "backing", None)
            in_place = isinstance(backing, InMemory)
            out = spill.read(region) if in_place else np.empty(extent(region), expr.dtype)
            written[expr] = region, out

        for piece in split(block, self.piece):
            self._run_piece(piece, readers, written, sums)
            finished(math.prod(extent(piece)))

        unwritten = []
        for expr, spill in self.outputs.items():
            backing = getattr(spill, "backing", None)
            if isinstance(backing, Tiled):
                backing.write(*written[expr])
            unwritten.append(None if isinstance(backing, Tiled | InMemory) else written[expr][1])
        return unwritten

    def _run_piece(
        self,
        piece: Region,
        readers: Mapping[Source, Reader],
        written: Mapping[Node, tuple[Region, np.ndarray]],
        sums: dict[Node, Any],
    ) -> None:
        needs = self.needs(piece)
        values: dict[Node, tuple[Region, Any]] = {
            source: (needs[source], reader.values(needs[source]))
            for source, reader in readers.items()
        }
        for node in self.nodes:
            region = needs[node]
            if node not in values:
                values[node] = region, self._evaluate(node, region, values)
            if isinstance(node, Reduction):
                sums[node] = node.accumulate(sums[node], region, values.pop(node)[1])
            elif node in written:
                share, (block, out) = self.share(node, piece), written[node]
                out[relative(share, block)] = _cropped(*values[node], share)

    def _evaluate(self, node: Node, region: Region, values: dict[Node, tuple[Region, Any]]) -> Any:
        wanted = zip(node.inputs, node.wants(region), strict=True)
        blocks = [_cropped(*values[source], part) for source, part in wanted]
        # Another user may have returned a view of its argument, so only a sole user may overwrite.
        overwrite = all(each.fresh and self._users[each] == [node] for each in node.inputs)
        for source in set(node.inputs):
            if self._users[source][-1] is node:
                del values[source]
        return node.evaluate(region, blocks, overwrite)


def _cropped(covered: Region, value: Any, wanted: Region) -> Any:
    return value if covered == wanted else value[relative(wanted, covered)]
