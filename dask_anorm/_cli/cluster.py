"""The cluster of `--workers` or `--scheduler`."""

import asyncio
import contextlib
import importlib.util
import logging
import signal
import tempfile
from collections.abc import Iterator
from multiprocessing import resource_tracker

import click
import dask
from dask.system import CPU_COUNT

from dask_anorm import _owners
from dask_anorm._cli import flags, output
from dask_anorm._errors import InputError

_LOOPBACK = "127.0.0.1"
_CONNECT = "distributed.comm.timeouts.connect"
_CONNECT_SECONDS = 5
# Dask has glibc return every freed array to the system, and a pass then pays for the page faults.
WORKER_HEAP = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


@contextlib.contextmanager
def running_on(run: flags.Run) -> Iterator[None]:
    """Make the chosen cluster Dask's default. With neither flag, that stays threads."""
    if run.workers is not None and run.scheduler is not None:
        raise click.UsageError("--workers starts a cluster and --scheduler joins one. Give one.")
    logging.getLogger("asyncio").addFilter(_is_news)
    with contextlib.ExitStack() as stack:
        if run.workers is not None:
            _start(stack, run.workers, run.quiet)
        elif run.scheduler is not None:
            _join(stack, run.scheduler)
        yield


def _is_news(record: logging.LogRecord) -> bool:
    """A client that is interrupted abandons a wait for each task, and asyncio logs them all."""
    return not record.exc_info or type(record.exc_info[1]).__name__ != "AllExit"


def _start(stack: contextlib.ExitStack, workers: int, quiet: bool) -> None:
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    _owners.clear_abandoned(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    folder = stack.enter_context(
        tempfile.TemporaryDirectory(
            prefix=f"{_owners.temporary_name()}-",
            dir=dask.config.get("temporary-directory", None),
            ignore_cleanup_errors=True,
        )
    )
    with _deaf_children(), dask.config.set(WORKER_HEAP):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=max(1, CPU_COUNT // workers),
            memory_limit=MEMORY_LIMIT // workers,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            local_directory=folder,
            silence_logs=logging.CRITICAL,  # a task's error reaches us, and is reported once
        )
        stack.enter_context(cluster)
        stack.enter_context(Client(cluster))
    link = f" Dashboard: {cluster.dashboard_link}" if importlib.util.find_spec("bokeh") else ""
    output.note(f"Started {workers} worker{'s' * (workers > 1)} on {_LOOPBACK}.{link}", quiet)


@contextlib.contextmanager
def _deaf_children() -> Iterator[None]:
    """Ctrl-C reaches a terminal's every process. Workers started here leave it to us."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # which would lift the mask
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def _join(stack: contextlib.ExitStack, address: str) -> None:
    from distributed import Client

    if not address.strip():  # Client would start a cluster of its own
        raise InputError("--scheduler is empty. Give an address such as tcp://10.0.0.1:8786.")
    timeout = dask.config.get(_CONNECT)
    if timeout == dask.config.get(_CONNECT, config=dask.config.merge(*dask.config.defaults)):
        timeout = _CONNECT_SECONDS
    try:
        asyncio.run(_greet(address, timeout))
        client = Client(address, timeout=timeout)
    except Exception as error:  # Dask's transports and TLS have errors of their own
        cause = str(error.__cause__ or error).rpartition(">: ")[2]
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({cause}). Check the address and that "
            "the scheduler runs; for tls://, check distributed.comm.tls in Dask's configuration."
        ) from error
    stack.enter_context(client)


async def _greet(address: str, timeout: str | float) -> None:
    """Connect once. A Client that fails to start is left half made, and hangs on its way out."""
    from distributed import Security
    from distributed.comm import connect

    comm = await connect(address, timeout, **Security().get_connection_args("client"))
    await comm.close()
