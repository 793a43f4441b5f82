"""What exact sweeps go over in place of many replicates. The draws are the same, to rounding."""

import contextlib
import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from dask_anorm._api.bayes.forecast import Forecast
from dask_anorm._api.bayes.plan import WHITENED_COPIES, Ready, on_rows
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import Map
from dask_anorm._engine.memory.account import Held
from dask_anorm._engine.resources import local_resources
from dask_anorm._engine.scratch import Scratch
from dask_anorm._engine.sources import InMemory, Source
from dask_anorm._inference.gibbs import condensing, contrasts, moments, splitting
from dask_anorm._inference.gibbs.observations import Complete
from dask_anorm._inference.gibbs.setup import Setup
from dask_anorm._inference.gibbs.sweep import Contrasts, Sampler
from dask_anorm._inference.scatter import squared_norm
from dask_anorm._model.model import Model

_ROW_COPIES = 16  # that a chain may hold of rows whose passes are evaluated whole
_LARGEST_SHARE_OF_ROWS = 1 / 8
_LEAST_CELLS = 2**19  # with fewer, chains run apart, and a sweep spends its time elsewhere
_LONGEST_STRUCTURED = 512  # moments need an m x m matrix
_FRAMING_SWEEPS = 3  # that bring a chain near enough to the mode to whiten the data
_LEAST_GAIN = 2


class _Summarising(NamedTuple):
    """How the moments are added up, where they are kept, and the cost of the whole run."""

    batches: moments.Batches
    in_memory: bool
    cost: float


def cheapest(
    engine: Engine, setup: Setup, sweeps: int, forecast: Forecast
) -> contextlib.AbstractContextManager[Ready]:
    """The same chains, on whatever gives their draws for the least work."""
    sampler, chains = setup.sampler, len(setup.states)
    axes = _replicate_axes(sampler)
    if axes and (plan := _summarising(sampler, axes, chains, sweeps)) is not None:
        return _summarised(setup, axes, plan, forecast)
    if (axis := condensing.replicate_axis(sampler, chains * sweeps)) is not None:
        return on_rows(setup, condensing.condense(sampler, axis), engine.options)
    spare = local_resources(engine.options).process_bytes / 8  # as for results out of core
    groups = contrasts.groups(sampler.model, list(sampler.modes)) if axes else []
    joined = any(len(group) > 1 for group in groups)
    if joined and not sampler.resident and _row_bytes(sampler.model, axes, chains) <= spare:
        rows, array = splitting.split(sampler, axes)
        return _apart(setup, rows, contrasts.Streamed(array, groups), sampler.engine)
    return contextlib.nullcontext((engine, setup))


def _replicate_axes(sampler: Sampler) -> list[int]:
    """Those along which the data is worth splitting into rows and contrasts."""
    model, complete = sampler.model, isinstance(sampler.observations, Complete)
    if not complete or any(mode.statistic is None for mode in sampler.modes.values()):
        return []
    axes = splitting.replicate_axes(model)
    return axes if splitting.share_of_rows(model, axes) <= _LARGEST_SHARE_OF_ROWS else []


def _row_bytes(model: Model, axes: list[int], chains: int) -> int:
    return 8 * _ROW_COPIES * chains * math.prod(splitting.shape_of_rows(model, axes))


def _summarising(
    sampler: Sampler, axes: list[int], chains: int, sweeps: int
) -> _Summarising | None:
    """The cheapest way to the moments of all the modes, if they have room and save work."""
    engine, model, layout = sampler.engine, sampler.model, sampler.engine.layout
    estimates = model.estimates(model.covariances).values()
    long = any(each.size > _LONGEST_STRUCTURED and not each.is_dense for each in estimates)
    if long or len(estimates) < 2 or engine.data.size <= _LEAST_CELLS:
        return None
    here, slots = local_resources(engine.options), engine.resources.slots
    free = here.process_bytes - _row_bytes(model, axes, chains)
    if local := engine.resources.client is None:  # its tasks are in this process too
        free -= layout.memory_bytes - 8 * WHITENED_COPIES * engine.data.size * sampler.resident
    nbytes = 8 * math.prod(moments.pairs([each.size for each in estimates]))
    homes = {True: free - nbytes}
    if layout.path != "memory" and nbytes <= engine.data.nbytes:
        scratch = Scratch(engine.options.scratch, engine.options.storage_options)
        homes |= {False: free} if 4 * nbytes <= scratch.free_bytes() else {}

    plain, plans = contrasts.sweep_cost(model), []
    for in_memory, left in homes.items():
        # The other half is for the results of tasks that wait to be added up.
        room = min(layout.budget.task_bytes, left / slots if local else left) / 2
        batches = moments.batches(model.shape, model.estimated, room)
        if batches is not None and engine.fits(batches.axes, workspace=8):
            sweep = contrasts.summarised_cost(model) * (1 if in_memory else 2)
            sweep += plain * splitting.share_of_rows(model, axes)
            sweep *= max(slots / here.slots, 1)  # it may not have the cluster's threads
            cost = _FRAMING_SWEEPS * plain + contrasts.adding_up_cost(model, batches)
            plans.append(_Summarising(batches, in_memory, cost + chains * sweeps * sweep))
    worth = [each for each in plans if _LEAST_GAIN * each.cost <= chains * sweeps * plain]
    return min(worth, key=lambda each: each.cost, default=None)


@contextlib.contextmanager
def _summarised(
    setup: Setup, axes: list[int], plan: _Summarising, forecast: Forecast
) -> Iterator[Ready]:
    sampler, state, order = setup.sampler, setup.states[0], plan.batches.axes
    engine, model = sampler.engine, sampler.model
    for _ in range(_FRAMING_SWEEPS):
        began, state = time.monotonic(), sampler.step(state)
        forecast.note(time.monotonic() - began, contrasts.sweep_cost(model), plan.cost, 6)
    rows, array = splitting.split(sampler, axes)
    parts = moments.of_long_modes(engine, array, state.covariances, plan.batches)
    shape = moments.pairs([model.shape[axis] for axis in order])
    with contextlib.ExitStack() as stack:
        if plan.in_memory:  # on an engine of their own, which sends them to no cluster
            engine = Engine(_filled(shape, parts), lambda t: [squared_norm(t)], engine.options)
            tensor = stack.enter_context(engine).data
        else:
            nbytes, count = (
                8 * plan.batches.pairs * math.prod(shape[1:]),
                shape[0] / plan.batches.pairs,
            )
            engine.reserve(Held("the moments", nbytes, 2 * math.ceil(count), "results"))
            tensor = _in_scratch(engine, parts)
        summarised = contrasts.Summarised(order, state.covariances, tensor)
        yield stack.enter_context(_apart(setup, rows, summarised, engine))


def _filled(shape: tuple[int, ...], parts: Iterable[np.ndarray]) -> np.ndarray:
    tensor, start = np.empty(shape), 0
    for part in parts:
        tensor[start : start + len(part)] = part
        start += len(part)
    return tensor


def _in_scratch(engine: Engine, parts: Iterable[np.ndarray]) -> Source:
    kept = [engine.export(engine.keep(Map(np.copy, InMemory(part)), "keep")) for part in parts]
    return engine.keep(Map(np.copy, engine.source(da.concatenate(kept))), "keep")


@contextlib.contextmanager
def _apart(setup: Setup, rows: splitting.Rows, rest: Contrasts, engine: Engine) -> Iterator[Ready]:
    """The chains with their rows in this process, and the `rest` on the `engine`."""
    with on_rows(setup, rows, engine.options) as (small, moved):
        sampler = replace(moved.sampler, engine=engine, local=moved.sampler.engine, contrasts=rest)
        yield small, replace(moved, sampler=sampler)
