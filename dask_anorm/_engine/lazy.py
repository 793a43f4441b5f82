"""Expressions and reductions as Dask arrays that compute nothing until the user asks."""

from typing import Any

import dask
import dask.array as da
import numpy as np

from dask_anorm._engine.expressions import ArrayExpr, Node
from dask_anorm._engine.graphs import StageGraph, refuse_query_planning
from dask_anorm._engine.reductions import ArrayReduction
from dask_anorm._engine.resources import RunOptions, active_client, available
from dask_anorm._engine.scheduling import Budget, schedule
from dask_anorm._engine.scratch import Scratch, Tiled
from dask_anorm._engine.sources import Computed
from dask_anorm._engine.stages import in_order
from dask_anorm._engine.stored import check_sources

_LEAST_CHUNKS = 64


def _prepare(scratch: Scratch, arrays: list[Tiled]) -> None:
    scratch.require(sum(array.nbytes for array in arrays))
    for array in arrays:
        array.create()


def lazy(
    *targets: ArrayExpr | ArrayReduction, options: RunOptions | None = None, name: str = "pass"
) -> list[da.Array]:
    """A chunked Dask array for each target.

    Panels are exchanged among the workers if there is a cluster. Otherwise they go through scratch
    space, which is written on computing and removed once the Dask arrays are gone.
    """
    refuse_query_planning()
    check_sources(*in_order(targets))
    options = options or RunOptions()
    client = active_client()
    resources = available(options)
    # Half, since what consumes the chunks needs memory too.
    planned = schedule(targets, Budget(resources.task_bytes / 2, _LEAST_CHUNKS, 1), name)
    scratch = Scratch(options.scratch, options.storage_options)
    arrays: dict[Node, da.Array] = {}
    for stage in planned.stages:
        tiled = []
        for expr, spill in stage.outputs.items():
            if client is None and spill not in planned.results:
                readers = [reader.block for reader in planned.readers(spill)]
                tiled.append(scratch.allocate(expr, stage.block, readers))
                spill.backing = tiled[-1]
        prepared = [dask.delayed(_prepare, traverse=False)(scratch, tiled)] if tiled else []
        graph = StageGraph(stage, resources.slots, prepared)
        outputs = {
            spill: graph.output(position)
            for position, spill in enumerate(stage.outputs.values())
            if not hasattr(spill, "backing")
        }
        sums: Any = graph.reductions()
        for array in tiled:
            array.after = sums
        for spill, output in outputs.items():
            arrays[spill] = output
            if spill not in planned.results or planned.readers(spill):
                spill.backing = Computed(output, shuffle=client is not None)
        for position, reduction in enumerate(stage.reductions):
            assert isinstance(reduction, ArrayReduction)
            arrays[reduction] = da.from_delayed(sums[position], reduction.result_shape, np.float64)
    return [arrays[result] for result in planned.results]
