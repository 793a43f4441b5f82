"""Choosing how the data is read, and stating what a pass will cost. Nothing is read here."""

import contextlib
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import psutil
from dask.task_spec import DataNode, TaskRef
from dask.utils import format_bytes

from dask_anorm._engine.expressions import ArrayExpr, Node
from dask_anorm._engine.graphs import WAITING_SUMS, has_large_sums, sums_bytes, task_count
from dask_anorm._engine.memory.account import SLACK_BYTES, Account, Held
from dask_anorm._engine.regions import Shape, amplification
from dask_anorm._engine.resources import Resources, RunOptions, cluster_resources, local_resources
from dask_anorm._engine.scheduling import Budget, Schedule, schedule, task_bytes
from dask_anorm._engine.scratch import Scratch
from dask_anorm._engine.sources import Computed, InMemory, Source, Spill, Transposed
from dask_anorm._engine.stages import Stage
from dask_anorm._engine.stored import ZarrArray
from dask_anorm._errors import MemoryLimitError

Pass = Callable[[ArrayExpr], Sequence[Node]]  # a pass, given the data

SHIPPED_BYTES = 2**22  # a smaller result goes to the client, and out again with each pass
TASKS, GRAPH = "the blocks and matrices of the tasks", "the Dask graph of the data"
_DATA = "the data, and arrays of its size"
_RESULTS_SHARE = 1 / 8
_CACHED_CELLS = 2**18  # in memory, a larger block gains nothing unless it saves a stage
_LEAST_PANEL = 2**17  # cells; smaller blocks save a few MB, and their tiles make a pass crawl
_TINY_CHUNK_BYTES = 2**15  # opening one takes longer than the arithmetic on it
_HARMLESS_CHUNK_BYTES = 2**25  # small beside the interpreter itself


@dataclass(frozen=True)
class Demands:
    """What is to be planned for."""

    data: Source
    typical: Pass
    resident: float = 0.0  # float64 arrays of the data's size that are kept between passes
    held: Sequence[Held] = ()  # by the caller, beside those
    graph_bytes: float = 0.0  # that computing the data takes
    cache_bytes: int = 0  # that a file library keeps of it


@dataclass(frozen=True)
class ExecutionPlan:
    """How the passes over one array run, and the cost of a typical one."""

    path: Literal["memory", "slabs", "panels"]
    budget: Budget
    blocks: tuple[Shape, ...]  # of each stage
    account: Account  # of the calling process
    worker: Account  # of a process that runs tasks; on threads it is the same one
    flops: float
    staging: str | None = None  # why the data is copied once to scratch space, if it is
    tasks: int = 0
    read_bytes: int = 0
    written_bytes: int = 0
    scratch_bytes: int = 0

    @property
    def memory_bytes(self) -> int:
        """The most that a process which runs tasks holds."""
        return self.worker.total

    def reserve(self, held: Iterable[Held]) -> None:
        """Enter each in the account of the process that holds it."""
        for each in held:
            (self.worker if each.kind == "task" else self.account).add([each])


def best_plan(
    demands: Demands, options: RunOptions, client: Any
) -> tuple[Resources, ExecutionPlan]:
    """The fastest plan within the limit, or if there is none then one that holds little."""
    resources = here = local_resources(options)
    plans = []
    small = client is None or demands.data.nbytes <= SHIPPED_BYTES
    if small and (plan := in_memory(demands, here)):
        plans.append(plan := _inside(plan, partial(in_memory, demands, here)))
        if not plan.account.exceeded or client is not None or isinstance(demands.data, InMemory):
            return here, plan
    if client is not None:
        resources = cluster_resources(client, options)
    free = Scratch(options.scratch, options.storage_options).free_bytes()
    on_disk = partial(out_of_core, demands, resources, here.process_bytes, free)
    if not plans:
        return resources, _inside(on_disk(), on_disk)
    with contextlib.suppress(MemoryLimitError):
        plan = _inside(on_disk(), on_disk)
        if plan.scratch_bytes < free and plan.memory_bytes + SLACK_BYTES < plans[0].memory_bytes:
            return here, plan
    return here, plans[0]


def _inside(plan: ExecutionPlan, again: Callable[[float], ExecutionPlan | None]) -> ExecutionPlan:
    """The plan with smaller blocks, if that is needed and enough."""
    for share in (1 / 2, 1 / 4, 1 / 8, 1 / 16) if plan.worker.exceeded else ():
        other = again(share)
        if other and other.path == "panels" and min(map(math.prod, other.blocks)) < _LEAST_PANEL:
            break
        if other and other.scratch_bytes <= plan.scratch_bytes and not other.worker.exceeded:
            return other
    return plan


def in_memory(demands: Demands, resources: Resources, share: float = 1.0) -> ExecutionPlan | None:
    """The plan that holds the data and the `resident` arrays, if they and the tasks fit."""
    data, slots = demands.data, resources.slots
    kept = (0 if isinstance(data, InMemory) else data.nbytes) + int(
        8 * demands.resident * data.size
    )
    preferred = max(data.size / (2 * slots), _CACHED_CELLS)
    room = (resources.process_bytes - kept) / slots
    budget = Budget(room, 2 * slots, preferred_cells=preferred, share=share)
    loaded = InMemory(np.broadcast_to(np.zeros((), data.dtype), data.shape))
    try:
        planned = schedule(demands.typical(loaded), budget)
    except MemoryLimitError:
        return None
    account, each = Account(resources.process_bytes, slots), max(map(task_bytes, planned.stages))
    account.add([Held(_DATA, kept + planned.spilled_bytes), Held(TASKS, each, kind="task")])
    if account.total > resources.process_bytes:
        return None
    account.add([*demands.held, *_reading(demands, slots, slots * each)])
    blocks = tuple(stage.block for stage in planned.stages)
    return ExecutionPlan("memory", budget, blocks, account, account, _flops(planned))


def out_of_core(
    demands: Demands, resources: Resources, caller_bytes: int, free_bytes: float, share: float = 1.0
) -> ExecutionPlan:
    """The plan in slabs or in panels, given the caller's limit and the free scratch space."""
    _check_chunks(data := demands.data, resources)
    # A part of the limit is left for results that are small enough to keep in memory.
    budget = Budget(resources.task_bytes * (1 - _RESULTS_SHARE), 4 * resources.slots, share=share)
    planned = schedule(demands.typical(data), budget)
    staging = None
    if data in planned.copied:
        staging = "its chunks cut across the blocks of a pass"
    elif data.nbytes + planned.spilled_bytes < free_bytes / 2:
        staging = _why_slow(data.source if isinstance(data, Transposed) else data, resources)
    if staging:
        planned = schedule(demands.typical(Spill(data)), budget)
    stages = planned.stages
    passed_on = [each for s in stages for each in s.outputs.values() if planned.readers(each)]
    scratch = sum(spill.nbytes for spill in passed_on) + data.nbytes * bool(staging)
    account, worker = _accounts(demands, resources, caller_bytes, stages, bool(staging))
    plan = ExecutionPlan(
        path="panels" if passed_on else "slabs",
        budget=budget,
        blocks=tuple(stage.block for stage in stages),
        account=account,
        worker=worker,
        flops=_flops(planned),
        staging=staging,
        tasks=sum(task_count(stage, resources.slots) for stage in stages),
        read_bytes=sum(
            int(each.nbytes * (amplification(each.edges, stage.block) if each.edges else 1))
            for stage in stages
            for each in stage.sources
            if each.shape == stage.domain
        ),
        written_bytes=planned.spilled_bytes,
        scratch_bytes=scratch + int(8 * demands.resident * data.size),
    )
    plan.reserve(demands.held)
    return plan


def _flops(planned: Schedule) -> float:
    return sum(node.flops * node.size for stage in planned.stages for node in stage.nodes)


def _accounts(
    demands: Demands, resources: Resources, caller_bytes: int, stages: list[Stage], staged: bool
) -> tuple[Account, Account]:
    """Those of the caller and of a worker, with what the passes take out of core."""
    limit, threads = resources.process_bytes, round(resources.process_bytes / resources.task_bytes)
    worker = account = Account(limit, threads, limit * _RESULTS_SHARE)
    if resources.client is not None:
        account = Account(caller_bytes, 1, worker.result_room, SHIPPED_BYTES)
    each = max(map(task_bytes, stages))
    by_chunks = isinstance(demands.data, Computed) and not staged
    waiting = [s for s in stages if by_chunks or not has_large_sums(s, resources)]
    sums = Held(
        "sums that wait to be added", max(map(sums_bytes, waiting), default=0), WAITING_SUMS
    )
    worker.add([Held(TASKS, each, kind="task"), sums])
    worker.add(_reading(demands, threads, threads * each * staged))
    return account, worker


def _reading(demands: Demands, threads: int, reused_bytes: int) -> list[Held]:
    """What reading the data takes. If that is done once, the tasks then reuse its memory."""
    whole_chunks = 0 if isinstance(demands.data, InMemory) else _chunk_bytes(demands.data) * threads
    advice = "store the data in a Zarr store first, and pass that"
    # Some of what a graph frees stays with the threads of the library that read it.
    graph = max(demands.graph_bytes - reused_bytes, demands.graph_bytes / 2)
    return [
        Held(GRAPH, graph, advice=advice, unsure=True)
        if demands.graph_bytes
        else Held("chunks that are being read", max(whole_chunks - reused_bytes, 0)),
        Held("the NetCDF library's cache", demands.cache_bytes),
    ]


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
