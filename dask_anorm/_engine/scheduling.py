"""Cutting a pass into stages, and stages into blocks, so that it fits in memory.

If one block can be whole along every axis that the pass needs whole, there is one stage: slabs.
Otherwise the axes are packed into groups that fit, stages take turns among the groups, and what
one stage hands to the next is spilled: panels.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from dask.utils import format_bytes

from dask_anorm._engine.expressions import ArrayExpr, Node, Tucker
from dask_anorm._engine.reductions import Reduction
from dask_anorm._engine.regions import Shape, amplification, box_shape
from dask_anorm._engine.scratch import Tiled
from dask_anorm._engine.sources import InMemory, Source, Spill
from dask_anorm._engine.stages import Stage, in_order
from dask_anorm._errors import MemoryLimitError

_BLOCK_CELLS = 2**21  # large enough to hide the overhead of a read
TILE_CELLS = 2**15  # a tile of a spill has about (cells of a block)^2 / (cells of the array)
_TEMPORARIES = 3  # a step's argument and result, and one value that waits for a second user
WORST_AMPLIFICATION = 2.0  # beyond this, copying a source once beats reading it badly


@dataclass(frozen=True)
class Budget:
    """What a stage may use, and what it should aim at."""

    task_bytes: float
    least_blocks: int  # so that every thread has work
    least_cells: int = 2**15  # unless blocks would be smaller than this
    preferred_cells: float = math.inf  # make stages of groups no larger, even if they fit
    share: float = 1.0  # of the largest block that fits, the most to take if whole axes allow


@dataclass
class Schedule:
    """Stages in running order, and for each target the reduction or the source that answers it."""

    stages: list[Stage]
    results: list[Node]
    copied: dict[Source, Spill]  # sources that are first copied, because of their chunks

    def readers(self, spill: Spill) -> list[Stage]:
        """The stages that read a spill."""
        return [stage for stage in self.stages if spill in stage.sources]

    @property
    def spilled_bytes(self) -> int:
        """All that the stages write."""
        return sum(expr.nbytes for stage in self.stages for expr in stage.outputs)


def block_limit(nodes: Sequence[Node], outputs: int, task_bytes: float) -> int:
    """The most cells in a block of a pass over `nodes`."""
    fixed = sum(node.held_bytes for node in nodes)
    sources = sum(isinstance(node, Source) for node in nodes)
    copies = _TEMPORARIES + max(sources + outputs, 2) + max(node.workspace for node in nodes)
    return int(min((task_bytes - fixed) / (8 * copies), 2**62))


def task_bytes(stage: Stage) -> int:
    """The most memory that one task of a stage holds."""
    needs = stage.needs(stage.region(stage.n_blocks // 2))
    blocks = sum(
        math.prod(span.stop - span.start for span in needs[expr]) * expr.dtype.itemsize
        for expr in (*stage.sources, *stage.outputs)
        if not isinstance(expr, InMemory)
    )
    copies = _TEMPORARIES + max(node.workspace for node in stage.nodes)
    fixed = sum(node.held_bytes for node in stage.nodes)
    return int(blocks + fixed + copies * 8 * math.prod(stage.piece))


def schedule(targets: Sequence[Node], budget: Budget, name: str = "pass") -> Schedule:
    """The cheapest arrangement of a pass that fits the budget. Reads nothing."""
    nodes = in_order(targets)
    outputs = sum(isinstance(target, ArrayExpr) for target in targets)
    limit = block_limit(nodes, outputs, budget.task_bytes)
    groups = _groups(nodes, limit, budget)
    candidates, aim = [], math.ceil(limit * budget.share)
    for first in range(len(groups)):
        stages, results = _Levels(groups[first:] + groups[:first]).stages(targets, name)
        candidates.append(_with_blocks(stages, results, aim, budget))
    return min(candidates, key=lambda each: (each.spilled_bytes, len(each.stages)))


def _groups(nodes: Sequence[Node], limit: int, budget: Budget) -> list[frozenset[int]]:
    """Sets of axes that a block can hold whole, such that every step finds its own in one."""
    sizes = [max(along) for along in zip(*(node.shape for node in nodes), strict=True)]
    needs: set[frozenset[int]] = set()
    for node in nodes:
        if isinstance(node, Tucker):
            needs.update(frozenset([axis]) for axis in node.whole)
        needs.add(frozenset() if isinstance(node, Tucker) else node.whole)

    def cells(axes: frozenset[int]) -> int:
        return math.prod(sizes[axis] for axis in axes)

    if (widest := max(map(cells, needs))) > limit:
        per_cell = (budget.task_bytes - (fixed := sum(n.held_bytes for n in nodes))) / max(limit, 1)
        least = fixed + widest * (per_cell if limit > 8 else 8 * (_TEMPORARIES + 3))
        raise MemoryLimitError(
            f"The memory limit leaves {format_bytes(int(budget.task_bytes))} for a task, but the "
            f"smallest block and the matrices need about {format_bytes(math.ceil(least))}. "
            "Raise memory_limit, or run fewer threads in each process."
        )
    groups: list[frozenset[int]] = []
    for need in sorted(needs, key=lambda axes: (len(axes), sorted(axes)), reverse=True):
        for number, group in enumerate(groups):
            if need <= group or cells(group | need) <= min(limit, budget.preferred_cells):
                groups[number] = group | need
                break
        else:
            groups.append(need)
    return groups


class _Levels:
    """Rewrites a pass so that each node runs at the first level whose group of axes suits it."""

    def __init__(self, groups: Sequence[frozenset[int]]) -> None:
        self.groups = groups
        self.level: dict[Node, int] = {}
        self.spills: dict[ArrayExpr, Spill] = {}

    def stages(self, targets: Sequence[Node], name: str) -> tuple[list[Stage], list[Node]]:
        placed: dict[Node, Node] = {}
        for node in in_order(targets):
            inputs = [placed[source] for source in node.inputs]
            if isinstance(node, Source):
                placed[node], self.level[node] = node, 0
            elif isinstance(node, Tucker):
                placed[node] = self._place_products(node, inputs[0])
            else:
                placed[node] = self._place(copy.copy(node), inputs)
        results = [placed[target] for target in targets]
        results = [self._spill(each) if isinstance(each, ArrayExpr) else each for each in results]

        # Targets of one level share a stage if the same blocks cut them all.
        ends: list[Node] = [*(r for r in dict.fromkeys(results) if isinstance(r, Reduction))]
        ends += self.spills
        shapes = defaultdict(list)
        for node in ends:
            shapes[self.level[node], node.shape].append(node)
        stages = [
            Stage(
                [node for node in members if isinstance(node, Reduction)],
                {node: self.spills[node] for node in members if isinstance(node, ArrayExpr)},
                name if len(shapes) == 1 else f"{name}-stage{number + 1}",
            )
            for number, (_, members) in enumerate(sorted(shapes.items(), key=lambda x: x[0][0]))
        ]
        return stages, results

    def _first_level(self, whole: frozenset[int], level: int) -> int:
        while not whole <= self.groups[level % len(self.groups)]:
            level += 1
        return level

    def _spill(self, expr: ArrayExpr) -> Spill:
        return self.spills.setdefault(expr, Spill(expr))

    def _place(self, node: Node, inputs: Sequence[Node]) -> Node:
        level = self._first_level(node.whole, max((self.level[each] for each in inputs), default=0))
        node.inputs = tuple(
            each if isinstance(each, Source) or self.level[each] == level else self._spill(each)
            for each in inputs
            if isinstance(each, ArrayExpr)
        )
        self.level[node] = level
        return node

    def _place_products(self, product: Tucker, expr: Node) -> Node:
        by_level: dict[int, list[int]] = defaultdict(list)
        for axis in product.operators:
            by_level[self._first_level(product.whole & {axis}, self.level[expr])].append(axis)
        for level in sorted(by_level):
            assert isinstance(expr, ArrayExpr)
            operators = {axis: product.operators[axis] for axis in by_level[level]}
            expr = self._place(Tucker(expr, operators, product.dtype), [expr])
        return expr


def _with_blocks(stages: list[Stage], results: list[Node], limit: int, budget: Budget) -> Schedule:
    """Choose each stage's blocks, and copy first any source whose chunks cut across them."""
    planned = Schedule([], results, {})
    for stage in stages:
        _choose_block(stage, limit, budget, spills=len(stages) > 1)
        misaligned = [
            source
            for source in stage.sources
            if source.edges and amplification(source.edges, stage.block) > WORST_AMPLIFICATION
            if stage.whole and math.prod(source.grain or ()) <= 4 * max(limit, _BLOCK_CELLS)
            if amplification(source.edges, _copy_block(source, limit, budget))
            < amplification(source.edges, stage.block) / 1.5
        ]
        for source in misaligned:
            if source not in planned.copied:
                planned.copied[source] = Spill(source)
                planned.stages.append(Stage([], {source: planned.copied[source]}, "stage-input"))
                planned.stages[-1].block = _copy_block(source, limit, budget)
        if misaligned:
            stage = _with_sources(stage, planned.copied)
            _choose_block(stage, limit, budget, spills=True)
        planned.stages.append(stage)
    return planned


def _target_cells(cells: int, budget: Budget, spills: bool) -> int:
    efficient = max(_BLOCK_CELLS, math.isqrt(cells * TILE_CELLS) if spills else 0)
    return min(efficient, max(cells // budget.least_blocks, budget.least_cells))


def _choose_block(stage: Stage, limit: int, budget: Budget, spills: bool) -> None:
    chunked = [source for source in stage.sources if source.edges]
    largest = max(chunked, key=lambda source: source.size, default=None)
    if all(isinstance(target, Source) for target in stage.targets) and largest:
        stage.block = _copy_block(largest, limit, budget)
        return
    if isinstance(largest, Tiled) and largest.shape == stage.domain:
        for block in largest.cheap_blocks:
            if math.prod(block) <= limit and all(block[k] == stage.domain[k] for k in stage.whole):
                stage.block = block
                return
    target = _target_cells(math.prod(stage.domain), budget, spills)
    stage.block = box_shape(
        stage.domain, stage.whole, largest.grain if largest else None, target, limit
    )


def _copy_block(source: Source, limit: int, budget: Budget) -> Shape:
    """The block of a stage that copies a source, reading each of its chunks once."""
    target = _target_cells(source.size, budget, spills=True)
    return box_shape(source.shape, (), source.grain, target, 2 * limit)  # it needs no temporaries


def _with_sources(stage: Stage, substitutes: Mapping[Source, Spill]) -> Stage:
    """The same stage with some sources replaced. Nodes are copied, since stages may share them."""
    own: dict[Node, Any] = dict(substitutes.items())
    for node in stage.nodes:
        if not isinstance(node, Source):
            own[node] = node if isinstance(node, Reduction) else copy.copy(node)
            own[node].inputs = tuple(own.get(each, each) for each in node.inputs)
    outputs = {
        expr if isinstance(expr, Source) else own[expr]: spill
        for expr, spill in stage.outputs.items()
    }
    return Stage(stage.reductions, outputs, stage.name)
