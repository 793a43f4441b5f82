"""Running the stages of a pass, and finding a home for what they write."""

import math
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import dask.threaded
import numpy as np
from dask.utils import format_bytes

from dask_anorm._engine.cluster import (
    check_installed,
    cluster_errors,
    sending_large_graphs,
    workers_asked_for,
)
from dask_anorm._engine.expressions import Node
from dask_anorm._engine.graphs import StageGraph, backing_of, combine, has_large_sums, run_blocks
from dask_anorm._engine.plan import ExecutionPlan
from dask_anorm._engine.progress.display import running
from dask_anorm._engine.progress.steps import Work
from dask_anorm._engine.regions import Shape
from dask_anorm._engine.resources import Resources, RunOptions, cluster_resources, workers_see
from dask_anorm._engine.scheduling import TILE_CELLS, Schedule, schedule
from dask_anorm._engine.scratch import Scratch, Tiled
from dask_anorm._engine.sources import Computed, InMemory, Source, Spill
from dask_anorm._engine.stages import Stage
from dask_anorm._engine.threads import shares
from dask_anorm._errors import AnormWarning

_RETRIES = 3
_MANY_TILES = 16
_LEAST_SHARE_OF_PLAN = 2 / 3  # a worker with less memory than this for a task may start to spill


class Runner:
    """Runs passes on threads or on a cluster."""

    def __init__(self, resources: Resources, options: RunOptions, plan: ExecutionPlan) -> None:
        self.resources = resources
        self.options = options
        self.plan = plan
        self.slots = resources.slots  # it grows with the cluster
        self._workers: set[str] = set()
        self.scratch = Scratch(options.scratch, options.storage_options)
        self.pool = ThreadPoolExecutor(resources.slots if resources.client is None else 1)

    def close(self) -> None:
        """Stop the threads and empty the scratch space."""
        try:
            self.pool.shutdown(cancel_futures=True)
        finally:
            self.scratch.close()

    @cached_property
    def shares_scratch(self) -> bool:
        """Whether every task can use the scratch space. Raises if it cannot be written."""
        client = self.resources.client
        with self.scratch.marker() as path:
            shared = client is None or workers_see(client, self.scratch.files, path)
        if not shared and self.options.scratch is not None:
            warnings.warn(
                f"Not every worker sees the scratch space {self.scratch.name}, so the workers "
                "keep temporary arrays themselves and exchange them over the network.",
                AnormWarning,
                stacklevel=2,
            )
        return shared

    def admit_workers(self) -> None:
        """Check the workers that have arrived, and count on them and on those in a queue."""
        client = self.resources.client
        if client is None or not (threads := client.nthreads()):
            return
        present = sum(threads.values())
        self.slots = max(self.slots, present, present * workers_asked_for(client) // len(threads))
        if threads.keys() <= self._workers:
            return
        self._workers |= threads.keys()
        check_installed(client)
        room, planned = (
            each.task_bytes for each in (cluster_resources(client, self.options), self.resources)
        )
        if room < _LEAST_SHARE_OF_PLAN * planned:
            warnings.warn(
                f"A worker has joined with {format_bytes(room)} for a task, but the work was "
                f"planned for {format_bytes(planned)}. If it runs out of memory, pass a lower "
                "memory_limit.",
                AnormWarning,
                stacklevel=2,
            )

    def run(self, targets: Sequence[Node], name: str) -> list[Any]:
        """For each target, the reduction's value or the source that holds the array."""
        self.admit_workers()
        least_blocks = self.plan.budget.least_blocks * self.slots // self.resources.slots
        budget = replace(self.plan.budget, least_blocks=least_blocks)
        for _ in range(_RETRIES):
            try:
                return self._run(schedule(targets, budget, name))
            except RuntimeError as error:
                # Dask restarts a peer-to-peer rechunk that loses a worker, but may trip over it.
                if "P2P" not in repr(error) and "shuffle" not in type(error).__module__:
                    raise
        return self._run(schedule(targets, budget, name))

    def values(self, graph: dict[Any, Any], keys: list[Any]) -> Sequence[Any]:
        """Those of some keys of a user's graph."""
        if (client := self.resources.client) is None:
            return dask.threaded.get(graph, keys, pool=self.pool)
        with cluster_errors():
            return client.get(graph, keys)

    def _run(self, planned: Schedule) -> list[Any]:
        values: dict[Any, Any] = {}
        for stage in planned.stages:
            if stage is not planned.stages[0]:
                self.admit_workers()
            for spill in stage.outputs.values():
                readers = [reader.block for reader in planned.readers(spill)]
                self._allocate(spill, stage.block, readers, spill in planned.results)
            with running(stage.name, math.prod(stage.domain), self.resources.client) as work:
                *found, cells = self._run_stage(stage, planned, work)
            stage.count(cells)
            values.update(zip(stage.reductions, found, strict=True))
            for spill in (each for each in stage.sources if isinstance(each, Spill)):
                if planned.readers(spill)[-1] is stage and spill not in planned.results:
                    if isinstance(spill.backing, Tiled):
                        self.scratch.remove(spill.backing)
                    del spill.backing
        return [backing_of(r) if isinstance(r, Spill) else values[r] for r in planned.results]

    def keeps_in_memory(self, nbytes: int) -> bool:
        """Whether a result of this size is held as a NumPy array."""
        return self.plan.account.keeps(nbytes)

    def _allocate(self, spill: Spill, block: Shape, readers: list[Shape], kept: bool) -> None:
        """Give a spill its backing, unless the tasks must return its blocks."""
        if self.keeps_in_memory(spill.nbytes):
            if self.resources.client is None:
                spill.backing = InMemory(np.empty(spill.shape, spill.dtype))
                return
            if kept:
                return
        if self.shares_scratch:
            if kept:
                readers += self._likely_readers(spill.shape, block)
            self.scratch.require(spill.nbytes)
            spill.backing = tiled = self.scratch.allocate(spill, block, readers)
            tiled.create()

    def _likely_readers(self, shape: Shape, block: Shape) -> list[Shape]:
        """The blocks of a typical pass; only of its first stage, if more would make tiles small."""
        readers = [tuple(map(min, each, shape)) for each in self.plan.blocks]
        return readers if math.prod(map(min, block, *readers)) >= TILE_CELLS else readers[:1]

    def retiled(self, array: Tiled) -> Source:
        """An array that is read again and again, copied if a block would take many small tiles."""
        block = self._likely_readers(array.shape, array.block)[0]
        tile = math.prod(array.grain or ())
        if tile >= TILE_CELLS or math.prod(block) < _MANY_TILES * tile:
            return array
        stage = Stage([], {array: (copy := Spill(array))}, "retile")
        stage.block = block
        return self._run(Schedule([stage], [copy], {}))[0]

    def _run_stage(self, stage: Stage, planned: Schedule, work: Work) -> list[Any]:
        computed = any(isinstance(backing_of(each), Computed) for each in stage.sources)
        if (self.plan.path == "memory" or has_large_sums(stage, self.resources)) and not computed:
            runs, run = (
                shares(stage.n_blocks, self.resources.slots),
                partial(run_blocks, stage, work),
            )
            parts = self.pool.map(run, runs) if len(runs) > 1 else map(run, runs)
            return combine(stage, parts)[0]
        graph = StageGraph(stage, self.slots, work=work)
        if self.resources.client is not None:
            return self._on_cluster(graph, planned)
        key = graph.reductions().key
        return dask.threaded.get(graph.graph, key, pool=self.pool)

    def _on_cluster(self, graph: StageGraph, planned: Schedule) -> list[Any]:
        client = self.resources.client
        spills = list(graph.stage.outputs.values())
        returned = [i for i, spill in enumerate(spills) if not hasattr(spill, "backing")]
        outputs = [graph.output(position) for position in returned]
        with cluster_errors():
            with sending_large_graphs():
                sums, *outputs = client.persist(
                    [graph.reductions(), *outputs], optimize_graph=False
                )
            try:
                values = client.compute(sums, optimize_graph=False).result()
            except BaseException:
                client.cancel([sums, *outputs])
                raise
            for position, output in zip(returned, outputs, strict=True):
                spill = spills[position]
                if spill in planned.results and self.keeps_in_memory(spill.nbytes):
                    spill.backing = InMemory(client.compute(output).result())
                else:
                    spill.backing = Computed(output, shuffle=True)
        return values
