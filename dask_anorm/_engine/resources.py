"""What there is to run on: threads or a cluster, and how much memory."""

import math
import os
import sys
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from dask_anorm._engine.cluster import workers
from dask_anorm._engine.progress.steps import own_worker
from dask_anorm._errors import InputError

# A worker spills at 60% of its memory, and Python with its libraries takes a share of that.
_WORKER_SHARE = 0.35
_LARGEST_WORKER_SHARE = 0.55
_MACHINE_SHARE = 1 / 3
_LEAST_BYTES_A_THREAD = 2**24


@dataclass(frozen=True)
class RunOptions:
    """The user's choices of how to run, checked."""

    memory_limit: int | float | str | None = None
    scratch: str | os.PathLike[str] | None = None
    storage_options: Mapping[str, Any] | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.memory_limit is not None:
            _parse_limit(self.memory_limit)
        if not isinstance(self.scratch, str | os.PathLike | None):
            raise InputError(f"scratch must be a folder or a URL, not {self.scratch!r}.")
        if not isinstance(self.storage_options, Mapping | None):
            raise InputError(f"storage_options must be a dict, not {self.storage_options!r}.")


@dataclass(frozen=True)
class Resources:
    """How many tasks run at once, and the memory of one process and of one task."""

    slots: int
    process_bytes: int
    task_bytes: int
    client: Any = None


def active_client() -> Any:
    """The `distributed.Client` that Dask would use now, if any."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


def _parse_limit(limit: int | float | str) -> int:
    try:
        size = parse_bytes(limit) if isinstance(limit, str) and limit.strip() else limit
    except ValueError:
        size = 0
    if isinstance(size, bool) or not isinstance(size, Real) or not 1 <= float(size) < math.inf:
        raise InputError(f"memory_limit={limit!r} is not a size. Give bytes, or text like '2GB'.")
    return int(size)


def _machine_bytes(share: float = _MACHINE_SHARE) -> int:
    from distributed.system import MEMORY_LIMIT  # knows of containers' and schedulers' limits

    return int(MEMORY_LIMIT * share)


def whole_machine_bytes() -> int:
    """The most memory that this process can have, by swapping too."""
    with warnings.catch_warnings(action="ignore"):  # of figures that some systems lack
        return _machine_bytes(1) + psutil.swap_memory().total


def local_resources(options: RunOptions) -> Resources:
    """The threads of this process; in a task of a cluster, that task's share of its worker."""
    given, worker = options.memory_limit, own_worker()
    if given is not None:
        limit = _parse_limit(given)
    elif worker and (own := worker.memory_manager.memory_limit):
        limit = int(own * _WORKER_SHARE / worker.state.nthreads)
    else:
        limit = _machine_bytes()
    threads = dask.config.get("num_workers", None) or (1 if worker else CPU_COUNT)
    if dask.base.get_scheduler() is dask.local.get_sync:
        threads = 1
    slots = max(1, min(threads, limit // _LEAST_BYTES_A_THREAD))
    return Resources(slots, limit, limit // slots)


def cluster_resources(client: Any, options: RunOptions) -> Resources:
    """The workers of a cluster. Any task may run on any of them, so the tightest sizes the plan."""
    given = None if options.memory_limit is None else _parse_limit(options.memory_limit)
    limits, threads = [], []
    for worker in workers(client).values():
        own = worker["memory_limit"]
        if given is None:
            limits.append(int(own * _WORKER_SHARE) if own else _machine_bytes())
        else:
            limits.append(min(given, int(own * _LARGEST_WORKER_SHARE)) if own else given)
        threads.append(worker["nthreads"])
    task_bytes = min(limit // count for limit, count in zip(limits, threads, strict=True))
    return Resources(sum(threads), min(limits), task_bytes, client)


def workers_see(client: Any, files: Any, path: str) -> bool:
    """Whether every worker finds a file that this process wrote."""
    workers(client)  # with none, there would be none that does not
    return all(seen is True for seen in client.run(files.exists, path, on_error="return").values())


def available(options: RunOptions) -> Resources:
    """The cluster's resources if there is one, else this process's."""
    client = active_client()
    return cluster_resources(client, options) if client else local_resources(options)
