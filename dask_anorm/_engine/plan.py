"""Choosing how the data is read, and stating what a pass will cost. Nothing is read here."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import psutil
from dask.task_spec import DataNode, TaskRef
from dask.utils import format_bytes

from dask_anorm._engine.expressions import ArrayExpr, Node
from dask_anorm._engine.graphs import task_count
from dask_anorm._engine.regions import Shape, amplification
from dask_anorm._engine.resources import Resources
from dask_anorm._engine.scheduling import Budget, Schedule, schedule, task_bytes
from dask_anorm._engine.sources import Computed, InMemory, Source, Spill, Transposed
from dask_anorm._engine.stored import ZarrArray
from dask_anorm._errors import MemoryLimitError

Pass = Callable[[ArrayExpr], Sequence[Node]]  # a pass, given the data

_CACHED_CELLS = 2**18  # in memory, a larger block gains nothing unless it saves a stage
_TINY_CHUNK_BYTES = 2**15  # opening one takes longer than the arithmetic on it
_HARMLESS_CHUNK_BYTES = 2**25  # small beside the interpreter itself


@dataclass(frozen=True)
class ExecutionPlan:
    """How the passes over one array run, and the cost of a typical one."""

    path: Literal["memory", "slabs", "panels"]
    budget: Budget
    blocks: tuple[Shape, ...]  # of each stage
    memory_bytes: int  # of one process
    flops: float
    staging: str | None = None  # why the data is copied once to scratch space, if it is
    tasks: int = 0
    read_bytes: int = 0
    written_bytes: int = 0
    scratch_bytes: int = 0


def in_memory(
    data: Source, typical: Pass, resources: Resources, resident: float
) -> ExecutionPlan | None:
    """The plan that holds the data and `resident` float64 arrays of its size, if they fit."""
    kept = (0 if isinstance(data, InMemory) else data.nbytes) + int(8 * resident * data.size)
    slots = resources.slots
    preferred = max(data.size / (2 * slots), _CACHED_CELLS)
    budget = Budget((resources.process_bytes - kept) / slots, 2 * slots, preferred_cells=preferred)
    loaded = InMemory(np.broadcast_to(np.zeros((), data.dtype), data.shape))
    try:
        planned = schedule(typical(loaded), budget)
    except MemoryLimitError:
        return None
    plan = _plan_of(planned, budget, resources)
    memory = kept + planned.spilled_bytes + plan.memory_bytes
    if memory > resources.process_bytes:
        return None
    return ExecutionPlan("memory", budget, plan.blocks, memory, plan.flops)


def out_of_core(
    data: Source, typical: Pass, resources: Resources, resident: float, free_bytes: float
) -> ExecutionPlan:
    """The plan in slabs or in panels, given `free_bytes` of scratch space."""
    _check_chunks(data, resources)
    # A part of the limit is left for results that are small enough to keep in memory.
    budget = Budget(resources.task_bytes * 7 / 8, 4 * resources.slots)
    planned = schedule(typical(data), budget)
    staging = None
    if data in planned.copied:
        staging = "its chunks cut across the blocks of a pass"
    elif data.nbytes + planned.spilled_bytes < free_bytes / 2:
        staging = _why_slow(data.source if isinstance(data, Transposed) else data, resources)
    if staging:
        planned = schedule(typical(Spill(data)), budget)
    plan = _plan_of(planned, budget, resources)
    scratch = plan.scratch_bytes + data.nbytes * bool(staging) + int(8 * resident * data.size)
    return replace(plan, staging=staging, scratch_bytes=scratch)


def _plan_of(planned: Schedule, budget: Budget, resources: Resources) -> ExecutionPlan:
    stages = planned.stages
    spills = [spill for stage in stages for spill in stage.outputs.values()]
    passed_on = [spill for spill in spills if planned.readers(spill)]
    threads = round(resources.process_bytes / resources.task_bytes)
    return ExecutionPlan(
        path="panels" if passed_on else "slabs",
        budget=budget,
        blocks=tuple(stage.block for stage in stages),
        memory_bytes=threads * max(map(task_bytes, stages)),
        tasks=sum(task_count(stage, resources.slots) for stage in stages),
        read_bytes=sum(
            int(each.nbytes * (amplification(each.edges, stage.block) if each.edges else 1))
            for stage in stages
            for each in stage.sources
            if each.shape == stage.domain
        ),
        written_bytes=planned.spilled_bytes,
        scratch_bytes=sum(spill.nbytes for spill in passed_on),
        flops=sum(node.flops * node.size for stage in stages for node in stage.nodes),
    )


def _chunk_bytes(data: Source) -> int:
    return math.prod(data.grain or ()) * data.dtype.itemsize


def _check_chunks(data: Source, resources: Resources) -> None:
    if (size := _chunk_bytes(data)) > max(resources.task_bytes, _HARMLESS_CHUNK_BYTES):
        raise MemoryLimitError(
            f"One chunk of the data takes {format_bytes(size)}, but the memory limit leaves "
            f"{format_bytes(resources.task_bytes)} for a task. Raise memory_limit, or store the "
            "data in smaller chunks."
        )


def _why_slow(data: Source, resources: Resources) -> str | None:
    """What would make every pass over this source slower than one over a plain copy."""
    if isinstance(data, InMemory):
        return None
    if _chunk_bytes(data) < min(_TINY_CHUNK_BYTES, data.nbytes / 256):
        return "its chunks are tiny"
    if isinstance(data, Computed):
        tasks = data.array.__dask_graph__().values()
        concrete = all(isinstance(task, np.ndarray | DataNode | TaskRef) for task in tasks)
        return None if concrete else "it is computed by a Dask graph"
    if not isinstance(data, ZarrArray):
        return "its file format is slow to read in parallel"
    # A plain copy beats decompressing only while the system's file cache can hold it.
    cached = resources.client is None and data.nbytes < psutil.virtual_memory().available / 4
    if cached and data.array.compressors:
        return "it is compressed, and small enough for the system to cache"
    return None
