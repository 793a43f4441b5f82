"""Running several jobs that each make many passes over one array, such as a sampler's chains.

Jobs on a small array run apart, on threads or on the cluster's workers. Jobs on an array that is
not in memory run in lockstep, so that one read of a block serves them all.
"""

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace
from queue import SimpleQueue
from typing import Any, TypeVar

from dask_anorm._engine.cluster import (
    check_installed,
    cluster_errors,
    seceded,
    sending_large_graphs,
)
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.expressions import Node
from dask_anorm._engine.resources import active_client
from dask_anorm._engine.scheduling import schedule
from dask_anorm._errors import MemoryLimitError
from dask_anorm._kernels.blas_library import one_blas_thread

Result = TypeVar("Result")
Job = Callable[[Engine], Result]

_SMALL_CELLS = 2**19
_COPIES = 16  # of the array, that a pass evaluated whole may hold
_WORTH_THREADS = 2**15  # cells; with fewer, a job holds the GIL nearly all the time


class _Picklable(Engine):
    """An engine for a small array in memory. It evaluates passes whole, and can be pickled."""

    def __init__(self, engine: Engine) -> None:
        self.data, self.layout, self.options = engine.data, engine.layout, engine.options
        self.resources = replace(engine.resources, client=None)
        self.immediate = True


def for_jobs(engine: Engine) -> Engine:
    """The engine on which jobs should be built: one that can be pickled if the array is small."""
    size = engine.data.size
    roomy = size <= _SMALL_CELLS and 8 * _COPIES * size <= engine.resources.task_bytes
    if not (engine.immediate or (roomy and engine.layout.path == "memory")):
        return engine
    if (client := active_client()) is not None:
        check_installed(client)
    return _Picklable(engine)


def run_jobs(engine: Engine, jobs: Sequence[Job[Result]]) -> list[Result]:
    """The result of each job. A job makes its passes on the engine that it is given."""
    if len(jobs) > 1 and engine.layout.path != "memory":
        return _in_lockstep(engine, jobs)
    if len(jobs) > 1 and isinstance(engine, _Picklable):
        if (client := active_client()) is not None:
            return _on_workers(client, engine, jobs)
        if engine.data.size >= _WORTH_THREADS:
            with ThreadPoolExecutor(engine.resources.slots) as pool:
                return list(pool.map(lambda job: job(engine), jobs))
    return [job(engine) for job in jobs]


def _on_workers(client: Any, engine: Engine, jobs: Sequence[Job[Result]]) -> list[Result]:
    with sending_large_graphs():
        futures = [client.submit(_run_on_worker, job, engine, pure=False) for job in jobs]
    with seceded(), cluster_errors():
        return client.gather(futures)


def _run_on_worker(job: Job[Result], engine: Engine) -> Result:
    with one_blas_thread():
        return job(engine)


class _Proxy(Engine):
    """A job's view of an engine: each pass is handed over, and its values are waited for."""

    def __init__(self, engine: Engine) -> None:
        vars(self).update(vars(engine))
        self.asked: SimpleQueue[tuple[Sequence[Node], str] | None] = SimpleQueue()
        self.answers: SimpleQueue[list[Any] | None] = SimpleQueue()

    def compute(self, *targets: Node, name: str = "pass") -> list[Any]:
        self.asked.put((targets, name))
        if (values := self.answers.get()) is None:
            raise CancelledError
        return values

    def run(self, job: Job[Result]) -> Result:
        try:
            return job(self)
        finally:
            self.asked.put(None)


def _in_lockstep(engine: Engine, jobs: Sequence[Job[Result]]) -> list[Result]:
    """Each job waits on a thread of its own, while this one runs their passes, in their order."""
    views = [_Proxy(engine) for _ in jobs]
    with ThreadPoolExecutor(len(jobs)) as pool:
        futures = [pool.submit(view.run, job) for view, job in zip(views, jobs, strict=True)]
        try:
            active = views
            while asking := [(view, ask) for view in active if (ask := view.asked.get())]:
                active = [view for view, _ in asking]
                answers = _merged(engine, [ask[0] for _, ask in asking], asking[0][1][1])
                del asking  # or what a pass has read would stay in scratch during the next
                for view in active:
                    view.answers.put(answers.pop(0))
        finally:
            for view in views:
                view.answers.put(None)
        return [future.result() for future in futures]


def _merged(engine: Engine, passes: list[Sequence[Node]], name: str) -> list[list[Any]]:
    """The values of several passes, from as few as the memory allows."""
    if len(passes) > 1 and not _worth_merging(engine, passes):
        half = len(passes) // 2
        return _merged(engine, passes[:half], name) + _merged(engine, passes[half:], name)
    values = iter(engine.compute(*(target for each in passes for target in each), name=name))
    return [[next(values) for _ in each] for each in passes]


def _worth_merging(engine: Engine, passes: list[Sequence[Node]]) -> bool:
    """Whether one pass for all writes no more than they would apart."""
    budget = engine.layout.budget
    with contextlib.suppress(MemoryLimitError):
        merged = schedule([target for each in passes for target in each], budget)
        return merged.spilled_bytes <= sum(schedule(each, budget).spilled_bytes for each in passes)
    return False
