"""A cluster's workers, which come and go, and waiting for them from anywhere, even in a task."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

import dask

from dask_anorm._engine.progress.steps import own_worker
from dask_anorm._errors import AnormError, AnormWarning, InputError

_WAIT_FOR_WORKERS_SECONDS = 60
_configuring = threading.Lock()


def seceded() -> contextlib.AbstractContextManager[Any]:
    """In a task, give up its place on the worker, or the tasks that it waits for may never run."""
    return sys.modules["distributed"].worker_client() if own_worker() else contextlib.nullcontext()


def computed_for_pickling(collection: Any) -> Any:
    """A worker pickles a task's result on its event loop, where it cannot wait for the cluster."""
    try:
        dask.base.get_scheduler()
    except RuntimeError:
        return collection.compute(scheduler="synchronous")
    return collection.compute()


def demand(client: Any) -> Any:
    """A trivial task. An adaptive cluster starts a worker for it, and keeps one for its result."""
    return client.submit(int, pure=False)


def workers_asked_for(client: Any) -> int:
    """How many workers the client's own cluster has started or put in a queue."""
    return len(getattr(client.cluster, "requested", ()))


def workers(client: Any) -> dict[str, dict[str, Any]]:
    """What the scheduler knows of each worker, once there is one."""
    try:
        while not (found := client.scheduler_info(n_workers=-1)["workers"]):
            held = demand(client)
            _wait_for(held, client)
    except OSError as error:
        raise InputError(
            f"The Dask cluster has no workers, or does not answer ({error}). Start some and wait "
            "for them with `client.wait_for_workers`, or close the client to run on threads."
        ) from error
    return found


def _wait_for(task: Any, client: Any) -> None:
    """Wait for a while, or for as long as a queue takes if a worker is known to be in one."""
    warned = False
    while True:
        try:
            task.result(timeout=_WAIT_FOR_WORKERS_SECONDS)
            return
        except TimeoutError:
            if client.nthreads():  # they have come, and are busy
                return
            if not workers_asked_for(client):
                task.cancel()
                raise TimeoutError(f"none came in {_WAIT_FOR_WORKERS_SECONDS} s") from None
        if not warned:
            warned = True
            text = "Still waiting for the cluster's first worker. See its queue or its logs."
            warnings.warn(text, AnormWarning, stacklevel=2)


@contextlib.contextmanager
def sending_large_graphs() -> Iterator[None]:
    """Our graphs are large only by the arrays in them, which do have to be sent."""
    # Dask's settings are the whole process's, in which several fits may run.
    with _configuring, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        yield


@contextlib.contextmanager
def cluster_errors() -> Iterator[None]:
    """Turn the loss of tasks on a cluster into an error that says what to do."""
    from distributed import KilledWorker

    try:
        yield
    except (KilledWorker, CancelledError) as error:
        raise AnormError(
            f"The cluster could not finish a pass: {error} If workers ran out of memory, pass a "
            "lower memory_limit. With a checkpoint or a store, the same call resumes."
        ) from error


def check_installed(client: Any) -> None:
    """Refuse a cluster that could not unpickle our tasks."""

    def installed() -> bool:  # local, so that it is pickled by value and runs without the package
        import importlib.util

        return importlib.util.find_spec("dask_anorm") is not None

    found = client.run(installed, on_error="ignore")
    found["the scheduler"] = client.run_on_scheduler(installed)
    if lacking := [name for name, has in found.items() if not has]:
        raise InputError(
            f"dask_anorm is not installed on {', '.join(lacking[:5])}. Install the same version "
            "on the scheduler and on every worker."
        )
