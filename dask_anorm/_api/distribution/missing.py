"""The missing cells of data under a known distribution: what `impute` and `logpdf` share."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import dask
import dask.array as da
import numpy as np

from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import ArrayExpr, Map
from dask_anorm._engine.lazy import lazy
from dask_anorm._engine.reductions import ArrayReduction
from dask_anorm._engine.resources import RunOptions
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._engine.stored import as_source
from dask_anorm._inference.missing.holes import Choice, Holes, find_holes
from dask_anorm._inference.missing.iterative import VECTORS
from dask_anorm._inference.missing.shared.solver import CGSettings
from dask_anorm._inference.scatter import squared_norm, whitened
from dask_anorm._model.model import Covariances


@dataclass(frozen=True)
class MaskedData:
    """Data whose mask has been read. Fields are built on `data`, `mean` and `residuals`."""

    engine: Engine
    holes: Holes
    data: Source
    mean: Source
    residuals: ArrayExpr
    eager: bool  # the data and the mean came as NumPy arrays

    def computed(self, *targets: ArrayReduction) -> list[np.ndarray]:
        """Some totals, at once and from one pass."""
        if self.eager or self.holes.by_passes:
            return self.engine.compute(*targets)
        return list(dask.compute(*lazy(*targets, options=self.engine.options)))

    def evaluated(self, target: ArrayExpr | ArrayReduction, name: str) -> Any:
        """A NumPy array if the data and the mean are, and otherwise a Dask array."""
        if not self.eager and not self.holes.by_passes:
            return lazy(target, options=self.engine.options, name=name)[0]
        (result,) = self.engine.compute(target, name=name)
        values = self.engine.export(result) if isinstance(result, Source) else result
        return np.asarray(values) if self.eager else da.asarray(values)


@contextlib.contextmanager
def masked_data(
    values: Any,
    centre: Any,
    subtract: Any,
    covariances: Covariances,
    solver: Choice,
    cg_settings: CGSettings,
    options: RunOptions,
) -> Iterator[MaskedData]:
    """Read the mask of `subtract(values, centre)` once, and choose the solver."""
    data, mean = as_source(values), as_source(centre)
    eager = isinstance(data, InMemory) and isinstance(mean, InMemory)
    pattern = None
    for resident in (0, VECTORS):
        engine = Engine(
            values, lambda y: [squared_norm(whitened(y, covariances))], options, None, resident
        )
        # One read does not repay a copy, and a lazy result has half a task's memory to plan with.
        layout, room = engine.layout, engine.resources.task_bytes / 2
        budget = replace(layout.budget, task_bytes=min(layout.budget.task_bytes, room))
        engine.layout = replace(layout, staging=None, budget=budget)
        with engine:
            read = engine.data, engine.source(centre)
            holes = find_holes(
                engine, Map(subtract, *read), covariances, solver, cg_settings, pattern
            )
            if resident or not (holes.by_passes and layout.path == "memory"):
                # A lazy result outlives the engine, so it must not read through it.
                sources = read if holes.by_passes else (data, mean)
                yield MaskedData(
                    engine, holes, *sources, Map(subtract, *sources, fresh=True), eager
                )
                return
            pattern = holes.pattern
