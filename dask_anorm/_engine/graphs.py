"""Dask graphs for stages. Parameters travel once a stage, under a fresh key."""

import functools
import math
import uuid
from collections.abc import Iterable, Sequence
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import DataNode, List, Task, TaskRef

from dask_anorm._engine.progress.steps import Work
from dask_anorm._engine.reductions import ArrayReduction
from dask_anorm._engine.regions import Region, amplification, overlapping, regular_edges
from dask_anorm._engine.resources import Resources
from dask_anorm._engine.scheduling import WORST_AMPLIFICATION
from dask_anorm._engine.sources import Computed, Source, Spill
from dask_anorm._engine.stages import Stage
from dask_anorm._engine.threads import shares
from dask_anorm._errors import InputError

_FAN_IN = 4
WAITING_SUMS = 2 * _FAN_IN  # about the most results of tasks that the tree holds
# A task takes a run of blocks, so the scheduler's work follows the cluster's size, not the data's.
# Tasks are short, since at the end of a stage the other slots wait for the last one.
_TASK_CELLS = 2**23
_LEAST_TASKS_A_SLOT = 4
_MOST_TASKS_A_SLOT = 32
# The scheduler handles every slot's tasks in turn, so on a large cluster each must last longer.
_TASK_CELLS_A_SLOT = 2**21
_SMALL_CLUSTER = 16  # slots


def refuse_query_planning() -> None:
    """Dask's experimental arrays can be read, but neither be made from a graph nor be stored."""
    if da.Array is not da.core.Array:
        raise InputError(
            "Dask's experimental setting array.query-planning is on, and with it lazy results "
            "cannot be made or stored. Turn it off before dask.array is imported, as with "
            "DASK_ARRAY__QUERY_PLANNING=False."
        )


def backing_of(source: Source) -> Source:
    """What is really read for a source."""
    while isinstance(source, Spill) and hasattr(source, "backing"):
        source = source.backing
    return source


def batches(stage: Stage, slots: int, one_block_each: bool = False) -> list[range]:
    """The numbers of the blocks that each task computes."""
    computed = any(isinstance(backing_of(each), Computed) for each in stage.sources)
    if one_block_each or computed:  # or a task would hold the chunks of all its blocks at once
        return shares(stage.n_blocks, stage.n_blocks)
    cells = max(_TASK_CELLS, slots * _TASK_CELLS_A_SLOT)
    least = _LEAST_TASKS_A_SLOT if slots <= _SMALL_CLUSTER else 1
    wanted = math.ceil(math.prod(stage.domain) / cells / slots)
    return shares(stage.n_blocks, slots * min(max(wanted, least), _MOST_TASKS_A_SLOT))


def sums_bytes(stage: Stage) -> int:
    """The arrays that each task of a stage returns."""
    arrays = (each for each in stage.reductions if isinstance(each, ArrayReduction))
    return sum(8 * math.prod(each.result_shape) for each in arrays)


def has_large_sums(stage: Stage, resources: Resources) -> bool:
    """Whether each thread should keep one running sum, so that none waits to be added."""
    waiting = WAITING_SUMS * sums_bytes(stage)
    return resources.client is None and waiting > max(resources.process_bytes / 16, 2**23)


def task_count(stage: Stage, slots: int) -> int:
    """The tasks of a stage's own: one for each batch, and the tree that adds them up."""
    widths = [len(batches(stage, slots))]
    while len(widths) == 1 or widths[-1] > 1:
        widths.append(math.ceil(widths[-1] / _FAN_IN))
    return sum(widths)


def run_blocks(
    stage: Stage,
    work: Work,
    numbers: range,
    boxes: Sequence[tuple[int, Region]] = (),
    chunks: Sequence[np.ndarray] = (),
    *after: None,
) -> tuple[list[Any], list[Any]]:
    """One task, given the chunks of Dask arrays that it needs and where each lies."""
    supplied: dict[int, list[tuple[Region, np.ndarray]]] = {}
    for (position, box), chunk in zip(boxes, chunks, strict=True):
        supplied.setdefault(position, []).append((box, np.asarray(chunk)))
    with work.entered():
        work.check()
        return stage.run(numbers, supplied)


def combine(stage: Stage, parts: Iterable[tuple[list[Any], Any]]) -> tuple[list[Any], None]:
    """The results of several calls of `Stage.run` as one, without their blocks."""
    columns = zip(stage.combiners, *(sums for sums, _ in parts), strict=True)
    return [functools.reduce(each, values) for each, *values in columns], None


def _pick(result: tuple[Any, Any], kind: int, position: int) -> Any:
    return result[kind][position]


class StageGraph:
    """The tasks of one stage. `after` are further tasks that must come before them."""

    def __init__(
        self, stage: Stage, slots: int, after: Sequence[Delayed] = (), work: Work | None = None
    ) -> None:
        self.stage, work = stage, work or Work()
        self.graph: dict[Any, Any] = {}
        self._token = uuid.uuid4().hex
        self._stage_key = self._add(DataNode(self._name("parameters"), stage))

        waits, computed = list(after), {}
        for position, node in enumerate(stage.nodes):
            if isinstance(node, Source):
                source = backing_of(node)
                if isinstance(source, Computed):
                    computed[position] = self._aligned(source)
                    self.graph.update(computed[position].graph)
                elif source.after is not None:
                    waits.append(source.after)
        for each in waits:
            self.graph.update(each.__dask_graph__())

        returns_blocks = any(not hasattr(spill, "backing") for spill in stage.outputs.values())
        self._tasks = [
            self._add(
                Task(
                    (self._name(), number),
                    run_blocks,
                    self._stage_key,
                    work,
                    numbers,
                    *self._chunks(computed, numbers),
                    *(TaskRef(each.key) for each in waits),
                )
            )
            for number, numbers in enumerate(batches(stage, slots, returns_blocks))
        ]
        self._leaves = self._tasks
        if returns_blocks:  # the tree must not keep them alive, nor move them between workers
            self._leaves = self._combined(self._tasks, 1, self._name("totals"))

    def _name(self, part: str | None = None) -> str:
        return "-".join(filter(None, ("anorm", self.stage.name, part, self._token)))

    def _add(self, node: Any) -> TaskRef:
        self.graph[node.key] = node
        return TaskRef(node.key)

    def _combined(self, parts: list[TaskRef], fan_in: int, *key: Any) -> list[TaskRef]:
        """One level of the tree that adds up the reductions."""
        return [
            self._add(Task((*key, at), combine, self._stage_key, List(*parts[at : at + fan_in])))
            for at in range(0, len(parts), fan_in)
        ]

    def _aligned(self, source: Computed) -> Computed:
        """Without shared scratch space, Dask's peer-to-peer rechunk turns the panels."""
        block = self.stage.block
        if not source.shuffle or amplification(source.edges, block) <= WORST_AMPLIFICATION:
            return source
        return Computed(source.array.rechunk(tuple(map(min, block, source.shape)), method="p2p"))

    def _chunks(self, computed: dict[int, Computed], numbers: range) -> tuple[list[Any], List]:
        """The chunks of Dask arrays that a batch needs: where each lies, and its key."""
        boxes, keys = [], []
        needs = self.stage.needs(self.stage.region(numbers[0])) if computed else {}
        for position, source in computed.items():
            for index, box in overlapping(source.edges, needs[self.stage.nodes[position]]):
                boxes.append((position, box))
                keys.append(TaskRef((source.array.name, *index)))
        return boxes, List(*keys)

    def reductions(self) -> Delayed:
        """The values of the stage's reductions. Once they are known, every block is written."""
        level, depth = self._leaves, 0
        while len(level) > 1:
            level, depth = self._combined(level, _FAN_IN, self._name("sum"), depth), depth + 1
        return Delayed(self._add(Task(self._name("result"), getitem, level[0], 0)).key, self.graph)

    def output(self, position: int) -> da.Array:
        """One of the outputs that are not written to scratch, with a chunk for each block."""
        refuse_query_planning()
        expr = list(self.stage.outputs)[position]
        name = self._name(f"output{position}")
        for index, task in zip(np.ndindex(self.stage.grid), self._tasks, strict=True):
            self._add(Task((name, *index), _pick, task, 1, position))
        edges = regular_edges(expr.shape, self.stage.block)
        chunks = tuple(tuple(np.diff(cuts).tolist()) for cuts in edges)
        meta = np.empty((0,) * len(chunks), expr.dtype)
        return da.Array(dict(self.graph), name, chunks, meta=meta)
